//! The store for programs without async.
//!
//! ```
//! # include!("../doc_fixture.rs");
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let store = factstr::blocking::Store::open("memory:")?;
//! store.execute(Deposit { account_id: "a-1".into(), cents: 500 })?;
//! assert_eq!(store.load::<Account>("a-1")?.cents, 500);
//! # Ok(()) }
//! ```

use std::{ffi::OsStr, fmt, sync::Arc};

use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    Append, AppendResult, AsId, AsOf, Command, CommandError, CommandOptions, Cursor, EventQuery, EventRecord,
    Events, Executed, Loaded, NewEvent, QueryResult, Recorded, State, StoreBuilder, Uuid, error::Result,
    platform,
};

/// A [`Store`](crate::Store) whose methods block. It needs no runtime, and can be shared by threads. The subscribers
/// that were started through it end when its last clone is dropped.
///
/// For anything not repeated here, pass a future from [`as_async`](Self::as_async) to [`block_on`](Self::block_on).
#[derive(Clone)]
pub struct Store {
    store: crate::Store,
    dropped: CancellationToken,
    _cancel_on_drop: Arc<DropGuard>,
}

/// Repeats async methods as blocking ones.
macro_rules! blocking {
    ($(fn $name:ident $(<$generic:ident: $bound:path>)? ($($parameter:ident: $kind:ty),*) -> $output:ty;)*) => {$(
        #[doc = concat!("Blocks on [`Store::", stringify!($name), "`](crate::Store::", stringify!($name), ").")]
        pub fn $name $(<$generic: $bound>)? (&self, $($parameter: $kind),*) -> $output {
            self.block_on(self.store.$name $(::<$generic>)? ($($parameter),*))
        }
    )*};
}

impl StoreBuilder {
    /// As [`open`](Self::open), for a program without async.
    ///
    /// # Errors
    ///
    /// Those of [`open`](Self::open).
    pub fn open_blocking(self, location: impl AsRef<OsStr>) -> Result<Store> {
        let dropped = CancellationToken::new();
        let store = platform::block_on(&dropped, self.open(location))?;
        Ok(Store { store, _cancel_on_drop: Arc::new(dropped.clone().drop_guard()), dropped })
    }
}

impl Store {
    /// Opens `memory:`, a SQLite file, or a `postgres://` URL. For settings, use [`StoreBuilder::open_blocking`].
    ///
    /// # Errors
    ///
    /// Those of [`Store::open`](crate::Store::open).
    pub fn open(location: impl AsRef<OsStr>) -> Result<Self> {
        crate::Store::builder().open_blocking(location)
    }

    /// The async store behind this one.
    pub fn as_async(&self) -> &crate::Store {
        &self.store
    }

    /// Runs a future to its end, with a tokio runtime for its timers and tasks.
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        platform::block_on(&self.dropped, future)
    }

    /// Iterates over [`Store::read`](crate::Store::read).
    pub fn read(&self, query: &EventQuery) -> impl Iterator<Item = Result<EventRecord>> + use<> {
        let store = self.clone();
        let mut records = self.store.read(query);
        std::iter::from_fn(move || store.block_on(records.next()))
    }

    /// As [`Store::new_id`](crate::Store::new_id).
    pub fn new_id(&self) -> Uuid {
        self.store.new_id()
    }

    /// Blocks on [`Store::close`](crate::Store::close).
    pub fn close(&self) {
        self.block_on(self.store.close());
    }

    blocking! {
        fn append(events: impl IntoIterator<Item = NewEvent>) -> Result<AppendResult>;
        fn append_if(events: impl IntoIterator<Item = NewEvent>, query: &EventQuery, expected_context_version: Option<u64>) -> Result<AppendResult>;
        fn append_with(append: Append) -> Result<AppendResult>;
        fn append_events<E: Events>(events: E) -> Result<AppendResult>;
        fn query(query: &EventQuery) -> Result<QueryResult>;
        fn context_version(query: &EventQuery) -> Result<Option<u64>>;
        fn head() -> Result<Cursor>;
        fn add_index(field: &str) -> Result<()>;
        fn execute<C: Command>(command: C) -> Result<Executed, CommandError<C::Error>>;
        fn execute_with<C: Command>(command: C, options: CommandOptions) -> Result<Executed, CommandError<C::Error>>;
        fn load<S: State>(id: impl AsId<S::Id>) -> Result<Loaded<S>>;
        fn load_many<S: State>(ids: impl IntoIterator<Item: AsId<S::Id>>) -> Result<Vec<Loaded<S>>>;
        fn load_as_of<S: State>(id: impl AsId<S::Id>, moment: impl Into<AsOf>) -> Result<Loaded<S>>;
        fn history<S: State>(id: impl AsId<S::Id>) -> Result<Vec<Recorded<S::Event>>>;
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.store.fmt(f)
    }
}
