//! What the log holds, and what a query means. Nothing here does I/O.

mod cloud_event;
mod encode;
mod event_view;
mod field_path;
mod finite;
mod index;
mod json;
mod key_index;
pub(crate) mod keys;
pub mod limits;
mod matcher;
mod metadata;
mod new_event;
mod parsed_event;
mod pattern;
mod payload;
pub(crate) mod predicates;
mod query;
mod record;
mod timestamp;
mod type_tags;
mod wellformed;

pub use event_view::EventView;
pub use field_path::FieldPath;
pub(crate) use index::Index;
pub(crate) use key_index::KeyIndex;
pub(crate) use matcher::{IndexLookup, KeyForms, Matcher};
pub use metadata::Metadata;
pub use new_event::NewEvent;
pub(crate) use parsed_event::ParsedEvent;
pub use payload::Payload;
pub(crate) use payload::decode_json;
pub use query::{EventFilter, EventQuery};
pub use record::{Cursor, EventRecord};
pub use timestamp::Timestamp;
pub(crate) use type_tags::{TypeTag, TypeTags};
