//! The properties of an object case: what it accepts, and what code with this schema writes.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Case, Shapes, Term};
use crate::schema::keywords::{Keywords, sorted_entries};

/// Keywords that speak of properties without naming them.
const CATCH_ALLS: [&str; 2] = ["additionalProperties", "unevaluatedProperties"];

impl<'a> Case<'a> {
    /// The same case, with properties presented under new names, given as `(new, old)`.
    pub(crate) fn renamed(&self, renames: Vec<(&'a str, &'a str)>) -> Self {
        let mut case = self.clone();
        case.renames = renames;
        case.mentioned.take();
        case
    }

    pub(crate) fn is_renamed(&self) -> bool {
        !self.renames.is_empty()
    }

    fn presented(&self, name: &'a str) -> &'a str {
        self.renames.iter().find(|(_, old)| *old == name).map_or(name, |(new, _)| new)
    }

    /// The names under `properties`.
    pub(crate) fn declared(&self) -> BTreeSet<&'a str> {
        self.atoms()
            .iter()
            .flat_map(|atom| entries(atom, "properties"))
            .map(|(n, _)| self.presented(n))
            .collect()
    }

    pub(crate) fn required(&self) -> BTreeSet<&'a str> {
        self.all("required").flat_map(names).map(|name| self.presented(name)).collect()
    }

    /// Every name that the schema mentions, also under a condition.
    pub(crate) fn mentioned(&self) -> &BTreeSet<&'a str> {
        self.mentioned.get_or_init(|| {
            let mut found = Vec::new();
            for atom in self.atoms().iter().chain(&self.rules.conditional) {
                found.extend(entries(atom, "properties").into_iter().map(|(name, _)| name));
                found.extend(atom.get("required").into_iter().flat_map(names));
                found.extend(
                    dependencies(atom).flat_map(|(name, dependents)| names(dependents).chain([name])),
                );
            }
            found.into_iter().map(|name| self.presented(name)).collect()
        })
    }

    /// The patterns of `patternProperties`.
    pub(crate) fn patterns(&self) -> BTreeSet<&'a str> {
        self.atoms().iter().flat_map(|atom| entries(atom, "patternProperties")).map(|(p, _)| p).collect()
    }

    /// The schemas of a property's value, before references are resolved.
    pub(crate) fn property_schemas(&self, shapes: &Shapes<'a>, name: &str) -> Vec<&'a Value> {
        if self.renames.iter().any(|(_, old)| *old == name) {
            return vec![&Value::Bool(false)];
        }
        let name = self.renames.iter().find(|(new, _)| *new == name).map_or(name, |(_, old)| old);
        self.select(|atom| {
            let declared = atom.get("properties").and_then(|properties| properties.get(name));
            let patterned =
                entries(atom, "patternProperties").into_iter().filter(|(p, _)| shapes.matches(p, name));
            declared.into_iter().chain(patterned.map(|(_, schema)| schema)).collect()
        })
    }

    pub(crate) fn property(&self, shapes: &Shapes<'a>, name: &str) -> Term<'a> {
        shapes.term(self.property_schemas(shapes, name))
    }

    /// The value of an undeclared property whose name matches only the patterns that `matches` picks.
    pub(crate) fn entry(&self, shapes: &Shapes<'a>, matches: impl Fn(&str) -> bool) -> Term<'a> {
        shapes.term(self.select(|atom| {
            let patterned = entries(atom, "patternProperties").into_iter().filter(|(p, _)| matches(p));
            patterned.map(|(_, schema)| schema).collect()
        }))
    }

    /// The schemas that `own` finds in each atom, and the catch-alls of those in which it finds none.
    fn select(&self, own: impl Fn(&'a Keywords) -> Vec<&'a Value>) -> Vec<&'a Value> {
        let mut schemas = Vec::new();
        for atom in self.atoms() {
            let own = own(atom);
            schemas.extend(atom.get("additionalProperties").filter(|_| own.is_empty()));
            schemas.extend(own);
        }
        let unevaluated =
            self.rules.unevaluated.iter().filter(|(_, seen)| seen.iter().all(|a| own(a).is_empty()));
        schemas.extend(unevaluated.map(|(schema, _)| *schema));
        schemas
    }

    /// What tells a variant of an enum from the others: a required field with a constant, or the only field.
    pub(crate) fn tag(&self, shapes: &Shapes<'a>) -> Option<(&'a str, Option<&'a Value>)> {
        let required = self.required();
        let constant = |name: &&'a str| match &*shapes.cases(&self.property(shapes, name))? {
            [Case { values: Some(values), .. }] if values.len() == 1 => Some((*name, Some(values[0]))),
            _ => None,
        };
        let is_wrapper = required.len() == 1 && self.entry(shapes, |_| false).admits_nothing();
        required
            .iter()
            .find_map(constant)
            .or(required.first().filter(|_| is_wrapper).map(|name| (*name, None)))
    }

    /// The value of every property whose name matches the pattern.
    pub(crate) fn patterned(&self, shapes: &Shapes<'a>, pattern: &str) -> Term<'a> {
        shapes.term(self.all("patternProperties").filter_map(|all| all.get(pattern)))
    }

    /// Each property whose presence asks for more, with a list of names or a schema.
    pub(crate) fn dependencies(&self) -> Vec<(&'a str, &'a Value)> {
        self.atoms().iter().flat_map(|atom| dependencies(atom)).collect()
    }

    /// The case without `unevaluatedProperties`, which a condition or another alternative may switch off.
    pub(crate) fn loosened(&self) -> Self {
        let mut case = self.clone();
        case.rules.unevaluated.clear();
        case
    }

    pub(crate) fn has_unevaluated(&self) -> bool {
        !self.rules.unevaluated.is_empty()
    }

    pub(crate) fn is_conditional(&self) -> bool {
        !self.rules.conditional.is_empty()
    }

    pub(crate) fn has(&self, keyword: &'static str) -> bool {
        self.all(keyword).next().is_some()
    }

    /// Whether it stands for any JSON object, as `true` and `{}` do, and not for a record or a map.
    pub(crate) fn is_free_form(&self) -> bool {
        !["type", "properties", "patternProperties"].into_iter().chain(CATCH_ALLS).any(|key| self.has(key))
    }

    /// Whether code with this schema writes, and keeps, properties that no name or pattern covers.
    pub(crate) fn is_map(&self) -> bool {
        let admits_more =
            |atom: &&Keywords| CATCH_ALLS.iter().filter_map(|key| atom.get(*key)).any(|s| s != false);
        let counts_names =
            ["propertyNames", "minProperties", "maxProperties"].into_iter().any(|key| self.has(key));
        self.is_free_form()
            || self.values.is_some()
            || (counts_names && !self.has("properties") && !self.has("patternProperties"))
            || self.length().min > self.mentioned().len() as u64
            || self.atoms().iter().chain(&self.rules.conditional).any(admits_more)
            || self.rules.conditional.iter().any(|atom| atom.contains_key("patternProperties"))
    }

    /// Whether code with this schema may write the property.
    pub(crate) fn writes(&self, shapes: &Shapes<'a>, name: &str) -> bool {
        let known = self.mentioned().contains(name) || self.collects(shapes, name);
        known && !self.property(shapes, name).admits_nothing()
    }

    /// Whether the name would be an entry of a map, were it not declared.
    pub(crate) fn collects(&self, shapes: &Shapes<'a>, name: &str) -> bool {
        self.is_map() || self.patterns().into_iter().any(|pattern| shapes.matches(pattern, name))
    }
}

fn entries<'a>(atom: &'a Keywords, keyword: &str) -> Vec<(&'a str, &'a Value)> {
    atom.get(keyword).and_then(Value::as_object).map(sorted_entries).unwrap_or_default()
}

fn dependencies(atom: &Keywords) -> impl Iterator<Item = (&str, &Value)> {
    ["dependentRequired", "dependentSchemas", "dependencies"].into_iter().flat_map(|key| entries(atom, key))
}

fn names(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}
