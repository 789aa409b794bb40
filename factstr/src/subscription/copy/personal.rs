//! The rows of states that hold personal data.
//!
//! Such a state is folded twice. One fold sees every value as erased, and gives the part of the row that is in clear, with its
//! keys and times. The other is stored sealed. Once an erasure has made that unreadable, the state comes from the log.

use std::sync::Arc;

use super::{Folded, StateCopy, reader::Reader, row::Row};
use crate::{
    AsOf, Payload, Store,
    domain::state::{
        cached::CachedState,
        state_type::{AnyState, StateId},
    },
    error::{ErrorKind, Result},
    store::{
        personal::{subject::Subjects, texts::PersonalText},
        settings::Settings,
        user_code,
    },
};

/// A state with whatever personal data is left for it.
pub(super) struct WholeState {
    pub(super) value: Arc<dyn AnyState>,
    pub(super) subjects: Option<Subjects>,
}

impl WholeState {
    /// For a state that holds nobody's data.
    pub(super) fn plain(value: Arc<dyn AnyState>) -> Self {
        Self { value, subjects: None }
    }
}

impl From<CachedState> for WholeState {
    fn from(state: CachedState) -> Self {
        Self { value: state.value, subjects: state.subjects }
    }
}

/// A row, and the text that must still be sealed into it.
pub(super) type UnsealedRow = (Row, Option<PersonalText>);

impl Reader {
    /// What a row's sealed state is bound to.
    fn place_of(&self, row: &Row) -> String {
        format!("{} {} {}", self.subscriber, row.id, row.through)
    }

    /// The sealed state of each row that has one which can still be opened.
    pub(crate) async fn open_rows(
        &self,
        store: &Store,
        settings: &Settings,
        rows: &[&Row],
    ) -> Result<Vec<Option<PersonalText>>> {
        let sealed: Vec<_> =
            rows.iter().filter_map(|row| Some((self.place_of(row), row.sealed.as_ref()?))).collect();
        let mut opened = store.open_texts(settings, &sealed).await?.into_iter();
        Ok(rows.iter().map(|row| row.sealed.as_ref().and_then(|_| opened.next()?)).collect())
    }
}

impl StateCopy {
    /// The states of the rows, for a reader.
    pub(crate) async fn states_of(&self, store: &Store, rows: &[Row]) -> Result<Vec<Arc<dyn AnyState>>> {
        if rows.iter().all(|row| row.sealed.is_none()) {
            return rows.iter().map(|row| self.decode(row)).collect();
        }
        let settings = store.current_settings().await?;
        let mut whole = self.open_states(store, &settings, &Vec::from_iter(rows)).await?;
        let ended: Vec<usize> =
            (0..rows.len()).filter(|&index| rows[index].sealed.is_some() && whole[index].is_none()).collect();
        let ids: Vec<StateId> = ended.iter().map(|&index| self.state_id(&rows[index].id)).collect();
        // Current states are read together and may be cached, and they will do unless they have a later event.
        let current = if ids.is_empty() { Vec::new() } else { store.current_states(&ids).await? };
        for (index, state) in ended.into_iter().zip(current) {
            whole[index] = Some(match state.context_version <= Some(rows[index].through) {
                true => state.into(),
                false => self.replay_whole(store, &rows[index]).await?,
            });
        }
        rows.iter()
            .zip(whole)
            .map(|(row, whole)| whole.map_or_else(|| self.decode(row), |whole| Ok(whole.value)))
            .collect()
    }

    /// The whole state of each row that has a sealed one, for the owner to fold more events into.
    pub(super) async fn whole_states(
        &self,
        store: &Store,
        settings: &Settings,
        rows: &[&Row],
    ) -> Result<Vec<Option<WholeState>>> {
        let mut states = self.open_states(store, settings, rows).await?;
        for (row, state) in rows.iter().zip(&mut states) {
            if row.sealed.is_some() && state.is_none() {
                *state = Some(self.replay_whole(store, row).await?);
            }
        }
        Ok(states)
    }

    async fn open_states(
        &self,
        store: &Store,
        settings: &Settings,
        rows: &[&Row],
    ) -> Result<Vec<Option<WholeState>>> {
        let decode = |PersonalText { subjects, text }| {
            let decode = || (self.states.codec.decode)(&Payload::from_json_unchecked(&text));
            Some(WholeState {
                value: user_code::call("deserialising", decode).ok()?.ok()?,
                subjects: Some(subjects),
            })
        };
        Ok(self
            .reader
            .open_rows(store, settings, rows)
            .await?
            .into_iter()
            .map(|text| decode(text?))
            .collect())
    }

    pub(super) async fn replay_whole(&self, store: &Store, row: &Row) -> Result<WholeState> {
        Ok(Box::pin(store.state_as_of(self.state_id(&row.id), AsOf::SequenceNumber(row.through)))
            .await?
            .into())
    }

    pub(super) fn state_id(&self, id: &Payload) -> StateId {
        StateId { state_type: self.states.state_type, id: id.clone() }
    }

    /// Adds the whole state to the row for `erased`, which is the same state without its personal data.
    pub(super) fn with_whole_state(
        &self,
        row: Row,
        erased: &Folded<'_>,
        whole: &WholeState,
    ) -> Result<UnsealedRow> {
        let Some(subjects) = whole.subjects.clone() else { return Ok((row, None)) };
        let other = self.row(&Folded { value: &*whole.value, ..*erased })?;
        let key =
            self.keys.iter().zip(row.keys.iter().zip(&other.keys)).find(|(_, (one, other))| one != other);
        let due_at = |row: &Row, name: &str| {
            row.timers.iter().find(|timer| timer.name == name).map(|timer| timer.due_at)
        };
        let timer = self.timers.iter().find(|timer| due_at(&row, timer.name) != due_at(&other, timer.name));
        let what =
            key.map(|(key, _)| ("key", key.name)).or(timer.map(|timer| ("time of the timer", timer.name)));
        if let Some((what, name)) = what {
            return Err(ErrorKind::Definition.error(format_args!(
                "the {what} `{name}` of {:?} depends on personal data, and would be stored in clear; take it from a field that \
                 is not personal",
                self.states.state_type.name
            )));
        }
        let text =
            (other.state != row.state).then(|| PersonalText { subjects, text: other.state.to_string() });
        Ok((row, text))
    }

    pub(super) async fn seal_rows(&self, store: &Store, rows: Vec<UnsealedRow>) -> Result<Vec<Row>> {
        let mut texts = Vec::new();
        let mut indexes = Vec::new();
        let mut sealed_rows = Vec::with_capacity(rows.len());
        for (index, (row, text)) in rows.into_iter().enumerate() {
            if let Some(text) = text {
                texts.push((self.reader.place_of(&row), text));
                indexes.push(index);
            }
            sealed_rows.push(row);
        }
        for (index, sealed) in indexes.into_iter().zip(store.seal_texts(texts).await?) {
            sealed_rows[index].sealed = Some(sealed);
        }
        Ok(sealed_rows)
    }
}
