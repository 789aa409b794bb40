//! The standard log and one ten times as long. Each is written once, and they take turns for the rounds.

use bench_harness::{Place, Result, Round, System, workload::ACCOUNTS, writers::Commands};

use crate::bank::Bank;

const ROUNDS: usize = 3;

pub async fn run(store: &str) -> Result<()> {
    let mut logs = Vec::new();
    for (size, accounts) in [("200k", ACCOUNTS), ("2m", 10 * ACCOUNTS)] {
        let mut log = Round::new("factstr", store, accounts).await?;
        log.bulk::<Bank>(&format!("{size}-bulk")).await?;
        log.replay::<Bank>(&format!("{size}-replay")).await?;
        let output = super::start_child("replay", log.site().place(), &[])?.wait_with_output()?;
        let megabytes = String::from_utf8(output.stdout)?.trim().parse()?;
        log.recorder().record(&format!("{size}-replay"), "peak_mb", megabytes);
        logs.push((size, log));
    }
    for (workload, commands) in Commands::STANDARD.repeat(ROUNDS) {
        for (size, log) in &mut logs {
            log.commands::<Bank>(&format!("{size}-{workload}"), commands).await?;
        }
    }
    for (_, log) in logs {
        log.finish::<Bank>().await?;
    }
    Ok(())
}

/// Replays the log, and prints the most memory that this process has held.
pub async fn child(place: &Place) -> Result<()> {
    Bank::open(place).await?.replay().await?;
    println!("{}", peak_megabytes()?);
    Ok(())
}

/// It needs Linux.
pub fn peak_megabytes() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(peak.ok_or("no peak in /proc/self/status")?.trim().parse::<f64>()? * 1024.0 / 1e6)
}
