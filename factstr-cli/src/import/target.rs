//! The store that an import or a restore writes to, and what is said about the outcome.

use anyhow::Result;
use factstr::Store;

use super::staging::Staging;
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
    /// The store to write the events to, of which it has `stored` already; `None` in a dry run, which ends here.
    pub async fn open(self, staging: &Staging, stored: u64) -> Result<Option<Store>> {
        let store = match self.existing {
            None if !self.dry_run => Some(self.location.open_or_create().await?),
            existing => existing,
        };
        if let Some(store) = &store {
            staging.sizes.check(store.limits())?;
        }
        if self.dry_run {
            report("Nothing is wrong. Without --dry-run, this imports", staging.events - stored, stored);
            return Ok(None);
        }
        Ok(store)
    }
}

pub const INTERRUPTED: &str = "the import stopped part of the way; the same command goes on from there";

pub fn report(what_happened: &str, new: u64, stored: u64) {
    let rest = if stored > 0 { format!("; the store already had {stored}") } else { String::new() };
    note(format_args!("{what_happened} {}{rest}.", count(new, "event")));
}
