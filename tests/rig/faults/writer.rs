//! A process that moves money until it is killed, and writes down what it tried and what it was told.
//!
//! Its lines are `try ID`, then `ok ID POSITION`, `no ID` or `unknown ID`. An id that ends in `+sql` also adds
//! itself to the table `journal`.

use factstr::{BoxError, ErrorKind, Events, State, prelude::*};
use futures_util::future::try_join_all;

use super::ACCOUNTS;
use crate::ledger::{self, Account, Transfer};

pub async fn run(store: &Store, seed: u64) -> Result<(), BoxError> {
    // Only some processes have the inline model, which must not miss what the others append.
    if seed.is_multiple_of(3)
        && store.start_read_model(ledger::InlineBalances, ReadModelOptions::new().inline(true)).await.is_err()
    {
        return Ok(());
    }
    try_join_all((0..3).map(|task| transfer_for_ever(store, seed, task))).await.map(drop)
}

async fn transfer_for_ever(store: &Store, seed: u64, task: u64) -> Result<(), BoxError> {
    let mut random = fastrand::Rng::with_seed(seed.wrapping_mul(3).wrapping_add(task));
    // The bound only ends a process whose parent has vanished.
    for number in 0..100_000 {
        let (from, step, with_sql) =
            (random.usize(..ACCOUNTS), random.usize(1..ACCOUNTS), random.u8(..8) == 0);
        let command = Transfer {
            from: from.to_string(),
            to: ((from + step) % ACCOUNTS).to_string(),
            cents: random.i64(1..700),
        };
        let id = format!("{seed}.{task}.{number}{}", if with_sql { "+sql" } else { "" });
        println!("try {id}");
        let outcome = if with_sql || random.bool() {
            typed(store, command, &id).await
        } else {
            raw(store, command, &id).await
        };
        match outcome {
            Ok(Some(sequence_number)) => println!("ok {id} {sequence_number}"),
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => println!("unknown {id}"),
            Err(error) if !matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Conflict) => {
                println!("broken {id} {error:?}")
            }
            Ok(None) | Err(_) => println!("no {id}"),
        }
    }
    Ok(())
}

async fn typed(store: &Store, command: Transfer, id: &str) -> Result<Option<u64>, factstr::Error> {
    let mut options = CommandOptions::new().metadata(Metadata::new().with_correlation_id(id));
    if id.ends_with("+sql") {
        options = options.sql(|sql, records| async move {
            sql.execute("INSERT INTO journal VALUES ($1)", (records[0].metadata.correlation_id(),)).await?;
            Ok(())
        });
    }
    match store.execute_with(command, options).await {
        Ok(executed) => Ok(executed.last_sequence_number()),
        Err(CommandError::Store(error) | CommandError::Invalid(error)) => Err(error),
        Err(_) => Ok(None),
    }
}

/// The same transfer as a raw append with two conditions, which is not retried.
async fn raw(store: &Store, command: Transfer, id: &str) -> Result<Option<u64>, factstr::Error> {
    let accounts = store.load_many::<Account>([&command.from, &command.to]).await?;
    let Ok(events) = ledger::transfer(&command, &accounts[0], &accounts[1]) else { return Ok(None) };
    let events = events
        .into_new_events()?
        .into_iter()
        .map(|event| event.with_metadata(Metadata::new().with_correlation_id(id)));
    let append = factstr::Append::new(events)
        .condition(&Account::query_for(&command.from)?, accounts[0].context_version())
        .condition(&Account::query_for(&command.to)?, accounts[1].context_version());
    Ok(Some(store.append_with(append).await?.last_sequence_number))
}
