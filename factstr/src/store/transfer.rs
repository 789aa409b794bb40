//! Bringing in history from elsewhere.

use std::sync::Arc;

use super::{Append, AppendResult, Condition, PreparedAppend};
use crate::{
    EventRecord, NewEvent, Store,
    backend::Limits,
    error::{ErrorKind, Result},
    log::{KeyIndex, Matcher},
};

impl Store {
    /// What one commit may hold on this store's database. Some need less than the usual [limits](crate::limits).
    pub fn limits(&self) -> Limits {
        self.core().backend.limits()
    }

    /// Appends several commits in one transaction: all of them, or none.
    ///
    /// Each passes the hooks and the catalog like any append, and together they must fit the limits of one
    /// commit. Give the events ids, and [`find_records`](Self::find_records) tells which are in already.
    pub async fn import(&self, commits: impl IntoIterator<Item = Vec<NewEvent>>) -> Result<AppendResult> {
        let commits: Vec<_> = commits.into_iter().collect();
        let mut all = PreparedAppend::new(Vec::new(), None);
        let mut index = KeyIndex::default();
        for commit in commits {
            all.extend(self.prepare_without_keys(Append::new(commit), Vec::new()).await?, &mut index)?;
        }
        all.may_erase = self.may_import_erasures();
        self.commit_unless_empty(all).await
    }

    /// Stores records from a backup exactly as they are, in one transaction.
    ///
    /// They must be whole commits that continue the log, and together fit the limits of one commit. If the
    /// log does not end just before them, it fails with [`ErrorKind::Conflict`]. They are history already,
    /// so neither `before_append` hooks nor the catalog can refuse them.
    ///
    /// The one change that it makes is to seal a value that is in clear, in a field which this store knows to be personal.
    pub async fn restore(&self, records: Vec<EventRecord>) -> Result<AppendResult> {
        let head = records.first().map_or(0, |first| first.sequence_number.saturating_sub(1));
        let condition = Condition::new(Arc::new(Matcher::all()), (head > 0).then_some(head), None);
        let mut prepared = PreparedAppend::new(vec![condition], None);
        prepared.ids_may_repeat = true;
        prepared.is_history = true;
        prepared.may_erase = true;
        let last = head.saturating_add(records.len() as u64);
        let mut commit_end = head;
        for (record, number) in records.into_iter().zip(1_u64..) {
            let found = record.sequence_number;
            let end = record.commit_end;
            let continues =
                if commit_end < found { (found..=last).contains(&end) } else { end == commit_end };
            if Some(found) != head.checked_add(number) || !continues {
                return Err(ErrorKind::InvalidInput.error(format_args!(
                    "{} is out of sequence, or its commit is not whole",
                    record.label()
                )));
            }
            commit_end = end;
            let size =
                record.check().map_err(|error| error.context(format_args!("sequence number {found}")))?;
            prepared.push(EventRecord { sequence_number: number, commit_end: end - head, ..record }, size)?;
        }
        self.commit_unless_empty(prepared).await
    }

    async fn commit_unless_empty(&self, prepared: PreparedAppend) -> Result<AppendResult> {
        if prepared.records.is_empty() {
            return Err(ErrorKind::InvalidInput.error("there are no events to store"));
        }
        self.fetch_keys_early(&prepared).await?;
        Ok(self.commit_prepared(prepared).await?.result())
    }
}
