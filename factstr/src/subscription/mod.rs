//! Everything that reads the log as it grows. One pull loop, the [`feed`], serves all of it.

mod admin;
mod attempts;
mod backup;
mod checkpoint;
mod consumer;
mod dead_letter;
mod drain;
mod durable;
mod feed;
mod handle;
#[allow(missing_docs, reason = "`pub` only for the macros' output")]
pub(crate) mod handler;
mod inline;
mod lease;
mod plan;
mod polled;
mod raw;
mod reaction;
pub(crate) mod reactor;
pub(crate) mod read_model;
mod tables;
mod takeover;
mod waiting;
mod watch;

pub use admin::{ResetTo, SubscriberStatus};
pub use backup::SubscriberBackup;
pub use checkpoint::SubscriberKind;
pub use dead_letter::DeadLetter;
pub use handle::Subscription;
pub use plan::{OnFailure, StartAt};
pub use raw::Unsubscribe;
pub use reaction::Reaction;
pub use reactor::{Reactor, ReactorOptions};
pub use read_model::{ReadModel, ReadModelOptions};
pub use watch::Watch;
