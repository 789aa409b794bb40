//! Turns any text into names that are valid and distinct.

use std::collections::HashSet;

use crate::EventSchema;

const MAX_LENGTH: usize = 80;

/// The names given out so far in one scope.
#[derive(Default)]
pub(super) struct Names {
    taken: HashSet<String>,
    ignore_case: bool,
}

impl Names {
    pub(super) fn ignoring_case() -> Self {
        Self { ignore_case: true, ..Self::default() }
    }

    /// `wanted`, or else `wanted_2`, `wanted_3` and so on.
    pub(super) fn claim(&mut self, wanted: &str) -> String {
        let mut name = wanted.to_owned();
        let mut number = 1;
        while !self.taken.insert(if self.ignore_case { name.to_lowercase() } else { name.clone() }) {
            number += 1;
            name = format!("{wanted}_{number}");
        }
        name
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty())
}

/// `order.line-added` as `OrderLineAdded`. The result may be empty or start with a digit.
pub(super) fn pascal_case(text: &str) -> String {
    let capitalised: String = words(text).map(|word| word[..1].to_ascii_uppercase() + &word[1..]).collect();
    capitalised.chars().take(MAX_LENGTH).collect()
}

/// The letters and digits of the text, with `_` between the runs, or `fallback` if it has none.
pub(super) fn plain(text: &str, fallback: &str) -> String {
    let name: String = super::joined(words(text), "_").chars().take(MAX_LENGTH).collect();
    if name.is_empty() { fallback.to_owned() } else { name }
}

/// A name for one version of an event that is safe as a file name and as a key in AsyncAPI.
pub(super) fn versioned(event: &EventSchema) -> String {
    format!("{}-v{}", plain(event.name(), "event"), event.version())
}
