//! Running a `#[timer]` method as a command.
//!
//! The command only decides if the state is due, and only commits events that end that. Its condition then makes sure that
//! one time leads to one commit, however many processes try.

use std::{fmt::Debug, time::Duration};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{
    arguments::Context,
    execute::Execution,
    needed::{KnownStates, NeededStates},
};
use crate::{
    Command, CommandError, CommandOptions, Domain, Executed, NewEvent, Payload, State, Store, Timestamp,
    domain::{
        event::event_type::Shape,
        state::{
            cached::CachedState,
            state_type::{AnyId, AnyState},
            stored::StoredStates,
        },
    },
    error::{Blame, Error, ErrorKind, Result},
    store::user_code,
};

/// Two runs that leave a timer overdue by amounts this close are taken to have moved its time along with the clock.
const SAME_DELAY: Duration = Duration::from_millis(1);

/// An aggregate with a `#[timer]` method, which [`Store::timers`] can run. Implemented by
/// [`#[aggregate]`](macro@crate::aggregate) only.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no timers",
    label = "add a method with `#[timer(at = ...)]` to the `#[aggregate]` of `{Self}`"
)]
pub trait HasTimers: State {
    #[doc(hidden)]
    const TIMERS: &'static TimerTypes;
}

pub struct TimerTypes {
    pub states: StoredStates,
    pub timers: &'static [TimerType],
}

pub struct TimerType {
    /// The method's name.
    pub name: &'static str,
    /// A digest of its attribute.
    pub code: u64,
    pub due_at: fn(&dyn AnyState, &AnyId) -> Option<Timestamp>,
    pub run: fn(TimerRun) -> BoxFuture<'static, Result<TimerOutcome>>,
}

/// What the `at` of a timer can be.
#[diagnostic::on_unimplemented(
    message = "a timer cannot be due at a `{Self}`",
    label = "give an `Option<Timestamp>`, which is `None` while the timer is not set"
)]
pub trait DueTime {
    fn into_time(self) -> Option<Timestamp>;
}

#[diagnostic::do_not_recommend]
impl DueTime for Option<Timestamp> {
    fn into_time(self) -> Self {
        self
    }
}

/// One attempt to run a timer for one id.
pub struct TimerRun {
    pub(crate) store: Store,
    pub(crate) timer: &'static TimerType,
    pub(crate) id: Payload,
    /// It only runs if the state still has this time.
    pub(crate) due_at: Timestamp,
    /// How overdue the timer's last run has left it, if that left it due again.
    pub(crate) left_overdue: Option<Duration>,
}

pub struct TimerOutcome {
    /// `None` if the state was not due at the expected time.
    #[cfg_attr(target_family = "wasm", allow(dead_code, reason = "only scenarios use it"))]
    pub(crate) executed: Option<Executed>,
    /// When the state is due now.
    pub(crate) due_at: Option<Timestamp>,
    /// The sequence number of the state's last event.
    pub(crate) sequence_number: u64,
    /// How overdue the run has left the timer, if it is due again already.
    pub(crate) left_overdue: Option<Duration>,
}

impl TimerType {
    pub(crate) fn due_time(&self, state: &dyn AnyState, id: &AnyId) -> Result<Option<Timestamp>> {
        user_code::call(format_args!("the `at` of the timer `{}`", self.name), || (self.due_at)(state, id))
    }

    pub(crate) fn due_time_of(&self, state: &CachedState) -> Result<Option<Timestamp>> {
        state.typed_id.as_deref().map_or(Ok(None), |id| self.due_time(&*state.value, id))
    }
}

