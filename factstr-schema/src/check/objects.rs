//! Compares records and maps.

use std::sync::LazyLock;

use serde_json::{Value, json};

use super::compare::Comparison;
use super::problem::Problem;
use super::values;
use crate::shape::Case;

static STRING: LazyLock<Value> = LazyLock::new(|| json!({"type": "string"}));

/// Whether every key that matches `old` matches `new`. schemars uses the two constants for integer keys.
fn implies(old: &str, new: &str) -> bool {
    old == new || (old, new) == (r"^\d+$", r"^-?\d+$")
}

impl<'a> Comparison<'_, 'a> {
    pub(super) fn objects(&mut self, old: &Case<'a>, new: &Case<'a>) -> Vec<Problem> {
        let mut problems = self.fields(old, new);
        problems.extend(self.entries(old, new));
        problems.extend(self.names(old, new));
        problems
    }

    /// The properties that either side names.
    fn fields(&mut self, old: &Case<'a>, new: &Case<'a>) -> Vec<Problem> {
        let old_declared = old.declared();
        let new_declared = new.declared();
        let mut problems = Vec::new();
        for name in new.required().difference(&old.required()) {
            let text = if old_declared.contains(name) {
                "the optional field is now required"
            } else {
                "a new field is required"
            };
            problems
                .push(Problem::breaking(text).or_first("make it optional or give it a default").under(name));
        }
        for name in old.mentioned().union(&new_declared).filter(|name| old.writes(self.old, name)) {
            // A record that became a map keeps its fields, as entries.
            let kept =
                new.mentioned().contains(name) || (!new.has("properties") && new.collects(self.new, name));
            let now = new.property(self.new, name);
            if old_declared.contains(name) && (!kept || now.admits_nothing()) {
                let problem =
                    Problem::breaking("the field disappeared, so its stored values are no longer read");
                problems.push(
                    problem.or_first("keep it, or if it was renamed, make its old name an alias").under(name),
                );
            } else {
                problems.extend(self.terms_under(name, &old.property(self.old, name), &now));
            }
        }
        problems
    }

    /// The properties that neither side names: one class for each old pattern, and one for the rest of a map.
    fn entries(&mut self, old: &Case<'a>, new: &Case<'a>) -> Vec<Problem> {
        let old_patterns = old.patterns();
        let new_patterns = new.patterns();
        let classes = old_patterns.iter().copied().map(Some).chain(old.is_map().then_some(None));
        let mut problems = Vec::new();
        for class in classes {
            let written = match class {
                Some(pattern) => old.patterned(self.old, pattern),
                None => old.entry(self.old, |_| false),
            };
            if written.admits_nothing() {
                continue;
            }
            let certain = |pattern: &str| class.is_some_and(|class| implies(class, pattern));
            if !new.is_map() && !new_patterns.iter().any(|pattern| certain(pattern)) {
                problems.push(match new_patterns.is_empty() {
                    true => Problem::breaking("the entries of this map are no longer read"),
                    false => Problem::unproven("the keys of this map must now match another pattern"),
                });
                continue;
            }
            problems.extend(self.terms_under("*", &written, &new.entry(self.new, certain)));
            // A key may match any other pattern too. Those that the old schema has are classes of their own.
            for pattern in new_patterns.difference(&old_patterns).filter(|pattern| !certain(pattern)) {
                let now = new.patterned(self.new, pattern);
                problems.extend(self.terms_under("*", &written, &now));
            }
        }
        // `{"type": "object"}` is how schemars writes an empty struct, and how people write "any object".
        let is_bare =
            old.mentioned().is_empty() && old_patterns.is_empty() && !old.is_map() && !old.has("properties");
        let limits_rest = |shapes, case: &Case<'a>| !case.entry(shapes, |_| true).admits_anything();
        if is_bare && !limits_rest(self.old, old) && limits_rest(self.new, new) {
            problems.push(Problem::unproven("the object declared no properties, and now restricts them"));
        }
        problems
    }

    /// `propertyNames`, and the number of properties.
    fn names(&mut self, old: &Case<'a>, new: &Case<'a>) -> Vec<Problem> {
        let mut named: Vec<&str> = old.mentioned().iter().copied().collect();
        named.retain(|name| old.writes(self.old, name));
        let has_entries =
            !old.patterns().is_empty() || (old.is_map() && !old.entry(self.old, |_| false).admits_nothing());
        let mut count = if has_entries { old.length() } else { old.length().at_most(named.len()) };
        count.min = count.min.max(old.required().len() as u64);
        let mut problems = values::narrowed("number of properties", count.range(), new.extent());

        let allowed = self.new.term(new.all("propertyNames"));
        if allowed.admits_anything() {
            return problems;
        }
        let before = self.old.term(old.all("propertyNames"));
        let names = self.old.term(before.schemas().iter().copied().chain([&*STRING]));
        let implied = !old.is_renamed()
            && (self.are_same(&before, &allowed) || self.terms(&names, &allowed).is_empty());
        let each_passes =
            || self.rejected(named.into_iter().map(Value::from).collect(), &allowed) == Some(Vec::new());
        if !implied && (has_entries || !each_passes()) {
            problems.push(Problem::unproven("`propertyNames` may now refuse the name of an old property"));
        }
        problems
    }
}
