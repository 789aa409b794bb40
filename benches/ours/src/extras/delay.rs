//! The time from a durable commit to a subscriber's handler.

use std::time::{Duration, Instant};

use bench_harness::{Result, Round, System, workload::Movement};
use factstr::Store;
use tokio::sync::mpsc;

use crate::bank::{self, Bank};

const EVENTS: usize = 200;

pub async fn run(store: &str) -> Result<()> {
    let mut round = Round::new("factstr", store, EVENTS).await?;
    let location = bank::location(round.site().place());
    let (committed, mut commits) = mpsc::unbounded_channel();
    let writer = Bank(
        Store::builder().after_commit(move |_| _ = committed.send(Instant::now())).open(&location).await?,
    );
    // A store that is opened again shares nothing with the first but the database, as in another process.
    let other = Store::open(&location).await?;
    let mut subscribers = Vec::new();
    for (workload, store) in [("delay-same-process", &writer.0), ("delay-other-process", &other)] {
        let (delivered, deliveries) = mpsc::unbounded_channel();
        store
            .stream_all(move |_| std::future::ready(delivered.send(Instant::now()).map_err(Into::into)))
            .await?;
        subscribers.push((workload, deliveries, Vec::new()));
    }
    for number in 0..EVENTS {
        tokio::time::sleep(Duration::from_millis(11 + number as u64 % 13)).await;
        let movement = Movement::of_history(number, EVENTS);
        round.expect(&movement);
        writer.append(&[movement]).await?;
    }
    for _ in 0..EVENTS {
        let commit = commits.recv().await.ok_or("a commit was not reported")?;
        for (_, deliveries, delays) in &mut subscribers {
            delays.push(deliveries.recv().await.ok_or("a stream ended")?.saturating_duration_since(commit));
        }
    }
    other.close().await;
    writer.close().await?;
    subscribers.iter().for_each(|(workload, _, delays)| round.recorder().latencies(workload, delays));
    round.finish::<Bank>().await
}
