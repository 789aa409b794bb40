//! The standard log and one ten times as long, one after the other.

use bench_harness::{Place, Result, Round, System, workload::ACCOUNTS, writers::Commands};

use crate::bank::Bank;

pub async fn run(store: &str) -> Result<()> {
    for (size, accounts) in [("200k", ACCOUNTS), ("2m", 10 * ACCOUNTS)] {
        let mut round = Round::new("factstr", store, accounts).await?;
        round.bulk::<Bank>(&format!("{size}-bulk")).await?;
        round.replay::<Bank>(&format!("{size}-replay")).await?;
        let output = super::start_child("replay", round.site().place(), &[])?.wait_with_output()?;
        let megabytes = String::from_utf8(output.stdout)?.trim().parse()?;
        round.recorder().record(&format!("{size}-replay"), "peak_mb", megabytes);
        for (workload, commands) in Commands::STANDARD {
            round.commands::<Bank>(&format!("{size}-{workload}"), commands).await?;
        }
        round.finish::<Bank>().await?;
    }
    Ok(())
}

/// Replays the log, and prints the most memory that this process has held. It needs Linux.
pub async fn child(place: &Place) -> Result<()> {
    Bank::open(place).await?.replay().await?;
    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    println!("{}", peak.ok_or("no peak in /proc/self/status")?.trim().parse::<f64>()? * 1024.0 / 1e6);
    Ok(())
}
