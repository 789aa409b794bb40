//! Spells a schema out as a list of cases, each of one JSON type and free of references and unions.
//!
//! The compatibility check compares cases, and the exports turn them into types. Properties and items stay
//! unexpanded, as [`Term`]s, until someone asks for their cases, which is how recursion ends.

mod case;
mod disjoint;
mod expand;
mod index;
mod object;
mod range;

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use serde_json::{Value, json};

pub(crate) use case::{Case, Kind, Length};
pub(crate) use disjoint::Disjoint;
pub(crate) use expand::MAX_CASES;
pub(crate) use index::CaseIndex;
pub(crate) use range::{Bound, Range};

use crate::schema::document::Document;
use crate::schema::keywords::constrains;
use crate::validate::Predicate;

/// Schemas that a value satisfies all at once. The empty term admits anything.
#[derive(Debug, Clone, Default)]
pub(crate) struct Term<'a>(Vec<&'a Value>);

/// Tells terms apart by the addresses of their schemas.
pub(crate) type TermKey = Vec<*const Value>;

impl<'a> Term<'a> {
    pub(crate) fn schemas(&self) -> &[&'a Value] {
        &self.0
    }

    pub(crate) fn key(&self) -> TermKey {
        self.0.iter().map(|schema| std::ptr::from_ref(*schema)).collect()
    }

    pub(crate) fn admits_anything(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn admits_nothing(&self) -> bool {
        self.0.contains(&&Value::Bool(false))
    }
}

/// The cases of one document, worked out on demand.
pub(crate) struct Shapes<'a> {
    pub(crate) document: &'a Document,
    cases: RefCell<HashMap<TermKey, Option<Rc<[Case<'a>]>>>>,
    indexes: RefCell<HashMap<TermKey, Rc<CaseIndex>>>,
    /// For each `oneOf`, by the address of its list.
    alternatives: RefCell<HashMap<*const Value, Rc<CaseIndex>>>,
    patterns: RefCell<HashMap<&'a str, Option<Predicate>>>,
}

impl<'a> Shapes<'a> {
    pub(crate) fn new(document: &'a Document) -> Self {
        Self {
            document,
            cases: RefCell::default(),
            indexes: RefCell::default(),
            alternatives: RefCell::default(),
            patterns: RefCell::default(),
        }
    }

    pub(crate) fn root(&self) -> Term<'a> {
        self.term([self.document.root()])
    }

    pub(crate) fn term(&self, schemas: impl IntoIterator<Item = &'a Value>) -> Term<'a> {
        let mut kept: Vec<&Value> = Vec::new();
        for schema in schemas.into_iter().map(|schema| self.document.resolve(schema)) {
            let has_rules =
                schema.as_object().is_some_and(|keywords| keywords.keys().any(|key| constrains(key)));
            if (has_rules || schema == false) && !kept.iter().any(|other| std::ptr::eq(*other, schema)) {
                kept.push(schema);
            }
        }
        Term(kept)
    }

    /// The cases whose union is the term, or `None` if there are more than [`MAX_CASES`].
    pub(crate) fn cases(&self, term: &Term<'a>) -> Option<Rc<[Case<'a>]>> {
        let expand = || expand::cases(self.document, term).map(Rc::from);
        self.cases.borrow_mut().entry(term.key()).or_insert_with(expand).clone()
    }

    /// The term's cases, by their places among its [`cases`](Self::cases).
    pub(crate) fn index(&self, term: &Term<'a>) -> Rc<CaseIndex> {
        let build = || {
            let mut index = CaseIndex::default();
            for (place, case) in self.cases(term).unwrap_or_default().iter().enumerate() {
                index.add(place, case, self);
            }
            Rc::new(index)
        };
        self.indexes.borrow_mut().entry(term.key()).or_insert_with(build).clone()
    }

    /// The cases of a union's alternatives, by the place of their alternative.
    fn index_of_alternatives(&self, alternatives: &'a [Value]) -> Rc<CaseIndex> {
        let build = || {
            let mut index = CaseIndex::default();
            for (place, alternative) in alternatives.iter().enumerate() {
                match self.cases(&self.term([alternative])) {
                    Some(cases) => cases.iter().for_each(|case| index.add(place, case, self)),
                    None => index.add_unknown(place),
                }
            }
            Rc::new(index)
        };
        self.alternatives.borrow_mut().entry(alternatives.as_ptr()).or_insert_with(build).clone()
    }

    /// Whether a property name matches a pattern, as the validator decides it.
    fn matches(&self, pattern: &'a str, name: &str) -> bool {
        let mut patterns = self.patterns.borrow_mut();
        let compiled = patterns
            .entry(pattern)
            .or_insert_with(|| Predicate::new(self.document, json!({"pattern": pattern})).ok());
        compiled.as_ref().is_some_and(|validator| validator.accepts(&name.into()))
    }
}