/// Runs the command that the macros have made of a timer's method. `command` makes it for an id.
pub fn run_timer<C: Command<Error: Debug>>(
    run: TimerRun,
    command: fn(Payload) -> C,
) -> BoxFuture<'static, Result<TimerOutcome>> {
    Box::pin(async move {
        let firing = Firing { method: command(run.id.clone()), run, next: Mutex::default() };
        let store = &firing.run.store;
        let needed = store.states_needed_by(&firing)?;
        let options = CommandOptions::new();
        match (Execution { store, command: &firing, needed: &needed, options: &options }).run().await {
            Ok(executed) => {
                let NextRun { due_at, overdue, .. } = *firing.next.lock();
                let sequence_number = executed.last_sequence_number().unwrap_or(0);
                Ok(TimerOutcome { executed: Some(executed), due_at, sequence_number, left_overdue: overdue })
            }
            // The decision may have been on a state that was not stored yet, and so had no place in the log.
            Err(CommandError::Rejected(Refusal::NotDue)) => {
                let state = store.current_states(&needed.ids[..1]).await?.remove(0);
                let due_at = firing.run.timer.due_time_of(&state)?;
                let sequence_number = state.context_version.unwrap_or(0);
                Ok(TimerOutcome { executed: None, due_at, sequence_number, left_overdue: None })
            }
            Err(CommandError::Rejected(Refusal::Method(reason))) => {
                Err(ErrorKind::Handler.error(format_args!("its method returned the error {reason:?}")))
            }
            Err(CommandError::Conflict(conflict)) => Err(Error::from(conflict).with_blame(Blame::Outage)),
            Err(CommandError::WrongVersion(wrong)) => Err(ErrorKind::Conflict.error(wrong)),
            Err(CommandError::Invalid(error) | CommandError::Store(error)) => Err(error),
        }
    })
}

/// A timer's method, between the checks that make it run once.
struct Firing<C> {
    method: C,
    run: TimerRun,
    /// What follows from the last decision.
    next: Mutex<NextRun>,
}

#[derive(Default, Clone, Copy)]
struct NextRun {
    /// The time of the decision's events.
    decided_at: Timestamp,
    due_at: Option<Timestamp>,
    overdue: Option<Duration>,
}

enum Refusal<E> {
    NotDue,
    Method(E),
}

impl<C: Command> Command for Firing<C> {
    type Error = Refusal<C::Error>;
    const EMITS: Shape = C::EMITS;

    fn command_name(&self) -> &'static str {
        self.method.command_name()
    }

    fn select(&self, needed: &mut NeededStates, known: KnownStates<'_>) -> Result<()> {
        // The ids of further states may only make sense while the timer is due. Once it is not, none of those is named.
        let is_moved = match known.0.first() {
            Some(own) => self.run.timer.due_time_of(own)? != Some(self.run.due_at),
            None => false,
        };
        self.method.select(needed, if is_moved { KnownStates(&[]) } else { known })?;
        needed.is_partial &= !is_moved;
        Ok(())
    }

    async fn decide(&self, context: &Context<'_>) -> Result<Result<Vec<NewEvent>, Self::Error>> {
        let state = &context.states.states[0];
        let due_at = self.run.timer.due_time_of(state)?;
        if due_at != Some(self.run.due_at) || context.now < self.run.due_at {
            return Ok(Err(Refusal::NotDue));
        }
        self.next.lock().decided_at = context.now;
        match self.method.decide(context).await? {
            Ok(events) if events.is_empty() => Err(still_due("its method returned no events")),
            decision => Ok(decision.map_err(Refusal::Method)),
        }
    }

    fn check_outcome(&self, states: KnownStates<'_>) -> Result<()> {
        let due_at = self.run.timer.due_time_of(&states.0[0])?;
        if due_at.is_some_and(|next| next <= self.run.due_at) {
            return Err(still_due(
                "its events were not stored, since they do not clear its time or move it on",
            ));
        }
        // A timer that repeats is due again at once while it catches up. Then each run leaves it less overdue.
        let now = self.next.lock().decided_at;
        let overdue = due_at.filter(|&next| next <= now).map(|next| now.duration_since(next));
        if overdue.zip(self.run.left_overdue).is_some_and(|(next, last)| next.abs_diff(last) < SAME_DELAY) {
            return Err(still_due(
                "its events were not stored, since they only move its time along with the clock",
            ));
        }
        *self.next.lock() = NextRun { decided_at: now, due_at, overdue };
        Ok(())
    }

    fn describe(domain: &mut Domain) {
        C::describe(domain);
    }
}

fn still_due(reason: &str) -> Error {
    ErrorKind::Handler.error(format_args!("it leaves itself due: {reason}"))
}
