//! The cache, on disk. A snapshot that is unusable for any reason is passed over.

use std::{any::TypeId, collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    AsId, State, load,
    slot::{Slot, Target},
    state::{self, AnyState, StateType},
};
use crate::{
    Cursor, Payload, Store, Timestamp,
    error::{ErrorKind, Result},
    log::keys,
    store::{
        blame,
        entries::{self, Space},
        user_code,
    },
};

/// The key is `name/fingerprint/digest of the id`, the last two as 16 hexadecimal digits each.
pub(super) const SNAPSHOTS: Space = Space("snapshot");

/// What `snapshot(...)` in the attribute asks for.
pub struct Snapshots {
    pub every: u64,
    pub interval_seconds: u64,
    pub version: u64,
    /// A digest of the impl block's tokens, less its commands and doc comments.
    pub code: u64,
    /// The same tokens can mean something else in another module.
    pub module: &'static str,
    pub schema: fn() -> Value,
    pub encode: fn(&dyn AnyState) -> Result<Payload>,
    pub decode: fn(&Payload) -> Result<Arc<dyn AnyState>>,
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be kept in snapshots",
    label = "add `#[derive(PartialEq, Serialize, Deserialize, JsonSchema)]` to `{Self}`"
)]
pub trait Snapshottable {
    const CODEC: Snapshots;
}

#[diagnostic::do_not_recommend]
impl<S: State + PartialEq + Serialize + serde::de::DeserializeOwned + schemars::JsonSchema> Snapshottable
    for S
{
    const CODEC: Snapshots = Snapshots {
        every: 100,
        interval_seconds: 60,
        version: 1,
        code: 0,
        module: "",
        schema: <S as super::codec::DerivesJsonSchema>::schema,
        encode: |state| {
            let state = state::downcast::<S>(state);
            let payload = Payload::encode(state)?;
            // A skipped field, say, would come back as a different state.
            if payload.decode::<S>()? != *state {
                return Err(ErrorKind::Definition
                    .error("the state is not the same after serialising and deserialising it"));
            }
            Ok(payload)
        },
        decode: |payload| Ok(Arc::new(payload.decode::<S>()?)),
    };
}

#[derive(Serialize, Deserialize)]
pub(super) struct Envelope {
    pub(super) saved_at: Timestamp,
    checksum: u64,
    body: Payload,
}

#[derive(Serialize, Deserialize)]
struct Body {
    id: Payload,
    version: u64,
    context_version: Option<u64>,
    through: Cursor,
    state: Payload,
}

#[derive(Default)]
struct Fingerprints(Mutex<HashMap<TypeId, u64>>);

/// Changes with everything that the macros can see to bear on the folded state.
fn fingerprint(kind: &StateType, snapshots: &Snapshots) -> Result<u64> {
    let default = (snapshots.encode)(&*(kind.empty)())?.to_value()?;
    let mut parts = vec![
        format!("{} {} {} {:?}", snapshots.version, snapshots.code, snapshots.module, kind.id),
        essence((snapshots.schema)()),
        essence(default),
    ];
    for link in kind.events.types().into_iter().flat_map(|event| event.chain()) {
        let fields: Vec<_> = kind.id.into_iter().flat_map(|id| link.id_fields(id)).collect();
        parts.push(format!(
            "{:?} {:?} {} {fields:?} {:?}",
            link.name, link.aliases, link.version, link.field_aliases
        ));
        parts.push(essence((link.schema)()));
    }
    Ok(keys::digest(parts.iter().map(String::as_str)))
}

/// The JSON text with sorted keys, whatever serde_json's features.
fn essence(mut value: Value) -> String {
    value.sort_all_objects();
    value.to_string()
}

