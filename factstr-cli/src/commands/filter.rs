//! The arguments that pick events, for `query` and `tail`.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use clap::Args;
use factstr::{EventFilter, EventQuery, FieldPath, Payload};

use crate::{exit::usage, json_text::quoted};

/// Each `--where` can double the number of predicates.
const MAX_PREDICATES: usize = 4096;

#[derive(Args)]
pub struct Filter {
    /// A query as JSON: {"filters": [{"event_types": […], "payload_predicates": […]}], "min_sequence_number": N}
    #[arg(conflicts_with_all = ["types", "conditions", "path_conditions"])]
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
    /// As --where, for a value further down, such as lines.product_id=7
    ///
    /// The path goes on in each item of a list, and paths that start alike must hold in the same item. Write \. for a
    /// dot within a name.
    #[arg(long = "where-path", value_name = "PATH=VALUE", value_parser = path_condition)]
    path_conditions: Vec<(FieldPath, String)>,
}

fn condition(text: &str) -> Result<(String, String)> {
    let (field, value) = text.split_once('=').context("expected FIELD=VALUE")?;
    Ok((field.to_owned(), value.to_owned()))
}

fn path_condition(text: &str) -> Result<(FieldPath, String)> {
    let (path, value) = text.split_once('=').context("expected PATH=VALUE")?;
    Ok((path.parse()?, value.to_owned()))
}

impl Filter {
    pub fn into_query(self) -> Result<EventQuery> {
        let has_conditions = !self.conditions.is_empty() || !self.path_conditions.is_empty();
        if self.types.is_empty() && !has_conditions {
            return Ok(self.query.unwrap_or_default());
        }
        let filter = if self.types.is_empty() {
            EventFilter::all()
        } else {
            EventFilter::for_event_types(&self.types)
        };
        Ok(if has_conditions { filter.with_payload_predicates(self.predicates()?) } else { filter }.into())
    }

    /// One predicate for each way to choose a value for every field and path.
    fn predicates(&self) -> Result<Vec<Payload>> {
        let is_in_a_path =
            |field: &str| self.path_conditions.iter().any(|(path, _)| path.names()[0] == field);
        if let Some((field, _)) = self.conditions.iter().find(|(field, _)| is_in_a_path(field)) {
            return Err(usage(format!(
                "--where and --where-path both name the field {field:?}; use --where-path for both"
            )));
        }
        // Each list has the alternatives for some of the predicate's members, as JSON without the braces.
        let mut parts: Vec<Vec<String>> = Vec::new();
        for (field, values) in values_by_name(&self.conditions) {
            parts.push(values.iter().map(|value| format!("{}:{value}", quoted(field))).collect());
        }
        if !self.path_conditions.is_empty() {
            parts.push(members_for_paths(&self.path_conditions)?);
        }
        combinations(&parts)?
            .iter()
            .map(|members| Ok(format!("{{{}}}", members.join(",")).parse()?))
            .collect()
    }
}

/// The JSON values that each field or path may have.
fn values_by_name<N: Ord>(conditions: &[(N, String)]) -> BTreeMap<&N, Vec<String>> {
    let mut values = BTreeMap::<_, Vec<String>>::new();
    for (name, value) in conditions {
        // A text such as 12e4567 is a number by its grammar, but none that a payload can hold.
        let as_json = serde_json::from_str::<serde_json::Value>(value).is_ok().then(|| value.clone());
        values.entry(name).or_default().extend(as_json.into_iter().chain([quoted(value)]));
    }
    values
}

fn members_for_paths(conditions: &[(FieldPath, String)]) -> Result<Vec<String>> {
    let (paths, choices): (Vec<_>, Vec<_>) = values_by_name(conditions).into_iter().unzip();
    let mut members = Vec::new();
    for values in combinations(&choices)? {
        let values = values.into_iter().map(str::parse).collect::<Result<Vec<Payload>, _>>()?;
        let filter = EventFilter::all().with_values_at(paths.iter().copied().cloned().zip(values));
        for predicate in
            filter.map_err(|error| usage(error.to_string()))?.payload_predicates().unwrap_or_default()
        {
            let object = predicate.as_str();
            members.push(object[1..object.len() - 1].to_owned());
        }
        if members.len() > MAX_PREDICATES {
            return Err(too_many());
        }
    }
    Ok(members)
}

/// Every way to take one item from each of the lists.
fn combinations(lists: &[Vec<String>]) -> Result<Vec<Vec<&str>>> {
    let mut combinations = vec![Vec::new()];
    for items in lists {
        if combinations.len() * items.len() > MAX_PREDICATES {
            return Err(too_many());
        }
        let extended = |start: &Vec<_>| -> Vec<Vec<&str>> {
            items.iter().map(|item| [start.as_slice(), &[item.as_str()]].concat()).collect()
        };
        combinations = combinations.iter().flat_map(extended).collect();
    }
    Ok(combinations)
}

fn too_many() -> anyhow::Error {
    usage("there are too many --where combinations; give a JSON query")
}
