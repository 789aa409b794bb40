//! Calling a reactor directly, without a checkpoint or a task of its own, as a scenario does.

use super::{Running, reaction::CommandLog};
use crate::{Reactor, Store, backend::async_trait, error::Result, subscription::delivery::drain::Drain};

#[async_trait]
pub(crate) trait DirectReactor: Send + Sync {
    fn name(&self) -> &str;

    /// Handles its events after one sequence number, up to and including another, as one batch.
    async fn handle_between(&self, after: u64, through: u64) -> Result<()>;
}

pub(crate) fn new<R: Reactor>(
    store: &Store,
    reactor: R,
    command_log: CommandLog,
) -> Result<Box<dyn DirectReactor>> {
    store.domain().registry.register(R::TYPE.events)?;
    Ok(Box::new(Running {
        reactor,
        store: store.clone(),
        name: R::TYPE.name.to_owned(),
        batch_size: usize::MAX,
        concurrency: 1,
        done_early: Default::default(),
        timeout: store.subscriptions().config.handler_timeout,
        drain: Drain::new(store, store.closing()),
        command_log: Some(command_log),
    }))
}

#[async_trait]
impl<R: Reactor> DirectReactor for Running<R> {
    fn name(&self) -> &str {
        &self.name
    }

    async fn handle_between(&self, after: u64, through: u64) -> Result<()> {
        let query = R::TYPE.events.query().with_min_sequence_number(after).with_max_sequence_number(through);
        let records = self.store.query(&query).await?.event_records;
        if records.is_empty() {
            return Ok(());
        }
        self.batch(&records, |_| false).await?.1.map_or(Ok(()), Err)
    }
}
