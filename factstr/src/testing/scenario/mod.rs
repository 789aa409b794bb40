mod commands;
mod outcome;
mod store;
mod timers;

use std::{
    fmt::{self, Debug},
    sync::Arc,
    time::Duration,
};

pub use commands::Commands;
pub use outcome::Outcome;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use store::LazyStore;
use timers::DirectTimers;

use super::diff;
use crate::{
    AsId, Command, CommandOptions, EventRecord, Events, HasTimers, Loaded, NewEvent, Reactor, State,
    StoreBuilder, Timestamp, blocking,
    error::{ErrorKind, Result},
    subscription::reactor::{
        direct::{self, DirectReactor},
        reaction::CommandLog,
    },
};

/// Reactors that answer each other more often than this, after one step of a scenario, are taken to be in a loop.
const MOST_ROUNDS: usize = 1000;
/// The same, for the timers that run while the clock moves once.
const MOST_TIMER_RUNS: usize = 100_000;

/// Given these events, when this command, then that outcome.
///
/// It runs on a real store, so the given events are validated, and the command only sees those that its query finds.
/// [Reactors](Self::with_reactor) and read models have finished when a step returns. It needs no async test, and works
/// inside one.
///
/// ```
/// # include!("../../../doc_fixture.rs");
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
pub struct Scenario {
    store: LazyStore,
    /// The time at which the clock stands, once it has been set.
    time: Arc<Mutex<Option<Timestamp>>>,
    reactors: Vec<Box<dyn DirectReactor>>,
    /// The reactors have handled the events up to this sequence number.
    handled_through: u64,
    /// The commands that they have executed since the last check.
    commands: CommandLog,
    timers: Vec<DirectTimers>,
    /// The events that timers have committed since the last check.
    fired: Vec<EventRecord>,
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
    pub fn new() -> Self {
        Self::from_builder(StoreBuilder::default())
    }

    /// Starts with an empty log, and the builder's services, clock and hooks.
    pub fn from_builder(builder: StoreBuilder) -> Self {
        let time = Arc::new(Mutex::new(None));
        let set_time = time.clone();
        #[cfg(feature = "personal")]
        let builder = builder.or_test_key();
        Self {
            store: LazyStore::new(builder.overriding_clock(move || *set_time.lock())),
            time,
            reactors: Vec::new(),
            handled_through: 0,
            commands: CommandLog::default(),
            timers: Vec::new(),
            fired: Vec::new(),
        }
    }

    /// Stops the clock at this time. Commands read it, and it dates the events that follow.
    ///
    /// On the way, the [timers](Self::with_timers) that are due by then run, oldest first, each with the clock at its own time.
    #[track_caller]
    pub fn at(mut self, time: Timestamp) -> Self {
        if !self.timers.is_empty() {
            self = self.run_timers_until(time);
        }
        *self.time.lock() = Some(time);
        self
    }

    /// Moves the clock forward, and stops it there, as [`at`](Self::at) does.
    #[track_caller]
    pub fn after(self, duration: Duration) -> Self {
        let set_time = *self.time.lock();
        let now = set_time.unwrap_or_else(|| self.store().as_async().now());
        self.at(now.checked_add(duration).expect("the scenario's clock has passed the year 9999"))
    }

    /// Adds a reactor, which gets the events of all later steps. Its commands really run, and
    /// [`then_commands`](Self::then_commands) checks them. A handler that fails is a failure of the test.
    #[track_caller]
    pub fn with_reactor(mut self, reactor: impl Reactor) -> Self {
        self = self.run_reactors();
        let reactor = direct::new(self.store().as_async(), reactor, self.commands.clone());
        self.reactors.push(expect("cannot add the reactor", reactor));
        self.handled_through = self.head();
        self
    }

    /// Adds the timers of an aggregate. They run when [`at`](Self::at) or [`after`](Self::after) moves the clock, and
    /// [`then_fired`](Self::then_fired) checks their events. A timer that fails, or leaves itself due, is a failure of the test.
    pub fn with_timers<S: HasTimers>(mut self) -> Self {
        self.timers.push(DirectTimers::new(S::TIMERS));
        self
    }

    /// Adds a read model, whose tables [`then_rows`](Self::then_rows) checks. The scenario then runs on SQLite, in a temporary
    /// file that it removes itself. So this must come before any step that uses the store, such as `given` or `with_reactor`.
    #[cfg(feature = "sqlite")]
    #[track_caller]
    pub fn with_read_model(mut self, model: impl crate::ReadModel) -> Self {
        self.store.use_sql();
        let store = self.store();
        let started = store.as_async().start_read_model(model, crate::ReadModelOptions::new().inline(true));
        drop(expect("cannot start the read model", store.block_on(started)));
        self
    }

    /// Appends history: one event, or a tuple or list of them.
    #[track_caller]
    pub fn given(self, events: impl Events) -> Self {
        self.given_raw(expect("a given event is invalid", events.into_new_events()))
    }

    /// As [`given`](Self::given), for events that occurred at this time. The clock stays as it is.
    #[track_caller]
    pub fn given_at(self, time: Timestamp, events: impl Events) -> Self {
        let events = expect("a given event is invalid", events.into_new_events());
        self.given_raw(events.into_iter().map(|event| event.with_occurred_at(time)))
    }

