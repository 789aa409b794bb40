//! The states that a command needs, as its generated code names them.
//!
//! The id of one state may come from another. Those are named in rounds: each round's states are loaded, and the generated
//! code then runs again and gets further.

use std::ops::Range;

use super::arguments::StateArguments;
use crate::{
    AsId, Command, Payload, State, Store,
    domain::state::{cached::CachedState, id::OptionalId, state_type::StateId},
    error::{ErrorKind, Result},
    store::user_code,
};

#[derive(Default)]
pub struct NeededStates {
    pub(super) ids: Vec<StateId>,
    /// For each of the handler's parameters, its range of `ids`.
    pub(super) parameters: Vec<Range<usize>>,
    /// The first state is the aggregate that the command belongs to.
    has_aggregate: bool,
    /// More states follow once these are loaded.
    pub(crate) is_partial: bool,
    /// Where in `ids` the first optional state that has no id would have been.
    pub(super) first_absent: Option<usize>,
}

/// The states of the rounds so far.
#[derive(Clone, Copy)]
pub struct KnownStates<'a>(pub(super) &'a [CachedState]);

impl NeededStates {
    pub fn own<S: State>(&mut self, id: &impl AsId<S::Id>) -> Result<()> {
        self.has_aggregate = true;
        self.one::<S>(id)
    }

    /// As [`own`](Self::own), for an id that is JSON already.
    pub fn own_by_json<S: State>(&mut self, id: &Payload) {
        self.has_aggregate = true;
        self.ids.push(StateId { state_type: S::TYPE, id: id.clone() });
        self.end_parameter();
    }

    pub fn one<S: State>(&mut self, id: &impl AsId<S::Id>) -> Result<()> {
        self.ids.push(StateId::of::<S>(id)?);
        self.end_parameter();
        Ok(())
    }

    pub fn optional<S: State>(&mut self, id: &impl OptionalId<S::Id>) -> Result<()> {
        match id.to_optional_id()? {
            Some(id) => self.ids.push(StateId { state_type: S::TYPE, id }),
            None => self.first_absent = self.first_absent.or(Some(self.ids.len())),
        }
        self.end_parameter();
        Ok(())
    }

    pub fn many<S: State>(&mut self, ids: impl IntoIterator<Item: AsId<S::Id>>) -> Result<()> {
        for id in ids {
            self.ids.push(StateId::of::<S>(&id)?);
        }
        self.end_parameter();
        Ok(())
    }

    pub fn end_parameter(&mut self) {
        self.parameters.push(self.parameters.last().map_or(0, |last| last.end)..self.ids.len());
    }

    /// Ends a round. Gives the states that have been named so far, or `None` if they must be loaded first.
    pub fn end_round<'a>(&mut self, known: KnownStates<'a>) -> Option<StateArguments<'a>> {
        self.is_partial = known.0.len() < self.ids.len();
        (!self.is_partial)
            .then(|| StateArguments { states: known.0, parameters: self.parameters.clone().into() })
    }

    /// The next round, once `states` has one for each of this round's ids. Its ids start with those.
    pub(super) fn next_round(&self, command: &impl Command, states: &[CachedState]) -> Result<Self> {
        let next = select(command, states)?;
        let is_same = |(one, other): (&StateId, &StateId)| one.id == other.id;
        if next.ids.len() < self.ids.len() || !self.ids.iter().zip(&next.ids).all(is_same) {
            return Err(ErrorKind::Definition.error(format_args!(
                "an `#[id(...)]` expression of the command `{}` gives another id each time that it is evaluated",
                command.command_name()
            )));
        }
        Ok(next)
    }

    /// The aggregate that the command belongs to; `None` for a free command.
    pub(crate) fn aggregate(&self) -> Option<&StateId> {
        self.ids.first().filter(|_| self.has_aggregate)
    }

    /// Each part of each state's id.
    pub(crate) fn id_parts(&self) -> Result<Vec<IdPart<'_>>> {
        let mut parts = Vec::new();
        for (parameter, range) in self.parameters.iter().enumerate() {
            for state in &self.ids[range.clone()] {
                let values = state.state_type.id_parts(&state.id)?.into_iter().enumerate();
                parts.extend(values.map(|(part, value)| IdPart { state, parameter, part, value }));
            }
        }
        Ok(parts)
    }
}

pub(crate) struct IdPart<'a> {
    pub(crate) state: &'a StateId,
    /// The number of the handler's parameter that takes the state.
    pub(crate) parameter: usize,
    /// Its number within the id.
    pub(crate) part: usize,
    pub(crate) value: Payload,
}

impl Store {
    /// The first round of a command's states: those whose ids come from the command alone.
    pub(crate) fn states_needed_by<C: Command>(&self, command: &C) -> Result<NeededStates> {
        self.domain().registry.register(C::EMITS)?;
        select(command, &[])
    }
}

fn select(command: &impl Command, known: &[CachedState]) -> Result<NeededStates> {
    let mut needed = NeededStates::default();
    user_code::call("an `#[id(...)]` expression", || command.select(&mut needed, KnownStates(known)))??;
    Ok(needed)
}
