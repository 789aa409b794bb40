//! Folding the events that states do not have yet. Every load of a current state goes through this loop.

use crate::{
    domain::state::cached::CachedState,
    error::{ErrorKind, Result},
    store::{paged_read::PagedReads, source::Source},
};

/// A load of more states than this fills a request by itself, and does not share one with other loads.
const MOST_GROUPED_STATES: usize = 8;

/// Brings all the states to one head. Returns whether any of them changed.
pub(super) async fn catch_up(source: Source<'_>, states: &mut [CachedState]) -> Result<bool> {
    let mut has_changed = false;
    loop {
        let mut reads = PagedReads::new(states.iter().map(CachedState::events_to_fold).collect());
        // The states that came from another log, as after a backup was restored.
        let mut diverged = Vec::new();
        // Most loads end with their first request, so only that one is worth sharing.
        let mut source = source.grouped(states.len() <= MOST_GROUPED_STATES);
        while let Some(pages) = reads.next(source).await? {
            source = source.grouped(false);
            for (index, page) in pages {
                let state = &mut states[index];
                match page {
                    Err(error) if error.kind() == ErrorKind::Diverged => {
                        tracing::warn!(state = state.id.state_type.name, %error, "replaying the state");
                        diverged.push(index);
                    }
                    page => {
                        let before = state.context_version;
                        if !state.fold_page(&page?)? {
                            reads.stop(index);
                        }
                        has_changed |= state.context_version != before;
                    }
                }
            }
        }
        states.iter_mut().for_each(|state| state.cursor = reads.head());
        if diverged.is_empty() {
            return Ok(has_changed);
        }
        has_changed = true;
        for index in diverged {
            states[index] = CachedState::empty(states[index].id.clone())?;
        }
    }
}
