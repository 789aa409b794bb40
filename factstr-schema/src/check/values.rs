//! Compares the rules on single values: lists, ranges, lengths, patterns and formats.

use serde_json::{Number, Value};

use super::problem::Problem;
use crate::schema::formats::{IntegerFormat, TextFormat};
use crate::schema::number::Exact;
use crate::shape::{Case, Kind, Range, Shapes};

const MAX_ENUMERATED: i128 = 1024;
const MAX_SHOWN: usize = 5;
/// Formats, as `(old, new)`, of which the new one admits all that the old one does.
const WIDENED_FORMATS: [(&str, &str); 5] = [
    ("ipv4", "ip"),
    ("ipv6", "ip"),
    ("uri-reference", "iri-reference"),
    ("email", "idn-email"),
    ("hostname", "idn-hostname"),
];

/// Every value that the case may admit, if they are few.
pub(super) fn enumerate(case: &Case<'_>) -> Option<Vec<Value>> {
    if let Some(values) = &case.values {
        return Some(values.iter().copied().cloned().collect());
    }
    let Range { min, max } = case.extent();
    match (case.kind, min.map(|min| min.value), max.map(|max| max.value)) {
        (Kind::Null, ..) => Some(vec![Value::Null]),
        (Kind::Boolean, ..) => Some(vec![false.into(), true.into()]),
        (Kind::Number, Some(Exact::Int(min)), Some(Exact::Int(max)))
            if case.is_integer() && max.saturating_sub(min) < MAX_ENUMERATED =>
        {
            (min..=max).map(|int| Number::from_i128(int).map(Value::Number)).collect()
        }
        _ => None,
    }
}

/// The variant of an enum that a case stands for, as messages name it.
pub(super) fn variant<'a>(shapes: &Shapes<'a>, case: &Case<'a>) -> Option<String> {
    case.tag(shapes).map(|(field, value)| {
        value.map_or_else(|| format!("{field:?}"), |value| format!("{field:?}: {value}"))
    })
}

pub(super) fn type_changed(old: &Case<'_>, new: &[Case<'_>]) -> Problem {
    let name = |case: &Case<'_>| if case.is_integer() { "integer" } else { case.kind.name() };
    let mut accepted: Vec<_> = new.iter().map(name).collect();
    accepted.sort_unstable();
    accepted.dedup();
    let now =
        if accepted.is_empty() { "nothing".to_owned() } else { format!("only {}", accepted.join(" or ")) };
    Problem::breaking(format!("the type {} could be written here, and now {now} is accepted", name(old)))
}

pub(super) fn no_longer_accepted(values: &[Value]) -> Problem {
    let shown: Vec<String> = values.iter().take(MAX_SHOWN).map(Value::to_string).collect();
    let more = if values.len() > MAX_SHOWN {
        format!(" and {} more", values.len() - MAX_SHOWN)
    } else {
        String::new()
    };
    Problem::breaking(format!("no longer accepted: {}{more}", shown.join(", ")))
        .or_first("keep accepting the old values")
}

pub(super) fn listed(old: &Case<'_>, new: &Case<'_>) -> Vec<Problem> {
    let kept = old.values.as_ref().is_some_and(|values| values.iter().all(|value| new.may_admit(value)));
    if new.values.is_none() || kept {
        return Vec::new();
    }
    vec![Problem::breaking("only a fixed list of values is accepted now")]
}

pub(super) fn narrowed(what: &str, old: Range, new: Range) -> Vec<Problem> {
    if new.covers(old) {
        return Vec::new();
    }
    vec![Problem::breaking(format!("the {what} was {old}, and is now {new}"))]
}

pub(super) fn numbers<'a>(old: &Case<'a>, new: &Case<'a>) -> Vec<Problem> {
    if new.is_integer() && !old.is_integer() {
        return vec![Problem::breaking(
            "any number could be written here, and now only an integer is accepted",
        )];
    }
    let range = if old.is_integer() { new.extent().whole() } else { new.extent() };
    let mut problems = narrowed("range", old.extent(), range);
    for step in new.numbers("multipleOf") {
        let divides = |old_step: Exact| match (old_step, step) {
            (Exact::Int(old_step), Exact::Int(step)) => old_step.checked_rem(step) == Some(0),
            _ => old_step == step,
        };
        if !old.numbers("multipleOf").chain(old.is_integer().then_some(Exact::Int(1))).any(divides) {
            problems.push(Problem::unproven(format!("the number must now be a multiple of {step}")));
        }
    }
    for format in new_formats(old, new) {
        if format == "float" && old.texts("format").any(|old| old == "double") {
            problems.push(Problem::breaking("a 64-bit float became a 32-bit one, which loses digits"));
        } else if !is_number_format(format) && TextFormat::named(format).is_none() {
            problems.push(unknown_format(format));
        }
    }
    problems
}

pub(super) fn strings<'a>(old: &Case<'a>, new: &Case<'a>) -> Vec<Problem> {
    let mut problems = narrowed("length", old.extent(), new.extent());
    for pattern in new.texts("pattern").filter(|pattern| !old.texts("pattern").any(|old| old == *pattern)) {
        problems.push(Problem::unproven(format!("the text must now match the pattern {pattern:?}")));
    }
    for format in new_formats(old, new).filter(|format| !is_number_format(format)) {
        problems.push(match TextFormat::named(format) {
            Some(_) => Problem::breaking(format!("the text must now have the format {format:?}")),
            None => unknown_format(format),
        });
    }
    problems
}

fn new_formats<'a>(old: &Case<'a>, new: &Case<'a>) -> impl Iterator<Item = &'a str> {
    new.texts("format")
        .filter(|new| !old.texts("format").any(|old| old == *new || WIDENED_FORMATS.contains(&(old, new))))
}

fn is_number_format(format: &str) -> bool {
    IntegerFormat::named(format).is_some() || matches!(format, "float" | "double")
}

/// Validation may ignore the format, but the type behind it will not.
fn unknown_format(format: &str) -> Problem {
    Problem::unproven(format!("the value now has the format {format:?}, which old values may not follow"))
}
