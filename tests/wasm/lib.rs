//! The bank's unchanged domain, and the conformance kit, as WebAssembly.

#[path = "../../examples/custom_backend/batch_storage.rs"]
mod batch_storage;
#[allow(dead_code, reason = "not every command is used here")]
#[path = "../../examples/bank/domain.rs"]
mod domain;

use std::{collections::HashMap, sync::Arc, time::Duration};

use domain::{Account, AccountEvent, Deposit, Open, Transfer, Withdraw};
use factstr::{
    ErrorKind, MasterKey, Personal,
    backend::{MemoryBackend, batch::BatchBackend},
    prelude::*,
    testing::conformance,
};
use futures_util::future::try_join_all;
use wasm_bindgen::prelude::*;

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(js_namespace = console)]
    fn error(message: &str);
}

/// Without this, a failed assertion would only say "unreachable".
#[wasm_bindgen(start)]
fn show_panics() {
    std::panic::set_hook(Box::new(|panic| error(&panic.to_string())));
}

struct Welcome;

#[reactor(name = "welcome")]
impl Welcome {
    #[on]
    async fn opened(&self, event: &AccountEvent, reaction: &Reaction) -> Result<(), BoxError> {
        if let AccountEvent::AccountOpened { account_id, .. } = event {
            reaction.execute(Deposit { account_id: account_id.clone(), cents: 5 }).await?;
        }
        Ok(())
    }
}

/// Runs the bank on `memory:`, and returns a line for each thing that it saw.
#[wasm_bindgen]
pub async fn run_bank() -> Result<Vec<String>, JsError> {
    bank().await.map_err(|error| JsError::new(&error.to_string()))
}

async fn bank() -> Result<Vec<String>, BoxError> {
    let mut seen = Vec::new();
    let store = Store::open("memory:").await?;
    let welcome = store.start_reactor(Welcome, ReactorOptions::new()).await?;
    for id in ["checking", "savings"] {
        store.execute(Open { account_id: id.into(), owner: "Example Ltd".into() }).await?;
    }
    welcome.caught_up().await?;
    try_join_all((0..20).map(|_| store.execute(Deposit { account_id: "checking".into(), cents: 100 })))
        .await?;

    let mut savings = store.watch::<Account>("savings").await?;
    let transfer =
        store.execute(Transfer { from: "checking".into(), to: "savings".into(), cents: 700 }).await?;
    for _ in 0..2 {
        seen.push(format!("savings: {}", savings.next().await.ok_or("the watch ended")??.cents));
    }
    seen.push(format!("checking: {}", store.load::<Account>("checking").await?.cents));
    let too_much = store.execute(Withdraw { account_id: "savings".into(), cents: 706 }).await;
    seen.push(format!("rejected: {}", matches!(too_much, Err(CommandError::Rejected(_)))));
    let nameless = store.execute(Open { account_id: "other".into(), owner: String::new() }).await;
    seen.push(format!("invalid: {}", matches!(nameless, Err(CommandError::Invalid(_)))));
    let never = store.wait_for_subscriber("nobody", 1, Duration::from_millis(20)).await;
    seen.push(format!("timed out: {}", never.is_err_and(|error| error.kind() == ErrorKind::Timeout)));
    seen.push(transfer.records()[0].occurred_at.to_string());
    // The store is left open. Node can only exit if an idle one has no timer.
    welcome.stop().await?;
    std::mem::forget(store);
    Ok(seen)
}

#[derive(serde::Serialize, serde::Deserialize, JsonSchema, Event)]
struct Named {
    #[id]
    member: u32,
    #[personal(member)]
    name: Personal<String>,
}

/// Returns a personal value as it is read before and after its erasure.
#[wasm_bindgen]
pub async fn run_erasure() -> Result<Vec<String>, JsError> {
    let store = Store::builder().master_key(MasterKey::random()?).open("memory:").await?;
    store.append_events(Named { member: 1, name: "Member 1".into() }).await?;
    let before = store.query(&Named::query()).await?.event_records;
    store.personal_data().erase("member", &1).await?;
    let after = store.query(&Named::query()).await?.event_records;
    Ok(before.iter().chain(&after).map(|record| record.payload.to_string()).collect())
}

/// Puts the memory backend and a batch storage through the kit.
#[wasm_bindgen]
pub async fn run_conformance() {
    conformance::run(async || Arc::new(MemoryBackend::new()) as _).await;
    let mut databases = HashMap::<usize, batch_storage::Maps>::new();
    let open = async |number| Arc::new(BatchBackend::new(databases.entry(number).or_default().clone())) as _;
    conformance::run_with_handles(open).await;
}
