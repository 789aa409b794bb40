//! Finds, for each case of the old schema, a case of the new one that reads it.

use std::collections::{HashMap, HashSet};

use serde_json::{Value, json};

use super::FindingKind;
use super::problem::Problem;
use super::values::{self, variant};
use crate::schema::same::Same;
use crate::shape::{Case, Disjoint, Kind, MAX_CASES, Shapes, Term, TermKey};
use crate::validate::Predicate;

/// Payloads nest no deeper than this, and it bounds the stack.
const MAX_DEPTH: usize = 100;
const MAX_COMPARISONS: usize = 200_000;
/// A shared definition repeats its problems at every use, so they could multiply without a limit.
const MAX_PROBLEMS: usize = 100;

type Question = (TermKey, TermKey);

pub(super) struct Comparison<'s, 'a> {
    pub(super) old: &'s Shapes<'a>,
    pub(super) new: &'s Shapes<'a>,
    pub(super) same: Same<'a>,
    disjoint: Disjoint<'s, 'a>,
    /// Questions that are answered "safe" or still open. Taking the open ones as safe is what ends recursion.
    assumed: HashSet<Question>,
    /// `assumed` in order of entry, so that a failure can withdraw the answers that may rest on it.
    trail: Vec<Question>,
    failed: HashMap<Question, Vec<Problem>>,
    depth: usize,
    comparisons: usize,
}

impl<'s, 'a> Comparison<'s, 'a> {
    pub(super) fn new(old: &'s Shapes<'a>, new: &'s Shapes<'a>) -> Self {
        Self {
            old,
            new,
            same: Same { old: old.document, new: new.document },
            disjoint: Disjoint::written_by(old, new),
            assumed: HashSet::new(),
            trail: Vec::new(),
            failed: HashMap::new(),
            depth: 0,
            comparisons: 0,
        }
    }

    /// Why `new` might not read what was written under `old`.
    pub(super) fn terms(&mut self, old: &Term<'a>, new: &Term<'a>) -> Vec<Problem> {
        let question = (old.key(), new.key());
        if let Some(problems) = self.failed.get(&question) {
            return problems.clone();
        }
        if new.admits_anything() || self.assumed.contains(&question) {
            return Vec::new();
        }
        self.comparisons += 1;
        if self.depth > MAX_DEPTH || self.comparisons > MAX_COMPARISONS || self.disjoint.is_exhausted() {
            return vec![Problem::unproven("the schemas are too large or too deeply nested to compare")];
        }
        let mark = self.trail.len();
        self.assumed.insert(question.clone());
        self.trail.push(question.clone());
        if self.are_same(old, new) {
            return Vec::new();
        }

        self.depth += 1;
        let problems = self.each_case(old, |this, case| this.case(case, new));
        self.depth -= 1;
        if !problems.is_empty() {
            for withdrawn in self.trail.drain(mark..) {
                self.assumed.remove(&withdrawn);
            }
            self.failed.insert(question, problems.clone());
        }
        problems
    }

    /// [`Self::terms`] for a property or item.
    pub(super) fn terms_under(&mut self, key: &str, old: &Term<'a>, new: &Term<'a>) -> Vec<Problem> {
        self.terms(old, new).into_iter().map(|problem| problem.under(key)).collect()
    }

    pub(super) fn are_same(&self, old: &Term<'a>, new: &Term<'a>) -> bool {
        let old = old.schemas();
        let new = new.schemas();
        old.len() == new.len() && old.iter().zip(new).all(|(old, new)| self.same.schemas(old, new))
    }

