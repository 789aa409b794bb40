//! Typed events, states and commands, on top of the store's raw appends and reads.

#[allow(missing_docs, reason = "some items are `pub` only so that the macros' output can reach them")]
pub(crate) mod command;
#[allow(missing_docs, reason = "some items are `pub` only so that the macros' output can reach them")]
pub(crate) mod event;
#[allow(missing_docs, reason = "some items are `pub` only so that the macros' output can reach them")]
pub(crate) mod inventory;
mod layer;
pub(crate) mod load;
pub(crate) mod personal;
#[allow(missing_docs, reason = "some items are `pub` only so that the macros' output can reach them")]
pub(crate) mod snapshot;
#[allow(missing_docs, reason = "some items are `pub` only so that the macros' output can reach them")]
pub(crate) mod stand_ins;
#[allow(missing_docs, reason = "some items are `pub` only so that the macros' output can reach them")]
pub(crate) mod state;
#[allow(missing_docs, reason = "some items are `pub` only so that the macros' output can reach them")]
pub(crate) mod view;

pub use command::{
    Command,
    error::{CommandError, WrongVersion},
    executed::Executed,
    options::CommandOptions,
    timer::HasTimers,
    unit_of_work::UnitOfWork,
};
pub use event::{Event, Events, Recorded};
pub use inventory::Domain;
pub(crate) use layer::{DomainConfig, DomainLayer};
pub use load::{AsOf, Loaded};
pub use snapshot::{
    pruning::{PruneOptions, SnapshotSet},
    report::SavedSnapshot,
};
pub use state::{State, id::AsId};
pub use view::{
    HasView, ViewKey,
    sort_key::{AsKey, SortKey},
};
