//! A large read, handed over a page at a time.

use std::sync::Arc;

use factstr::RecordStream;
use napi_derive::napi;
use tokio::sync::Mutex;

use crate::{
    call::{self, Callback},
    input,
    reply::{Reply, Result},
    store::NativeStore,
};

/// A page ends at either of these, which bounds memory and each turn of the event loop.
const PAGE_RECORDS: usize = 512;
const PAGE_BYTES: usize = 1 << 20;

#[napi]
pub struct NativeReader {
    records: Result<Arc<Mutex<RecordStream>>>,
}

#[napi]
impl NativeReader {
    #[napi(constructor)]
    pub fn new(store: &NativeStore, query: String) -> Self {
        let records = store.get().and_then(|store| Ok(store.read(&input::query(&query)?)));
        Self { records: records.map(|records| Arc::new(Mutex::new(records))) }
    }

    /// The page is empty at the end.
    #[napi]
    pub fn next_page(&self, done: Option<Callback<Reply>>) -> Option<Reply> {
        let records = self.records.clone();
        call::run(done, async move {
            let mut records = records?.lock_owned().await;
            let mut page = Vec::new();
            let mut bytes = 0;
            while page.len() < PAGE_RECORDS && bytes < PAGE_BYTES {
                let Some(record) = records.next().await.transpose()? else { break };
                bytes += record.payload.as_str().len();
                page.push(record);
            }
            Reply::default().with_records(&page)
        })
    }
}
