//! What views and timers need to keep every id's state in the store.

use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::{
    downcast,
    id::{AsId, Seal},
    state_type::{AnyId, AnyState, Snapshots, StateType},
};
use crate::{Payload, State, domain::snapshot, error::Result, log::keys, store::user_code};

pub struct StoredStates {
    pub state_type: &'static StateType,
    /// A state is stored as it would be in a snapshot.
    pub codec: Snapshots,
    /// The number in `view(version = ...)`.
    pub version: u64,
    pub find_id: fn(&Payload) -> Option<Arc<AnyId>>,
}

impl StoredStates {
    /// Changes with everything that the macros can see to bear on the states, and with the `extras`.
    pub(crate) fn fingerprint(&self, extras: impl Iterator<Item = String>) -> Result<u64> {
        let of_fold =
            user_code::call("serialising", || snapshot::fingerprint(self.state_type, &self.codec))??;
        let mut parts = vec![format!("{of_fold} {} {}", self.version, self.state_type.is_last_event_only)];
        parts.extend(extras);
        Ok(keys::digest(parts.iter().map(String::as_str)))
    }
}

/// The id that serialises to this JSON. If there is none, no load can find the events that carry it.
pub fn find_id<S: State<Id: AsId<S::Id> + DeserializeOwned + Send + Sync>>(
    json: &Payload,
) -> Option<Arc<AnyId>> {
    let id: S::Id = json.decode().ok()?;
    (id.to_id(Seal).ok()? == *json).then(|| Arc::new(id) as Arc<AnyId>)
}

/// A state and its id with their own types.
pub fn typed<'a, S: State>(state: &'a dyn AnyState, id: &'a AnyId) -> (&'a S, &'a S::Id) {
    (downcast(state), id.downcast_ref().unwrap_or_else(|| unreachable!("an id is filed with its own state")))
}
