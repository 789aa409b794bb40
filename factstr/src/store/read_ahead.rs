//! Fetching the next pages of a long replay while the present one is being folded.

use std::{collections::VecDeque, sync::Arc};

use futures_util::future::BoxFuture;

use super::blame;
use crate::{
    backend::{Backend, PayloadPage},
    error::Result,
    platform::{self, Executor},
};

const PAGE_EVENTS: u64 = 2048;
/// How many pages are on their way while another is being folded.
const PAGES_AHEAD: usize = 2;

pub(super) struct ReadAhead {
    backend: Arc<dyn Backend>,
    /// The pages that are on their way, each with the number of events that was asked for.
    requested: VecDeque<(BoxFuture<'static, Result<Option<PayloadPage>>>, u64)>,
    /// The last sequence number that has been asked for.
    requested_through: u64,
    through: u64,
    pages_taken: usize,
}

impl ReadAhead {
    /// Starts on the events after `after`, up to and including `through`.
    pub(super) fn start(backend: Arc<dyn Backend>, after: u64, through: u64) -> Self {
        let mut ahead =
            Self { backend, requested: VecDeque::new(), requested_through: after, through, pages_taken: 0 };
        ahead.request_more();
        ahead
    }

    /// The next page, and whether it has every event that was asked for. No other can follow one that has not. `None`
    /// means that the range is read, or that the backend has no such pages.
    pub(super) async fn next(&mut self) -> Result<Option<(PayloadPage, bool)>> {
        let Some((request, wanted)) = self.requested.pop_front() else { return Ok(None) };
        self.request_more();
        let page = blame::store_call(request).await?;
        self.pages_taken += 1;
        Ok(page.map(|page| {
            let is_whole = page.len() as u64 == wanted;
            (page, is_whole)
        }))
    }

    /// Whether more pages have been used than are wasted by stopping now.
    pub(super) fn has_paid_off(&self) -> bool {
        self.pages_taken > PAGES_AHEAD + 1
    }

    fn request_more(&mut self) {
        while self.requested.len() < PAGES_AHEAD && self.requested_through < self.through {
            let backend = self.backend.clone();
            let after = self.requested_through;
            let through = self.through.min(after + PAGE_EVENTS);
            let request =
                platform::run_on(
                    Executor::Caller,
                    async move { backend.read_payloads(after, through).await },
                );
            self.requested.push_back((Box::pin(request), through - after));
            self.requested_through = through;
        }
    }
}
