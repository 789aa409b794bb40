//! Inputs on which work that doubles with each level, or that compares each part with each, would never end.

use factstr_schema::{Catalog, EventSchema, Format, Validator, check, export};
use serde_json::{Value, json};

/// A tree whose two kinds of node differ only in the type of their value.
fn tree(union: &str, child: &Value, extra: &Value) -> Value {
    let node = |kind: &str| {
        let mut node = json!({
            "type": "object",
            "properties": {"child": child, "value": {"type": kind}},
            "required": ["child", "value"],
        });
        node.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
        node
    };
    json!({"$ref": "#/$defs/Node", "$defs": {"Node": {union: [node("string"), node("integer"), {"type": "null"}]}}})
}

#[test]
fn a_fault_deep_in_a_recursive_union_is_found_and_named() {
    let reference = json!({"$ref": "#/$defs/Node"});
    let children = [
        (reference.clone(), "/child"),
        (json!({"allOf": [reference, reference]}), "/child"),
        (json!({"type": "array", "items": reference}), "/child/0"),
    ];
    for union in ["anyOf", "oneOf"] {
        for extra in
            [json!({}), json!({"additionalProperties": false}), json!({"unevaluatedProperties": false})]
        {
            for (child, step) in &children {
                let validator = Validator::new(&tree(union, child, &extra)).unwrap();
                let nest = |leaf: Value| {
                    let wrap = |inner: Value| if step.ends_with('0') { json!([inner]) } else { inner };
                    (0..45).fold(leaf, |inner, _| json!({"child": wrap(inner), "value": 1}))
                };
                validator.validate(&nest(Value::Null)).unwrap();
                let violation = validator.validate(&nest(json!("bad"))).unwrap_err();
                assert_eq!(
                    (violation.path(), violation.rule()),
                    (&*step.repeat(45), union),
                    "{child} {extra}"
                );
            }
        }
    }
}

fn catalog(schema: Value) -> Catalog {
    let payload = json!({"type": "object", "properties": {"value": schema}, "required": ["value"]});
    Catalog::new([EventSchema::new("Large", 1, payload)], []).unwrap()
}

fn record(fields: usize) -> Value {
    let properties: serde_json::Map<_, _> =
        (0..fields).map(|at| (format!("f{at}"), json!({"type": "string"}))).collect();
    json!({"type": "object", "properties": properties})
}

fn internally_tagged(variants: usize) -> Value {
    let variant = |at| json!({"type": "object", "properties": {"type": {"const": format!("V{at}")}}, "required": ["type"]});
    json!({"oneOf": (0..variants).map(variant).collect::<Vec<_>>()})
}

fn externally_tagged(variants: usize) -> Value {
    let variant = |at: usize| match format!("V{at}") {
        name if at.is_multiple_of(2) => json!({"type": "string", "const": name}),
        name => {
            json!({"type": "object", "properties": {&name: true}, "required": [name], "additionalProperties": false})
        }
    };
    json!({"oneOf": (0..variants).map(variant).collect::<Vec<_>>()})
}

/// Comparing each variant with each would also use up the check's budget of steps, and so prove nothing.
#[test]
fn thousands_of_fields_or_variants_are_checked_and_exported() {
    for schema in [record, internally_tagged, externally_tagged] {
        let (smaller, larger) = (catalog(schema(4000)), catalog(schema(4001)));
        assert!(check(&smaller, &larger).is_safe());
        assert_eq!(check(&larger, &smaller).findings().len(), 1);
        let files = export(&larger, Format::TypeScript).unwrap();
        assert!(files.iter().any(|file| file.contents().contains("4000")));
    }
}
