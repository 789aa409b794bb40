//! Changes to hand-written catalogs.

use factstr_schema::FindingKind::{Breaking, Unproven};
use factstr_schema::{Catalog, EventSchema, check};
use serde_json::{Map, Value, json};

use crate::{catalog_of, change, event, places};

fn record(properties: Value, required: &[&str]) -> Value {
    json!({"type": "object", "properties": properties, "required": required})
}

#[test]
fn widening_is_safe_and_the_way_back_is_not() {
    let text = json!({"type": "string"});
    for (narrow, wide) in [
        (json!({"type": "integer"}), json!({"type": "number"})),
        (text.clone(), json!({"anyOf": [{"type": "null"}, text]})),
        (text.clone(), json!({"oneOf": [{"type": "integer"}, text]})),
        (text.clone(), json!(true)),
        (json!({"enum": ["a", 1]}), json!({"enum": [1.0, "b", "a"]})),
        (json!({"enum": ["ab", "ac"]}), json!({"type": "string", "pattern": "^a", "maxLength": 2})),
        (json!({"type": "integer", "minimum": 1, "maximum": 2}), json!({"enum": [1, 2, 3]})),
        (json!({"type": "integer", "exclusiveMinimum": 0}), json!({"type": "integer", "minimum": -0.5})),
        (json!({"type": "number", "exclusiveMaximum": 1}), json!({"type": "number", "maximum": 1})),
        (json!({"maximum": 9_007_199_254_740_992_u64}), json!({"maximum": 9_007_199_254_740_993_u64})),
        (json!({"maximum": 9_007_199_254_740_992.0}), json!({"maximum": 9_007_199_254_740_993_u64})),
        (json!({"type": "integer", "format": "uint32"}), json!({"type": "integer", "format": "int64"})),
        (json!({"type": "integer", "format": "uint64"}), json!({"type": "integer", "format": "uint128"})),
        (json!({"type": "number", "format": "float"}), json!({"type": "number", "format": "double"})),
        (json!({"multipleOf": 10}), json!({"multipleOf": 5})),
        (json!({"type": "string", "format": "uuid"}), text.clone()),
        (json!({"type": "string", "format": "zoned-date-time"}), text.clone()),
        (json!({"type": "string", "minLength": 2, "pattern": "a"}), json!({"minLength": 1, "pattern": "a"})),
        (json!({"items": text, "uniqueItems": true}), json!({"items": text})),
        (json!({"prefixItems": [text, text], "maxItems": 2}), json!({"items": text})),
        (json!({"propertyNames": {"maxLength": 2}}), json!({"propertyNames": {"maxLength": 3}})),
        (record(json!({"a": text}), &["a"]), record(json!({"a": text}), &[])),
        (record(json!({"a": text}), &[]), json!({"type": "object", "additionalProperties": text})),
        (record(json!({}), &[]), record(json!({"a": text}), &[])),
        (json!({"type": "object"}), record(json!({"a": text}), &[])),
    ] {
        let report = change(&narrow, &wide);
        assert!(report.is_safe(), "{narrow} to {wide}: {report}");
        assert!(!change(&wide, &narrow).is_safe(), "{wide} to {narrow}");
    }
}

#[test]
fn rewording_is_safe_both_ways() {
    let list = |name: &str| {
        let next = json!({"$ref": format!("#/$defs/{name}")});
        json!({"$ref": next["$ref"], "$defs": {name: record(json!({"next": next}), &[])}})
    };
    let puzzle = |title| json!({"title": title, "if": {"minItems": 2}, "then": {"contains": {"title": title}}, "unevaluatedItems": false});
    for (a, b) in [
        (puzzle("a"), puzzle("b")),
        (list("Node"), list("Link")),
        (list("Node"), record(json!({"next": record(json!({"next": {"$ref": "#"}}), &[])}), &[])),
        (json!({"type": "boolean"}), json!({"enum": [true, false], "default": true})),
        (json!({"type": ["string", "null"]}), json!({"oneOf": [{"const": null}, {"type": "string"}]})),
        (json!({"enum": ["a", "b"]}), json!({"oneOf": [{"const": "b", "description": "B"}, {"const": "a"}]})),
        (
            record(json!({"a": true, "b": true}), &["a", "b"]),
            json!({"allOf": [record(json!({"b": {}}), &["b"]), record(json!({"a": {}}), &["a"])], "unevaluatedProperties": false}),
        ),
    ] {
        for report in [change(&a, &b), change(&b, &a)] {
            assert!(report.is_safe(), "{a} and {b}: {report}");
        }
    }
}

