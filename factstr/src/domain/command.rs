//! What a command handler is given, and one call of it.

use std::ops::{Deref, Range};

use super::{
    AsId, CommandError, CommandOptions, Domain, State, WrongVersion,
    event_type::Shape,
    slot::{Slot, Target},
    state,
};
use crate::{
    EventRecord, Metadata, NewEvent, Store, Timestamp,
    error::{ErrorKind, Result},
    log::Subject,
    store::user_code,
};

/// A value that a store can [execute](Store::execute). Implemented by [`#[command]`](macro@crate::command) only.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no command handler",
    label = "write a `#[command]` method or function that takes `&{Self}`"
)]
pub trait Command: Sized + Send + Sync + 'static {
    /// What the handler rejects with; `Infallible` if it returns no `Result`.
    type Error: Send;

    #[doc(hidden)]
    const EMITS: Shape;

    /// The name of the command's type, without its path.
    #[doc(hidden)]
    fn command_name(&self) -> &'static str;

    #[doc(hidden)]
    fn select(&self, selection: &mut Selection) -> Result<()>;

    #[doc(hidden)]
    fn decide(
        &self,
        context: &Context<'_>,
    ) -> impl Future<Output = Result<Result<Vec<NewEvent>, Self::Error>>> + Send;

    #[doc(hidden)]
    fn describe(domain: &mut Domain);
}

/// The states that a command needs, with a range of them for each of the handler's parameters.
#[derive(Default)]
pub struct Selection {
    pub(super) targets: Vec<Target>,
    pub(super) parameters: Vec<Range<usize>>,
    /// The first state is the aggregate that the command belongs to.
    pub(crate) owned: bool,
}

impl Selection {
    pub fn own<S: State>(&mut self, id: &impl AsId<S::Id>) -> Result<()> {
        self.owned = true;
        self.one::<S>(id)
    }

    pub fn one<S: State>(&mut self, id: &impl AsId<S::Id>) -> Result<()> {
        self.targets.push(Target { kind: S::TYPE, id: id.to_id(state::Seal)? });
        self.end_parameter();
        Ok(())
    }

    pub fn many<S: State>(&mut self, ids: impl IntoIterator<Item: AsId<S::Id>>) -> Result<()> {
        for id in ids {
            self.targets.push(Target { kind: S::TYPE, id: id.to_id(state::Seal)? });
        }
        self.end_parameter();
        Ok(())
    }

    pub fn end_parameter(&mut self) {
        self.parameters.push(self.parameters.last().map_or(0, |last| last.end)..self.targets.len());
    }

    pub(crate) fn of<C: Command>(store: &Store, command: &C) -> Result<Self> {
        store.registry().events(C::EMITS)?;
        let mut selection = Self::default();
        user_code::call("an `#[id(...)]` expression", || command.select(&mut selection))?.map(|()| selection)
    }

    /// An aggregate's command has only checked its own id, so it may not write for another.
    pub(super) fn check_ownership(&self, slots: &[Slot], records: &[EventRecord]) -> Result<()> {
        let Some(own) = slots.first().filter(|_| self.owned) else { return Ok(()) };
        for record in records {
            if !own.matcher.matches(&Subject::new(record))? {
                return Err(ErrorKind::InvalidEvent.error(format_args!(
                    "a command of {:?} emitted the event {:?} for another id than its own; decide over several ids in a free \
                     `#[command]` function",
                    own.target.kind.name, record.event_type
                )));
            }
        }
        Ok(())
    }

    /// Calls the handler on these states, and stamps its events.
    pub(super) async fn decide<C: Command>(
        &self,
        store: &Store,
        command: &C,
        slots: &[Slot],
        options: &CommandOptions,
    ) -> Result<Vec<NewEvent>, CommandError<C::Error>> {
        let actual = slots.first().map_or(0, |slot| slot.version);
        if let Some(expected) = options.expected_version.filter(|&expected| expected != actual) {
            return Err(CommandError::WrongVersion(WrongVersion { expected, actual }));
        }
        let context = Context {
            store,
            slots,
            parameters: &self.parameters,
            metadata: &options.metadata,
            now: store.now(),
        };
        let mut events = user_code::run("the command's handler", command.decide(&context))
            .await??
            .map_err(CommandError::Rejected)?;
        for event in &mut events {
            event.occurred_at = Some(context.now);
            event.metadata.fill_from(&options.metadata);
        }
        Ok(events)
    }
}

pub struct Context<'a> {
    store: &'a Store,
    slots: &'a [Slot],
    parameters: &'a [Range<usize>],
    metadata: &'a Metadata,
    now: Timestamp,
}

impl<'a> Context<'a> {
    pub fn one<S: State>(&self, parameter: usize) -> &'a S {
        state::downcast(&*self.slots[self.parameters[parameter].start].state)
    }

    pub fn many<S: State>(&self, parameter: usize) -> Vec<S> {
        self.slots[self.parameters[parameter].clone()]
            .iter()
            .map(|slot| state::downcast::<S>(&*slot.state).clone())
            .collect()
    }

    pub fn service<T: ?Sized + 'static>(&self) -> Result<&'a T> {
        self.store.core().config.service().ok_or_else(|| {
            ErrorKind::Definition.error(format_args!(
                "the command needs the service `{}`; supply it with `Store::builder().service(...)`",
                std::any::type_name::<T>()
            ))
        })
    }
}

/// What a handler can take without an attribute.
#[diagnostic::on_unimplemented(
    message = "a command handler cannot take `{Self}` as it stands",
    label = "mark a state with `#[id(...)]` and a service with `#[service]`",
    note = "a `Timestamp`, a `&Metadata` and a projection without an id need no attribute"
)]
pub trait CommandArgument<'a> {
    const STATE: Option<&'static state::StateType> = None;

    fn select(selection: &mut Selection) -> Result<()> {
        selection.end_parameter();
        Ok(())
    }

    fn get(context: &Context<'a>, parameter: usize) -> Self;
}

#[diagnostic::do_not_recommend]
impl CommandArgument<'_> for Timestamp {
    fn get(context: &Context<'_>, _: usize) -> Self {
        context.now
    }
}

#[diagnostic::do_not_recommend]
impl<'a> CommandArgument<'a> for &'a Metadata {
    fn get(context: &Context<'a>, _: usize) -> Self {
        context.metadata
    }
}

#[diagnostic::do_not_recommend]
impl<'a, S: State<Id: NoId>> CommandArgument<'a> for &'a S {
    const STATE: Option<&'static state::StateType> = Some(S::TYPE);

    fn select(selection: &mut Selection) -> Result<()> {
        selection.targets.push(Target { kind: S::TYPE, id: ().to_id(state::Seal)? });
        selection.end_parameter();
        Ok(())
    }

    fn get(context: &Context<'a>, parameter: usize) -> Self {
        context.one(parameter)
    }
}

pub trait NoId {}

impl NoId for () {}

/// The command's id field is reached through this, so that the compiler's "no field" error names the cure.
pub struct AddThisFieldToTheCommandOrSetItsIdInTheAttribute<'a, C>(pub &'a C);

impl<C> Deref for AddThisFieldToTheCommandOrSetItsIdInTheAttribute<'_, C> {
    type Target = C;

    fn deref(&self) -> &C {
        self.0
    }
}
