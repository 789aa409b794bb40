//! The Rust examples of the README, with those of each page in a module that sees them.

#![allow(dead_code, unused_imports, reason = "an example shows more than it uses")]

include!(concat!(env!("OUT_DIR"), "/docs.rs"));

#[test]
fn the_readmes_program_runs() {
    main().unwrap();
}
