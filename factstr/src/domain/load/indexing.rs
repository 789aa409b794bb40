//! Indexing the id fields of a type of state, the first time that a store loads one.

use std::{any::TypeId, collections::HashSet, time::Duration};

use parking_lot::RwLock;

use crate::{
    Store,
    domain::state::state_type::StateType,
    error::{ErrorKind, Result},
    platform,
    store::blame,
};

/// How long a load waits for its index. It only makes loads faster, so a lock that is held must not stop one.
const INDEXING_WAIT: Duration = Duration::from_secs(2);

/// The types of state that need no more indexing.
#[derive(Default)]
pub(in crate::domain) struct IndexedStates(RwLock<HashSet<TypeId>>);

impl Store {
    /// Checks the state's events against the other types that this store has seen, and indexes their id fields.
    pub(crate) async fn register_state_type(&self, state_type: &'static StateType) -> Result<()> {
        let indexed = &self.domain().indexed_states.0;
        if indexed.read().contains(&(state_type.type_id)()) {
            return Ok(());
        }
        self.domain().registry.register(state_type.events)?;
        let indexing = self.index_soon(state_type.id_layout().indexes().iter().cloned().collect());
        match blame::ignoring_failures(platform::timeout(INDEXING_WAIT, indexing)).await {
            Some(Ok(())) => {}
            // A role that may not write can still load.
            Some(Err(error)) if error.kind() == ErrorKind::Storage => {
                tracing::warn!(state = state_type.name, %error, "cannot index the ids; loads will scan");
            }
            // The next load tries again.
            _ => return Ok(()),
        }
        indexed.write().insert((state_type.type_id)());
        Ok(())
    }
}
