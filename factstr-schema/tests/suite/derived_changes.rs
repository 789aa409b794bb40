//! Everyday changes to Rust types, as schemars describes them.
#![expect(dead_code, reason = "only the schemas of these types are used")]

use std::collections::BTreeMap;
use std::num::{NonZeroI32, NonZeroI64};

use factstr_schema::FindingKind::Breaking;
use factstr_schema::Report;
use schemars::{JsonSchema, schema_for};
use serde_json::Value;

use crate::places;

fn change<Old: JsonSchema, New: JsonSchema>() -> Report {
    crate::change(schema_for!(Old).as_value(), schema_for!(New).as_value())
}

#[track_caller]
fn only_widens<Old: JsonSchema, New: JsonSchema>() {
    let report = change::<Old, New>();
    assert!(report.is_safe(), "{report}");
    assert!(!change::<New, Old>().is_safe());
}

#[derive(JsonSchema)]
struct Inner<T> {
    value: T,
}

#[derive(JsonSchema)]
struct Flattened<T> {
    id: String,
    #[serde(flatten)]
    rest: T,
}

#[derive(JsonSchema)]
struct Tree<T> {
    value: T,
    children: Vec<Tree<T>>,
    parent: Option<Box<Tree<T>>>,
}

#[test]
fn wider_types_are_safe_wherever_they_stand() {
    only_widens::<u8, i16>();
    only_widens::<i64, i128>();
    only_widens::<u32, f64>();
    only_widens::<char, String>();
    only_widens::<NonZeroI32, NonZeroI64>();
    only_widens::<Inner<Inner<u8>>, Inner<Option<Inner<u8>>>>();
    only_widens::<Inner<Inner<u8>>, Inner<Value>>();
    only_widens::<(u8, u8), Vec<u16>>();
    only_widens::<BTreeMap<u32, u8>, BTreeMap<i64, u8>>();
    only_widens::<BTreeMap<u32, u8>, BTreeMap<String, u16>>();
    only_widens::<Flattened<BTreeMap<String, u8>>, Flattened<BTreeMap<String, Value>>>();
    only_widens::<Flattened<Inner<u8>>, Flattened<Option<Inner<u8>>>>();
    only_widens::<Tree<u32>, Tree<Option<u64>>>();
}

#[test]
fn a_narrowed_type_is_found_through_recursion() {
    assert!(places(&change::<Inner<Tree<u64>>, Inner<Tree<i64>>>()).contains(&(Breaking, "/value/value")));
}

#[test]
fn a_new_optional_field_is_unsafe_only_beside_a_flattened_map() {
    #[derive(JsonSchema)]
    struct Grown<T> {
        id: String,
        note: Option<String>,
        #[serde(default)]
        count: u8,
        #[serde(flatten)]
        rest: T,
    }
    only_widens::<Flattened<Inner<u8>>, Grown<Inner<u8>>>();
    type Map = BTreeMap<String, String>;
    assert_eq!(places(&change::<Flattened<Map>, Grown<Map>>()), [(Breaking, "/count")]);
    assert!(!change::<Flattened<Value>, Grown<Value>>().is_safe());
}

macro_rules! enums_grow {
    ($test:ident, $narrowed_at:literal $(, $tagging:meta)*) => {
        #[test]
        fn $test() {
            #[derive(JsonSchema)]
            $(#[serde($tagging)])*
            enum Old<T> {
                Unit,
                Wraps(Inner<bool>),
                Fields { size: T },
            }
            #[derive(JsonSchema)]
            $(#[serde($tagging)])*
            enum New {
                Unit,
                /// Documented.
                Added { name: String },
                Fields { size: u16, note: Option<String> },
                Wraps(Inner<bool>),
            }
            only_widens::<Old<u8>, New>();
            only_widens::<Inner<Option<Old<u8>>>, Inner<Option<New>>>();
            only_widens::<Flattened<Old<u8>>, Flattened<New>>();
            only_widens::<Flattened<Option<Old<u8>>>, Flattened<Option<New>>>();
            assert_eq!(places(&change::<Old<u32>, New>()), [(Breaking, $narrowed_at)]);
        }
    };
}

enums_grow!(an_externally_tagged_enum_may_grow, "/Fields/size");
enums_grow!(an_internally_tagged_enum_may_grow, "/size", tag = "type");
enums_grow!(a_closed_internally_tagged_enum_may_grow, "/size", tag = "type", deny_unknown_fields);
enums_grow!(an_adjacently_tagged_enum_may_grow, "/c/size", tag = "t", content = "c");
enums_grow!(an_untagged_enum_may_grow, "/size", untagged);

#[test]
fn a_removed_variant_is_named() {
    #[derive(JsonSchema)]
    #[serde(tag = "type")]
    enum Old {
        Card,
        Cash,
        Cheque,
    }
    #[derive(JsonSchema)]
    #[serde(tag = "type")]
    enum New {
        Card,
        Cash,
    }
    let report = change::<Old, New>();
    assert_eq!(
        report.findings()[0].problem(),
        r#"no alternative accepts the variant "type": "Cheque" any more"#
    );
}
