//! Views: every id's state, kept in the store so that states can be listed and searched.

pub(super) mod copies;
pub(super) mod page;
pub(super) mod search;

use std::{any::Any, fmt, marker::PhantomData, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use search::Search;

use super::{
    copy::{
        StateCopy,
        folding::{self, Folder},
        row::Row,
    },
    delivery::durable,
    ownership::lease,
};
use crate::{
    AsId, HasView, State, Store, Subscription, ViewKey,
    domain::state::{self, state_type::StateId},
    error::Result,
    store::user_code,
};

/// The states of all the ids of `S`, to list, count and search. [`Store::view`] gives it.
///
/// ```
/// # include!("../../../doc_fixture.rs");
/// use factstr::{ViewOptions, by};
///
/// #[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
/// struct Savings {
///     cents: u64,
/// }
///
/// #[projection(id = account_id, view(by = cents))]
/// impl Savings {
///     #[apply]
///     fn deposited(&mut self, event: &Deposited) {
///         self.cents += event.cents;
///     }
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), BoxError> {
/// # let store = Store::open("memory:").await?;
/// let savings = store.view::<Savings>();
/// savings.start(ViewOptions::new()).await?;
///
/// let executed = store.execute(Deposit { account_id: "a-1".into(), cents: 500 }).await?;
/// savings.wait_for(executed.last_sequence_number(), std::time::Duration::from_secs(30)).await?;
/// let richest = savings.find(by!(Savings, cents)).descending().page(10).await?;
/// assert_eq!((richest.rows[0].id.as_str(), richest.rows[0].state.cents), ("a-1", 500));
/// # Ok(()) }
/// ```
///
/// Each version of the state's code has a copy of its own in the store. Until that is complete, every read fails with
/// [`ErrorKind::Unavailable`](crate::ErrorKind::Unavailable). After that it follows the log closely, and
/// [`wait_for`](Self::wait_for) waits until it has a certain commit.
pub struct View<S> {
    store: Store,
    state: PhantomData<fn() -> S>,
}

/// One id's state in a [`View`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ViewRow<S: State> {
    /// The id.
    pub id: S::Id,
    /// The state.
    pub state: S,
    /// How many events it has, as in [`Loaded::version`](crate::Loaded::version).
    pub version: u64,
}

/// How [`View::start`] keeps a view up to date.
#[derive(Debug, Clone)]
#[must_use]
pub struct ViewOptions {
    batch_size: usize,
    lease: Duration,
}

impl Default for ViewOptions {
    fn default() -> Self {
        Self { batch_size: folding::DEFAULT_BATCH_SIZE, lease: lease::DEFAULT_DURATION }
    }
}

impl ViewOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many states are held in memory and written in one transaction; 1,000 unless set. Once the view is complete, the
    /// states of one commit are always written together.
    pub fn batch_size(self, states: usize) -> Self {
        Self { batch_size: states.max(1), ..self }
    }

    /// How long after its owner falls silent another process takes over; 10 seconds unless set.
    pub fn lease_duration(self, duration: Duration) -> Self {
        Self { lease: duration, ..self }
    }
}

impl Store {
    /// The view of a state whose attribute has the key `view`. Some process must [start](View::start) it.
    pub fn view<S: HasView>(&self) -> View<S> {
        View { store: self.clone(), state: PhantomData }
    }
}

impl<S: HasView> View<S> {
    /// Builds this code's copy in the background if it is new, and keeps it up to date. Among all the processes that start it,
    /// one does that at a time, and the others stand by. [`Subscription::caught_up`] waits for the build.
    ///
    /// If an event cannot be folded, the view stays just before that commit and tries it again.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Incompatible`](crate::ErrorKind::Incompatible) if the store has not been migrated from format 1.
    pub async fn start(&self, options: ViewOptions) -> Result<Subscription> {
        let copy = self.copy()?;
        let subscriber = copy.subscriber(&self.store, options.lease)?;
        let folder = Folder::new(&self.store, copy, options.batch_size);
        Ok(durable::start(&self.store, subscriber, |_| folder).await?.0)
    }

    /// The state of one id; `None` if that has no events. Unlike [`Store::load`], it may be behind the log.
    pub fn get(&self, id: impl AsId<S::Id>) -> BoxFuture<'_, Result<Option<ViewRow<S>>>> {
        let id = StateId::of::<S>(&id);
        Box::pin(async move {
            let copy = self.copy()?;
            let id_key = copy.id_key(&id?.id)?;
            let row = copy.reader.while_built(&self.store, || copy.reader.row(&self.store, &id_key)).await?;
            Ok(ViewRow::of_all(&self.store, &copy, Vec::from_iter(row)).await?.pop())
        })
    }

    /// All the states, in the order of their ids. Ids that are stored as numbers or times sort by their value, and other strings
    /// by their bytes.
    pub fn list(&self) -> Search<S, ()> {
        Search::by_id(self.clone())
    }

    /// All the states, in the order of one of the view's keys. Those with equal keys are in the order of their ids.
    pub fn find<Parts>(&self, key: ViewKey<S, Parts>) -> Search<S, Parts> {
        Search::by_key(self.clone(), key.number)
    }

    /// Waits until the view is complete and has the events up to `sequence_number`, in whichever process it runs. With
    /// `None`, it waits for all that are in the log now.
    ///
    /// To read your own write, pass [`Executed::last_sequence_number`](crate::Executed::last_sequence_number).
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Timeout`](crate::ErrorKind::Timeout), with the view's position and its last failure.
    pub async fn wait_for(&self, sequence_number: impl Into<Option<u64>>, timeout: Duration) -> Result<()> {
        let sequence_number = match sequence_number.into() {
            Some(given) => given,
            None => self.store.head().await?.sequence_number(),
        };
        self.store.wait_for_subscriber(self.copy()?.name(), sequence_number, timeout).await
    }

    /// Folds one id's state again from its first event, and replaces it in the view. It works from any process, and the view
    /// stays in service.
    pub fn rebuild(&self, id: impl AsId<S::Id>) -> BoxFuture<'_, Result<()>> {
        let id = StateId::of::<S>(&id);
        Box::pin(async move { self.copy()?.rebuild(&self.store, &id?.id).await })
    }

    /// The name that this code's copy has among the store's [subscribers](Store::subscribers).
    ///
    /// # Errors
    ///
    /// If the state's default cannot be serialised and read back.
    pub fn subscriber_name(&self) -> Result<String> {
        Ok(self.copy()?.name().to_owned())
    }

    fn copy(&self) -> Result<Arc<StateCopy>> {
        StateCopy::for_view(&self.store, S::VIEW)
    }
}

impl<S: HasView> ViewRow<S> {
    async fn of_all(store: &Store, copy: &StateCopy, rows: Vec<Row>) -> Result<Vec<Self>> {
        let states = copy.states_of(store, &rows).await?;
        rows.iter().zip(states).map(|(row, state)| Self::of(row, state)).collect()
    }

    fn of(row: &Row, state: Arc<dyn Any + Send + Sync>) -> Result<Self> {
        let state = state.downcast().unwrap_or_else(|_| unreachable!("a state is filed under its own type"));
        let id = user_code::call("deserialising an id", || state::read_id::<S>(&row.id))??;
        Ok(Self { id, state: Arc::unwrap_or_clone(state), version: row.version })
    }
}

impl<S> Clone for View<S> {
    fn clone(&self) -> Self {
        Self { store: self.store.clone(), state: PhantomData }
    }
}

impl<S: State> fmt::Debug for View<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("View").field(&S::TYPE.name).finish()
    }
}
