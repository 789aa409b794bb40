//! Proves that no value matches two schemas at once, which is what `oneOf` and `not` ask.

use std::cell::Cell;

use serde_json::Value;

use super::{Case, Kind, Shapes, Term};

/// Tags lie at the top of a value, or close to it.
const MAX_DEPTH: usize = 3;
const MAX_STEPS: usize = 10_000_000;

/// Compares cases of a left and a right document. Every `false` means "not proven".
pub(crate) struct Disjoint<'s, 'a> {
    left: &'s Shapes<'a>,
    right: &'s Shapes<'a>,
    /// Whether to consider only what code with the left schema writes, and not all that the schema accepts.
    written_only: bool,
    steps: Cell<usize>,
}

impl<'s, 'a> Disjoint<'s, 'a> {
    pub(crate) fn within(shapes: &'s Shapes<'a>) -> Self {
        Self { left: shapes, right: shapes, written_only: false, steps: Cell::new(0) }
    }

    pub(crate) fn written_by(left: &'s Shapes<'a>, right: &'s Shapes<'a>) -> Self {
        Self { left, right, written_only: true, steps: Cell::new(0) }
    }

    pub(crate) fn is_exhausted(&self) -> bool {
        self.steps.get() > MAX_STEPS
    }

    pub(crate) fn cases(&self, left: &Case<'a>, right: &Case<'a>) -> bool {
        self.cases_at(left, right, 0)
    }

    /// The schemas that `right` [excludes](Case::excluded) and that a value of `left` might match.
    pub(crate) fn overlapping_exclusions(&self, left: &Case<'a>, right: &Case<'a>) -> Vec<&'a Value> {
        let mut suspects = right.rules.negated.clone();
        for &(alternatives, own) in &right.rules.chosen {
            let places = self.right.index_of_alternatives(alternatives).candidates(left, self.left);
            suspects
                .extend(places.into_iter().filter(|&place| place != own).map(|place| &alternatives[place]));
        }
        suspects.retain(|schema| !self.case_and_term(left, &self.right.term([*schema])));
        suspects
    }

    fn case_and_term(&self, left: &Case<'a>, right: &Term<'a>) -> bool {
        self.right.cases(right).is_some_and(|cases| cases.iter().all(|right| self.cases(left, right)))
    }

    fn terms(&self, left: &Term<'a>, right: &Term<'a>, depth: usize) -> bool {
        let Some((left, right)) = self.left.cases(left).zip(self.right.cases(right)) else { return false };
        left.iter().all(|left| right.iter().all(|right| self.cases_at(left, right, depth)))
    }

    fn cases_at(&self, left: &Case<'a>, right: &Case<'a>, depth: usize) -> bool {
        self.steps.set(self.steps.get() + 1);
        if left.kind != right.kind {
            return true;
        }
        if depth > MAX_DEPTH || self.is_exhausted() {
            return false;
        }
        match (&left.values, &right.values) {
            (Some(values), _) => return !values.iter().any(|value| right.may_admit(value)),
            (_, Some(values)) if !left.is_renamed() => {
                return !values.iter().any(|value| left.may_admit(value));
            }
            _ => {}
        }
        let common = left.extent().intersect(right.extent());
        match left.kind {
            _ if common.is_empty() => true,
            Kind::Array => {
                let present = left.length().min.max(right.length().min);
                let mut positions =
                    (0..=left.prefix_len().max(right.prefix_len())).filter(|i| (*i as u64) < present);
                positions.any(|i| self.terms(&left.item(self.left, i), &right.item(self.right, i), depth + 1))
            }
            Kind::Object if left.has_unevaluated() || right.has_unevaluated() => {
                self.objects(&left.loosened(), &right.loosened(), depth)
            }
            Kind::Object => self.objects(left, right, depth),
            _ => false,
        }
    }

    fn objects(&self, left: &Case<'a>, right: &Case<'a>, depth: usize) -> bool {
        let needed = right.required();
        let differs = |name: &&str| {
            self.terms(&left.property(self.left, name), &right.property(self.right, name), depth + 1)
        };
        left.required().union(&needed).any(differs)
            || (self.written_only && needed.iter().any(|name| !left.writes(self.left, name)))
    }
}