    pub(super) fn each_case(
        &mut self,
        old: &Term<'a>,
        mut compare: impl FnMut(&mut Self, &Case<'a>) -> Vec<Problem>,
    ) -> Vec<Problem> {
        let Some(cases) = self.old.cases(old) else { return vec![too_many_cases()] };
        let mut problems = Vec::new();
        for case in cases.iter() {
            if problems.len() >= MAX_PROBLEMS {
                break;
            }
            // Under a condition, `unevaluatedProperties` may let through more than the case itself shows.
            let loosened = case.is_conditional().then(|| case.loosened());
            for problem in compare(self, loosened.as_ref().unwrap_or(case)) {
                if problems.len() < MAX_PROBLEMS && !problems.contains(&problem) {
                    problems.push(problem);
                }
            }
        }
        if old.admits_anything() && !problems.is_empty() {
            return vec![Problem::breaking(
                "any JSON value could be written here, and now only some are accepted",
            )];
        }
        problems
    }

    pub(super) fn case(&mut self, old: &Case<'a>, new: &Term<'a>) -> Vec<Problem> {
        let Some(cases) = self.new.cases(new) else { return vec![too_many_cases()] };
        let index = self.new.index(new);
        let alike = index.of_kind(old.kind);
        // A lone alternative is compared even when nothing fits it, since that says what changed.
        let is_lone =
            alike.len() == 1 && (old.excluded().next().is_none() || variant(self.old, old).is_none());
        let places = if is_lone { alike.to_vec() } else { index.candidates(old, self.old) };
        let candidates: Vec<_> = places
            .into_iter()
            .map(|place| &cases[place])
            .filter(|case| is_lone || !self.disjoint.cases(old, case))
            .collect();
        let mut attempts = Vec::new();
        for candidate in candidates {
            let problems = self.cases(old, candidate);
            if problems.is_empty() {
                return problems;
            }
            attempts.push(problems);
        }

        let structural = if alike.is_empty() {
            vec![values::type_changed(old, &cases)]
        } else if attempts.is_empty() {
            self.without_candidate(old, &alike.iter().map(|&place| &cases[place]).collect::<Vec<_>>())
        } else {
            closest(attempts)
        };
        // Where the old values are few, trying each is exact, however the new schema spreads them out.
        let Some(few) = values::enumerate(old).filter(|_| !alike.is_empty()) else { return structural };
        match self.rejected(few, new) {
            Some(rejected) if rejected.is_empty() => Vec::new(),
            Some(rejected) if old.values.is_some() => vec![values::no_longer_accepted(&rejected)],
            _ => structural,
        }
    }

    /// Explains an old case that no alternative can match, by the one with the same tag if there is one.
    fn without_candidate(&mut self, old: &Case<'a>, alike: &[&Case<'a>]) -> Vec<Problem> {
        let tag = variant(self.old, old);
        let same_tag = alike.iter().filter(|case| variant(self.new, case) == tag);
        let attempts: Vec<_> = same_tag.map(|case| self.cases(old, case)).filter(|p| !p.is_empty()).collect();
        attempts.into_iter().min_by_key(Vec::len).unwrap_or_else(|| {
            let what =
                tag.map_or_else(|| format!("this {}", old.kind.name()), |tag| format!("the variant {tag}"));
            vec![
                Problem::breaking(format!("no alternative accepts {what} any more"))
                    .or_first("keep the variant"),
            ]
        })
    }

    /// The values that the new schema refuses.
    pub(super) fn rejected(&self, mut values: Vec<Value>, new: &Term<'a>) -> Option<Vec<Value>> {
        let validator = Predicate::new(self.new.document, json!({"allOf": new.schemas()})).ok()?;
        values.retain(|value| !validator.accepts(value));
        Some(values)
    }

    fn cases(&mut self, old: &Case<'a>, new: &Case<'a>) -> Vec<Problem> {
        let mut problems = values::listed(old, new);
        problems.extend(match old.kind {
            Kind::Null | Kind::Boolean => Vec::new(),
            Kind::Number => values::numbers(old, new),
            Kind::String => values::strings(old, new),
            Kind::Array => self.arrays(old, new),
            Kind::Object => self.objects(old, new),
        });
        // What held for the old payload may not hold once its fields are renamed.
        let comparable = !old.is_renamed();
        for (atom, group) in new.opaque_groups() {
            // `unevaluatedItems` depends on its neighbours, so the same text proves nothing.
            let kept = || old.atoms().iter().any(|other| self.same.keywords(other, atom, group));
            if !(comparable && group != ["unevaluatedItems"] && kept()) {
                let keywords = group.join("`/`");
                problems.push(Problem::unproven(format!("the effect of `{keywords}` may have changed")));
            }
        }
        let was_excluded = |excluded: &'a Value| {
            comparable && old.excluded().any(|other| self.same.schemas(other, excluded))
        };
        if !self.disjoint.overlapping_exclusions(old, new).into_iter().all(was_excluded) {
            let text = "an old value may now match a `not`, or more than one alternative of a `oneOf`";
            problems
                .push(Problem::unproven(text).or_first("use `anyOf`, or give each alternative its own tag"));
        }
        problems
    }

    fn arrays(&mut self, old: &Case<'a>, new: &Case<'a>) -> Vec<Problem> {
        let length = old.length();
        let mut problems = values::narrowed("number of items", length.range(), new.extent());
        if new.has_unique_items() && !old.has_unique_items() && length.reaches(1) {
            problems.push(Problem::breaking("the items must now be unique"));
        }
        let prefix = old.prefix_len().max(new.prefix_len());
        for index in (0..=prefix).filter(|index| length.reaches(*index) && new.length().reaches(*index)) {
            let key = if index < prefix { index.to_string() } else { "*".to_owned() };
            problems.extend(self.terms_under(&key, &old.item(self.old, index), &new.item(self.new, index)));
        }
        problems
    }
}

/// The problems of the alternative that came closest. With several, they might cover the old case together.
fn closest(attempts: Vec<Vec<Problem>>) -> Vec<Problem> {
    let several = attempts.len() > 1;
    let mut problems = attempts.into_iter().min_by_key(Vec::len).unwrap_or_default();
    if several {
        problems.iter_mut().for_each(|problem| problem.kind = FindingKind::Unproven);
    }
    problems
}

fn too_many_cases() -> Problem {
    Problem::unproven(format!("the unions here combine into more than {MAX_CASES} alternatives"))
}
