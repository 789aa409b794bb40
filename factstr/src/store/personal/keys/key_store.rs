//! Where the subjects' keys are kept: among the store's own entries, in another store, or in a service of the user's.

use std::time::Duration;

use crate::{
    BoxError, Store,
    backend::async_trait,
    error::{Error, ErrorKind, Result},
    platform,
    store::{blame, entries::Space, source::Source, transactions::Purpose, user_code},
};

pub(in crate::store::personal) const KEYS: Space = Space("key");
/// The most entries in one call.
pub(in crate::store::personal) const BATCH: usize = 1000;
const TIMEOUT: Duration = Duration::from_secs(10);

/// A place for the subjects' keys outside the store, given to [`StoreBuilder::key_store`](crate::StoreBuilder::key_store).
/// Another [`Store`] is one. To write your own, put [`async_trait`](crate::backend::async_trait) on the impl.
///
/// It is a map from names to texts, both ASCII and shorter than 200 bytes. The keys in it are wrapped by the master key, and the
/// names do not show the subjects' ids. Nothing is ever removed: an erasure overwrites its subject's entry. Several stores can
/// share one.
///
/// A read must see every write that has returned, and a write must be durable when it returns. No call has more than 1,000
/// entries, and one that takes more than ten seconds counts as failed.
#[async_trait]
pub trait KeyStore: Send + Sync {
    /// The text under each name, in the order of the names.
    async fn get(&self, names: &[String]) -> Result<Vec<Option<String>>, BoxError>;

    /// Makes all the changes and returns true, if every entry has its expected text. Otherwise it makes none and returns false.
    async fn compare_and_set(&self, changes: &[KeyChange]) -> Result<bool, BoxError>;

    /// The first `limit` entries whose names come after this one, in the order of their bytes. Rotating the master key uses it.
    async fn list_after(&self, name: &str, limit: usize) -> Result<Vec<(String, String)>, BoxError>;
}

/// One entry of a [`KeyStore::compare_and_set`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyChange {
    /// The entry's name.
    pub name: String,
    /// The text that it must have; `None` if it must not exist.
    pub expected: Option<String>,
    /// The text that it is to have.
    pub text: String,
}

#[async_trait]
impl KeyStore for Store {
    async fn get(&self, names: &[String]) -> Result<Vec<Option<String>>, BoxError> {
        Ok(Place::Own(self.source()).get(names).await?)
    }

    async fn compare_and_set(&self, changes: &[KeyChange]) -> Result<bool, BoxError> {
        let core = self.core().clone();
        let changes = changes.to_vec();
        let set = |tx| async move { Place::Own(Source::within(&core, &tx)).compare_and_set(&changes).await };
        Ok(self.transact(Purpose::Locked, set).await?)
    }

    async fn list_after(&self, name: &str, limit: usize) -> Result<Vec<(String, String)>, BoxError> {
        Ok(self.key_entries_after(name, limit).await?)
    }
}

impl Store {
    pub(in crate::store::personal) async fn key_entries_after(
        &self,
        name: &str,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        let mut entries = KEYS.page(self, name..="~", false, limit.saturating_add(1)).await?;
        entries.retain(|(found, _)| found != name);
        entries.truncate(limit);
        Ok(entries)
    }
}

/// The entries that keys are read from and written to.
#[derive(Clone, Copy)]
pub(in crate::store::personal) enum Place<'a> {
    /// Those of the store itself. They are only written in a transaction under the write lock.
    Own(Source<'a>),
    KeyStore(&'a dyn KeyStore),
}

impl Place<'_> {
    pub(in crate::store::personal) async fn get(self, names: &[String]) -> Result<Vec<Option<String>>> {
        let mut texts = Vec::with_capacity(names.len());
        for names in names.chunks(BATCH) {
            let found = match self {
                Self::Own(Source { tx: Some(tx), .. }) => tx.get().await?.entry_values(KEYS.0, names).await?,
                Self::Own(source) => {
                    blame::store_call(source.core.backend()?.entry_values(KEYS.0, names)).await?
                }
                Self::KeyStore(key_store) => call(key_store.get(names)).await?,
            };
            if found.len() != names.len() {
                return Err(ErrorKind::Storage.error("the key store did not return one text for each name"));
            }
            texts.extend(found);
        }
        Ok(texts)
    }

    pub(in crate::store::personal) async fn compare_and_set(self, changes: &[KeyChange]) -> Result<bool> {
        let tx = match self {
            Self::KeyStore(key_store) => return call(key_store.compare_and_set(changes)).await,
            Self::Own(source) => {
                source.tx.ok_or_else(|| ErrorKind::Storage.error("keys need the write lock"))?
            }
        };
        let names: Vec<String> = changes.iter().map(|change| change.name.clone()).collect();
        let found = self.get(&names).await?;
        if !changes.iter().map(|change| &change.expected).eq(&found) {
            return Ok(false);
        }
        let entries: Vec<_> =
            changes.iter().map(|change| (change.name.clone(), Some(change.text.clone()))).collect();
        tx.get().await?.set_entries(KEYS.0, &entries).await.map(|()| true)
    }
}

/// Runs a call to a key store. Whatever goes wrong with it counts as an outage.
pub(in crate::store::personal) async fn call<T>(
    work: impl Future<Output = Result<T, BoxError>>,
) -> Result<T> {
    let call = async {
        let answer = platform::timeout(TIMEOUT, user_code::run("it", work)).await;
        let answer =
            answer.unwrap_or_else(|| Ok(Err(format!("it did not answer within {TIMEOUT:?}").into())));
        let answer = answer.unwrap_or_else(|panic| Err(panic.into()));
        answer.map_err(|cause| Error::caused(ErrorKind::Unavailable, "the key store failed", cause))
    };
    blame::store_call(call).await
}
