//! The crate's tests, through its public API. `scripts/check-exports` holds the exports to other tools.

mod catalog;
mod compatibility;
mod derived_changes;
mod export;
mod large;
mod personal;
mod random;
mod soundness;
mod validation;

use factstr_schema::{Catalog, EventSchema, FindingKind, Report, check};
use serde_json::Value;

fn event(schema: Value) -> EventSchema {
    EventSchema::new("Happened", 1, schema)
}

fn catalog_of(event: EventSchema) -> Catalog {
    Catalog::new([event], []).unwrap()
}

fn change(old: &Value, new: &Value) -> Report {
    check(&catalog_of(event(old.clone())), &catalog_of(event(new.clone())))
}

fn places(report: &Report) -> Vec<(FindingKind, &str)> {
    report.findings().iter().map(|finding| (finding.kind(), finding.path())).collect()
}
