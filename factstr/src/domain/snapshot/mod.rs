//! Snapshots: states that are saved in the store, so that a load need not fold their whole history. One that is unusable
//! for any reason is ignored.

pub(crate) mod pruning;
pub(crate) mod report;

use std::{any::TypeId, collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::state::{
    self,
    cached::CachedState,
    state_type::{Snapshots, StateId, StateType},
};
use crate::{
    Cursor, Payload, State, Store, Timestamp,
    error::{ErrorKind, Result},
    log::keys,
    platform::Executor,
    store::{
        blame,
        entries::{self, Space},
        personal::texts::{PersonalText, SealedText},
        transactions::Purpose,
        user_code,
    },
};

/// The key is `name/fingerprint/digest of the id`, the last two as 16 hexadecimal digits each.
pub(crate) const SNAPSHOTS: Space = Space("snapshot");

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be stored, as snapshots, views and timers need",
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
        schema: <S as crate::domain::event::codec::DerivesJsonSchema>::schema,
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

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(crate) saved_at: Timestamp,
    checksum: u64,
    body: Payload,
}

#[derive(Serialize, Deserialize)]
struct Body {
    id: Payload,
    version: u64,
    context_version: Option<u64>,
    through: Cursor,
    /// A state that holds personal data is in `sealed`, and this is null.
    state: Payload,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sealed: Option<SealedText>,
}

#[derive(Default)]
pub(super) struct Fingerprints(Mutex<HashMap<TypeId, u64>>);

/// Changes with everything that the macros can see to bear on the folded state.
pub(crate) fn fingerprint(state_type: &StateType, snapshots: &Snapshots) -> Result<u64> {
    let default = (snapshots.encode)(&*(state_type.empty)())?.to_value()?;
    let kinds = (!state_type.id_kinds.is_empty()).then(|| state_type.id_kinds.join(", "));
    let mut parts = vec![
        format!("{} {} {} {:?}", snapshots.version, snapshots.code, snapshots.module, kinds),
        sorted_json((snapshots.schema)()),
        sorted_json(default),
    ];
    // A snapshot of lenient code may have passed over an unknown event.
    parts.extend(state_type.denies_unknown_events.then(|| "deny_unknown_events".to_owned()));
    for link in state_type.events.types().into_iter().flat_map(|event| event.chain()) {
        let paths = state_type.id_kinds.iter().flat_map(|kind| link.id_paths(kind));
        let fields: Vec<_> =
            paths.map(|path| path.iter().map(|step| step.name).collect::<Vec<_>>().join("\0")).collect();
        parts.push(format!(
            "{:?} {:?} {} {fields:?} {:?}",
            link.name, link.aliases, link.version, link.field_aliases
        ));
        parts.push(sorted_json((link.schema)()));
    }
    Ok(keys::digest(parts.iter().map(String::as_str)))
}

/// The JSON text with sorted keys, whatever serde_json's features.
fn sorted_json(mut value: Value) -> String {
    value.sort_all_objects();
    value.to_string()
}

fn key(store: &Store, StateId { state_type, id }: &StateId, snapshots: &Snapshots) -> Result<String> {
    let fingerprints = &store.domain().fingerprints;
    let known = fingerprints.0.lock().get(&(state_type.type_id)()).copied();
    let fingerprint = match known {
        Some(known) => known,
        None => {
            let new = user_code::call("serialising", || fingerprint(state_type, snapshots))??;
            *fingerprints.0.lock().entry((state_type.type_id)()).or_insert(new)
        }
    };
    Ok(format!("{}/{fingerprint:016x}/{:016x}", state_type.name, keys::digest([id.as_str()])))
}

