//! Multiplies out `$ref`, `allOf`, `anyOf` and `oneOf`.

use serde_json::Value;

use super::Term;
use super::case::{Case, Kind, Rules, listed_values};
use crate::schema::document::Document;
use crate::schema::keywords::{Keywords, children};

/// Unions under `allOf` multiply, so their number needs a limit.
pub(crate) const MAX_CASES: usize = 4096;

/// One way through the unions of a schema, and the JSON types that it leaves open.
#[derive(Clone)]
struct Branch<'a> {
    kinds: Vec<Kind>,
    rules: Rules<'a>,
}

pub(super) fn cases<'a>(document: &'a Document, term: &Term<'a>) -> Option<Vec<Case<'a>>> {
    let mut all = branches(document, &Value::Bool(true))?;
    for schema in term.schemas() {
        all = product(&all, &branches(document, schema)?)?;
    }
    let by_kind =
        all.iter().flat_map(|branch| branch.kinds.iter().map(|kind| Case::new(*kind, branch.rules.clone())));
    Some(by_kind.filter(|case| !case.is_empty()).collect())
}

fn branches<'a>(document: &'a Document, schema: &'a Value) -> Option<Vec<Branch<'a>>> {
    let Some(keywords) = schema.as_object() else {
        let anything = Branch { kinds: Kind::ALL.to_vec(), rules: Rules::default() };
        return Some(if schema == false { Vec::new() } else { vec![anything] });
    };
    let list = |keyword| keywords.get(keyword).and_then(Value::as_array);
    let rules = Rules {
        atoms: vec![keywords],
        negated: keywords.get("not").into_iter().collect(),
        chosen: Vec::new(),
        conditional: conditional_schemas(document, keywords),
        unevaluated: Vec::new(),
    };
    let mut all = vec![Branch { kinds: kinds(keywords), rules }];
    for part in document.target(keywords).into_iter().chain(list("allOf").into_iter().flatten()) {
        all = product(&all, &branches(document, part)?)?;
    }
    for (keyword, exclusive) in [("anyOf", false), ("oneOf", true)] {
        if let Some(alternatives) = list(keyword) {
            all = product(&all, &union(document, alternatives, exclusive)?)?;
        }
    }
    if let Some(rest) = keywords.get("unevaluatedProperties") {
        for Branch { rules, .. } in &mut all {
            // An inner catch-all has evaluated every property already.
            if rules.unevaluated.is_empty()
                && !rules.atoms.iter().any(|a| a.contains_key("additionalProperties"))
            {
                rules.unevaluated.push((rest, rules.atoms.clone()));
            }
        }
    }
    Some(all)
}

fn union<'a>(document: &'a Document, alternatives: &'a [Value], exclusive: bool) -> Option<Vec<Branch<'a>>> {
    let mut all = Vec::new();
    for (place, alternative) in alternatives.iter().enumerate() {
        for mut branch in branches(document, alternative)? {
            branch.rules.chosen.extend(exclusive.then_some((alternatives, place)));
            all.push(branch);
        }
        if all.len() > MAX_CASES {
            return None;
        }
    }
    Some(all)
}

fn product<'a>(left: &[Branch<'a>], right: &[Branch<'a>]) -> Option<Vec<Branch<'a>>> {
    let mut all = Vec::new();
    for (a, b) in left.iter().flat_map(|a| right.iter().map(move |b| (a, b))) {
        let kinds: Vec<Kind> = a.kinds.iter().copied().filter(|kind| b.kinds.contains(kind)).collect();
        if !kinds.is_empty() {
            all.push(Branch { kinds, rules: a.rules.and(&b.rules) });
        }
        if all.len() > MAX_CASES {
            return None;
        }
    }
    Some(all)
}

fn kinds(keywords: &Keywords) -> Vec<Kind> {
    let typed = |kind: &Kind| match keywords.get("type") {
        Some(Value::Array(names)) => names.iter().any(|name| kind.is_named(name)),
        Some(name) => kind.is_named(name),
        None => true,
    };
    let listed =
        |kind: &Kind| listed_values(keywords).all(|values| values.iter().any(|v| Kind::of(v) == *kind));
    Kind::ALL.into_iter().filter(typed).filter(listed).collect()
}

/// Every schema that may apply to the value through `if` or a dependency.
fn conditional_schemas<'a>(document: &'a Document, keywords: &'a Keywords) -> Vec<&'a Keywords> {
    let mut found: Vec<&Keywords> = ["if", "then", "else", "dependentSchemas", "dependencies"]
        .into_iter()
        .filter_map(|keyword| Some(children(keyword, keywords.get(keyword)?)))
        .flatten()
        .filter_map(|(_, schema)| schema.as_object())
        .collect();
    let mut next = 0;
    while let Some(schema) = found.get(next).copied() {
        found.extend(document.applied_in_place(schema));
        next += 1;
    }
    found
}
