//! Replaying a log that has a personal field in every event, in turn with the same log in clear.

use std::time::Instant;

use bench_harness::{
    Recorder, Result, Site,
    workload::{ACCOUNTS, COMMIT_EVENTS, EVENTS_PER_ACCOUNT, Movement},
};
use factstr::{MasterKey, Personal, prelude::*};
use serde::{Deserialize, Serialize};

use crate::bank::{self, Deposited};

const EVENTS: usize = ACCOUNTS * EVENTS_PER_ACCOUNT;
const REPEATS: usize = 3;

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "deposited")]
struct PersonalDeposit {
    #[id]
    account_id: String,
    cents: u64,
    #[personal(account_id)]
    reference: Personal<String>,
}

/// How many bytes of references the plain log holds.
#[derive(Default, Clone)]
struct PlainBytes(usize);

#[projection]
impl PlainBytes {
    #[apply]
    fn deposited(&mut self, event: &Deposited) {
        self.0 += event.reference.len();
    }
}

#[derive(Default, Clone)]
struct PersonalBytes(usize);

#[projection]
impl PersonalBytes {
    #[apply]
    fn deposited(&mut self, event: &PersonalDeposit) {
        self.0 += event.reference.get().map_or(0, String::len);
    }
}

async fn open(site: &Site, master_key: &MasterKey) -> Result<Store> {
    Ok(Store::builder().master_key(master_key.clone()).open(bank::location(site.place())).await?)
}

pub async fn run(store_kind: &str) -> Result<()> {
    let recorder = Recorder::new("factstr", store_kind);
    let master_key = MasterKey::from_bytes(&[7; 32]);
    let plain_site = Site::create(store_kind).await?;
    let personal_site = Site::create(store_kind).await?;
    let movements: Vec<_> = (0..EVENTS).map(|number| Movement::of_history(number, ACCOUNTS)).collect();
    let expected: usize = movements.iter().map(|movement| movement.reference.len()).sum();

    let store = open(&plain_site, &master_key).await?;
    let start = Instant::now();
    for commit in movements.chunks(COMMIT_EVENTS) {
        let deposit =
            |Movement { account_id, cents, reference, .. }| Deposited { account_id, cents, reference };
        store.append_events(commit.iter().cloned().map(deposit).collect::<Vec<_>>()).await?;
    }
    recorder.rate("plain-bulk", EVENTS, start.elapsed());
    store.close().await;

    let store = open(&personal_site, &master_key).await?;
    let start = Instant::now();
    for commit in movements.chunks(COMMIT_EVENTS) {
        let deposit = |Movement { account_id, cents, reference, .. }| PersonalDeposit {
            account_id,
            cents,
            reference: reference.into(),
        };
        store.append_events(commit.iter().cloned().map(deposit).collect::<Vec<_>>()).await?;
    }
    recorder.rate("personal-bulk", EVENTS, start.elapsed());
    store.close().await;
    plain_site.settle().await?;
    personal_site.settle().await?;

    // Every replay has a new store, so it starts without any subject's key.
    for _ in 0..REPEATS {
        let store = open(&plain_site, &master_key).await?;
        let start = Instant::now();
        let plain_bytes = store.load::<PlainBytes>(()).await?.0;
        recorder.rate("plain-replay", EVENTS, start.elapsed());
        store.close().await;

        let store = open(&personal_site, &master_key).await?;
        let start = Instant::now();
        let personal_bytes = store.load::<PersonalBytes>(()).await?.0;
        recorder.rate("personal-replay", EVENTS, start.elapsed());
        store.close().await;
        if plain_bytes != expected || personal_bytes != expected {
            return Err("a replay is wrong".into());
        }
    }
    plain_site.remove().await?;
    personal_site.remove().await
}
