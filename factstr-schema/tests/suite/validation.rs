use std::net::Ipv6Addr;

use factstr_schema::Validator;
use schemars::{JsonSchema, schema_for};
use serde::Serialize;
use serde_json::{Map, Value, json};

fn accepts(schema: &Value, payload: &str) -> bool {
    Validator::new(schema).unwrap().validate(&serde_json::from_str(payload).unwrap()).is_ok()
}

#[test]
fn integer_formats_admit_exactly_what_serde_reads() {
    fn agrees<T: JsonSchema + serde::de::DeserializeOwned>(texts: &str) {
        for text in texts.split_whitespace() {
            let readable = serde_json::from_str::<T>(text).is_ok();
            assert_eq!(accepts(schema_for!(T).as_value(), text), readable, "{text} as {}", T::schema_name());
        }
    }
    let edges = format!(
        "0 -1 1.0 1.5 1e3 255 256 2147483647 2147483648 -2147483649 4294967295 4294967296 {} {} {} {} {} {}",
        i64::MIN,
        i128::from(i64::MIN) - 1,
        i64::MAX,
        i64::MAX as u64 + 1,
        u64::MAX,
        u128::from(u64::MAX) + 1,
    );
    for check in [
        agrees::<u8>,
        agrees::<i32>,
        agrees::<u32>,
        agrees::<i64>,
        agrees::<u64>,
        agrees::<i128>,
        agrees::<u128>,
    ] {
        check(&edges);
    }
    agrees::<u128>(&format!("{0} {0}0", u128::MAX));
    agrees::<i128>(&format!("{} {} {}", i128::MIN, i128::MAX, u128::MAX));
}

#[test]
fn text_formats_are_asserted_and_admit_what_rust_types_write() {
    for (format, good, bad) in [
        (
            "date-time",
            "2024-02-29T23:59:60.5+01:00 -009999-01-02T01:59:59Z +262142-12-31T23:59:59.999999999Z",
            "2023-02-29T00:00:00Z 2024-01-01T00:00:00 2024-01-01T24:00:00Z 2024-01-01",
        ),
        (
            "date",
            "2000-02-29 0000-02-29 -0004-02-29 +10000-02-29",
            "1900-02-29 2024-04-31 2024-1-1 12024-01-01",
        ),
        ("time", "12:00:00Z 23:59:59.1-08:00", "12:00:00 12:60:00Z"),
        ("duration", "PT0S P1Y2M3W4DT5H6M7.5S -PT1H30S P1D", "P PT P1DT P1S 1D PT1M1H"),
        ("email", "a.b+c@example.com \"a@b\"@[192.0.2.1]", "nobody a@ @b a..b@c a@b@c a@-b"),
        (
            "uri",
            "https://u:p@[::1]:80/a|b?q={c}#d urn:x:y file:///tmp mailto:a@b",
            "/relative //host http://[bad http://a:b",
        ),
        ("uuid", "0193d9a4-7b1c-7def-8A55-123456789abc", "0193d9a47b1c7def8a55123456789abc x"),
        ("ipv4", "0.0.0.0 255.255.255.255", "256.0.0.1 01.2.3.4 1.2.3"),
        ("hostname", "a example.com", "-a a..b a_b"),
        ("json-pointer", "/a/0", "a"),
        ("partial-date-time", "anything", ""),
    ] {
        let validator = Validator::new(&json!({"format": format})).unwrap();
        for text in good.split_whitespace() {
            assert_eq!(validator.validate(&text.into()), Ok(()), "{text} as {format}");
        }
        for text in bad.split_whitespace() {
            assert!(validator.validate(&text.into()).is_err(), "{text} as {format}");
        }
    }
}

#[test]
fn ipv6_addresses_are_those_that_the_standard_library_reads() {
    let validator = Validator::new(&json!({"format": "ipv6"})).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut valid = 0;
    for _ in 0..5000 {
        let parts =
            (0..random.usize(2..10)).map(|_| random.choice(["", "0", "a", "1f", "FFFF", "1.2.3.4"]).unwrap());
        let text = parts.collect::<Vec<_>>().join(":");
        let expected = text.parse::<Ipv6Addr>().is_ok();
        assert_eq!(validator.validate(&text.as_str().into()).is_ok(), expected, "{text}");
        valid += usize::from(expected);
    }
    assert!(valid > 100);
}

#[derive(Serialize, JsonSchema)]
struct Order {
    #[serde(rename = "a/b")]
    address: Option<Address>,
    steps: Vec<Step>,
}

#[derive(Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Address {
    zip: u16,
}

