//! The warm 32-writer workload, spread over four processes.

use std::{
    io::{BufRead, BufReader, Write},
    sync::Arc,
    time::{Duration, Instant},
};

use bench_harness::{
    Place, Result, Round, System,
    workload::{self, ACCOUNTS, Movement},
    writers::{self, Commands},
};

use crate::bank::Bank;

const PROCESSES: usize = 4;
const ACCOUNTS_EACH: usize = 1_024;
const WORKLOAD: &str = "command-warm-4x8";

/// The accounts of the commands that succeeded, their latencies, and how many failed.
type Report = (Vec<String>, Vec<Duration>, usize);

pub async fn run(store: &str) -> Result<()> {
    let mut round = Round::new("factstr", store, ACCOUNTS).await?;
    round.load::<Bank>().await?;
    let mut children = Vec::new();
    for number in 0..PROCESSES {
        let mut child = super::start_child("writer", round.site().place(), &[&number.to_string()])?;
        let mut lines = BufReader::new(child.stdout.take().ok_or("no pipe")?).lines();
        lines.next().ok_or("a writer did not start")??;
        children.push((child, lines));
    }
    let start = Instant::now();
    for (child, _) in &mut children {
        writeln!(child.stdin.take().ok_or("no pipe")?, "go")?;
    }
    let reports: Vec<_> = children.iter_mut().map(|(_, lines)| lines.next()).collect();
    let time = start.elapsed();
    let mut latencies = Vec::new();
    let mut failed = 0;
    for (report, (mut child, _)) in reports.into_iter().zip(children) {
        child.wait()?;
        let report: Report = serde_json::from_str(&report.ok_or("a writer did not finish")??)?;
        report.0.into_iter().for_each(|id| round.expect(&Movement::withdrawal(id, 0)));
        latencies.extend(report.1);
        failed += report.2;
    }
    round.recorder().commands(WORKLOAD, time, &latencies, failed);
    round.finish::<Bank>().await
}

/// Loads its accounts, says so, waits for a line, and prints its [`Report`].
pub async fn child(place: &Place, number: usize) -> Result<()> {
    let bank = Arc::new(Bank::open(place).await?);
    let account_of =
        move |turn| workload::account_id(number * ACCOUNTS_EACH + turn % ACCOUNTS_EACH, ACCOUNTS);
    for turn in 0..ACCOUNTS_EACH {
        bank.balance(&account_of(turn)).await?;
    }
    println!("ready");
    std::io::stdin().read_line(&mut String::new())?;
    let done =
        writers::run(&[bank], Commands::warm(8, 10 * ACCOUNTS_EACH, ACCOUNTS_EACH), account_of).await?;
    let report: Report =
        (done.stored.into_iter().map(|movement| movement.account_id).collect(), done.latencies, done.failed);
    println!("{}", serde_json::json!(report));
    Ok(())
}
