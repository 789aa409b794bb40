//! Tasks that run commands, each waiting for one before it sends the next.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::Semaphore;

use crate::{
    Result, System,
    workload::{ACCOUNTS, Movement},
};

/// No new command starts after this, so that slow systems finish too.
const TIME_LIMIT: Duration = Duration::from_secs(2);

/// How many commands, by how many writers, on how many accounts.
#[derive(Debug, Clone, Copy)]
pub struct Commands {
    writers: usize,
    count: usize,
    warm_accounts: Option<usize>,
}

impl Commands {
    /// The workloads that every system runs. The warm accounts fit any cache's default size.
    pub const STANDARD: [(&str, Self); 4] = [
        ("command-cold-1", Self::cold(1, 6_000)),
        ("command-cold-32", Self::cold(32, ACCOUNTS)),
        ("command-warm-1", Self::warm(1, 8_192, 4_096)),
        ("command-warm-32", Self::warm(32, 40_960, 4_096)),
    ];

    /// Each command has an account that has not been loaded before.
    pub const fn cold(writers: usize, count: usize) -> Self {
        Self { writers, count, warm_accounts: None }
    }

    /// The commands go round these accounts. If that is a multiple of `writers`, no two writers share one.
    pub const fn warm(writers: usize, count: usize, accounts: usize) -> Self {
        Self { writers, count, warm_accounts: Some(accounts) }
    }

    pub(crate) fn writers(self) -> usize {
        self.writers
    }

    pub(crate) fn accounts(self) -> usize {
        self.warm_accounts.unwrap_or(self.count)
    }

    pub(crate) fn is_warm(self) -> bool {
        self.warm_accounts.is_some()
    }
}

/// What the writers did.
#[derive(Debug, Default)]
pub struct Done {
    /// The commands that succeeded.
    pub stored: Vec<Movement>,
    /// How long each of those took.
    pub latencies: Vec<Duration>,
    /// How many commands failed.
    pub failed: usize,
    /// From the first start to the last end.
    pub time: Duration,
}

/// Loads accounts that do not exist, all at once, so that pools have connected before the clock starts.
pub async fn open_connections<S: System>(system: &Arc<S>, writers: usize) -> Result<()> {
    let ids: Vec<_> =
        (0..writers.min(system.concurrency())).map(|writer| format!("nobody-{writer}")).collect();
    futures_util::future::try_join_all(ids.iter().map(|id| system.balance(id))).await.map(drop)
}

/// Runs the commands. Writer `w` of `n` takes the turns `w`, `w + n` and so on.
pub async fn run<S: System>(
    system: &Arc<S>,
    commands: Commands,
    account_of: impl Fn(usize) -> String + Copy + Send + 'static,
) -> Result<Done> {
    let start = Instant::now();
    let places = Arc::new(Semaphore::new(system.concurrency()));
    let writer = |first: usize| {
        let system = system.clone();
        let places = places.clone();
        tokio::spawn(async move {
            let mut done = Done::default();
            for turn in (first..commands.count).step_by(commands.writers) {
                let withdrawal = Movement::withdrawal(account_of(turn), turn);
                let sent = Instant::now();
                let _place = places.acquire().await;
                if start.elapsed() > TIME_LIMIT {
                    break;
                }
                match system.withdraw(withdrawal.clone()).await {
                    Ok(()) => {
                        done.latencies.push(sent.elapsed());
                        done.stored.push(withdrawal);
                    }
                    Err(_) => done.failed += 1,
                }
            }
            done
        })
    };
    let each = futures_util::future::try_join_all((0..commands.writers).map(writer)).await?;
    let mut all = Done { time: start.elapsed(), ..Done::default() };
    for done in each {
        all.stored.extend(done.stored);
        all.latencies.extend(done.latencies);
        all.failed += done.failed;
    }
    Ok(all)
}
