//! What the macros' output refers to. It is not part of the API, and changes together with them.

pub use factstr_macros::{aggregate, projection, reactor, read_model};
pub use factstr_schema::ComponentKind;
pub use schemars;
pub use serde;

pub use crate::{
    Command, Domain, Event, EventRecord, HasTimers, HasView, Metadata, NewEvent, Payload, Reaction, Reactor,
    ReadModel, SortKey, Sql, State, Timestamp,
    domain::{
        command::{
            arguments::{AddThisFieldToTheCommandOrSetItsIdInTheAttribute, CommandArgument, Context},
            decision::{CommandOf, Fallibility, Lift, Never},
            needed::{KnownStates, NeededStates},
            timer::{DueTime, TimerType, TimerTypes, run_timer},
        },
        event::{
            checks::{
                applied, carries_id, distinct, find_key, has_nested_id, in_order, is_event, marks_personal,
                names_a_kind, returns_events,
            },
            codec::{
                Converts, DerivesDeserialize, DerivesJsonSchema, DerivesSerialize, NoFields, Stored,
                ValidatorCell, decode, downgrade, encode, not_one_of, read, upgrade,
            },
            event_type::{EventType, IdField, NestedIds, Shape},
        },
        inventory::{Part, add_command, add_view},
        snapshot::Snapshottable,
        stand_ins::{CheckedEvent, CheckedOutput, Choice, IdOf, If, Otherwise, Outcomes, Probe, UnknownId},
        state::{
            ApplyArgument, decode_id, empty, fold_payload,
            id::{HasId, IdView, id_of_2, id_of_3, id_of_4, same_id},
            own_id,
            state_type::{IdLayoutCell, Snapshots, StateType},
            stored::{StoredStates, find_id, typed},
            type_of,
        },
        view::{KeyType, Numbered, ViewType, key_type, part_shape, sort_key::shape, view_key, write_part},
    },
    error::{BoxError, Error},
    log::{EventView, personal::PersonalNames},
    subscription::handler::{Handled, HandlerArgument, HandlerType},
};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Connects to PostgreSQL as a store would. This project's own tests use it to reach behind a store's back.
#[cfg(feature = "postgres")]
pub async fn connect(url: &str) -> Result<tokio_postgres::Client> {
    crate::backend::postgres::connect(url).await
}
