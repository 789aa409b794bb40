//! The native half of the `factstr-node` package. Its only caller is the package's `lib/`, which has the
//! public API and declares these exports in `native.ts`.
//!
//! Values cross as JSON text, so no number is rounded on the way, and failures cross as data.

mod call;
mod input;
mod reader;
mod reply;
mod store;
mod stream;

use factstr::limits;
use napi_derive::napi;

/// How deep a value may nest.
#[napi]
pub const MAX_DEPTH: u32 = limits::MAX_DEPTH as u32;

/// The longest JSON text of a payload.
#[napi]
pub const MAX_PAYLOAD_BYTES: u32 = limits::MAX_PAYLOAD_BYTES as u32;
