//! Opening the personal data of a log that may be damaged.

use super::{Inspection, ProblemKind};
use crate::{
    EventRecord, Store,
    error::{ErrorKind, Result},
    log::EventView,
    store::personal::opening::Opened,
};

const UNCHECKED: &str = "sealed values were not checked, since that needs the master key";

impl Store {
    /// Each record as readers get it, if it may have sealed values. Those that cannot be opened are noted, and show as erased.
    pub(super) async fn open_despite_damage(
        &self,
        found: &mut Inspection,
        records: &[&EventRecord],
    ) -> Result<Vec<Option<EventRecord>>> {
        let settings = self.current_settings().await?;
        let events: Vec<EventView<'_>> = records.iter().map(|&record| record.into()).collect();
        if !events.iter().any(|&event| settings.may_seal(event)) {
            return Ok(Vec::new());
        }
        let has_key = self.has_master_key();
        if !has_key && !found.warnings.iter().any(|warning| warning == UNCHECKED) {
            found.warnings.push(UNCHECKED.to_owned());
        }
        // Opening them together fetches their keys together. If that fails, they are opened one by one to find out which.
        let together =
            if has_key { Opened::new(self.source(), &settings, events.clone()).await.ok() } else { None };
        let mut opened = Vec::with_capacity(records.len());
        for (record, event) in records.iter().zip(events) {
            let erased = || Opened::all_erased(&settings, [event]).unwrap_or_default();
            let alone = match together.is_none() && has_key {
                true => match Opened::new(self.source(), &settings, [event]).await {
                    Err(error) if error.kind() == ErrorKind::Corrupt => {
                        found.note(ProblemKind::Personal, record.sequence_number, error);
                        erased()
                    }
                    alone => alone?,
                },
                false => erased(),
            };
            opened.push(Some(together.as_ref().unwrap_or(&alone).record(record).into_owned()));
        }
        Ok(opened)
    }
}
