//! factstr from the outside. One binary, so that it is linked once.
//!
//! Tests on PostgreSQL exist only with the feature `server-tests`, which `scripts/test` turns on.

extern crate factstr as event_store;

#[macro_use]
mod stores;

mod appending;
mod auto_traits;
mod blocking;
mod catalog;
mod commands;
mod conformance;
mod docs;
mod doubt;
mod events;
mod evolution;
mod examples;
mod faults;
mod format_1;
mod hooks;
#[path = "../renamed/hostile.rs"]
pub mod hostile;
mod indexing;
mod inspecting;
mod loading;
mod logs;
mod model;
#[cfg(feature = "server-tests")]
mod postgres;
mod processes;
mod queries;
mod reactors;
mod read_models;
mod replaying;
mod scenarios;
mod snapshots;
mod spy;
mod sql;
mod sqlite;
mod stored_format;
mod streams;
mod units_of_work;
mod values;