    /// Appends raw events, such as those of an old version or with metadata of their own.
    #[track_caller]
    pub fn given_raw(self, events: impl IntoIterator<Item = NewEvent>) -> Self {
        let events: Vec<_> = events.into_iter().collect();
        if !events.is_empty() {
            let appended = self.store().append(events);
            let is_invalid = appended.as_ref().is_err_and(|error| error.kind() == ErrorKind::InvalidEvent);
            expect(
                if is_invalid { "a given event is invalid" } else { "cannot append the given events" },
                appended,
            );
        }
        self.run_reactors()
    }

    /// [Erases](crate::PersonalData::erase) a subject's personal data. A scenario needs no master key of yours.
    #[cfg(feature = "personal")]
    #[track_caller]
    pub fn given_erased(self, kind: &str, id: &(impl serde::Serialize + ?Sized)) -> Self {
        let store = self.store();
        expect("cannot erase the subject", store.block_on(store.as_async().personal_data().erase(kind, id)));
        self.run_reactors()
    }

    /// Executes a command.
    #[track_caller]
    pub fn when<C: Command>(self, command: C) -> Outcome<C::Error> {
        self.when_with(command, CommandOptions::new())
    }

    /// Executes a command with options.
    #[track_caller]
    pub fn when_with<C: Command>(self, command: C, options: CommandOptions) -> Outcome<C::Error> {
        let result = self.store().execute_with(command, options);
        Outcome { result, scenario: self.run_reactors() }
    }

    /// The reactors have executed exactly these commands since the last such check, in this order. `()` means none.
    #[track_caller]
    pub fn then_commands(self, commands: impl Commands) -> Self {
        let executed = std::mem::take(&mut *self.commands.lock());
        if let Some((expected, found)) = commands::difference(commands, &executed) {
            panic!("the reactors executed other commands\n{}", diff(&expected, &found));
        }
        self
    }

    /// The timers have committed exactly these events since the last such check, in this order. `()` means none.
    #[track_caller]
    pub fn then_fired(mut self, events: impl Events) -> Self {
        let expected = expect("an expected event is invalid", events.into_new_events());
        let expected = outcome::show(expected.iter().map(NewEvent::content));
        let found = outcome::show(std::mem::take(&mut self.fired).iter().map(EventRecord::content));
        assert!(found == expected, "the timers committed other events\n{}", diff(&expected, &found));
        self
    }

    /// The query gives exactly these rows, in this order. They are read as [`Sql::query`](crate::Sql::query) reads them.
    #[track_caller]
    pub fn then_rows<T>(self, query: &str, rows: impl IntoIterator<Item = T>) -> Self
    where
        T: DeserializeOwned + PartialEq + Debug,
    {
        let store = self.store();
        let found: Vec<T> = expect("the query failed", store.block_on(store.as_async().query_sql(query, ())));
        let expected = Vec::from_iter(rows);
        let show = |rows: &[T]| rows.iter().map(|row| format!("{row:?}\n")).collect::<String>();
        assert!(found == expected, "the query gave other rows\n{}", diff(&show(&expected), &show(&found)));
        self
    }

    /// A state as it is now, to assert on.
    #[track_caller]
    pub fn load<S: State>(&self, id: impl AsId<S::Id>) -> Loaded<S> {
        expect("cannot load the state", self.store().load::<S>(id))
    }

    /// The scenario's store, for any other check.
    #[track_caller]
    pub fn store(&self) -> &blocking::Store {
        self.store.get()
    }

    /// Gives the reactors the new events, and those that their commands add, until there are no more.
    #[track_caller]
    fn run_reactors(mut self) -> Self {
        for _ in 0..MOST_ROUNDS {
            let head = if self.reactors.is_empty() { self.handled_through } else { self.head() };
            if head == self.handled_through {
                return self;
            }
            for reactor in &self.reactors {
                let handled = self.store().block_on(reactor.handle_between(self.handled_through, head));
                expect(&format!("the reactor {:?} did not succeed", reactor.name()), handled);
            }
            self.handled_through = head;
        }
        panic!(
            "the reactors have answered each other's events {MOST_ROUNDS} times, so they are probably in a loop"
        );
    }

    #[track_caller]
    fn run_timers_until(mut self, end: Timestamp) -> Self {
        let store = self.store().clone();
        for _ in 0..MOST_TIMER_RUNS {
            let mut due = Vec::new();
            for timers in &mut self.timers {
                let earliest = expect(
                    "cannot find the timers' times",
                    store.block_on(timers.earliest(store.as_async())),
                );
                due.extend(earliest.filter(|run| run.due_at <= end).map(|run| (timers.name(), run)));
            }
            let Some((state, run)) = due.into_iter().min_by_key(|(_, run)| run.due_at) else { return self };
            let time = store.as_async().now().clamp(run.due_at, end);
            *self.time.lock() = Some(time);
            let what =
                format!("the timer `{}` of {state:?} did not succeed for the id {}", run.timer.name, run.id);
            let outcome = expect(&what, store.block_on((run.timer.run)(run)));
            let Some(executed) = outcome.executed else {
                panic!("{what}: its `at` must depend on the state alone")
            };
            self.fired.extend_from_slice(executed.records());
            self = self.run_reactors();
        }
        panic!(
            "timers have run {MOST_TIMER_RUNS} times while the clock moved once, so they are probably in a loop"
        );
    }

    #[track_caller]
    fn head(&self) -> u64 {
        expect("cannot read the log", self.store().head()).sequence_number()
    }
}

impl Debug for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scenario").finish_non_exhaustive()
    }
}
