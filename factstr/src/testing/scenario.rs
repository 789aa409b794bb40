use std::fmt::{self, Debug};

use crate::{
    AsId, Command, CommandError, CommandOptions, EventRecord, Events, Executed, Loaded, NewEvent, Payload,
    State, StoreBuilder, blocking, error::Result,
};

/// Given these events, when this command, then that outcome.
///
/// It runs on a real store in memory, so the given events are validated, and the command only sees those
/// that its query finds. It needs no async test, and works inside one.
///
/// ```
/// # include!("../../doc_fixture.rs");
/// # fn main() {
/// use factstr::testing::Scenario;
///
/// Scenario::new()
///     .given(Deposited { account_id: "a-1".into(), cents: 500 })
///     .when(Withdraw { account_id: "a-1".into(), cents: 200 })
///     .then(Withdrawn { account_id: "a-1".into(), cents: 200 })
///     .when(Withdraw { account_id: "a-1".into(), cents: 900 })
///     .then_rejected(Insufficient(300));
/// # }
/// ```
#[derive(Debug)]
pub struct Scenario {
    store: blocking::Store,
}

#[track_caller]
fn expect<T>(what: &str, result: Result<T>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{what}: {error}"),
    }
}

impl Default for Scenario {
    fn default() -> Self {
        Self::new()
    }
}

impl Scenario {
    /// Starts with an empty log.
    #[track_caller]
    pub fn new() -> Self {
        Self::from_builder(StoreBuilder::default())
    }

    /// Starts with an empty log, and the builder's services, clock and hooks.
    #[track_caller]
    pub fn from_builder(builder: StoreBuilder) -> Self {
        Self { store: expect("cannot open a store", builder.open_blocking("memory:")) }
    }

    /// Appends history: one event, or a tuple or list of them.
    #[track_caller]
    pub fn given(self, events: impl Events) -> Self {
        self.given_raw(expect("a given event is invalid", events.into_new_events()))
    }

    /// Appends raw events, such as those of an old version or with a time or metadata of their own.
    #[track_caller]
    pub fn given_raw(self, events: impl IntoIterator<Item = NewEvent>) -> Self {
        let events: Vec<_> = events.into_iter().collect();
        if !events.is_empty() {
            expect("a given event is invalid", self.store.append(events));
        }
        self
    }

    /// Executes a command.
    pub fn when<C: Command>(self, command: C) -> Outcome<C::Error> {
        self.when_with(command, CommandOptions::new())
    }

    /// Executes a command with options.
    pub fn when_with<C: Command>(self, command: C, options: CommandOptions) -> Outcome<C::Error> {
        Outcome { result: self.store.execute_with(command, options), scenario: self }
    }

    /// A state as it is now, to assert on.
    #[track_caller]
    pub fn load<S: State>(&self, id: impl AsId<S::Id>) -> Loaded<S> {
        expect("cannot load the state", self.store.load::<S>(id))
    }
}

/// What a [`Scenario`]'s command did. Each check returns the scenario, to go on with.
#[derive(Debug)]
#[must_use = "check the outcome with one of the `then` methods"]
pub struct Outcome<E> {
    scenario: Scenario,
    result: Result<Executed, CommandError<E>>,
}

impl<E: Debug> Outcome<E> {
    /// The command committed exactly these events, in this order. `()` means none.
    #[track_caller]
    pub fn then(self, events: impl Events) -> Scenario {
        let expected = expect("an expected event is invalid", events.into_new_events());
        let expected = show(expected.iter().map(NewEvent::content));
        self.check(self.result.is_ok() && self.to_string() == expected, &expected)
    }

    /// The handler rejected the command with this error.
    #[track_caller]
    pub fn then_rejected(self, error: E) -> Scenario
    where
        E: PartialEq,
    {
        self.check(
            matches!(&self.result, Err(CommandError::Rejected(found)) if *found == error),
            &format!("rejected: {error:#?}\n"),
        )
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
    fn check(&self, holds: bool, expected: &str) -> Scenario {
        assert!(holds, "the command had another outcome\n{}", super::diff(expected, &self.to_string()));
        Scenario { store: self.scenario.store.clone() }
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
fn show<'a>(events: impl Iterator<Item = (&'a str, u32, &'a Payload)>) -> String {
    let text: String = events
        .map(|(name, version, payload)| format!("{name:?} v{version} {}\n", payload.outline()))
        .collect();
    if text.is_empty() { "no events\n".to_owned() } else { text }
}
