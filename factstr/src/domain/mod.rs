//! Typed events, states and commands, on top of the store's raw appends and reads.
//!
//! The modules that allow missing docs hold items that are `pub` only so that the macros' output can reach them.

mod cache;
#[allow(missing_docs)]
pub(crate) mod checks;
#[allow(missing_docs)]
pub(crate) mod codec;
#[allow(missing_docs)]
pub(crate) mod command;
#[allow(missing_docs)]
pub(crate) mod decision;
mod error;
pub(crate) mod event;
#[allow(missing_docs)]
pub(crate) mod event_type;
mod execute;
pub(crate) mod ids;
#[allow(missing_docs)]
pub(crate) mod inventory;
pub(crate) mod load;
mod options;
mod queue;
pub(crate) mod registry;
pub(crate) mod repeat;
pub(crate) mod slot;
#[allow(missing_docs)]
pub(crate) mod snapshot;
mod snapshot_pruning;
#[allow(missing_docs)]
pub(crate) mod state;
mod unit_of_work;
mod versions;

pub use command::Command;
pub use error::{CommandError, WrongVersion};
pub use event::{Event, Events, Recorded};
pub use execute::Executed;
pub use inventory::Domain;
pub use load::{AsOf, Loaded};
pub use options::CommandOptions;
pub use snapshot_pruning::{PruneOptions, SnapshotSet};
pub use state::{AsId, State};
pub use unit_of_work::UnitOfWork;