/// The empty state moved forward to its snapshot, if it has a good one.
pub(crate) async fn restore(store: &Store, empty: CachedState) -> CachedState {
    let Some(snapshots) = &empty.id.state_type.snapshots else { return empty };
    let read = async {
        let key = key(store, &empty.id, snapshots)?;
        let Some(envelope) = SNAPSHOTS.get::<Envelope>(store, &key).await? else {
            return Ok(None);
        };
        if keys::digest([envelope.body.as_str()]) != envelope.checksum {
            return Err(ErrorKind::Corrupt.error("its checksum is wrong"));
        }
        let Body { id, version, context_version, through, mut state, sealed } = envelope.body.decode()?;
        let mut subjects = None;
        if let Some(sealed) = sealed {
            let Some(opened) = Box::pin(open(store, key, &sealed)).await? else { return Ok(None) };
            state = Payload::from_json_unchecked(&opened.text);
            subjects = Some(opened.subjects);
        }
        let state = user_code::call("deserialising", || (snapshots.decode)(&state))??;
        Ok((id == empty.id.id).then(|| CachedState {
            value: state,
            version,
            context_version,
            cursor: through,
            saved_version: version,
            subjects,
            ..empty.clone()
        }))
    };
    // serde's message could quote the state, so only the kind of failure is logged.
    let found = blame::ignoring_failures(read).await.inspect_err(
        |error| tracing::warn!(state = empty.id.state_type.name, cause = ?error.kind(), "ignoring a snapshot"),
    );
    found.ok().flatten().unwrap_or(empty)
}

/// `None` if an erasure has ended the snapshot.
async fn open(store: &Store, key: String, sealed: &SealedText) -> Result<Option<PersonalText>> {
    let settings = store.current_settings().await?;
    Ok(store.open_texts(&settings, &[(key, sealed)]).await?.pop().flatten())
}

pub(super) async fn save(store: &Store, cached: &CachedState) -> Result<()> {
    let state_type = cached.id.state_type;
    let snapshots = state_type.snapshots.as_ref().ok_or_else(|| {
        ErrorKind::Definition
            .error(format_args!("{:?} has no snapshots; add `snapshot` to its attribute", state_type.name))
    })?;
    let key = key(store, &cached.id, snapshots)?;
    let mut state = user_code::call("serialising", || (snapshots.encode)(&*cached.value))??;
    let mut sealed = None;
    if let Some(subjects) = cached.subjects.clone() {
        let text = std::mem::replace(&mut state, Payload::from_json_unchecked("null")).to_string();
        sealed = store.seal_texts(vec![(key.clone(), PersonalText { subjects, text })]).await?.pop();
    }
    let body = Body {
        id: cached.id.id.clone(),
        version: cached.version,
        context_version: cached.context_version,
        through: cached.cursor,
        state,
        sealed,
    };
    let body = Payload::from_json_unchecked(&entries::to_json(&body)?);
    let envelope = Envelope { saved_at: store.now(), checksum: keys::digest([body.as_str()]), body };
    store.transact(Purpose::Handler, move |tx| async move { SNAPSHOTS.set(&tx, &key, &envelope).await }).await
}

fn is_due(cached: &CachedState) -> bool {
    let every = cached.id.state_type.snapshots.as_ref().map_or(0, |snapshots| snapshots.every);
    every > 0 && cached.version >= cached.saved_version.saturating_add(every)
}

pub(crate) fn save_if_due(store: &Store, cached: &mut CachedState) {
    if is_due(cached) {
        save_in_background(store, cached);
    }
}

/// For a copy of a state whose snapshot, if one is due, another command will save.
pub(crate) fn count_as_saved(mut cached: CachedState) -> CachedState {
    if is_due(&cached) {
        cached.saved_version = cached.version;
    }
    cached
}

/// How long a watched state may have changes that no snapshot holds.
pub(crate) fn interval(cached: &CachedState) -> Option<Duration> {
    let seconds = cached.id.state_type.snapshots.as_ref()?.interval_seconds;
    (seconds > 0 && cached.version > cached.saved_version).then(|| Duration::from_secs(seconds))
}

pub(crate) fn save_in_background(store: &Store, cached: &mut CachedState) {
    // It could not be written from here, so it stays due.
    if store.is_in_transaction() {
        return;
    }
    cached.saved_version = cached.version;
    let owned = store.clone();
    let cached = cached.clone();
    store.spawn(Executor::Blocking, async move {
        report::after_saving(&owned, &cached, save(&owned, &cached).await);
    });
}
