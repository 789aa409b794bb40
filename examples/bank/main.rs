//! A bank whose balances survive a restart: `cargo run --example bank [LOCATION]`.
//!
//! The store is `bank.db` unless a location is given. Each run goes on from the one before.

mod domain;

use domain::{Account, Close, Deposit, Open, Transfer, Withdraw};
use factstr::prelude::*;

const ACCOUNTS: [&str; 2] = ["checking", "savings"];

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let location = std::env::args().nth(1).unwrap_or_else(|| "bank.db".into());
    let store = Store::open(&location).await?;
    show("at the start", &store).await?;

    let [checking, savings] = ACCOUNTS.map(String::from);
    for id in ACCOUNTS {
        store.execute(Open { account_id: id.into(), owner: "Example Ltd".into() }).await?;
    }
    store.execute(Deposit { account_id: checking.clone(), cents: 10_000 }).await?;
    store.execute(Withdraw { account_id: checking.clone(), cents: 1_500 }).await?;
    store.execute(Transfer { from: checking.clone(), to: savings.clone(), cents: 2_500 }).await?;

    explain(
        "a transfer of everything and more",
        store.execute(Transfer { from: checking, to: savings.clone(), cents: u32::MAX }).await,
    )?;
    explain("closing savings", store.execute(Close { account_id: savings }).await)?;
    show("after the commands", &store).await?;
    store.close().await;

    let store = Store::open(&location).await?;
    show("after a restart", &store).await?;
    store.close().await;
    Ok(())
}

async fn show(moment: &str, store: &Store) -> Result<(), BoxError> {
    let accounts = store.load_many::<Account>(ACCOUNTS).await?;
    println!("{moment}: checking {} cents, savings {} cents", accounts[0].cents, accounts[1].cents);
    Ok(())
}

/// A rejection is an answer; anything else that goes wrong is a failure.
fn explain<T>(what: &str, result: Result<T, CommandError<domain::BankError>>) -> Result<(), BoxError> {
    match result {
        Ok(_) => println!("{what}: done"),
        Err(CommandError::Rejected(reason)) => println!("{what}: rejected, {reason}"),
        Err(failure) => return Err(failure.into()),
    }
    Ok(())
}
