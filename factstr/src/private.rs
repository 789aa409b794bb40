//! What the macros' output and the command line refer to. It is not part of the API, and changes together with them.

pub use factstr_macros::{aggregate, projection, reactor, read_model};
pub use schemars;
pub use serde;

pub use crate::{
    Command, Domain, Event, EventRecord, Metadata, NewEvent, Payload, Reaction, Reactor, ReadModel, Sql,
    State, Timestamp,
    domain::{
        checks::{applied, distinct, id_in_history, in_order},
        codec::{
            Converts, DerivesDeserialize, DerivesJsonSchema, DerivesSerialize, NoFields, Stored,
            ValidatorCell, decode, downgrade, encode, not_one_of, read, upgrade,
        },
        command::{AddThisFieldToTheCommandOrSetItsIdInTheAttribute, CommandArgument, Context, Selection},
        decision::{Decision, ErrorOf, Failure, Lift, Never},
        event_type::{EventType, IdField, Shape},
        inventory::{Part, Probe, WithoutSchema, add_command},
        snapshot::{Snapshots, Snapshottable},
        state::{ApplyArgument, HasId, StateType, empty, same_id},
    },
    error::{BoxError, Error},
    subscription::handler::{Handled, HandlerArgument, HandlerType},
};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Connects to PostgreSQL as a store would, for the command line's importers.
#[cfg(feature = "postgres")]
pub async fn connect(url: &str) -> Result<tokio_postgres::Client> {
    crate::backend::postgres::connect(url).await
}

/// The `schema` parameter of a PostgreSQL URL, for the command line.
#[cfg(feature = "postgres")]
pub fn schema_of(url: &str) -> Result<Option<String>> {
    crate::backend::postgres::schema_of(url)
}
