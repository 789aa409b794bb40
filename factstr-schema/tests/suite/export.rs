use std::collections::HashSet;

use factstr_schema::{
    Catalog, Component, ComponentKind, EventSchema, Format, Validator, export, write_files,
};
use serde_json::{Value, json};

use crate::random::Random;
use crate::{catalog_of, event};

fn rendered(catalog: &Catalog, format: Format) -> String {
    export(catalog, format).unwrap()[0].contents().to_owned()
}

#[test]
fn formats_are_spelled_as_on_the_command_line() {
    let names = ["json-schema", "typescript", "python", "asyncapi", "markdown"];
    assert_eq!(names.map(|name| name.parse::<Format>().unwrap().to_string()), names);
    assert!("java".parse::<Format>().unwrap_err().to_string().ends_with(&names.join(", ")));
}

#[test]
fn files_stay_in_the_folder_and_apart_whatever_the_events_are_called() {
    let long = "x".repeat(1000);
    let names = ["../up", "/root", "C:\\up", "up", "UP", "", ".", "名", "NUL", &long];
    let catalog = Catalog::new(names.map(|name| EventSchema::new(name, 1, json!({}))), []).unwrap();
    let files = export(&catalog, Format::JsonSchema).unwrap();
    let parent = tempfile::tempdir().unwrap();
    write_files(&files, parent.path().join("out")).unwrap();

    let written = std::fs::read_dir(parent.path().join("out")).unwrap();
    let distinct: HashSet<_> = written.map(|entry| entry.unwrap().file_name().to_ascii_lowercase()).collect();
    assert_eq!(distinct.len(), names.len());
    assert_eq!(std::fs::read_dir(parent.path()).unwrap().count(), 1);

    let blocked = parent.path().join("out").join(files[0].path());
    assert!(write_files(&files, &blocked).unwrap_err().to_string().contains(blocked.to_str().unwrap()));
}

#[test]
fn the_union_has_a_member_for_each_stored_name_and_version() {
    let integer = |format| json!({"type": "integer", "format": format});
    let events =
        [event(integer("uint32")), EventSchema::new("Happened", 2, integer("uint64")).with_alias("Was")];
    let code = rendered(&Catalog::new(events, []).unwrap(), Format::TypeScript);
    for line in [
        r#"| { event_type: "Happened"; schema_version?: 1; payload: HappenedV1 }"#,
        r#"| { event_type: "Was"; schema_version: 2; payload: Happened };"#,
        "export type HappenedV1 = number;",
        "export type Happened = number | bigint;",
    ] {
        assert!(code.contains(line), "{code}");
    }
    assert!(rendered(&Catalog::default(), Format::TypeScript).contains("export type DomainEvent = never;"));
}

#[test]
fn events_share_a_definition_only_if_it_is_the_same() {
    let using = |name, kind| {
        EventSchema::new(
            name,
            1,
            json!({"type": "array", "items": {"$ref": "#/$defs/Id"}, "$defs": {"Id": {"type": kind}}}),
        )
    };
    let catalog =
        Catalog::new([using("A", "string"), using("B", "boolean"), using("C", "string")], []).unwrap();
    let code = rendered(&catalog, Format::TypeScript);
    for line in ["A = Id[];", "B = Id_2[];", "C = Id[];", "Id = string;", "Id_2 = boolean;"] {
        assert!(code.contains(line), "{code}");
    }
}

#[test]
fn text_stays_text_in_markdown_and_mermaid() {
    let odd = "<b>\"]|`\n```";
    let schema = json!({"type": "object", "properties": {odd: {"type": "string", "description": odd}}});
    let components = [
        Component::new(ComponentKind::Command, "open_account").with_emits(odd),
        Component::new(ComponentKind::ReadModel, odd).with_reads(odd).with_description("- item\n\n1. item"),
    ];
    let catalog =
        Catalog::new([EventSchema::new(odd, 1, schema).with_description("# [a](b)")], components).unwrap();
    let page = rendered(&catalog, Format::Markdown);

    assert!(!page.contains("<b>") && page.matches("```").count() == 2, "{page}");
    for part in
        ["c0[/\"open_account\"/]\n    c0 --> e0\n", "e0 --> c1\n", r"\# \[a\](b)", "\\- item\n\n1\\. item"]
    {
        assert!(page.contains(part), "{page}");
    }
    let row = page.lines().find(|line| line.contains("| string |")).unwrap();
    assert_eq!(row.replace(r"\|", "").matches('|').count(), 5);
}

#[test]
fn a_schema_with_too_many_alternatives_is_an_error_that_names_the_event() {
    let catalog =
        catalog_of(event(json!({"allOf": vec![json!({"anyOf": [{"minimum": 1}, {"maximum": 0}]}); 20]})));
    let message = export(&catalog, Format::Python).unwrap_err().to_string();
    assert!(message.starts_with("cannot export event \"Happened\" version 1: its unions"), "{message}");
}

#[test]
fn random_schemas_export_in_every_format_and_keep_their_meaning_as_json_schema() {
    for seed in 0..150 {
        let mut random = Random::new(seed);
        let schema = random.schema(2);
        let catalog = catalog_of(event(schema.clone()));
        let reread = Catalog::from_json(&catalog.to_json()).unwrap();
        for format in Format::ALL {
            assert_eq!(rendered(&catalog, *format), rendered(&reread, *format), "{schema}");
        }
        let exported: Value = serde_json::from_str(&rendered(&catalog, Format::JsonSchema)).unwrap();
        let (ours, theirs) = (Validator::new(&schema).unwrap(), Validator::new(&exported).unwrap());
        for value in (0..20).filter_map(|_| random.written(&schema, &schema, 3)) {
            assert_eq!(ours.validate(&value).is_ok(), theirs.validate(&value).is_ok(), "{schema}: {value}");
        }
    }
}

#[test]
fn every_export_says_where_the_ids_are() {
    let event = EventSchema::new("Ordered", 2, json!({}))
        .with_id_at("product_id", ["lines", "product"])
        .with_alias("Bought");
    let state = Component::new(ComponentKind::Projection, "Sales")
        .with_id("product_id")
        .with_id("shop_id")
        .with_reads("Ordered");
    let catalog = Catalog::new([event], [state]).unwrap();
    let parsed = |format| serde_json::from_str::<Value>(&rendered(&catalog, format)).unwrap();

    let ids = json!([{"kind": "product_id", "path": ["lines", "product"]}]);
    assert_eq!(parsed(Format::JsonSchema)["x-ids"], ids);
    let document = parsed(Format::AsyncApi);
    assert_eq!(document["components"]["messages"]["Ordered-v2"]["x-ids"], ids);
    assert_eq!(document["operations"]["Sales-receive"]["x-id-kinds"], json!(["product_id", "shop_id"]));
    for code in [Format::TypeScript, Format::Python].map(|format| rendered(&catalog, format)) {
        for line in [
            r#"{"event_type": "Ordered", "schema_version": 2, "kind": "product_id", "path": ["lines", "product"]},"#,
            r#"{"event_type": "Bought", "schema_version": 2, "kind": "product_id", "path": ["lines", "product"]},"#,
            r#"{"state": "Sales", "kinds": ["product_id", "shop_id"]},"#,
        ] {
            assert!(code.contains(line), "{code}");
        }
    }
}
