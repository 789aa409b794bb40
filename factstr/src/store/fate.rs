//! Appends that are decided on the events of an earlier one, before that one is stored.
//!
//! This is how the commands for one busy id share a commit. The later append names the earlier one's [`Fate`] in its
//! condition, and the writer only stores it if the earlier one is stored.

use tokio::sync::watch;

use crate::Cursor;

/// What has become of an append.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    /// Its events follow the sequence number `head_before`, up to `end`.
    Stored { head_before: u64, end: Cursor },
    /// It is not stored. This also stands for an append with personal data, which no other may follow: the states that
    /// it leaves do not know whose data they hold.
    Refused,
    /// It may or may not be stored, or its caller has withdrawn it.
    Unknown,
}

/// Tells an append's [`Outcome`] once the writer knows it, whether or not the append's caller is still waiting.
#[derive(Clone)]
pub(crate) struct Fate(watch::Receiver<Option<Outcome>>);

/// The writer's end of a [`Fate`]. Dropping it makes the outcome unknown.
pub(super) struct FateSetter(watch::Sender<Option<Outcome>>);

impl Fate {
    pub(super) fn new() -> (FateSetter, Self) {
        let (sender, receiver) = watch::channel(None);
        (FateSetter(sender), Self(receiver))
    }

    /// `None` while the append is on its way.
    pub(crate) fn known(&self) -> Option<Outcome> {
        *self.0.borrow()
    }

    pub(crate) async fn wait(&self) {
        _ = self.0.clone().wait_for(Option::is_some).await;
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.0.same_channel(&other.0)
    }
}

impl FateSetter {
    pub(super) fn set(self, outcome: Outcome) {
        self.0.send_replace(Some(outcome));
    }
}

impl Drop for FateSetter {
    fn drop(&mut self) {
        if self.0.borrow().is_none() {
            self.0.send_replace(Some(Outcome::Unknown));
        }
    }
}

tokio::task_local! {
    static APPENDS_AHEAD: Vec<Fate>;
}

/// Runs the user's code for a command that follows these appends. If that code reads the store, the read waits for them,
/// and so is never older than the command's states.
pub(crate) fn following<F: Future>(appends: Vec<Fate>, code: F) -> impl Future<Output = F::Output> {
    APPENDS_AHEAD.scope(appends, code)
}

/// Waits for the appends that the present code is [following].
pub(super) async fn wait_for_followed_appends() {
    for fate in APPENDS_AHEAD.try_with(Vec::clone).unwrap_or_default() {
        fate.wait().await;
    }
}
