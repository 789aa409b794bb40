//! Cold loads of a short and of a long history, with snapshots.

use std::time::Instant;

use bench_harness::{Result, Round, System, workload::Movement};
use factstr::prelude::*;
use serde::{Deserialize, Serialize};

use crate::bank::{self, Bank, Deposited};

/// Snapshots are 100 events apart, so on average this many follow the last one.
const SINCE_SNAPSHOT: usize = 50;
const LOADS: usize = 500;

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Savings {
    cents: u64,
}

#[projection(id = account_id, snapshot)]
impl Savings {
    #[apply]
    fn deposited(&mut self, event: &Deposited) {
        self.cents += event.cents;
    }
}

pub async fn run(store: &str) -> Result<()> {
    let mut round = Round::new("factstr", store, 2).await?;
    let histories = [("snapshot-load-1k", 1_000), ("snapshot-load-100k", 100_000)];
    let writer = Bank::open(round.site().place()).await?;
    for (id, events) in histories {
        let deposit = Movement { is_deposit: true, ..Movement::withdrawal(id.into(), 0) };
        (0..events).for_each(|_| round.expect(&deposit));
        writer.append(&vec![deposit.clone(); events - SINCE_SNAPSHOT]).await?;
        // This load saves the snapshot.
        writer.0.load::<Savings>(id).await?;
        writer.append(&vec![deposit; SINCE_SNAPSHOT]).await?;
    }
    writer.close().await?;
    round.site().settle().await?;

    let uncached = Store::builder().cache_capacity(0).open(bank::location(round.site().place())).await?;
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..LOADS {
        for ((id, events), times) in histories.into_iter().zip(&mut times) {
            let start = Instant::now();
            let cents = uncached.load::<Savings>(id).await?.cents;
            times.push(start.elapsed());
            if cents != events as u64 {
                return Err(format!("{id} has {cents} cents, not {events}").into());
            }
        }
    }
    uncached.close().await;
    histories.iter().zip(times).for_each(|((id, _), times)| round.recorder().latencies(id, &times));
    round.finish::<Bank>().await
}
