//! Compiles the macros in edition 2021, with factstr under another name. The main suite compiles the same
//! module in edition 2024.

extern crate event_store;

pub mod hostile;
