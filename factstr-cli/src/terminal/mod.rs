//! What the user sees: data on standard output, and messages and progress on standard error.

mod escape;
mod messages;
mod output;
mod table;

pub use escape::inert_json;
pub use messages::{Progress, complain, count, note, start_messages};
pub use output::{ClosedPipe, Column, Listing, Output};
