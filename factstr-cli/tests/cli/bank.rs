//! A small typed domain, and catalogs for it.

use factstr::{OnFailure, RetryPolicy, prelude::*};
use serde::{Deserialize, Serialize};

use crate::folder::Folder;

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[serde(deny_unknown_fields)]
#[event(name = "deposited")]
pub struct Deposited {
    #[id]
    account: String,
    cents: u64,
}

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Account {
    cents: u64,
    last_deposit: Option<Timestamp>,
}

#[aggregate(name = "account", id = account, snapshot)]
impl Account {
    #[apply]
    fn deposited(&mut self, event: &Deposited, at: Timestamp) {
        self.cents += event.cents;
        self.last_deposit = Some(at);
    }
}

/// The balance of the account `a-1`, and the time of its last deposit.
pub async fn balance(folder: &Folder) -> (u64, String) {
    let store = folder.open("store.db").await;
    let account = store.load::<Account>("a-1").await.unwrap();
    store.close().await;
    (account.cents, account.last_deposit.unwrap().to_string())
}

struct Mailer;

#[reactor(name = "mailer")]
impl Mailer {
    #[on]
    async fn deposited(&self, event: &Deposited) -> Result<(), BoxError> {
        if event.cents == 13 { Err("unlucky".into()) } else { Ok(()) }
    }
}

/// Leaves the subscriber `mailer` at event 2, with a dead letter for that event, and one more event after it.
pub async fn run_mailer(folder: &Folder) {
    let deposit = |cents: u64| format!(r#"{{"account":"a-1","cents":{cents}}}"#);
    folder.append(&[("deposited", &deposit(5)), ("deposited", &deposit(13))]);
    catch_up_mailer(folder, ReactorOptions::new().on_failure(OnFailure::Park).retry(RetryPolicy::never()))
        .await;
    folder.append(&[("deposited", &deposit(1))]);
}

pub async fn catch_up_mailer(folder: &Folder, options: ReactorOptions) {
    let store = folder.open("store.db").await;
    store.start_reactor(Mailer, options).await.unwrap().caught_up().await.unwrap();
    store.close().await;
}

/// A catalog in which the `cents` of a deposit have this JSON type.
pub fn catalog(cents: &str) -> String {
    let schema = serde_json::json!({"type": "object", "properties": {"cents": {"type": cents}}});
    serde_json::json!({"format": 1, "events": [{"name": "deposited", "version": 1, "schema": schema}]})
        .to_string()
}
