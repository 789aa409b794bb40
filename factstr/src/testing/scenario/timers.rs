//! A scenario's timers. They need no copy of the states and no task, since the scenario says when the clock moves.

use std::collections::BTreeMap;

use crate::{
    EventRecord, Store, Timestamp,
    domain::{
        command::timer::{TimerRun, TimerTypes},
        state::state_type::{StateId, id_from_parts},
    },
    error::Result,
};

/// The timers of one aggregate.
pub(super) struct DirectTimers {
    types: &'static TimerTypes,
    /// The events up to this sequence number have been looked at.
    seen_through: u64,
    /// The time of each timer that is set, by the JSON of its id and its number.
    times: BTreeMap<(String, usize), Timestamp>,
}

impl DirectTimers {
    pub(super) fn new(types: &'static TimerTypes) -> Self {
        Self { types, seen_through: 0, times: BTreeMap::new() }
    }

    pub(super) fn name(&self) -> &'static str {
        self.types.states.state_type.name
    }

    /// The run of the timer that is due first.
    pub(super) async fn earliest(&mut self, store: &Store) -> Result<Option<TimerRun>> {
        let state_type = self.types.states.state_type;
        let unseen = state_type.query_for_all_ids().with_min_sequence_number(self.seen_through);
        for record in store.query(&unseen).await?.event_records {
            self.look_at(store, &record).await?;
            self.seen_through = record.sequence_number;
        }
        let Some(((id, number), &due_at)) = self.times.iter().min_by_key(|&(_, time)| time) else {
            return Ok(None);
        };
        let timer = &self.types.timers[*number];
        Ok(Some(TimerRun { store: store.clone(), timer, id: id.parse()?, due_at, left_overdue: None }))
    }

    async fn look_at(&mut self, store: &Store, record: &EventRecord) -> Result<()> {
        let states = &self.types.states;
        let ids = states.state_type.ids_in(record.into())?.into_iter().map(|parts| id_from_parts(&parts));
        let ids = ids.filter(|id| (states.find_id)(id).is_some());
        let ids: Vec<_> = ids.map(|id| StateId { state_type: states.state_type, id }).collect();
        for state in store.current_states(&ids).await? {
            for (number, timer) in self.types.timers.iter().enumerate() {
                let key = (state.id.id.to_string(), number);
                match timer.due_time_of(&state)? {
                    Some(time) => self.times.insert(key, time),
                    None => self.times.remove(&key),
                };
            }
        }
        Ok(())
    }
}
