//! A state of one event, alone and beside a long history of other events for the same id.

use std::time::{Duration, Instant};

use bench_harness::{Result, Round, System, workload::Movement};
use factstr::{NewEvent, State, prelude::*};

use crate::bank::{self, Bank, Deposited};

const HISTORY: usize = 100_000;
const REPEATS: usize = 500;
/// A workload for each account. Only the second has the history.
const ACCOUNTS: [&str; 2] = ["alone", "beside-history"];

#[derive(Default, Clone)]
struct Deposits {
    count: u64,
}

#[projection(id = account_id)]
impl Deposits {
    #[apply]
    fn deposited(&mut self, _: &Deposited) {
        self.count += 1;
    }
}

pub async fn run(store: &str) -> Result<()> {
    // Most other accounts have deposits too, so the type alone does not find the one event.
    let mut round = Round::new("factstr", store, 2_000).await?;
    round.load::<Bank>().await?;
    let writer = Bank::open(round.site().place()).await?;
    let deposits = ACCOUNTS.map(|id| Movement { is_deposit: true, ..Movement::withdrawal(id.into(), 0) });
    for commit in [deposits.to_vec(), vec![Movement::withdrawal(ACCOUNTS[1].into(), 0); HISTORY]] {
        commit.iter().for_each(|movement| round.expect(movement));
        writer.append(&commit).await?;
    }
    writer.close().await?;
    round.site().settle().await?;

    let store = Store::builder().cache_capacity(0).open(bank::location(round.site().place())).await?;
    for operation in ["load", "query", "condition"] {
        let mut times = [Duration::ZERO; 2];
        for _ in 0..REPEATS {
            for (id, time) in ACCOUNTS.into_iter().zip(&mut times) {
                let start = Instant::now();
                if !finds_one_event(&store, operation, id).await? {
                    return Err(format!("a {operation} for {id} gave a wrong answer").into());
                }
                *time += start.elapsed();
            }
        }
        for (id, time) in ACCOUNTS.into_iter().zip(times) {
            round.recorder().rate(&format!("small-{operation}-{id}"), REPEATS, time);
        }
    }
    store.close().await;
    round.finish::<Bank>().await
}

async fn finds_one_event(store: &Store, operation: &str, id: &str) -> Result<bool> {
    let query = Deposits::query_for(id)?;
    Ok(match operation {
        "load" => store.load::<Deposits>(id).await?.count == 1,
        "query" => store.query(&query).await?.event_records.len() == 1,
        _ => {
            let refused =
                store.append_if([NewEvent::new("noted", serde_json::Value::Null)], &query, None).await;
            refused.is_err_and(|error| error.conflict().is_some())
        }
    })
}
