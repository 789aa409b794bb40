//! Finds the few cases of a large union that a given case might overlap, without comparing it with each.

use std::cell::OnceCell;
use std::collections::HashMap;

use serde_json::Value;

use super::{Case, Kind, Shapes};
use crate::schema::number::Exact;

/// A way to tell the variants of an enum apart. Two cases with the same way and different marks share no value.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Tagging {
    /// The case is one scalar, which is its mark.
    Scalar(Kind),
    /// This required field has one scalar value, which is its mark.
    Field(String),
    /// The case has one field and allows no other. The field's name is its mark.
    Wrapper,
}

/// Cases by their places in some list. Several cases may share a place.
#[derive(Default)]
pub(crate) struct CaseIndex {
    by_kind: HashMap<Kind, Vec<usize>>,
    by_tagging: HashMap<Tagging, Tagged>,
    /// Each case's place, kind and tagging.
    cases: Vec<(usize, Kind, Option<Tagging>)>,
    /// The places whose cases could not be spelled out.
    unknown: Vec<usize>,
}

#[derive(Default)]
struct Tagged {
    by_mark: HashMap<String, Vec<usize>>,
    /// The places of the cases of the same kind that are not tagged this way.
    others: OnceCell<Vec<usize>>,
}

impl CaseIndex {
    pub(super) fn add<'a>(&mut self, place: usize, case: &Case<'a>, shapes: &Shapes<'a>) {
        let mark = mark(case, shapes);
        self.by_kind.entry(case.kind).or_default().push(place);
        self.cases.push((place, case.kind, mark.as_ref().map(|(tagging, _)| tagging.clone())));
        if let Some((tagging, mark)) = mark {
            self.by_tagging.entry(tagging).or_default().by_mark.entry(mark).or_default().push(place);
        }
    }

    pub(super) fn add_unknown(&mut self, place: usize) {
        self.unknown.push(place);
    }

    pub(crate) fn of_kind(&self, kind: Kind) -> &[usize] {
        self.by_kind.get(&kind).map_or(&[], Vec::as_slice)
    }

    /// The places, in order, of every case that is not plainly disjoint from this one, which belongs to `shapes`.
    pub(crate) fn candidates<'a>(&self, case: &Case<'a>, shapes: &Shapes<'a>) -> Vec<usize> {
        let tagged = mark(case, shapes)
            .and_then(|(tagging, mark)| Some((self.by_tagging.get(&tagging)?, tagging, mark)));
        let mut places = match tagged {
            None => self.of_kind(case.kind).to_vec(),
            Some((tagged, tagging, mark)) => {
                let others = tagged.others.get_or_init(|| {
                    let is_other = |(_, kind, own): &&(usize, Kind, Option<Tagging>)| {
                        *kind == case.kind && own.as_ref() != Some(&tagging)
                    };
                    self.cases.iter().filter(is_other).map(|(place, ..)| *place).collect()
                });
                tagged.by_mark.get(&mark).into_iter().flatten().chain(others).copied().collect()
            }
        };
        places.extend(&self.unknown);
        places.sort_unstable();
        places.dedup();
        places
    }
}

fn mark<'a>(case: &Case<'a>, shapes: &Shapes<'a>) -> Option<(Tagging, String)> {
    match (case.values.as_deref(), case.kind) {
        (Some([value]), kind) => Some((Tagging::Scalar(kind), scalar_text(value)?)),
        // `unevaluatedProperties` may be switched off by another alternative, so a proof cannot rest on it.
        (None, Kind::Object) if case.has_unevaluated() => mark(&case.loosened(), shapes),
        (None, Kind::Object) => match case.tag(shapes)? {
            (field, Some(value)) => Some((Tagging::Field(field.to_owned()), scalar_text(value)?)),
            (field, None) => {
                let has_no_other =
                    case.declared().iter().all(|name| *name == field) && case.patterns().is_empty();
                has_no_other.then(|| (Tagging::Wrapper, field.to_owned()))
            }
        },
        _ => None,
    }
}

/// One text for each scalar value.
fn scalar_text(value: &Value) -> Option<String> {
    match value {
        Value::Array(_) | Value::Object(_) => None,
        Value::Number(number) => Some(Exact::of(number).to_string()),
        _ => Some(value.to_string()),
    }
}
