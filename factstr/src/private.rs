//! What the macros' output refers to. It is not part of the API, and changes together with them.

pub use factstr_macros::{aggregate, projection, reactor, read_model};
pub use schemars;
pub use serde;

pub use crate::{
    Command, Domain, Event, EventRecord, Metadata, NewEvent, Payload, Reaction, Reactor, ReadModel, Sql,
    State, Timestamp,
    domain::{
        command::{
            AddThisFieldToTheCommandOrSetItsIdInTheAttribute, CommandArgument, Context,
            decision::{Decision, ErrorOf, Fallibility, Lift, Never},
            needed::NeededStates,
        },
        event::{
            checks::{applied, distinct, id_in_history, in_order},
            codec::{
                Converts, DerivesDeserialize, DerivesJsonSchema, DerivesSerialize, NoFields, Stored,
                ValidatorCell, decode, downgrade, encode, not_one_of, read, upgrade,
            },
            event_type::{EventType, IdField, Shape},
        },
        inventory::{Part, Probe, WithoutSchema, add_command},
        snapshot::Snapshottable,
        state::{
            ApplyArgument, HasId, empty, fold_payload, same_id,
            state_type::{Snapshots, StateType},
        },
    },
    error::{BoxError, Error},
    log::EventView,
    subscription::handler::{Handled, HandlerArgument, HandlerType},
};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Connects to PostgreSQL as a store would. This project's own tests use it to reach behind a store's back.
#[cfg(feature = "postgres")]
pub async fn connect(url: &str) -> Result<tokio_postgres::Client> {
    crate::backend::postgres::connect(url).await
}