#[test]
fn a_new_optional_field_is_safe_beside_keywords_that_stay_as_they_were() {
    let with = |properties| {
        json!({
            "type": "object", "properties": properties, "not": {"required": ["a", "b"]}, "dependentRequired": {"a": ["c"]},
            "if": {"required": ["a"]}, "then": {"properties": {"d": {"type": "integer"}}},
        })
    };
    assert!(change(&with(json!({"a": true})), &with(json!({"a": true, "e": {"type": "string"}}))).is_safe());
    // Old code may have written `d`, although only the condition mentions it.
    assert!(!change(&with(json!({"a": true})), &with(json!({"a": true, "d": {"type": "string"}}))).is_safe());
}

#[test]
fn a_finding_has_the_path_and_says_how_sure_it_is() {
    let (text, number) = (json!({"type": "string"}), json!({"type": "number"}));
    let map = |value: &Value| json!({"type": "object", "additionalProperties": value});
    let lines = |price: &Value| record(json!({"lines": {"items": record(json!({"a/b": price}), &[])}}), &[]);
    for (old, new, kind, path) in [
        (lines(&text), lines(&number), Breaking, "/lines/*/a~1b"),
        (record(json!({}), &[]), record(json!({"a": text}), &["a"]), Breaking, "/a"),
        (record(json!({"a": text}), &[]), record(json!({"b": text}), &[]), Breaking, "/a"),
        (record(json!({"title": text}), &[]), record(json!({"title": number}), &[]), Breaking, "/title"),
        (map(&text), map(&number), Breaking, "/*"),
        (map(&text), json!({"properties": {"a": number}, "additionalProperties": text}), Breaking, "/a"),
        (map(&text), json!({"type": "object"}), Breaking, ""),
        (json!({}), json!({"properties": {"a": text}, "additionalProperties": true}), Breaking, ""),
        (json!({"type": "object"}), map(&text), Unproven, ""),
        (json!({"pattern": "^a"}), json!({"pattern": "^[ab]"}), Unproven, ""),
        (json!({"type": "array"}), json!({"type": "array", "contains": text}), Unproven, ""),
        (json!({"type": "integer"}), json!({"oneOf": [{"type": "integer"}, number]}), Unproven, ""),
        (
            record(json!({"a": text}), &[]),
            json!({"oneOf": [record(json!({"a": text}), &[]), record(json!({"b": text}), &[])]}),
            Unproven,
            "",
        ),
    ] {
        assert_eq!(places(&change(&old, &new)), [(kind, path)], "{old} to {new}");
    }
}

#[test]
fn an_answer_that_rested_on_a_failed_assumption_is_not_reused() {
    let reference = |name: &str| json!({"$ref": format!("#/$defs/{name}")});
    let with = |first: Value, value: &str| {
        let mut schema = record(json!({"first": first, "second": reference("B")}), &[]);
        schema["$defs"] = json!({
            "A": record(json!({"b": reference("B"), "value": {"type": value}}), &[]),
            "B": record(json!({"a": reference("A")}), &[]),
        });
        schema
    };
    // Under `first`, B passes on the assumption that A does. Then A fails, which the other alternative hides.
    let holder = record(json!({"a": reference("A")}), &[]);
    let report = change(&with(holder.clone(), "string"), &with(json!({"anyOf": [holder, true]}), "null"));
    assert_eq!(places(&report), [(Breaking, "/second/a/value")]);
}