fn key(store: &Store, Target { kind, id }: &Target, snapshots: &Snapshots) -> Result<String> {
    let fingerprints = store.extension(Fingerprints::default);
    let known = fingerprints.0.lock().get(&(kind.type_id)()).copied();
    let fingerprint = match known {
        Some(known) => known,
        None => {
            let new = user_code::call("serialising", || fingerprint(kind, snapshots))??;
            *fingerprints.0.lock().entry((kind.type_id)()).or_insert(new)
        }
    };
    Ok(format!("{}/{fingerprint:016x}/{:016x}", kind.name, keys::digest([id.as_str()])))
}

/// The slot moved forward to its snapshot, if it has a good one.
pub(super) async fn restore(store: &Store, empty: Slot) -> Slot {
    let Some(snapshots) = &empty.target.kind.snapshots else { return empty };
    let read = async {
        let Some(envelope) = SNAPSHOTS.get::<Envelope>(store, &key(store, &empty.target, snapshots)?).await?
        else {
            return Ok(None);
        };
        if keys::digest([envelope.body.as_str()]) != envelope.checksum {
            return Err(ErrorKind::Corrupt.error("its checksum is wrong"));
        }
        let Body { id, version, context_version, through, state } = envelope.body.decode()?;
        let state = user_code::call("deserialising", || (snapshots.decode)(&state))??;
        Ok((id == empty.target.id).then(|| Slot {
            state,
            version,
            context_version,
            through,
            saved_version: version,
            ..empty.clone()
        }))
    };
    // serde's message could quote the state, so only the kind of failure is logged.
    let found = blame::unnoted(read).await.inspect_err(
        |error| tracing::warn!(state = empty.target.kind.name, cause = ?error.kind(), "ignoring a snapshot"),
    );
    found.ok().flatten().unwrap_or(empty)
}

async fn save(store: &Store, slot: &Slot) -> Result<()> {
    let kind = slot.target.kind;
    let snapshots = kind.snapshots.as_ref().ok_or_else(|| {
        ErrorKind::Definition
            .error(format_args!("{:?} has no snapshots; add `snapshot` to its attribute", kind.name))
    })?;
    let state = user_code::call("serialising", || (snapshots.encode)(&*slot.state))??;
    let body = Body {
        id: slot.target.id.clone(),
        version: slot.version,
        context_version: slot.context_version,
        through: slot.through,
        state,
    };
    let body = Payload::from_json_unchecked(&entries::to_json(&body)?);
    let envelope = Envelope { saved_at: store.now(), checksum: keys::digest([body.as_str()]), body };
    let key = key(store, &slot.target, snapshots)?;
    store.unlocked(move |tx| async move { SNAPSHOTS.set(&tx, &key, &envelope).await }).await
}

pub(crate) fn save_if_due(store: &Store, slot: &mut Slot) {
    let every = slot.target.kind.snapshots.as_ref().map_or(0, |snapshots| snapshots.every);
    if every > 0 && slot.version >= slot.saved_version.saturating_add(every) {
        save_in_background(store, slot);
    }
}

/// How long a watched state may have changes that no snapshot holds.
pub(crate) fn interval(slot: &Slot) -> Option<Duration> {
    let seconds = slot.target.kind.snapshots.as_ref()?.interval_seconds;
    (seconds > 0 && slot.version > slot.saved_version).then(|| Duration::from_secs(seconds))
}

pub(crate) fn save_in_background(store: &Store, slot: &mut Slot) {
    // It could not be written from here, so it stays due.
    if store.is_in_transaction() {
        return;
    }
    slot.saved_version = slot.version;
    let owned = store.clone();
    let slot = slot.clone();
    store.spawn_own(async move {
        if let Err(error) = save(&owned, &slot).await {
            tracing::warn!(state = slot.target.kind.name, error = error.redacted(), "no snapshot was saved");
        }
    });
}

impl Store {
    /// Saves a snapshot of the current state now. The state's attribute must have `snapshot`.
    pub async fn save_snapshot<S: State>(&self, id: impl AsId<S::Id>) -> Result<()> {
        save(self, &self.current(&[load::target::<S>(id)?]).await?[0]).await
    }
}
