//! Between one event struct and its stored form: encoding, validation, decoding and upgrades.

use std::{fmt::Display, sync::OnceLock};

use factstr_schema::{EventSchema, Validator};
use schemars::{JsonSchema, generate::SchemaSettings};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{event_type::EventType, ids};
use crate::{
    EventRecord, NewEvent, Payload,
    domain::personal,
    error::{Blame, Error, ErrorKind, Result},
    log::{
        EventView, decode_json,
        personal::{DeclaredFields, ERASED},
    },
    store::{blame, user_code},
};

pub type ValidatorCell = OnceLock<Result<Validators>>;

pub struct Validators {
    plain: Validator,
    /// For an event with personal fields, this also admits their erased form.
    with_erased: Option<Validator>,
}

impl Validators {
    fn of(event: &EventType) -> Result<Self> {
        personal::check_all_marked(event)?;
        let entry = personal::declare(EventSchema::new(event.name, event.version, (event.schema)()), event);
        let compile = |schema: &Value| {
            Validator::new(schema).map_err(|error| {
                Error::caused(
                    ErrorKind::Definition,
                    format_args!("the schema of event {:?}", event.name),
                    error,
                )
            })
        };
        let with_erased = (!event.personal.is_empty()).then(|| compile(&entry.schema_with_erased()));
        Ok(Self { plain: compile(entry.schema())?, with_erased: with_erased.transpose()? })
    }

    fn for_payload(&self, payload: &str) -> &Validator {
        self.with_erased.as_ref().filter(|_| payload.contains(ERASED)).unwrap_or(&self.plain)
    }
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event struct",
    label = "name a struct that has `#[derive(Event)]`"
)]
pub trait Stored: Sized + 'static {
    const TYPE: &'static EventType;

    fn encode(&self) -> Result<Payload>;
    fn decode(payload: &str) -> Result<Self>;
    fn validator() -> &'static ValidatorCell;

    /// Reads an event of an older version.
    fn upgrade(event: EventView<'_>) -> Result<Self> {
        Err(unknown_version(
            event,
            format_args!(
                "the oldest version that this code reads is {}; declare the stored one with `#[event(upgrades = ...)]`",
                Self::TYPE.version
            ),
        ))
    }
}

// The three traits below exist to turn a missing derive into one error that names the cure.

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be stored",
    label = "add `#[derive(serde::Serialize)]`"
)]
pub trait DerivesSerialize {
    fn encode(&self) -> Result<Payload>;
}

#[diagnostic::do_not_recommend]
impl<T: Serialize> DerivesSerialize for T {
    fn encode(&self) -> Result<Payload> {
        Payload::encode(self)
    }
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be read back",
    label = "add `#[derive(serde::Deserialize)]`"
)]
pub trait DerivesDeserialize: Sized {
    fn decode(payload: &str) -> Result<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: DeserializeOwned> DerivesDeserialize for T {
    fn decode(payload: &str) -> Result<Self> {
        decode_json(payload)
    }
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` has no JSON Schema",
    label = "add `#[derive(JsonSchema)]`, from `factstr::prelude`"
)]
pub trait DerivesJsonSchema {
    fn schema() -> Value;
}

#[diagnostic::do_not_recommend]
impl<T: JsonSchema> DerivesJsonSchema for T {
    /// It describes what the type can read, since that is what stored events must fit.
    fn schema() -> Value {
        SchemaSettings::draft2020_12()
            .for_deserialize()
            .into_generator()
            .into_root_schema_for::<T>()
            .to_value()
    }
}

#[diagnostic::on_unimplemented(
    message = "there is no conversion from `{Self}` to `{To}`",
    label = "write `impl From<{Self}> for {To}`, or `TryFrom` with an error that implements `Display`"
)]
pub trait Converts<To> {
    fn convert(self) -> Result<To, String>;
}

#[diagnostic::do_not_recommend]
impl<T: TryInto<To, Error: Display>, To> Converts<To> for T {
    fn convert(self) -> Result<To, String> {
        self.try_into().map_err(|error| error.to_string())
    }
}

