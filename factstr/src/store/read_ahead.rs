//! Fetching the next pages of a long replay while the present one is being folded.

use std::{collections::VecDeque, sync::Arc};

use futures_util::future::BoxFuture;

use super::blame;
use crate::{
    backend::{Backend, PayloadPage},
    error::{ErrorKind, Result},
    platform::{self, Executor},
};

const PAGE_EVENTS: u64 = 2048;
/// How many pages are on their way while another is being folded.
const PAGES_AHEAD: usize = 2;

/// A page, and whether it has every event that was asked for.
type Answer = Result<Option<(PayloadPage, bool)>>;

pub(super) struct ReadAhead {
    backend: Arc<dyn Backend>,
    /// The pages that are on their way.
    requested: VecDeque<BoxFuture<'static, Answer>>,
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

    /// The next page. No other can follow one that is not whole. `None` means that the range is read, or that the
    /// backend has no such pages.
    pub(super) async fn next(&mut self) -> Answer {
        let Some(request) = self.requested.pop_front() else { return Ok(None) };
        self.request_more();
        self.pages_taken += 1;
        blame::store_call(request).await
    }

    /// Whether more pages have been used than are wasted by stopping now.
    pub(super) fn has_paid_off(&self) -> bool {
        self.pages_taken > PAGES_AHEAD + 1
    }

    fn request_more(&mut self) {
        while self.requested.len() < PAGES_AHEAD && self.requested_through < self.through {
            let after = self.requested_through;
            let through = self.through.min(after + PAGE_EVENTS);
            let request = read_page(self.backend.clone(), after, through);
            self.requested.push_back(Box::pin(platform::run_on(Executor::Caller, request)));
            self.requested_through = through;
        }
    }
}

async fn read_page(backend: Arc<dyn Backend>, after: u64, through: u64) -> Answer {
    let Some(page) = backend.read_payloads(after, through).await? else { return Ok(None) };
    let wanted = through - after;
    if page.after() != after || page.len() as u64 > wanted {
        return Err(ErrorKind::Storage.error("the backend returned other events than were asked for"));
    }
    let is_whole = page.len() as u64 == wanted;
    Ok(Some((page, is_whole)))
}
