//! Checking what a scenario's command did.

use std::fmt::{self, Debug};

use super::{Scenario, expect};
use crate::{CommandError, EventRecord, Events, Executed, NewEvent, Payload, testing::diff};

/// What a [`Scenario`]'s command did. Each check returns the scenario, to go on with.
#[derive(Debug)]
#[must_use = "check the outcome with one of the `then` methods"]
pub struct Outcome<E> {
    pub(super) scenario: Scenario,
    pub(super) result: Result<Executed, CommandError<E>>,
}

impl<E: Debug> Outcome<E> {
    /// The command committed exactly these events, in this order. `()` means none.
    #[track_caller]
    pub fn then(self, events: impl Events) -> Scenario {
        let expected = expect("an expected event is invalid", events.into_new_events());
        let expected = show(expected.iter().map(NewEvent::content));
        let holds = self.result.is_ok() && self.to_string() == expected;
        self.check(holds, &expected)
    }

    /// The handler rejected the command with this error.
    #[track_caller]
    pub fn then_rejected(self, error: E) -> Scenario
    where
        E: PartialEq,
    {
        let holds = matches!(&self.result, Err(CommandError::Rejected(found)) if *found == error);
        self.check(holds, &format!("rejected: {error:#?}\n"))
    }

    /// The command's events were refused as [invalid](CommandError::Invalid), with this text in the message.
    #[track_caller]
    pub fn then_invalid(self, part_of_message: &str) -> Scenario {
        let holds = matches!(&self.result, Err(CommandError::Invalid(error)) if error.to_string().contains(part_of_message));
        self.check(holds, &format!("invalid, with {part_of_message:?} in the message\n"))
    }

    /// The result itself, for any other check.
    pub fn into_result(self) -> Result<Executed, CommandError<E>> {
        self.result
    }

    #[track_caller]
    fn check(self, holds: bool, expected: &str) -> Scenario {
        assert!(holds, "the command had another outcome\n{}", diff(expected, &self.to_string()));
        self.scenario
    }
}

impl<E: Debug> fmt::Display for Outcome<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.result {
            Ok(executed) => f.write_str(&show(executed.records().iter().map(EventRecord::content))),
            Err(CommandError::Rejected(error)) => writeln!(f, "rejected: {error:#?}"),
            Err(other) => writeln!(f, "failed: {other:?}"),
        }
    }
}

/// Events as text that is equal exactly if they are, with one field on each line.
pub(super) fn show<'a>(events: impl Iterator<Item = (&'a str, u32, &'a Payload)>) -> String {
    let text: String = events
        .map(|(name, version, payload)| format!("{name:?} v{version} {}\n", payload.outline()))
        .collect();
    if text.is_empty() { "no events\n".to_owned() } else { text }
}
