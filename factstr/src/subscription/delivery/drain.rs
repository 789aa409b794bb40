//! Cutting off a delivery that goes on for too long after its subscriber was told to stop.

use std::{pin::pin, time::Duration};

use futures_util::future::select;
use tokio_util::sync::CancellationToken;

use crate::{
    Store,
    error::{ErrorKind, Result},
    platform,
};

#[derive(Clone)]
pub(crate) struct Drain {
    stop: CancellationToken,
    timeout: Option<Duration>,
}

impl Drain {
    pub(crate) fn new(store: &Store, stop: &CancellationToken) -> Self {
        Self { stop: stop.clone(), timeout: store.subscriptions().config.drain_timeout }
    }

    /// Runs the user's code, unless the store's drain timeout passes after the stop.
    pub(crate) fn limit<T>(&self, code: impl Future<Output = Result<T>>) -> impl Future<Output = Result<T>> {
        // The box keeps the future small. That of an `async fn` would be twice the size of the handler's.
        let code = Box::pin(code);
        async move {
            match self.timeout {
                None => code.await,
                Some(timeout) => select(code, pin!(self.overdue(timeout))).await.factor_first().0,
            }
        }
    }

    async fn overdue<T>(&self, timeout: Duration) -> Result<T> {
        self.stop.cancelled().await;
        platform::sleep(timeout).await;
        Err(ErrorKind::Closed.error(format_args!(
            "the handler was cut off, {timeout:?} after its subscriber was told to stop"
        )))
    }
}
