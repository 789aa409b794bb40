//! A service of the first release. `scripts/check-upgrade` builds it within that release's checkout.
//!
//! It fills a store, prints `ready`, and then posts to the accounts in turn until the store refuses. It prints each
//! commit's sequence number, and at the end the error.

use factstr::{BoxError, Store};
use rig::ledger::{Account, Posted, post};

const ACCOUNTS: u64 = 100;
const HISTORY: u64 = 30_000;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let store = Store::open(std::env::args().nth(1).ok_or("name the store")?).await?;
    store.load::<Account>("0").await?;
    let posting =
        |number: u64| Posted { account: (number % ACCOUNTS).to_string(), cents: 1, saw: number / ACCOUNTS };
    store.append_events((0..HISTORY).map(posting).collect::<Vec<_>>()).await?;
    println!("ready");
    for number in 0.. {
        match store.execute(post(&(number % ACCOUNTS).to_string(), 1)).await {
            Ok(executed) => println!("stored {}", executed.last_sequence_number().unwrap_or_default()),
            Err(error) => {
                println!("stopped {error}");
                break;
            }
        }
    }
    Ok(())
}
