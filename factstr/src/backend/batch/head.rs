//! What the adapter records in the head.

use serde::{Deserialize, Serialize};

use super::{BatchStorage, Head, parts};
use crate::{
    Cursor,
    error::{Error, ErrorKind, Result},
};

/// The version of the head's text and of the way in which values are split.
const FORMAT: u32 = 1;
/// How many batches the head remembers. A batch whose answer was lost can be traced until that many have followed it.
const REMEMBERED_BATCHES: usize = 32;
/// The digits of a batch's id.
const ID_LENGTH: usize = 16;
/// The most that the head's text has besides the settings.
const BYTES_WITHOUT_SETTINGS: usize = 768;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct HeadState {
    #[serde(skip)]
    pub(super) revision: u64,
    format: u32,
    /// Where the log ends.
    pub(super) cursor: Cursor,
    /// The settings, or the name of their parts.
    #[serde(rename = "settings")]
    pub(super) stored_settings: String,
    #[serde(skip)]
    pub(super) settings: String,
    /// The ids of the last batches in hexadecimal, newest first.
    batches: String,
    pub(super) reservation: Option<Reservation>,
}

/// A request to let one writer, which keeps being overtaken, apply the next batch. Nothing is unsafe if another ignores
/// it, or if that writer has died.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Reservation {
    pub(super) writer: u32,
    /// How long others should wait for that batch.
    pub(super) wait_ms: u64,
}

impl HeadState {
    pub(super) async fn read(storage: &dyn BatchStorage) -> Result<Self> {
        let mut head = storage.head().await?;
        loop {
            let state = Self::parse(&head)?;
            if let Some(settings) = parts::join(storage, &state.stored_settings).await? {
                return Ok(Self { settings, ..state });
            }
            // The settings may have been replaced since the head was read.
            let current = storage.head().await?;
            if current == head {
                return Err(parts::missing("the text of the settings"));
            }
            head = current;
        }
    }

    fn parse(head: &Head) -> Result<Self> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        if head.revision == 0 {
            return Ok(Self::default());
        }
        let damaged = |error| Error::caused(ErrorKind::Corrupt, "the store's head cannot be read", error);
        let Version { format } = serde_json::from_str(&head.text).map_err(damaged)?;
        if format != FORMAT {
            return Err(ErrorKind::Incompatible.error(format_args!(
                "the store's head has format {format}, and this release of factstr opens format {FORMAT}; use a newer release"
            )));
        }
        Ok(Self { revision: head.revision, ..serde_json::from_str(&head.text).map_err(damaged)? })
    }

    /// The longest settings that go into the head itself. Escaping can make each of their bytes six.
    pub(super) fn room_for_settings(storage: &dyn BatchStorage) -> usize {
        (parts::value_limit(storage) - BYTES_WITHOUT_SETTINGS) / 6
    }

    /// The head after one more batch, before that batch's own changes are made to it.
    pub(super) fn followed_by(&self, batch_id: u64) -> Self {
        let batches =
            format!("{batch_id:016x}{}", self.batches).chars().take(REMEMBERED_BATCHES * ID_LENGTH).collect();
        Self { revision: self.revision + 1, format: FORMAT, batches, reservation: None, ..self.clone() }
    }

    /// The id of the batch that led to an earlier revision, or to this one, if it is still remembered.
    pub(super) fn batch_id_at(&self, revision: u64) -> Option<u64> {
        let age = usize::try_from(self.revision.checked_sub(revision)?)
            .ok()
            .filter(|&age| age < REMEMBERED_BATCHES)?;
        u64::from_str_radix(self.batches.get(age * ID_LENGTH..(age + 1) * ID_LENGTH)?, 16).ok()
    }

    /// The revision alone would not tell, since a database that is restored from a backup goes through its revisions again.
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        self.revision == other.revision && self.batches == other.batches
    }

    /// The reservation, if another writer than this one has made it.
    pub(super) fn reserved_against(&self, writer: u32) -> Option<Reservation> {
        self.reservation.filter(|reservation| reservation.writer != writer)
    }

    pub(super) fn to_head(&self) -> Result<Head> {
        let text = serde_json::to_string(self)
            .map_err(|error| Error::caused(ErrorKind::Storage, "cannot write the head", error))?;
        Ok(Head::new(self.revision, text))
    }
}