#[derive(Serialize, JsonSchema)]
#[serde(tag = "type", content = "of")]
enum Step {
    Wait,
    Ship(Address),
    Again(Box<Step>),
    Undo(Box<Step>),
}

#[test]
fn a_violation_names_the_innermost_path_and_rule_but_no_value() {
    let validator = Validator::new(schema_for!(Order).as_value()).unwrap();
    let steps = vec![Step::Wait, Step::Again(Box::new(Step::Undo(Box::new(Step::Ship(Address { zip: 1 })))))];
    assert_eq!(validator.validate(&json!(Order { address: None, steps })), Ok(()));
    for (payload, path, rule) in [
        (json!("secret"), "", "type"),
        (json!({}), "/steps", "required"),
        (json!({"steps": [], "a/b": {"zip": "secret"}}), "/a~1b/zip", "type"),
        (json!({"steps": [], "a/b": {}}), "/a~1b/zip", "required"),
        (json!({"steps": [], "a/b": {"zip": 1, "x": "secret"}}), "/a~1b/x", "additionalProperties"),
        (json!({"steps": [{"type": "Ship"}]}), "/steps/0/of", "required"),
        (json!({"steps": [{"type": "Ship", "of": {"zip": "secret"}}]}), "/steps/0/of/zip", "type"),
        (json!({"steps": [{"type": "secret"}]}), "/steps/0/type", "const"),
        (json!({"steps": ["secret"]}), "/steps/0", "oneOf"),
    ] {
        let violation = validator.validate(&payload).unwrap_err();
        assert_eq!((violation.path(), violation.rule()), (path, rule), "{payload}");
        let shown = format!("{violation} {violation:?}");
        assert!(shown.contains(path) && shown.contains(rule) && !shown.contains("secret"), "{shown}");
    }
}

#[test]
fn a_deep_tree_of_variants_is_judged_without_trying_every_path() {
    let validator = Validator::new(schema_for!(Step).as_value()).unwrap();
    let nested = |leaf| (0..97).fold(leaf, |inner, _| json!({"type": "Undo", "of": inner}));
    assert_eq!(validator.validate(&nested(json!({"type": "Wait"}))), Ok(()));
    let violation = validator.validate(&nested(json!({"type": "Ship", "of": {}}))).unwrap_err();
    assert_eq!(violation.path(), "/of".repeat(98) + "/zip");
}

#[test]
fn every_form_of_local_reference_is_followed() {
    for schema in [
        json!({"$ref": "#/definitions/a%20b~1c", "definitions": {"a b/c": {"type": "string"}}}),
        json!({"$ref": "#text", "$defs": {"a": {"$anchor": "text", "type": "string"}}}),
        json!({"$dynamicRef": "#text", "$defs": {"a": {"$dynamicAnchor": "text", "type": "string"}}}),
        json!({"$schema": "http://json-schema.org/draft-07/schema#", "$ref": "#/x/y", "x": {"y": {"type": "string"}}}),
        json!({
            "$id": "https://example.com/root",
            "$ref": "inner",
            "$defs": {"t": false, "a": {"$id": "inner", "$ref": "#/$defs/t", "$defs": {"t": {"type": "string"}}}},
        }),
    ] {
        assert!(accepts(&schema, "\"a\"") && !accepts(&schema, "1"), "{schema}");
    }
}

#[test]
fn an_unusable_schema_is_an_error_that_names_the_place() {
    let chain = |length: usize, link: fn(Value) -> Value| {
        let links = (0..length).map(|n| (n.to_string(), link(json!({"$ref": format!("#/$defs/{}", n + 1)}))));
        json!({"$ref": "#/$defs/0", "$defs": links.chain([(length.to_string(), json!({}))]).collect::<Map<_, _>>()})
    };
    for (schema, expected) in [
        (json!({"$ref": "#"}), "leads back to itself"),
        (json!({"items": {"anyOf": [{"not": {"$ref": "#/items"}}]}}), "at /items: a $ref leads back"),
        (
            json!({"items": {"$ref": "#/$defs/gone"}}),
            "at /items: the reference \"#/$defs/gone\" points to no schema",
        ),
        (json!({"$ref": "other.json"}), "leaves the schema"),
        (json!({"$ref": "#/$defs/a", "$defs": {"a": {"pattern": "("}}}), "at /$defs/a"),
        (json!({"minimum": "1"}), "at /minimum"),
        (chain(5000, |next| next), "chained"),
        (chain(12, |next| json!({"allOf": vec![next; 5]})), "schemas apply to one value"),
        ((0..200).fold(json!({}), |inner, _| json!({"items": inner})), "levels deep"),
    ] {
        let message = Validator::new(&schema).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}
