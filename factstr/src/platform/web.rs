//! The platform of WebAssembly in a JavaScript host, such as a browser or Node. There is one thread, and the host's
//! event loop runs every task.

#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

use std::time::Duration;

use gloo_timers::future::TimeoutFuture;
use send_wrapper::SendWrapper;

use super::Executor;
use crate::error::Result;

pub(crate) type Instant = web_time::Instant;

pub(crate) fn check_ready() -> Result<()> {
    Ok(())
}

pub(crate) fn spawn(_: Executor, work: impl Future<Output = ()> + Send + 'static) {
    wasm_bindgen_futures::spawn_local(work);
}

pub(crate) fn spawn_on_own_thread(
    _name: &str,
    work: impl Future<Output = ()> + Send + 'static,
) -> Result<()> {
    wasm_bindgen_futures::spawn_local(work);
    Ok(())
}

pub(crate) async fn share_thread() {}

pub(crate) async fn sleep(duration: Duration) {
    // JavaScript fires a longer timer at once.
    const LONGEST_MS: u128 = i32::MAX as u128;
    let mut left_ms = duration.as_nanos().div_ceil(1_000_000);
    while left_ms > 0 {
        let step_ms = left_ms.min(LONGEST_MS);
        // A timer cannot move to another thread, and there is none that it could move to.
        SendWrapper::new(TimeoutFuture::new(step_ms as u32)).await;
        left_ms -= step_ms;
    }
}

pub(crate) async fn back_off(duration: Duration) {
    sleep(duration).await;
}

pub(crate) fn process_name() -> String {
    "wasm:0".to_owned()
}
