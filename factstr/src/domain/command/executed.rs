use std::{fmt, panic::AssertUnwindSafe};

use futures_util::future::BoxFuture;

use crate::{
    AsId, AsOf, CommandOptions, Event, EventRecord, Loaded, State, Store,
    domain::state::{cached::CachedState, state_type::StateId},
    error::Result,
    handle::WeakStore,
    store::Committed,
};

/// What a command committed.
#[derive(Default)]
pub struct Executed {
    records: Vec<EventRecord>,
    repeated: bool,
    ran_sql: bool,
    /// Nothing here changes, so a panic cannot leave it half changed.
    aftermath: AssertUnwindSafe<Aftermath>,
}

/// What [`Executed::state`] needs.
#[derive(Clone, Default)]
struct Aftermath {
    store: WeakStore,
    /// The command's states as it has left them, if they are known.
    states: Vec<CachedState>,
}

impl Executed {
    /// The committed events; none if the command decided to write nothing.
    pub fn records(&self) -> &[EventRecord] {
        &self.records
    }

    /// Those of the committed events that are an `E`, which can be one event or an enum of them.
    pub fn events<E: Event>(&self) -> Result<Vec<E>> {
        self.records.iter().filter(|record| E::SHAPE.includes(record)).map(E::from_record).collect()
    }

    /// The sequence number of the last committed event.
    pub fn last_sequence_number(&self) -> Option<u64> {
        self.records.last().map(|record| record.sequence_number)
    }

    /// Whether the idempotency key had been used, so that these are the events of that earlier commit.
    pub fn is_repeat(&self) -> bool {
        self.repeated
    }

    /// Whether the SQL of the [options](CommandOptions::sql) ran. It only does in the transaction that commits new
    /// events, so not for a repeat, nor for a command that writes nothing.
    pub fn ran_sql(&self) -> bool {
        self.ran_sql
    }

    /// A state as it was right after the command, without the events of any later commit.
    ///
    /// The states that the command was decided on are in this result, so they take no read. Any other is loaded, and so are
    /// those of a repeat, of a unit of work, and those with personal data, which may have been erased since.
    ///
    /// ```
    /// # include!("../../../doc_fixture.rs");
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let store = Store::open("memory:").await?;
    /// let first = store.execute(Deposit { account_id: "a-1".into(), cents: 500 }).await?;
    /// store.execute(Deposit { account_id: "a-1".into(), cents: 1 }).await?;
    /// assert_eq!(first.state::<Account>("a-1").await?.cents, 500);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If it must be loaded, those of [`Store::load`].
    pub fn state<S: State>(&self, id: impl AsId<S::Id>) -> BoxFuture<'_, Result<Loaded<S>>> {
        let id = StateId::of::<S>(&id);
        Box::pin(async move { Ok(Loaded::of(&self.state_by_id(id?).await?)) })
    }

    async fn state_by_id(&self, id: StateId) -> Result<CachedState> {
        let Aftermath { store, states } = &*self.aftermath;
        let key = id.key();
        if let Some(state) = states.iter().find(|state| state.id.key() == key && state.subjects.is_none()) {
            return Ok(state.clone());
        }
        let store = store.upgrade()?;
        let end = self.last_sequence_number().or(states.first().map(|state| state.cursor.sequence_number()));
        // The current state is quicker to load, and will do unless it has a later event.
        let current =
            store.current_states(std::slice::from_ref(&id)).await.map(|mut states| states.remove(0));
        match (current, end) {
            (Ok(current), Some(end)) if current.context_version <= Some(end) => Ok(current),
            (_, Some(end)) => store.state_as_of(id, AsOf::SequenceNumber(end)).await,
            (current, None) => current,
        }
    }

    pub(super) fn of(
        store: &Store,
        committed: Committed,
        options: &CommandOptions,
        states: Vec<CachedState>,
    ) -> Self {
        let Committed { records, repeated } = committed;
        Self {
            records,
            repeated,
            ran_sql: !repeated && options.sql.is_some(),
            ..Self::unchanged(store, states)
        }
    }

    /// The result of a decision to write nothing, which has rested on these states.
    pub(super) fn unchanged(store: &Store, states: Vec<CachedState>) -> Self {
        Self {
            aftermath: AssertUnwindSafe(Aftermath { store: store.downgrade(), states }),
            ..Self::default()
        }
    }

    pub(crate) fn repeat_of(store: &Store, records: Vec<EventRecord>) -> Self {
        Self { records, repeated: true, ..Self::unchanged(store, Vec::new()) }
    }
}

impl Clone for Executed {
    fn clone(&self) -> Self {
        Self { records: self.records.clone(), aftermath: AssertUnwindSafe(self.aftermath.clone()), ..*self }
    }
}

impl PartialEq for Executed {
    fn eq(&self, other: &Self) -> bool {
        self.records == other.records && self.repeated == other.repeated && self.ran_sql == other.ran_sql
    }
}

impl Eq for Executed {}

impl fmt::Debug for Executed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Executed")
            .field("records", &self.records)
            .field("repeated", &self.repeated)
            .field("ran_sql", &self.ran_sql)
            .finish()
    }
}

impl Store {
    /// The result of the commit that already has the options' idempotency key, if there is one.
    pub(super) async fn result_for_idempotency_key(
        &self,
        options: &CommandOptions,
    ) -> Result<Option<Executed>> {
        if options.idempotency_keys.is_empty() {
            return Ok(None);
        }
        Ok(self
            .find_commit(options.idempotency_keys.clone())
            .await?
            .map(|records| Executed::repeat_of(self, records)))
    }
}
