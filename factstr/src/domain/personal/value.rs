//! A value that may have been erased.

use std::{
    borrow::Cow,
    fmt,
    hash::{Hash, Hasher},
};

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{DeserializeOwned, Error as _},
};

use super::{SCHEMA_MARK, WAS_USED, any_json};
use crate::{domain::stand_ins::Probe, log::personal::Content};

/// Personal data in an event: a value, until its subject is [erased](crate::PersonalData::erase).
///
/// Mark the field with `#[personal(subject)]`, where `subject` is the `#[id]` field that says whose data it is. The value is
/// validated as a plain `T`, and stored encrypted under that subject's key. A state can keep it, as it is or copied out.
///
/// ```
/// use factstr::{Personal, prelude::*};
/// use serde::{Deserialize, Serialize};
///
/// #[derive(Serialize, Deserialize, JsonSchema, Event)]
/// struct Registered {
///     #[id]
///     patient_id: String,
///     #[personal(patient_id)]
///     #[schemars(length(min = 1))]
///     name: Personal<String>,
/// }
///
/// let event = Registered { patient_id: "p-1".into(), name: "Patient 1".into() };
/// assert_eq!(event.name.get().map_or("(erased)", String::as_str), "Patient 1");
/// assert_eq!(format!("{:?}", event.name), "Personal(..)");
/// ```
///
/// It serialises as its value, or as `{"$erased": true}`.
pub struct Personal<T>(Option<T>);

impl<T> Personal<T> {
    /// A value that has not been erased.
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }

    /// What readers get after an erasure. An event with it can be appended for any subject.
    pub fn erased() -> Self {
        Self(None)
    }

    /// The value; `None` if it has been erased.
    pub fn get(&self) -> Option<&T> {
        WAS_USED.set(true);
        self.0.as_ref()
    }

    /// As [`get`](Self::get), by value.
    pub fn into_inner(self) -> Option<T> {
        WAS_USED.set(true);
        self.0
    }

    /// Whether the value has been erased.
    pub fn is_erased(&self) -> bool {
        self.get().is_none()
    }

    /// Converts the value, as an upgrade to a new version of an event may need to. What is erased stays so.
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Personal<U> {
        Personal(self.into_inner().map(convert))
    }
}

impl<T> From<T> for Personal<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl From<&str> for Personal<String> {
    fn from(value: &str) -> Self {
        Self::new(value.to_owned())
    }
}

/// The default value, which is not erased.
impl<T: Default> Default for Personal<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: Clone> Clone for Personal<T> {
    fn clone(&self) -> Self {
        Self(self.get().cloned())
    }
}

impl<T: PartialEq> PartialEq for Personal<T> {
    fn eq(&self, other: &Self) -> bool {
        self.get() == other.get()
    }
}

impl<T: Eq> Eq for Personal<T> {}

impl<T: Hash> Hash for Personal<T> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.get().hash(hasher);
    }
}

impl<T> fmt::Debug for Personal<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_erased() { "Personal(erased)" } else { "Personal(..)" })
    }
}

#[derive(Serialize)]
struct Erased {
    #[serde(rename = "$erased")]
    is_erased: bool,
}

impl<T: Serialize> Serialize for Personal<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.get() {
            Some(value) => value.serialize(serializer),
            None => Erased { is_erased: true }.serialize(serializer),
        }
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for Personal<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = any_json::read(deserializer)?;
        match Content::of(json.get()) {
            Content::Erased => Ok(Self::erased()),
            Content::Sealed(_) => Err(D::Error::custom("the value is still sealed")),
            // serde's own message could quote the value.
            Content::Clear => serde_json::from_str(json.get()).map(Self::new).map_err(|_| {
                D::Error::custom(format_args!("the personal value is not a `{}`", std::any::type_name::<T>()))
            }),
        }
    }
}

/// The schema of `T`.
impl<T: JsonSchema> JsonSchema for Personal<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("Personal_{}", T::schema_name()).into()
    }

    fn schema_id() -> Cow<'static, str> {
        format!("factstr::Personal<{}>", T::schema_id()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let mut schema = generator.subschema_for::<T>();
        schema.insert(SCHEMA_MARK.to_owned(), true.into());
        schema
    }
}

impl<T> Probe<Personal<T>> {
    #[doc(hidden)]
    pub const IS_PERSONAL: bool = true;
}

impl<T> Probe<Option<Personal<T>>> {
    #[doc(hidden)]
    pub const IS_PERSONAL: bool = true;
}
