//! Recognises two schemas as the same, whatever their annotations and the layout of their definitions.
//!
//! This needs no understanding of any keyword, so it also covers those that the check cannot reason about.

use std::collections::HashSet;

use serde_json::Value;

use super::document::Document;
use super::keywords::{Keywords, children, constrains, holds};
use super::number::same_value;

type Pair<'a> = (&'a Value, &'a Value);

pub(crate) struct Same<'a> {
    pub(crate) old: &'a Document,
    pub(crate) new: &'a Document,
}

impl<'a> Same<'a> {
    pub(crate) fn schemas(&self, old: &'a Value, new: &'a Value) -> bool {
        self.all(vec![(old, new)])
    }

    pub(crate) fn keywords(&self, old: &'a Keywords, new: &'a Keywords, group: &[&str]) -> bool {
        let mut pending = Vec::new();
        group.iter().all(|keyword| self.keyword(keyword, old, new, &mut pending)) && self.all(pending)
    }

    fn all(&self, mut pending: Vec<Pair<'a>>) -> bool {
        let mut seen = HashSet::new();
        while let Some((old, new)) = pending.pop() {
            let old = self.old.resolve(old);
            let new = self.new.resolve(new);
            if !seen.insert((std::ptr::from_ref(old), std::ptr::from_ref(new))) {
                continue;
            }
            let alike = match (old, new) {
                (Value::Object(old), Value::Object(new)) => {
                    (old.keys().chain(new.keys().filter(|k| !old.contains_key(*k))))
                        .filter(|keyword| constrains(keyword))
                        .all(|keyword| self.keyword(keyword, old, new, &mut pending))
                }
                (Value::Bool(true), Value::Object(other)) | (Value::Object(other), Value::Bool(true)) => {
                    !other.keys().any(|keyword| constrains(keyword))
                }
                _ => old == new,
            };
            if !alike {
                return false;
            }
        }
        true
    }

    /// Compares one keyword, leaving the schemas under it to `pending`.
    fn keyword(
        &self,
        keyword: &str,
        old: &'a Keywords,
        new: &'a Keywords,
        pending: &mut Vec<Pair<'a>>,
    ) -> bool {
        match (old.get(keyword), new.get(keyword)) {
            (Some(_), Some(_)) if keyword == "$ref" => {
                pending.extend(self.old.target(old).zip(self.new.target(new)));
                true
            }
            (Some(old), Some(new)) if holds(keyword).is_some() => {
                let old = children(keyword, old);
                let new = children(keyword, new);
                pending.extend(old.iter().zip(&new).map(|(old, new)| (old.1, new.1)));
                old.iter().map(|(path, _)| path).eq(new.iter().map(|(path, _)| path))
            }
            (Some(old), Some(new)) => same_value(old, new),
            (old, new) => old == new,
        }
    }
}
