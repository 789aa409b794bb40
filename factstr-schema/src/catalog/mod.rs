//! The list of everything that a program can read, and of who emits and reads it.

mod component;
mod event;
pub(crate) mod file;
mod personal;
mod validator;

use std::collections::HashSet;

pub use component::{Component, ComponentKind};
pub use event::EventSchema;
pub use personal::ERASURE_EVENT;
pub use validator::{CatalogValidator, Mismatch};

use crate::{SchemaError, Validator};

/// Why a catalog cannot be built or read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CatalogError {
    /// The text is not JSON, or not laid out as a catalog.
    #[error("not a valid catalog: {reason}")]
    #[non_exhaustive]
    Malformed {
        /// What is wrong, and where.
        reason: String,
    },
    /// The file's `format` is not one that this release reads.
    #[error("the catalog has format {format}, but this release of factstr reads format {}", file::FORMAT)]
    #[non_exhaustive]
    UnsupportedFormat {
        /// The format that the file states.
        format: u64,
    },
    /// Two different entries claim one stored name and version.
    #[error(
        "two different events are stored as {event:?} version {version}; rename one or raise its version"
    )]
    #[non_exhaustive]
    Duplicate {
        /// The stored name, which may be an alias of either entry.
        event: String,
        /// The version that both have.
        version: u32,
    },
    /// A former field name could stand for more than one field.
    #[error("event {event:?} version {version}: the field alias {alias:?} stands for more than one field")]
    #[non_exhaustive]
    AmbiguousAlias {
        /// The event's stored name.
        event: String,
        /// The event's version.
        version: u32,
        /// The former field name.
        alias: String,
    },
    /// An event's schema cannot be used.
    #[error("event {event:?} version {version}: {error}")]
    #[non_exhaustive]
    InvalidSchema {
        /// The event's stored name.
        event: String,
        /// The event's version.
        version: u32,
        /// What is wrong with the schema.
        error: SchemaError,
    },
    /// A component's schema cannot be used.
    #[error("component {component:?}: {error}")]
    #[non_exhaustive]
    InvalidComponentSchema {
        /// The component's name.
        component: String,
        /// What is wrong with the schema.
        error: SchemaError,
    },
    /// A field cannot be personal in the way that is declared.
    #[error("event {event:?} version {version}: the personal field {field:?} {reason}")]
    #[non_exhaustive]
    InvalidPersonalField {
        /// The event's stored name.
        event: String,
        /// The event's version.
        version: u32,
        /// The personal field.
        field: String,
        /// What is wrong with it.
        reason: String,
    },
}

/// Every event version that a program can read, and the components that emit and read them.
///
/// ```
/// use factstr_schema::Catalog;
///
/// let text = r#"{"format": 1, "events": [{"name": "Closed", "version": 1, "schema": {"type": "object"}}]}"#;
/// let catalog = Catalog::from_json(text)?;
/// assert_eq!(catalog.events()[0].name(), "Closed");
/// assert_eq!(Catalog::from_json(&catalog.to_json())?, catalog);
/// # Ok::<(), factstr_schema::CatalogError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Catalog {
    events: Vec<EventSchema>,
    components: Vec<Component>,
}

impl Catalog {
    /// Sorts the entries and merges identical ones. Different components may share a name.
    ///
    /// # Errors
    ///
    /// If two different events have one stored name and version, or an entry is invalid.
    pub fn new(
        events: impl IntoIterator<Item = EventSchema>,
        components: impl IntoIterator<Item = Component>,
    ) -> Result<Self, CatalogError> {
        let mut events: Vec<_> = events.into_iter().collect();
        events.sort_by(|a, b| (a.name(), a.version()).cmp(&(b.name(), b.version())));
        events.dedup();
        let mut stored = HashSet::new();
        for event in &events {
            let version = event.version();
            if let Some(name) = event.stored_names().find(|name| !stored.insert((*name, version))) {
                return Err(CatalogError::Duplicate { event: name.to_owned(), version });
            }
            check_field_aliases(event)?;
            event.validator()?;
            personal::check(event)?;
        }

        let mut components: Vec<_> = components.into_iter().collect();
        for component in &components {
            let invalid =
                |error| CatalogError::InvalidComponentSchema { component: component.name().into(), error };
            component.schema().map(Validator::new).transpose().map_err(invalid)?;
        }
        components.sort_by_cached_key(|each| (each.kind(), each.name().to_owned(), file::pretty(each)));
        components.dedup();
        Ok(Self { events, components })
    }

    /// Reads a catalog file. A byte order mark, unknown keys and components of unknown kinds are ignored.
    ///
    /// # Errors
    ///
    /// If the text is malformed or of a newer format, and for the reasons of [`Catalog::new`].
    pub fn from_json(text: &str) -> Result<Self, CatalogError> {
        file::read(text)
    }

    /// Writes the catalog file. Equal catalogs give equal text.
    pub fn to_json(&self) -> String {
        file::write(self)
    }

    /// The events, by name and then version.
    pub fn events(&self) -> &[EventSchema] {
        &self.events
    }

    /// The components, by kind and then name.
    pub fn components(&self) -> &[Component] {
        &self.components
    }

    /// The entry that reads records of this type and version, under its name or an alias.
    pub fn event(&self, event_type: &str, version: u32) -> Option<&EventSchema> {
        let reads = |event: &&EventSchema| event.stored_names().any(|name| name == event_type);
        self.events.iter().filter(|event| event.version() == version).find(reads)
    }
}

fn check_field_aliases(event: &EventSchema) -> Result<(), CatalogError> {
    let mut names: HashSet<&str> = event.field_aliases().map(|(field, _)| field).collect();
    match event.field_aliases().find(|(_, former)| !names.insert(former)) {
        Some((_, alias)) => Err(CatalogError::AmbiguousAlias {
            event: event.name().to_owned(),
            version: event.version(),
            alias: alias.to_owned(),
        }),
        None => Ok(()),
    }
}
