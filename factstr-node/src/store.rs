//! The store's operations. Each blocks and returns its reply, unless it is given a callback.

use factstr::{CatalogOptions, Error, ErrorKind, Store, backend::postgres, schema::Catalog};
use napi_derive::napi;
use serde_json::json;

use crate::{
    call::{self, Callback},
    input::{self, AppendRequest},
    reply::{Reply, Result},
};

#[napi]
#[derive(Default)]
pub struct NativeStore {
    store: Option<Store>,
}

impl NativeStore {
    pub(crate) fn get(&self) -> Result<Store> {
        self.store.clone().ok_or_else(|| Error::new(ErrorKind::Closed, "the store is closed"))
    }
}

#[napi]
impl NativeStore {
    #[napi(constructor)]
    pub fn new() -> Self {
        Self::default()
    }

    /// With a database name, the location is a PostgreSQL server on which to create that database first.
    #[napi]
    pub fn open(&mut self, location: String, database: Option<String>) -> Reply {
        call::block(async {
            let location = match database {
                Some(database) => postgres::bootstrap(&location, &database).await?,
                None => location,
            };
            self.store = Some(Store::open(location).await?);
            Ok(Reply::default())
        })
    }

    #[napi]
    pub fn append(&self, request: AppendRequest, done: Option<Callback<Reply>>) -> Option<Reply> {
        let store = self.get();
        let work = async move {
            Ok(Reply::value(match store?.append_with(request.into_append()?).await {
                Ok(result) => json!({ "append_result": {
                    "first_sequence_number": result.first_sequence_number,
                    "last_sequence_number": result.last_sequence_number,
                    "committed_count": result.committed_count,
                }}),
                Err(error) => {
                    let Some(conflict) = error.conflict() else { return Err(error) };
                    json!({ "conflict": {
                        "expected_context_version": conflict.expected_context_version,
                        "actual_context_version": conflict.actual_context_version,
                    }})
                }
            }))
        };
        call::run(done, call::begin(work))
    }

    #[napi]
    pub fn query(&self, query: String, done: Option<Callback<Reply>>) -> Option<Reply> {
        let store = self.get();
        call::run(done, async move {
            let result = store?.query(&input::query(&query)?).await?;
            let versions = json!({
                "last_returned_sequence_number": result.last_returned_sequence_number,
                "current_context_version": result.current_context_version,
            });
            Reply::value(versions).with_records(&result.event_records)
        })
    }

    #[napi]
    pub fn add_index(&self, field: String, done: Option<Callback<Reply>>) -> Option<Reply> {
        let store = self.get();
        call::run(done, async move { store?.add_index(&field).await.map(|()| Reply::default()) })
    }

    #[napi]
    pub fn add_index_on(&self, paths: Vec<String>, done: Option<Callback<Reply>>) -> Option<Reply> {
        let store = self.get();
        call::run(done, async move {
            let paths = paths.iter().map(|path| path.parse()).collect::<Result<Vec<_>>>()?;
            store?.add_index_on(paths).await.map(|()| Reply::default())
        })
    }

    #[napi]
    pub fn indexes(&self) -> Reply {
        call::block(async {
            let fields = self.get()?.indexes().await?.into_iter();
            let fields = fields.map(|field| json!({ "name": field.name, "remaining": field.remaining }));
            Ok(Reply::value(fields.collect()))
        })
    }

    #[napi]
    pub fn register_catalog(&self, text: String, strict: Option<bool>, force: Option<bool>) -> Reply {
        call::block(async {
            let catalog = Catalog::from_json(&text).map_err(|error| {
                Error::new(ErrorKind::InvalidInput, format_args!("invalid catalog: {error}"))
            })?;
            let options = CatalogOptions::new().force(force.unwrap_or(false));
            let options = strict.into_iter().fold(options, CatalogOptions::strict);
            self.get()?.register_catalog(&catalog, options).await.map(|_| Reply::default())
        })
    }

    #[napi]
    pub fn close(&mut self, done: Option<Callback<Reply>>) -> Option<Reply> {
        let store = self.store.take();
        call::run(done, async move {
            if let Some(store) = store {
                store.close().await;
            }
            Ok(Reply::default())
        })
    }
}

/// The store was collected, or its worker thread has ended. Its subscriptions must not outlive it.
impl Drop for NativeStore {
    fn drop(&mut self) {
        if let (Some(store), Ok(runtime)) = (self.store.take(), call::runtime()) {
            runtime.spawn(async move { store.close().await });
        }
    }
}
