//! Fields that hold personal data.

use factstr_schema::FindingKind::Breaking;
use factstr_schema::{
    Catalog, CatalogError, CatalogValidator, ERASURE_EVENT, EventSchema, Format, Validator, check, export,
};
use serde_json::{Value, json};

use crate::{catalog_of, event, places};

/// An event with these fields, all of them required strings.
fn with_fields(fields: &[&str]) -> EventSchema {
    let properties: Value = fields.iter().map(|field| (*field, json!({"type": "string"}))).collect();
    event(json!({"type": "object", "properties": properties, "required": fields}))
}

fn plain() -> EventSchema {
    with_fields(&["patient", "doctor", "email"])
}

fn personal() -> EventSchema {
    plain().with_personal("email", "patient")
}

fn payload(email: &Value) -> Value {
    json!({"patient": "p-1", "doctor": "d-1", "email": email})
}

fn exported(format: Format) -> Vec<String> {
    let files = export(&catalog_of(personal()), format).unwrap();
    files.iter().map(|file| file.contents().to_owned()).collect()
}

fn parsed(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[test]
fn personal_fields_go_through_the_file_sorted_and_are_left_out_if_there_are_none() {
    let catalog = catalog_of(personal().with_personal("doctor", "patient"));
    let text = catalog.to_json();
    let listed = json!([{"field": "doctor", "subject": "patient"}, {"field": "email", "subject": "patient"}]);
    assert_eq!(parsed(&text)["events"][0]["personal"], listed);
    assert_eq!(Catalog::from_json(&text).unwrap(), catalog);
    assert!(catalog.events()[0].personal().eq([("doctor", "patient"), ("email", "patient")]));
    assert!(!catalog_of(plain()).to_json().contains("personal"));

    let error = Catalog::from_json(&text.replace("\"subject\"", "\"of\"")).unwrap_err();
    assert!(error.to_string().contains("missing field `subject`"), "{error}");
}

#[test]
fn a_subjects_kind_is_its_kind_of_id_or_else_its_fields_name() {
    assert_eq!(personal().subject_kind("patient"), "patient");
    assert_eq!(personal().with_id("patient_id", "patient").subject_kind("patient"), "patient_id");
}

#[test]
fn a_declaration_that_no_erasure_could_honour_is_refused() {
    let referring = event(json!({"$ref": "#/$defs/Inner", "$defs": {"Inner": plain().schema()}}));
    for (declared, name, cause) in [
        (personal().with_id("email", "email"), "email", "is also an id"),
        (plain().with_personal("email", "email"), "email", "is personal itself"),
        (personal().with_personal("patient", "doctor"), "email", "is personal itself"),
        (personal().with_personal("email", "doctor"), "email", "has two subjects"),
        (plain().with_personal("email", ""), "email", "without a name"),
        (plain().with_personal("emial", "patient"), "emial", "not among the schema's properties"),
        (referring.with_personal("emial", "patient"), "emial", "not among the schema's properties"),
    ] {
        let error = Catalog::new([declared], []).unwrap_err();
        assert!(matches!(&error, CatalogError::InvalidPersonalField { field, .. } if field == name));
        let message = error.to_string();
        assert!(message.starts_with("event \"Happened\" version 1") && message.contains(cause), "{message}");
    }
    assert!(Catalog::new([event(json!(true)).with_personal("email", "patient")], []).is_ok());
}

#[test]
fn only_a_personal_field_may_be_erased() {
    let validator = CatalogValidator::new(&catalog_of(personal())).unwrap();
    let fits = |payload: Value| validator.validate("Happened", 1, &payload).is_ok();
    let erased = json!({"$erased": true});
    assert!(fits(payload(&json!("a"))) && fits(payload(&erased)));
    for email in [json!(5), json!({"$erased": false}), json!({"$erased": true, "more": 1})] {
        assert!(!fits(payload(&email)), "{email}");
    }
    assert!(!fits(json!({"patient": "p-1", "doctor": erased, "email": erased})));
}

#[test]
fn a_field_may_become_personal_and_be_renamed_with_an_alias() {
    let renamed = with_fields(&["person", "doctor", "address"])
        .with_field_alias("address", "email")
        .with_field_alias("person", "patient")
        .with_id("patient", "person")
        .with_id("patient", "patient")
        .with_personal("address", "person");
    for (old, new) in
        [(plain(), personal()), (personal(), personal()), (personal().with_id("patient", "patient"), renamed)]
    {
        let report = check(&catalog_of(old), &catalog_of(new));
        assert!(report.is_safe(), "{report}");
    }
}

#[test]
fn a_personal_field_must_stay_personal_for_the_same_subject() {
    for (new, cause) in [
        (plain(), "no longer personal"),
        (plain().with_personal("email", "doctor"), "another subject"),
        (personal().with_id("patient_id", "patient"), "another subject"),
    ] {
        let report = check(&catalog_of(personal()), &catalog_of(new));
        assert!(places(&report).contains(&(Breaking, "/email")), "{report}");
        assert!(report.findings().iter().any(|finding| finding.problem().contains(cause)), "{report}");
    }
}

#[test]
fn json_schema_admits_an_erased_value_and_describes_the_erasure() {
    let files = exported(Format::JsonSchema);
    let (happened, erasure) = (parsed(&files[0]), parsed(&files[1]));
    assert_eq!(happened["x-personal"], json!([{"field": "email", "subject": "patient"}]));
    let validator = Validator::new(&happened).unwrap();
    for (email, fits) in [(json!("a"), true), (json!({"$erased": true}), true), (json!({}), false)] {
        assert_eq!(validator.validate(&payload(&email)).is_ok(), fits, "{email}");
    }
    assert_eq!(erasure["x-event-type"], ERASURE_EVENT);
    assert_eq!(erasure["required"], json!(["kind", "id"]));
}

#[test]
fn asyncapi_marks_the_personal_fields_and_has_a_message_for_the_erasure() {
    let document = parsed(&exported(Format::AsyncApi)[0]);
    let (messages, schemas) = (&document["components"]["messages"], &document["components"]["schemas"]);
    assert_eq!(messages["Happened-v1"]["x-personal"], json!([{"field": "email", "subject": "patient"}]));
    assert_eq!(messages["factstr_subject_erased-v1"]["name"], ERASURE_EVENT);
    let erased = &schemas["Happened-v1"]["properties"]["email"]["anyOf"][1]["$ref"];
    let erased = document.pointer(&erased.as_str().unwrap()[1..]).unwrap();
    assert_eq!(erased["required"], json!(["$erased"]));
}

#[test]
fn code_and_markdown_have_the_erased_type_and_the_erasure() {
    for (format, field, parts) in [
        (Format::TypeScript, "email:", ["email: string | Erased;", "payload: SubjectErased }"]),
        (Format::Python, "email:", ["class Erased(", r#"("factstr.subject-erased", 1): SubjectErased,"#]),
        (Format::Markdown, "| email |", ["- Personal data: email of patient", "type: SubjectErased"]),
    ] {
        let text = exported(format).remove(0);
        assert!(parts.iter().all(|part| text.contains(part)), "{text}");
        assert!(text.lines().any(|line| line.contains(field) && line.contains("Erased")), "{text}");
    }
}

#[test]
fn exports_without_personal_fields_say_nothing_of_erasure() {
    for &format in Format::ALL {
        for file in export(&catalog_of(plain()), format).unwrap() {
            assert!(!file.contents().contains("Erased") && !file.contents().contains("x-personal"));
        }
    }
}

#[test]
fn a_users_own_type_named_erased_is_kept() {
    let own = json!({"$ref": "#/$defs/Erased"});
    let schema = json!({"properties": {"email": own}, "$defs": {"Erased": {"type": "boolean"}}});
    let schema = event(schema).with_personal("email", "patient").schema_with_erased();
    let validator = Validator::new(&schema).unwrap();
    for (email, fits) in [(json!(true), true), (json!({"$erased": true}), true), (json!("a"), false)] {
        assert_eq!(validator.validate(&payload(&email)).is_ok(), fits, "{email}");
    }
}
