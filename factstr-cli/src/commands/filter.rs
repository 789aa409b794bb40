//! The arguments that pick events, for `query` and `tail`.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use clap::Args;
use factstr::{EventFilter, EventQuery, Payload};

use crate::{exit::usage, json_text::quoted};

/// Each `--where` can double the number of predicates.
const MAX_PREDICATES: usize = 4096;

#[derive(Args)]
pub struct Filter {
    /// A query as JSON: {"filters": [{"event_types": […], "payload_predicates": […]}], "min_sequence_number": N}
    #[arg(conflicts_with_all = ["types", "conditions"])]
    query: Option<EventQuery>,
    /// Only events of this type; repeat it for any of several
    #[arg(long = "type", short = 't', value_name = "TYPE")]
    types: Vec<String>,
    /// Only events whose payload has this top-level field and value
    ///
    /// The value matches as a string and, if it is JSON, as that too: id=7 finds "7" and 7. Different fields
    /// must all match; one field that is given several times may have any of the values.
    #[arg(long = "where", short = 'w', value_name = "FIELD=VALUE", value_parser = condition)]
    conditions: Vec<(String, String)>,
}

fn condition(text: &str) -> Result<(String, String)> {
    let (field, value) = text.split_once('=').context("expected FIELD=VALUE")?;
    Ok((field.to_owned(), value.to_owned()))
}

impl Filter {
    pub fn into_query(self) -> Result<EventQuery> {
        if self.types.is_empty() && self.conditions.is_empty() {
            return Ok(self.query.unwrap_or_default());
        }
        let mut filter =
            if self.types.is_empty() { EventFilter::all() } else { EventFilter::for_event_types(self.types) };
        if !self.conditions.is_empty() {
            filter = filter.with_payload_predicates(predicates(&self.conditions)?);
        }
        Ok(filter.into())
    }
}

/// One predicate for each way to choose a value for every field.
fn predicates(conditions: &[(String, String)]) -> Result<Vec<Payload>> {
    let mut choices = BTreeMap::<&str, Vec<String>>::new();
    for (field, value) in conditions {
        // A text such as 12e4567 is a number by its grammar, but none that a payload can hold.
        let as_json = serde_json::from_str::<serde_json::Value>(value).is_ok().then(|| value.clone());
        let members =
            as_json.into_iter().chain([quoted(value)]).map(|json| format!("{}:{json}", quoted(field)));
        choices.entry(field).or_default().extend(members);
    }
    let mut objects = vec![Vec::new()];
    for members in choices.values() {
        if objects.len() * members.len() > MAX_PREDICATES {
            return Err(usage("there are too many --where combinations; give a JSON query"));
        }
        let extended = |object: &Vec<_>| -> Vec<Vec<&str>> {
            members.iter().map(|member| [object.as_slice(), &[member.as_str()]].concat()).collect()
        };
        objects = objects.iter().flat_map(extended).collect();
    }
    objects.iter().map(|members| Ok(format!("{{{}}}", members.join(",")).parse()?)).collect()
}
