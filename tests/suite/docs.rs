//! The Rust examples of the README, with those of each page in a module that sees them, and the tutorial's
//! program as it stands at each of its runs.

#![allow(dead_code, unused_imports, reason = "an example shows more than it uses")]

use std::{cell::RefCell, path::PathBuf};

/// One run of the tutorial's program, and what the page says that it prints.
struct Step {
    run: fn() -> Result<(), factstr::BoxError>,
    output: &'static str,
}

thread_local! {
    static DATABASE: RefCell<PathBuf> = RefCell::default();
    static OUTPUT: RefCell<String> = RefCell::default();
}

fn database() -> PathBuf {
    DATABASE.with_borrow(PathBuf::clone)
}

fn print_line(line: String) {
    OUTPUT.with_borrow_mut(|output| output.extend([line.as_str(), "\n"]));
}

macro_rules! say {
    ($($line:tt)*) => {
        crate::docs::print_line(format!($($line)*))
    };
}

fn assert_exports(domain: &factstr::Domain, _file: &str) {
    factstr::schema::export(&domain.catalog().unwrap(), "typescript".parse().unwrap()).unwrap();
}

include!(concat!(env!("OUT_DIR"), "/docs.rs"));

#[test]
fn the_readmes_program_runs() {
    main().unwrap();
}

#[test]
fn the_tutorials_program_prints_what_the_page_shows() {
    let folder = tempfile::tempdir().unwrap();
    DATABASE.set(folder.path().join("school.db"));
    for step in TUTORIAL {
        (step.run)().unwrap();
        assert_eq!(OUTPUT.take(), step.output);
    }
}
