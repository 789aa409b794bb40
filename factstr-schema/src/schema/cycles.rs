//! Refuses schemas that would loop, or all but loop, on a single value.
//!
//! Recursion through a property or an item is fine, since it ends with the payload.

use std::collections::HashMap;

use super::SchemaError;
use super::document::Document;
use super::keywords::{Keywords, descendants};

const MAX_DEPTH: usize = 32;
const MAX_SCHEMAS: usize = 100_000;

/// What it takes to apply a schema to one value.
#[derive(Clone, Copy)]
struct Cost {
    depth: usize,
    schemas: usize,
}

pub(super) fn check(document: &Document) -> Result<(), SchemaError> {
    let mut walk = Walk { document, costs: HashMap::new() };
    for definition in document.definitions() {
        for (path, keywords) in descendants(&definition.schema) {
            let fail = |reason| SchemaError::new(format!("{}{path}", definition.pointer), reason);
            walk.cost(keywords, 0).map_err(fail)?;
        }
    }
    Ok(())
}

struct Walk<'a> {
    document: &'a Document,
    /// `None` while the schema is being walked.
    costs: HashMap<*const Keywords, Option<Cost>>,
}

impl Walk<'_> {
    fn cost(&mut self, keywords: &Keywords, depth: usize) -> Result<Cost, String> {
        let too_deep =
            || format!("more than {MAX_DEPTH} references and combinators are chained on one value");
        match self.costs.get(&std::ptr::from_ref(keywords)) {
            Some(Some(cost)) => return Ok(*cost),
            Some(None) => {
                return Err("a $ref leads back to itself without entering a property or item".into());
            }
            None if depth > MAX_DEPTH => return Err(too_deep()),
            None => self.costs.insert(keywords, None),
        };
        let document = self.document;
        let mut total = Cost { depth: 0, schemas: 1 };
        for child in document.applied_in_place(keywords) {
            let cost = self.cost(child, depth + 1)?;
            total = Cost { depth: total.depth.max(cost.depth + 1), schemas: total.schemas + cost.schemas };
            if total.depth > MAX_DEPTH {
                return Err(too_deep());
            }
            if total.schemas > MAX_SCHEMAS {
                return Err(format!("more than {MAX_SCHEMAS} schemas apply to one value"));
            }
        }
        self.costs.insert(keywords, Some(total));
        Ok(total)
    }
}
