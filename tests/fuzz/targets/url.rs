//! What follows `postgres://`. It is only read, and nothing is connected to.

#![no_main]

use factstr::backend::postgres::parse_url;

const PASSWORD: &str = "hunter2-secret";

libfuzzer_sys::fuzz_target!(|rest: &str| {
    if let Ok(moved) = parse_url(&format!("postgres://{rest}"), "other") {
        assert_eq!(parse_url(&moved, "other").unwrap(), moved);
    }
    if let Err(error) = parse_url(&format!("postgres://me:{PASSWORD}{rest}"), "other") {
        assert!(rest.contains(PASSWORD) || !error.to_string().contains(PASSWORD), "{error}");
    }
});
