use std::str::FromStr;

use aes_gcm_siv::{Aes256GcmSiv, Key, aead::Generate};
use anyhow::Result;
use clap::Subcommand;
use serde::Deserialize;

use super::query::COLUMNS;
use crate::{
    exit::usage,
    location::{self, Location, NEW_MASTER_KEY},
    terminal::{Output, Progress, count, note},
};

const EXAMPLES: &str = "Examples:
  export FACTSTR_MASTER_KEY=$(factstr personal new-key)
  factstr personal show patient_id=p-17
  FACTSTR_NEW_MASTER_KEY=$(cat new.key) factstr personal rotate";

/// Show what is held on a subject, and make or rotate the master key
#[derive(Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Personal {
    /// Print every event with a subject's id, without the personal data of other subjects
    Show {
        /// The kind of id, and the subject's id
        #[arg(value_name = "KIND=ID")]
        subject: Subject,
    },
    /// Print a new master key
    NewKey,
    /// Replace the master key in FACTSTR_MASTER_KEY with the one in FACTSTR_NEW_MASTER_KEY
    ///
    /// Give every process both keys first. No event is rewritten, and a rotation that was interrupted can be run again.
    Rotate,
}

#[derive(Clone, Deserialize)]
pub struct Subject {
    pub kind: String,
    pub id: String,
}

impl FromStr for Subject {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // An empty id is probably a shell variable that is not set.
        let parts = text.split_once('=').filter(|(kind, id)| !kind.is_empty() && !id.is_empty());
        let (kind, id) = parts.ok_or("expected a kind of id and an id, such as patient_id=p-17")?;
        Ok(Self { kind: kind.to_owned(), id: id.to_owned() })
    }
}

impl Personal {
    pub async fn run(self, location: &Location, output: &mut Output) -> Result<()> {
        match self {
            Self::Show { subject } => {
                let personal_data = location.open().await?.personal_data();
                output.list(COLUMNS, personal_data.held_on(&subject.kind, &subject.id).await?)
            }
            Self::NewKey => {
                let bytes = Key::<Aes256GcmSiv>::try_generate()?;
                output.text(&bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
            }
            Self::Rotate => {
                let new_key = location::master_key(NEW_MASTER_KEY)?
                    .ok_or_else(|| usage(format_args!("put the new master key into {NEW_MASTER_KEY}")))?;
                let personal_data = location.open().await?.personal_data();
                let changed = Progress::during("Rotating", personal_data.rotate_master_key(&new_key)).await?;
                note(format_args!(
                    "Wrapped {} with the new master key. Only older backups still need the old one.",
                    count(changed, "key")
                ));
                Ok(())
            }
        }
    }
}
