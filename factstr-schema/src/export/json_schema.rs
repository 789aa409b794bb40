//! One JSON Schema file for each event version.

use serde_json::{Number, Value, json};

use super::ExportedFile;
use super::names::{Names, versioned};
use crate::Catalog;
use crate::schema::formats::IntegerFormat;
use crate::schema::keywords::{Keywords, admits_fractions, require_also, rewrite};
use crate::schema::number::Exact;

pub(super) fn files(catalog: &Catalog) -> Vec<ExportedFile> {
    let mut names = Names::ignoring_case();
    let files = catalog.events().iter().map(|event| {
        let mut schema = as_object(event.schema());
        rewrite(&mut schema, spell_out_integer_range);
        schema["$schema"] = "https://json-schema.org/draft/2020-12/schema".into();
        schema["x-event-type"] = event.name().into();
        schema["x-schema-version"] = event.version().into();
        if let Some(ids) = super::ids::of_event(event) {
            schema["x-ids"] = ids;
        }
        if let Some(fields) = super::personal_fields(event) {
            schema["x-personal"] = fields;
        }
        if let Some(description) = event.description() {
            schema["description"] = description.into();
        }
        ExportedFile::json(&format!("{}.schema.json", names.claim(&versioned(event))), schema)
    });
    files.collect()
}

/// The schema, or an object that means the same as `true` or `false`.
pub(super) fn as_object(schema: &Value) -> Value {
    if schema.is_object() { schema.clone() } else { json!({"allOf": [schema]}) }
}

/// Other validators do not know that `uint32` and its like imply whole numbers in a range.
pub(super) fn spell_out_integer_range(keywords: &mut Keywords) {
    let Some(format) = keywords.get("format").and_then(Value::as_str).and_then(IntegerFormat::named) else {
        return;
    };
    let mut tighten = |keyword: &str, implied: Exact, looser: fn(&Exact, &Exact) -> bool| {
        if keywords
            .get(keyword)
            .and_then(Value::as_number)
            .is_none_or(|own| looser(&Exact::of(own), &implied))
        {
            let bound = match implied {
                Exact::Int(int) => Number::from_i128(int).map_or(Value::from(int as f64), Value::Number),
                Exact::Float(float) => float.into(),
            };
            keywords.insert(keyword.to_owned(), bound);
        }
    };
    tighten("minimum", format.min, Exact::lt);
    tighten("maximum", format.max, Exact::gt);
    if keywords.get("type").is_none_or(admits_fractions) {
        require_also(keywords, json!({"multipleOf": 1}));
    }
}