/// The payload of a unit struct. serde would write `null`, to which no field could be added later.
#[derive(Serialize, serde::Deserialize, JsonSchema)]
#[schemars(description = "")]
pub struct NoFields {}

pub fn encode<E: Stored>(event: &E) -> Result<NewEvent> {
    let payload = event.encode().map_err(|error| error.context(format_args!("event {:?}", E::TYPE.name)))?;
    Ok(NewEvent {
        check: Some(validate::<E>),
        personal: (!E::TYPE.personal.is_empty())
            .then_some(DeclaredFields { own: E::TYPE.personal, former: || personal::former_fields(E::TYPE) }),
        ..NewEvent::new(E::TYPE.name, payload).with_schema_version(E::TYPE.version)
    })
}

fn validate<E: Stored>(record: &EventRecord) -> Result<()> {
    let name = E::TYPE.name;
    let validators = E::validator().get_or_init(|| Validators::of(E::TYPE)).as_ref().map_err(Error::clone)?;
    let validator = validators.for_payload(record.payload.as_str());
    let unreadable = |error: Error| {
        error
            .with_kind(ErrorKind::InvalidEvent)
            .context(format_args!("event {name:?} could not be read back"))
    };
    validator.validate_text(record.payload.as_str()).map_err(|violation| {
        Error::caused(ErrorKind::InvalidEvent, format_args!("event {name:?} breaks its schema"), violation)
    })?;
    ids::check_usable(E::TYPE, record)?;
    // A schema cannot see a hand-written `Deserialize`, and an event that does not decode would fail every load.
    E::decode(record.payload.as_str()).map(drop).map_err(unreadable)
}

pub fn decode<E: Stored>(event: EventView<'_>) -> Result<E> {
    if E::TYPE.has_name(event.event_type) {
        decode_version(event)
    } else {
        Err(not_one_of(event, E::TYPE.rust_name))
    }
}

pub fn read<E: Stored>(record: &EventRecord) -> Result<Payload> {
    user_code::call("decoding", || decode::<E>(record.into())?.encode())?
}

fn decode_version<E: Stored>(event: EventView<'_>) -> Result<E> {
    match event.schema_version.cmp(&E::TYPE.version) {
        std::cmp::Ordering::Equal => E::decode(event.payload).map_err(|error| {
            error.context(format_args!("{} does not decode as `{}`", event.label(), E::TYPE.rust_name))
        }),
        std::cmp::Ordering::Less => E::upgrade(event),
        std::cmp::Ordering::Greater => Err(unknown_version(
            event,
            format_args!(
                "it is newer than version {}, which `{}` reads; deploy code that knows it",
                E::TYPE.version,
                E::TYPE.rust_name
            ),
        )),
    }
}

pub fn upgrade<Old: Stored, New>(
    event: EventView<'_>,
    convert: fn(Old) -> Result<New, String>,
) -> Result<New> {
    if event.schema_version > Old::TYPE.version {
        return Err(unknown_version(event, "the chain of upgrades skips that version"));
    }
    convert(decode_version(event)?).map_err(|problem| {
        undecodable(event, format_args!("upgrading from version {} failed: {problem}", Old::TYPE.version))
    })
}

pub fn downgrade<New: Stored, Old: Stored>(
    record: &EventRecord,
    convert: fn(New) -> Result<Old, String>,
) -> Result<NewEvent> {
    let record = EventView::from(record);
    let failed = |problem| {
        undecodable(record, format_args!("downgrading to version {} failed: {problem}", Old::TYPE.version))
    };
    encode(&convert(decode_version(record)?).map_err(failed)?)
}

pub fn not_one_of(event: EventView<'_>, rust_name: &str) -> Error {
    undecodable(event, format_args!("it is not a `{rust_name}`"))
}

pub(crate) fn undecodable(event: EventView<'_>, reason: impl Display) -> Error {
    ErrorKind::Decode.error(format_args!("cannot read {}: {reason}", event.label()))
}

/// The event may be fine, and other code may read it, so a subscriber must not give up on it.
fn unknown_version(event: EventView<'_>, reason: impl Display) -> Error {
    let error = undecodable(event, reason).with_blame(Blame::UnknownVersion);
    blame::note(&error);
    error
}
