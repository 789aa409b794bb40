//! Finding the rule that an invalid payload breaks, in bounded time and memory.
//!
//! To explain a union, the validator collects every error of every alternative. When several variants of a recursive
//! enum hold a child, that doubles the work at each level of the payload. So an alternative is only entered if its
//! guard holds, and the whole attempt has a budget. Past that, a second attempt follows one alternative of each union.

use std::cell::Cell;
use std::sync::OnceLock;

use jsonschema::{Keyword, ValidationError};
use serde_json::{Value, json};

use super::{Violation, options};
use crate::schema::document::Document;
use crate::schema::keywords::{Keywords, holds, require_also, rewrite};

const UNIONS: [&str; 2] = ["anyOf", "oneOf"];
/// Two keywords of our own. The first spends the budget, and the second holds while some is left.
const SPEND: &str = "x-factstr-spend";
const HAS_BUDGET: &str = "x-factstr-has-budget";
/// The budget counts JSON values that the validator may copy into errors: this many, and some for each in the payload.
const BASE_BUDGET: usize = 100_000;
const BUDGET_PER_VALUE: usize = 8;

thread_local! {
    static BUDGET: Cell<usize> = const { Cell::new(0) };
}

/// Each validator is compiled for the first payload that needs it.
#[derive(Default)]
pub(super) struct Explainer {
    thorough: OnceLock<Option<jsonschema::Validator>>,
    one_path: OnceLock<Option<jsonschema::Validator>>,
}

impl Explainer {
    pub(super) fn explain(&self, document: &Document, payload: &Value) -> Violation {
        let violation = |validator: &Option<jsonschema::Validator>| {
            validator.as_ref()?.validate(payload).err().map(|error| Violation::closest(&error))
        };
        let thorough = self.thorough.get_or_init(|| {
            let options = options()
                .with_keyword(SPEND, |_, _, _| Ok(Box::new(Spend)))
                .with_keyword(HAS_BUDGET, |_, _, _| Ok(Box::new(HasBudget)));
            options.build(&guarded(document)).ok()
        });
        BUDGET.set(BASE_BUDGET + BUDGET_PER_VALUE * size(payload));
        violation(thorough)
            .filter(|_| BUDGET.get() > 0)
            .or_else(|| violation(self.one_path.get_or_init(|| options().build(&one_path(document)).ok())))
            .unwrap_or_else(|| Violation::new("", "schema", "does not match its schema"))
    }
}

/// How many JSON values this one is made of.
fn size(value: &Value) -> usize {
    1 + match value {
        Value::Array(items) => items.iter().map(size).sum(),
        Value::Object(members) => members.values().map(size).sum(),
        _ => 0,
    }
}

fn spend(amount: usize) {
    BUDGET.set(BUDGET.get().saturating_sub(amount));
}

struct Spend;

impl<'i> Keyword<'i> for Spend {
    fn validate(&self, instance: &'i Value) -> Result<(), ValidationError<'i>> {
        if BUDGET.get() > 0 {
            spend(size(instance));
        }
        Ok(())
    }

    fn is_valid(&self, _: &'i Value) -> bool {
        spend(1);
        true
    }
}

struct HasBudget;

impl<'i> Keyword<'i> for HasBudget {
    fn validate(&self, instance: &'i Value) -> Result<(), ValidationError<'i>> {
        if self.is_valid(instance) { Ok(()) } else { Err(ValidationError::custom("the budget is spent")) }
    }

    fn is_valid(&self, _: &'i Value) -> bool {
        BUDGET.get() > 0
    }
}

/// A schema with the document's meaning, for as long as the budget lasts. After that it admits anything.
fn guarded(document: &Document) -> Value {
    let metered =
        |schema: Value| json!({"allOf": [{SPEND: true}, {"if": {HAS_BUDGET: true}, "then": schema}]});
    let mut schema = document.standalone(document.root().clone());
    rewrite(&mut schema, |keywords| {
        let unions = keywords.iter_mut().filter(|(keyword, _)| UNIONS.contains(&keyword.as_str()));
        for alternative in unions.filter_map(|(_, list)| list.as_array_mut()).flatten() {
            let target = original(document, alternative);
            let guard = target.get("properties").is_some().then(|| guard(target, is_tag));
            let entered = alternative.take();
            *alternative = metered(match guard {
                Some(guard) => json!({"if": guard, "then": entered, "else": guard}),
                None => entered,
            });
        }
        if let Some(reference) = keywords.get("$ref").cloned() {
            keywords.remove("$ref");
            keywords.insert(FORMER_REFERENCE.to_owned(), reference.clone());
            require_also(keywords, metered(json!({"$ref": reference})));
        }
    });
    schema
}

/// Remembers a reference that has been moved, so that the union around it can still see its target.
const FORMER_REFERENCE: &str = "x-factstr-ref";

fn original<'a>(document: &'a Document, alternative: &'a Value) -> &'a Value {
    let reference = alternative
        .get(FORMER_REFERENCE)
        .map(|reference| Keywords::from_iter([("$ref".to_owned(), reference.clone())]));
    document.resolve(reference.and_then(|keywords| document.target(&keywords)).unwrap_or(alternative))
}

/// A schema with the document's meaning that has no union left to explain. Where one fails, the first alternative
/// whose guard holds is taken to be the one that was meant.
fn one_path(document: &Document) -> Value {
    let mut schema = document.standalone(document.root().clone());
    // Each alternative is needed twice. As a definition it is written once, however deeply unions nest.
    let mut definitions = Keywords::new();
    rewrite(&mut schema, |keywords| {
        for keyword in UNIONS {
            let Some(Value::Array(alternatives)) = keywords.remove(keyword) else { continue };
            let mut references = Vec::new();
            let mut attempts = Vec::new();
            for alternative in alternatives {
                let name = format!("alternative-{}", definitions.len());
                let reference = json!({"$ref": format!("#/$defs/{name}")});
                attempts
                    .push(json!({"if": guard(document.resolve(&alternative), is_plain), "then": reference}));
                references.push(reference);
                definitions.insert(name, alternative);
            }
            attempts.push(json!({keyword: [false, false]}));
            require_also(keywords, json!({"if": {keyword: references}, "else": {"allOf": attempts}}));
        }
    });
    if let Some(Value::Object(own)) = schema.get_mut("$defs") {
        own.extend(definitions);
    }
    schema
}

/// What an alternative demands of its own level: its type, its required fields, and the fields that `picks` accepts.
fn guard(alternative: &Value, picks: fn(&Value) -> bool) -> Value {
    let properties = alternative.get("properties").and_then(Value::as_object).into_iter().flatten();
    let picked: Keywords = properties
        .filter(|(_, schema)| picks(schema))
        .map(|(name, schema)| (name.clone(), schema.clone()))
        .collect();
    let own = ["type", "required"].into_iter().filter_map(|key| Some((key, alternative.get(key)?.clone())));
    own.chain([("properties", picked.into())]).collect()
}

fn is_tag(schema: &Value) -> bool {
    is_plain(schema)
        && (schema.get("const").is_some() || schema["enum"].as_array().is_some_and(|all| all.len() == 1))
}

/// Whether the schema holds no other, and refers to none.
fn is_plain(schema: &Value) -> bool {
    schema.as_object().is_none_or(|keywords| keywords.keys().all(|key| key != "$ref" && holds(key).is_none()))
}
