//! factstr from the outside. One binary, so that it is linked once.
//!
//! Tests on PostgreSQL exist only with the feature `server-tests`, which `scripts/test` turns on.

extern crate factstr as event_store;

#[macro_use]
mod stores;

mod admission;
mod appending;
mod auto_traits;
mod batches;
mod blocking;
mod busy_ids;
mod catalog;
mod commands;
mod composite_ids;
mod conformance;
mod dependent_states;
mod docs;
mod doubt;
mod events;
mod evolution;
mod examples;
mod faults;
mod flaky;
mod format_1;
mod giving_up;
mod hooks;
#[path = "../renamed/hostile.rs"]
pub mod hostile;
mod idempotency_keys;
mod index_upgrade;
mod indexing;
mod inspecting;
mod last_events;
mod layers;
mod leases;
mod loading;
mod logs;
mod lone_writers;
mod many_ids;
mod model;
mod nested_ids;
mod own_ids;
mod paths;
mod personal;
mod portable_sql;
#[cfg(feature = "server-tests")]
mod postgres;
mod processes;
mod queries;
mod queued_sql;
mod reactors;
mod read_models;
mod replaying;
mod results;
mod runtimes;
mod scenarios;
mod schemes;
mod small_states;
mod snapshots;
mod spy;
mod sql;
mod sqlite;
mod sqlite_files;
mod stopping;
mod stored_format;
mod streams;
mod tenants;
mod threads;
mod timers;
mod unit_runs;
mod units_of_work;
mod unknown_events;
mod values;
mod views;
mod waiting;
