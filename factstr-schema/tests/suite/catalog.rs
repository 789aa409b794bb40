use factstr_schema::{
    Catalog, CatalogError, CatalogValidator, Component, ComponentKind, EventSchema, Mismatch,
};
use serde_json::json;

use crate::{catalog_of, event};

#[test]
fn the_file_is_the_same_in_whatever_order_the_entries_arrive() {
    let events = [
        EventSchema::new("B", 10, json!({"type": "object", "properties": {"z": true, "a": true}}))
            .with_description("Docs")
            .with_id("account_id", "to")
            .with_alias("OldB")
            .with_field_alias("to", "target")
            .with_type_name("bank::B")
            .with_upgrades_from("B", 2),
        EventSchema::new("B", 2, json!(true)),
        EventSchema::new("A", 1, json!({})),
    ];
    let open = Component::new(ComponentKind::Command, "Open");
    let components = [
        open.clone().with_emits("B").with_schema(json!({})),
        open.with_emits("A").with_decides_on("Account"),
    ];
    let catalog = Catalog::new(events.clone(), components.clone()).unwrap();
    let shuffled =
        Catalog::new(events.iter().rev().chain(&events).cloned(), components.into_iter().rev()).unwrap();

    let text = catalog.to_json();
    assert_eq!(text, shuffled.to_json());
    assert!(text.ends_with("}\n") && text.find("\"a\"") < text.find("\"z\""));
    assert!(catalog.events().iter().map(|e| (e.name(), e.version())).eq([("A", 1), ("B", 2), ("B", 10)]));
    assert_eq!(Catalog::from_json(&format!("\u{feff}{text}")).unwrap(), catalog);
}

#[test]
fn two_different_events_cannot_share_a_stored_name_and_version() {
    for rival in [event(json!(false)), EventSchema::new("Renamed", 1, json!(true)).with_alias("Happened")] {
        let error = Catalog::new([event(json!(true)), rival], []).unwrap_err();
        assert!(matches!(error, CatalogError::Duplicate { event, version: 1, .. } if event == "Happened"));
    }
}

#[test]
fn a_field_alias_cannot_stand_for_two_fields() {
    let event = event(json!(true)).with_field_alias("a", "old").with_field_alias("b", "old");
    assert!(
        matches!(Catalog::new([event], []), Err(CatalogError::AmbiguousAlias { alias, .. }) if alias == "old")
    );
}

#[test]
fn what_a_later_release_may_add_to_the_file_is_ignored() {
    let text = json!({
        "format": 1,
        "later": true,
        "events": [{"name": "Happened", "version": 1, "schema": true, "later": true}],
        "components": [{"kind": "later", "reads": 1}, {"kind": "command", "name": "Open", "later": true}],
    });
    let known = Catalog::new([event(json!(true))], [Component::new(ComponentKind::Command, "Open")]);
    assert_eq!(Catalog::from_json(&text.to_string()).unwrap(), known.unwrap());
}

#[test]
fn a_bad_file_is_refused_with_cause_and_place() {
    for (text, expected) in [
        ("", "line 1"),
        ("7", "an object with `format` and `events`"),
        (
            r#"{"format": 1, "events": [], "components": [{"name": "C"}]}"#,
            "component 1: missing field `kind`",
        ),
        (r#"{"events": []}"#, "missing field `format`"),
        (r#"{"format": 2, "events": "laid out differently"}"#, "has format 2"),
        (
            "{\"format\": 1, \"events\": [\n{\"name\": \"A\", \"version\": 1}]}",
            "missing field `schema` at line 2",
        ),
        (
            r#"{"format": 1, "events": [{"name": "A", "version": 3, "schema": {"properties": {"a": {"type": "text"}}}}]}"#,
            r#"event "A" version 3: invalid schema at /properties/a/type"#,
        ),
        (
            r#"{"format": 1, "events": [], "components": [{"kind": "command", "name": "C", "schema": 1}]}"#,
            r#"component "C": invalid schema at the root"#,
        ),
    ] {
        let message = Catalog::from_json(text).unwrap_err().to_string();
        assert!(message.contains(expected), "{text}: {message}");
    }
}

#[test]
fn records_are_validated_under_former_names_too() {
    let schema = json!({"properties": {"amount": {"type": "integer"}}, "required": ["amount"], "additionalProperties": false});
    let catalog = catalog_of(event(schema).with_alias("Occurred").with_field_alias("amount", "sum"));
    let validator = CatalogValidator::new(&catalog).unwrap();
    let broken = |payload| match validator.validate("Happened", 1, &payload) {
        Err(Mismatch::Violation(violation)) => format!("{} {}", violation.path(), violation.rule()),
        other => panic!("{other:?}"),
    };

    assert_eq!(validator.validate("Occurred", 1, &json!({"sum": 1})), Ok(()));
    assert_eq!(broken(json!({"sum": "1"})), "/sum type");
    assert_eq!(broken(json!({"sum": 1, "amount": 1})), "/sum alias");
    assert_eq!(validator.validate("Other", 1, &json!({})), Err(Mismatch::UnknownType));
    let later = validator.validate("Occurred", 2, &json!({}));
    assert!(matches!(later, Err(Mismatch::UnknownVersion { known, .. }) if known == [1]));
}
