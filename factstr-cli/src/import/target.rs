//! The store that an import or a restore writes to, and what is said about the outcome.

use anyhow::Result;
use factstr::Store;

use crate::{
    location::Location,
    terminal::{count, note},
};

/// The store to import into, which is not created before the input has passed.
pub struct Target<'a> {
    pub location: &'a Location,
    pub existing: Option<Store>,
    pub dry_run: bool,
}

impl Target<'_> {
    /// The store to write `new` events to; `None` in a dry run, which ends here.
    pub async fn open(self, new: u64, stored: u64) -> Result<Option<Store>> {
        if self.dry_run {
            report("Nothing is wrong. Without --dry-run, this imports", new, stored);
            return Ok(None);
        }
        match self.existing {
            Some(store) => Ok(Some(store)),
            None => self.location.open_or_create().await.map(Some),
        }
    }
}

pub const INTERRUPTED: &str = "the import stopped part of the way; the same command goes on from there";

pub fn report(what_happened: &str, new: u64, stored: u64) {
    let rest = if stored > 0 { format!("; the store already had {stored}") } else { String::new() };
    note(format_args!("{what_happened} {}{rest}.", count(new, "event")));
}