#[test]
fn very_long_chains_and_very_many_alternatives_end_in_a_finding() {
    let chain = |last: &str| {
        let links = (0..300)
            .map(|n| (n.to_string(), record(json!({"next": {"$ref": format!("#/$defs/{}", n + 1)}}), &[])));
        json!({"$ref": "#/$defs/0", "$defs": links.chain([("300".into(), json!({"type": last}))]).collect::<Map<_, _>>()})
    };
    let unions = |max| json!({"maxLength": max, "allOf": vec![json!({"anyOf": [{"minimum": 1}, {"maximum": 0}]}); 20]});
    for (old, new) in [(chain("string"), chain("null")), (unions(2), unions(1))] {
        assert!(change(&old, &old).is_safe());
        assert_eq!(change(&old, &new).findings()[0].kind(), Unproven);
    }
}

#[test]
fn events_and_versions_may_be_added_or_renamed_but_not_removed() {
    let version = |name, version| EventSchema::new(name, version, json!({"type": "object"}));
    let catalog = |events: &[EventSchema]| Catalog::new(events.to_vec(), []).unwrap();
    let old = catalog(&[version("A", 1)]);
    let renamed = catalog(&[version("B", 1).with_alias("A")]);

    assert!(check(&old, &catalog(&[version("A", 1), version("A", 2), version("C", 1)])).is_safe());
    assert!(check(&old, &renamed).is_safe());
    for (old, new, expected) in [
        (&old, catalog(&[version("A", 2)]), "breaking: A version 1: this version was removed\n  fix: keep"),
        (&old, catalog(&[version("B", 1)]), "breaking: A version 1: this event was removed"),
        (&renamed, catalog(&[version("B", 1)]), "breaking: A version 1: this former name of \"B\""),
    ] {
        let report = check(old, &new).to_string();
        assert!(report.starts_with(expected), "{report}");
    }
}

#[test]
fn an_upgrade_may_take_more_steps_but_not_be_dropped() {
    let version = |name, version| EventSchema::new(name, version, json!({"type": "object"}));
    let with = |later: &[EventSchema]| Catalog::new([later, &[version("A", 1)]].concat(), []).unwrap();
    let upgrading = |name, number| version("B", 3).with_upgrades_from(name, number);
    let old = with(&[upgrading("A", 1)]);

    assert!(check(&old, &old).is_safe());
    assert!(check(&old, &with(&[version("B", 2).with_upgrades_from("A", 1), upgrading("B", 2)])).is_safe());
    for new in [version("B", 3), upgrading("B", 3)] {
        let report = check(&old, &with(&[new])).to_string();
        assert!(report.starts_with("breaking: A version 1: it is no longer upgraded to \"B\""), "{report}");
    }
}

#[test]
fn an_id_may_be_added_but_not_dropped_or_moved() {
    let with = |ids: &[(&str, &str)]| {
        catalog_of(ids.iter().fold(event(json!({})), |e, (kind, field)| e.with_id(*kind, *field)))
    };
    let old = with(&[("account", "from")]);
    assert!(check(&old, &with(&[("account", "from"), ("account", "to"), ("user", "by")])).is_safe());
    for new in [with(&[]), with(&[("account", "to")]), with(&[("user", "from")])] {
        assert_eq!(places(&check(&old, &new)), [(Breaking, "/from")]);
    }
}

#[test]
fn a_field_may_be_renamed_while_its_alias_stays() {
    let named = |name: &str, kind: &str| event(record(json!({name: {"type": kind}}), &[name]));
    let verdict = |old: &EventSchema, new: EventSchema| check(&catalog_of(old.clone()), &catalog_of(new));
    let (first, second) = (named("a", "integer"), named("b", "number").with_field_alias("b", "a"));

    assert!(verdict(&first, second.clone()).is_safe());
    assert!(verdict(&second, second.clone()).is_safe());
    assert!(verdict(&second, named("a", "number").with_field_alias("a", "b")).is_safe());
    assert!(
        verdict(&second, named("c", "number").with_field_alias("c", "a").with_field_alias("c", "b"))
            .is_safe()
    );
    assert_eq!(
        places(&verdict(&second, named("c", "number").with_field_alias("c", "b"))),
        [(Breaking, "/a")]
    );
    assert_eq!(places(&verdict(&first, named("b", "string").with_field_alias("b", "a"))), [(Breaking, "/b")]);
    let both = event(record(json!({"a": {"type": "number"}, "b": {"type": "number"}}), &[]));
    assert_eq!(places(&verdict(&both, second)), [(Unproven, "/a")]);
}
