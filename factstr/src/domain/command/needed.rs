//! The states that a command needs, as its generated code names them.

use std::ops::Range;

use crate::{AsId, State, domain::state::state_type::StateId, error::Result};

#[derive(Default)]
pub struct NeededStates {
    pub(super) ids: Vec<StateId>,
    /// For each of the handler's parameters, its range of `ids`.
    pub(super) parameters: Vec<Range<usize>>,
    /// The first state is the aggregate that the command belongs to.
    has_aggregate: bool,
}

impl NeededStates {
    pub fn own<S: State>(&mut self, id: &impl AsId<S::Id>) -> Result<()> {
        self.has_aggregate = true;
        self.one::<S>(id)
    }

    pub fn one<S: State>(&mut self, id: &impl AsId<S::Id>) -> Result<()> {
        self.ids.push(StateId::of::<S>(id)?);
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

    /// The aggregate that the command belongs to; `None` for a free command.
    pub(crate) fn aggregate(&self) -> Option<&StateId> {
        self.ids.first().filter(|_| self.has_aggregate)
    }

    /// The states that have an id, each with the number of the handler's parameter that takes it.
    pub(crate) fn with_ids(&self) -> impl Iterator<Item = (usize, &StateId)> {
        let numbered = self
            .parameters
            .iter()
            .enumerate()
            .flat_map(|(parameter, range)| self.ids[range.clone()].iter().map(move |id| (parameter, id)));
        numbered.filter(|(_, id)| id.state_type.id.is_some())
    }
}
