//! What the log holds, and what a query means. Nothing here does I/O.

mod cloud_event;
mod encode;
mod finite;
mod json;
mod key_index;
pub(crate) mod keys;
pub mod limits;
mod matcher;
mod metadata;
mod new_event;
mod payload;
mod query;
mod record;
mod subject;
mod timestamp;
mod wellformed;

pub(crate) use key_index::KeyIndex;
pub(crate) use matcher::Matcher;
pub use metadata::Metadata;
pub use new_event::NewEvent;
pub use payload::Payload;
pub use query::{EventFilter, EventQuery};
pub use record::{Cursor, EventRecord};
pub(crate) use subject::{Holds, Subject};
pub use timestamp::Timestamp;
