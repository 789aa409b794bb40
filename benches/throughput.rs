//! Commands, loads and reads on a store that already holds 200,000 events:
//! `cargo bench --bench throughput -- [LOCATION]`. The location must be empty; the default is a temporary file.

use std::time::{Duration, Instant};

use factstr::{EventQuery, prelude::*};
use rig::ledger::{Account, Balances, Transfer, post, posted};

const ACCOUNTS: u32 = 10_000;
const EVENTS_EACH: u32 = 20;
const ROUNDS: usize = 3;
const ROUND: Duration = Duration::from_secs(2);

fn any_account() -> String {
    fastrand::u32(..ACCOUNTS).to_string()
}

/// Runs the operation in so many tasks, and prints the median round.
async fn rate<F>(name: &str, store: &Store, tasks: usize, operation: fn(Store) -> F) -> Result<(), BoxError>
where
    F: Future<Output = Result<(), BoxError>> + Send + 'static,
{
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let start = Instant::now();
        let task = |store: Store| async move {
            let mut latencies = Vec::new();
            while start.elapsed() < ROUND {
                let begun = Instant::now();
                operation(store.clone()).await?;
                latencies.push(begun.elapsed());
            }
            Ok::<_, BoxError>(latencies)
        };
        let mut latencies = Vec::new();
        for running in (0..tasks).map(|_| tokio::spawn(task(store.clone()))).collect::<Vec<_>>() {
            latencies.extend(running.await??);
        }
        let per_second = latencies.len() as f64 / start.elapsed().as_secs_f64();
        latencies.sort_unstable();
        rounds.push((per_second as u64, latencies[latencies.len() * 99 / 100]));
    }
    rounds.sort_unstable();
    let (per_second, slow) = rounds[ROUNDS / 2];
    println!("{name:<44}{per_second:>9} a second, 99% within {slow:.1?}");
    Ok(())
}

async fn bulk(name: &str, work: impl Future<Output = Result<(), BoxError>>) -> Result<(), BoxError> {
    let start = Instant::now();
    work.await?;
    println!(
        "{name:<44}{:>9.0} events a second",
        f64::from(ACCOUNTS * EVENTS_EACH) / start.elapsed().as_secs_f64()
    );
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let location = std::env::args_os()
        .skip(1)
        .find(|argument| argument != "--bench")
        .unwrap_or_else(|| folder.path().join("bench.db").into());
    let store = Store::open(&location).await?;
    if store.load::<Account>("0").await?.version() > 0 || store.head().await?.sequence_number() > 0 {
        return Err("the store is not empty".into());
    }
    let is_memory = location == "memory:";

    bulk("append, 10,000 typed events a commit", async {
        for _ in 0..EVENTS_EACH {
            store
                .append_events((0..ACCOUNTS).map(|id| posted(&id.to_string(), 1000)).collect::<Vec<_>>())
                .await?;
        }
        Ok(())
    })
    .await?;
    bulk("stream the log", async {
        let mut records = store.read(&EventQuery::all());
        while records.next().await.transpose()?.is_some() {}
        Ok(())
    })
    .await?;
    if !is_memory {
        bulk("build a SQL read model", async {
            let model = store.start_read_model(Balances, ReadModelOptions::new()).await?;
            model.caught_up().await?;
            Ok(model.stop().await?)
        })
        .await?;
    }

    let load = |store: Store| async move { Ok(store.load::<Account>(any_account()).await.map(drop)?) };
    let deposit = |store: Store| async move { Ok(store.execute(post(&any_account(), 1)).await.map(drop)?) };
    if !is_memory {
        let uncached = Store::builder().cache_capacity(0).open(&location).await?;
        rate("load 20 events, no cache, 1 task", &uncached, 1, load).await?;
        rate("command, no cache, 1 task", &uncached, 1, deposit).await?;
        rate("command, no cache, 64 tasks", &uncached, 64, deposit).await?;
        uncached.close().await;
    }
    store.load_many::<Account>((0..ACCOUNTS).map(|id| id.to_string())).await?;
    rate("command, 1 task", &store, 1, deposit).await?;
    rate("command, 64 tasks", &store, 64, deposit).await?;
    rate("command over two accounts, 64 tasks", &store, 64, |store| async move {
        Ok(store.execute(Transfer { from: any_account(), to: any_account(), cents: 1 }).await.map(drop)?)
    })
    .await?;
    rate("command on one account, 64 tasks", &store, 64, |store| async move {
        Ok(store.execute(post("0", 1)).await.map(drop)?)
    })
    .await?;
    store.close().await;
    Ok(())
}
