//! Explains a failed validation without repeating the payload's values.

use std::cmp::Reverse;

use jsonschema::ValidationError;
use jsonschema::error::{TypeKind, ValidationErrorKind as Kind};

use crate::schema::{place, step};

/// A rule that a payload breaks.
///
/// It holds keys of the payload, in the path, but none of its values, so it can be logged.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{} {expectation} (rule `{rule}`)", place(.path))]
pub struct Violation {
    path: String,
    rule: String,
    expectation: String,
}

impl Violation {
    /// The JSON pointer to the offending value, or to the missing or surplus property; empty for the root.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The schema keyword that failed, such as `required` or `maximum`.
    ///
    /// It is `false` where the schema admits nothing, `alias` for a field given under two of its names, and `id` for an
    /// id that no query would find.
    pub fn rule(&self) -> &str {
        &self.rule
    }

    pub(crate) fn new(path: &str, rule: &str, expectation: &str) -> Self {
        Self { path: path.to_owned(), rule: rule.to_owned(), expectation: expectation.to_owned() }
    }

    pub(crate) fn repeated_field(field: &str, former_name: &str) -> Self {
        Self::new(&step(former_name), "alias", &format!("repeats the field {field:?} under a former name"))
    }

    /// Points at the name that the payload used for a top-level field.
    pub(crate) fn rename(&mut self, field: &str, former_name: &str) {
        let rest =
            self.path.strip_prefix(&step(field)).filter(|rest| rest.is_empty() || rest.starts_with('/'));
        if let Some(rest) = rest {
            self.path = step(former_name) + rest;
        }
    }

    pub(super) fn closest(mut error: &ValidationError<'_>) -> Self {
        while let Some(inner) = closest_alternative(error) {
            error = inner;
        }
        let property = match error.kind() {
            Kind::AdditionalProperties { unexpected } | Kind::UnevaluatedProperties { unexpected } => {
                unexpected.iter().min().map(String::as_str)
            }
            _ => missing(error),
        };
        let rule = match error.kind() {
            Kind::FalseSchema if error.schema_path().as_str().ends_with("/additionalProperties") => {
                "additionalProperties"
            }
            Kind::FalseSchema => "false",
            kind => kind.keyword(),
        };
        Self {
            path: format!("{}{}", error.instance_path().as_str(), property.map(step).unwrap_or_default()),
            rule: rule.to_owned(),
            expectation: expectation(error.kind()),
        }
    }
}

fn missing<'e>(error: &'e ValidationError<'_>) -> Option<&'e str> {
    if let Kind::Required { property } = error.kind() { property.as_str() } else { None }
}

fn alternatives<'e>(error: &'e ValidationError<'_>) -> Option<&'e [Vec<ValidationError<'static>>]> {
    match error.kind() {
        Kind::AnyOf { context } | Kind::OneOfNotValid { context } => Some(context),
        _ => None,
    }
}

/// How many levels below `union` an error lies.
fn depth(error: &ValidationError<'_>, union: &ValidationError<'_>) -> usize {
    let levels = |error: &ValidationError<'_>| error.instance_path().as_str().matches('/').count();
    levels(error).saturating_sub(levels(union))
}

/// How plainly an error says that the payload never meant this alternative of `union`.
fn distance(error: &ValidationError<'_>, union: &ValidationError<'_>) -> u8 {
    match (error.kind(), depth(error, union)) {
        (Kind::Type { .. }, 0) => 3,
        (Kind::Constant { .. }, 0 | 1) | (Kind::Enum { .. }, 0) => 2,
        (Kind::Enum { options }, 1) if options.as_array().is_some_and(|tags| tags.len() == 1) => 2,
        (Kind::AdditionalProperties { .. } | Kind::FalseSchema, 0) => 1,
        _ => 0,
    }
}

/// The first error of the alternative that the payload most likely meant, if one stands out.
fn closest_alternative<'e>(union: &'e ValidationError<'_>) -> Option<&'e ValidationError<'static>> {
    let mut ranked: Vec<_> = alternatives(union)?
        .iter()
        .filter_map(|errors| {
            let telling = errors.iter().min_by_key(|error| Reverse(distance(error, union)))?;
            let reach = errors.iter().map(|error| depth(error, union)).max();
            Some(((distance(telling, union), Reverse(reach), errors.len()), telling))
        })
        .collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    let (rank @ (nearest, ..), best) = *ranked.first()?;
    // When each alternative lacks another property, none of those is the one that is missing.
    if ranked
        .iter()
        .any(|(other, rival)| *other == rank && missing(rival) != missing(best) && missing(best).is_some())
    {
        return None;
    }
    let mut rivals = ranked.iter().skip(1).filter(|((distance, ..), _)| nearest > 0 && *distance == nearest);
    // Of several equally wrong alternatives, naming one would mislead: `Option<T>` aside, blame the union.
    let only_null = |error: &ValidationError<'_>| expectation(error.kind()) == "must be of type null";
    rivals.all(|(_, rival)| only_null(rival) || depth(rival, union) > 0).then_some(best)
}

fn expectation(kind: &Kind) -> String {
    match kind {
        Kind::Required { .. } => "is missing".to_owned(),
        Kind::Type { kind: TypeKind::Single(wanted) } => format!("must be of type {wanted}"),
        Kind::Type { kind: TypeKind::Multiple(wanted) } => {
            let names: Vec<String> = wanted.iter().map(|name| name.to_string()).collect();
            format!("must be of type {}", names.join(" or "))
        }
        Kind::Format { format } => format!("must be a valid {format}"),
        Kind::Pattern { pattern } => format!("must match {pattern:?}"),
        Kind::Minimum { limit } => format!("must be at least {limit}"),
        Kind::Maximum { limit } => format!("must be at most {limit}"),
        Kind::ExclusiveMinimum { limit } => format!("must be above {limit}"),
        Kind::ExclusiveMaximum { limit } => format!("must be below {limit}"),
        Kind::MultipleOf { multiple_of } => format!("must be a multiple of {multiple_of}"),
        Kind::MinLength { limit } | Kind::MinItems { limit } | Kind::MinProperties { limit } => {
            format!("must have a length of at least {limit}")
        }
        Kind::MaxLength { limit } | Kind::MaxItems { limit } | Kind::MaxProperties { limit } => {
            format!("must have a length of at most {limit}")
        }
        Kind::Constant { .. } | Kind::Enum { .. } => "is not one of the allowed values".to_owned(),
        Kind::UniqueItems => "must not repeat an item".to_owned(),
        Kind::AnyOf { .. } | Kind::OneOfNotValid { .. } => "matches none of the alternatives".to_owned(),
        Kind::OneOfMultipleValid { .. } => "matches more than one alternative".to_owned(),
        _ => "is not allowed".to_owned(),
    }
}
