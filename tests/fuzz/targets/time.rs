//! A time, then optionally a line with the importer's flags between tabs.

#![no_main]

use std::sync::LazyLock;

use factstr::{Timestamp, schema::Validator};
use factstr_fuzz::input::time::TimeOptions;
use serde_json::json;

static DATE_TIME: LazyLock<Validator> =
    LazyLock::new(|| Validator::new(&json!({"type": "string", "format": "date-time"})).unwrap());

fn survives_storing(time: Timestamp) {
    let stored = json!(time);
    DATE_TIME.validate(&stored).unwrap();
    assert_eq!(serde_json::from_value::<Timestamp>(stored).unwrap(), time);
}

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (text, flags) = input.split_once('\n').unwrap_or((input, ""));
    let options = if flags.is_empty() { Some(TimeOptions::utc()) } else { factstr_fuzz::options(flags) };
    if let Some(Ok(time)) = options.map(|options| options.read(text)) {
        survives_storing(time);
        assert_eq!(time.to_string().parse::<Timestamp>().unwrap(), time);
    }
    // What a catalog admits must decode.
    if DATE_TIME.validate(&json!(text)).is_ok() {
        survives_storing(serde_json::from_value(json!(text)).unwrap());
    }
});
