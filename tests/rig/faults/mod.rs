//! Writers and read model workers in processes of their own, under kills, server crashes and cut connections.
//!
//! The seed fixes the faults and the transfers. How they interleave is up to the machine.

pub mod checker;
pub mod writer;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use checker::Evidence;
use factstr::{BoxError, prelude::*};

use crate::{
    eventually, ledger,
    place::{Kind, Place},
    process::{self, Process},
    proxy::{self, Action, Proxy},
    server::Server,
};

pub const ACCOUNTS: usize = 6;
pub const OPENING_CENTS: i64 = 1000;
const JOBS: [&str; 5] = ["fault-writer", "fault-writer", "fault-writer", "fault-model", "fault-model"];

#[derive(Debug, Default, Clone)]
pub struct Summary {
    pub writers_killed: u32,
    pub model_workers_killed: u32,
    pub server_crashes: u32,
    pub cuts_before_commit: u32,
    pub cuts_after_commit: u32,
    pub transfers: checker::Tally,
}

/// The running processes, and the records of all that ever ran.
struct Crew<'a> {
    rig: &'a Path,
    location: &'a str,
    scratch: &'a Place,
    seed: u64,
    running: Vec<Process>,
    records: Vec<PathBuf>,
}

impl Crew<'_> {
    fn start(&mut self, job: &str) -> Process {
        let (number, record) =
            (self.records.len() as u64, self.scratch.file(&format!("{}.log", self.records.len())));
        self.records.push(record.clone());
        Process::worker(
            self.rig,
            job,
            self.location,
            self.seed.wrapping_mul(1_000_000).wrapping_add(number),
            record,
        )
    }

    fn replace(&mut self, at: usize) {
        self.running[at] = self.start(JOBS[at]);
    }

    fn evidence(&self) -> Vec<String> {
        self.records.iter().flat_map(|record| process::lines(record)).collect()
    }
}

pub async fn run(rig: &Path, kind: Kind, rounds: u32, seed: u64) -> Result<Summary, BoxError> {
    let (evidence, mut summary) = gather(rig, kind, rounds, seed).await?;
    summary.transfers = checker::check(&evidence)?;
    Ok(summary)
}

pub async fn gather(rig: &Path, kind: Kind, rounds: u32, seed: u64) -> Result<(Evidence, Summary), BoxError> {
    let (scratch, server) =
        (Place::new(Kind::Sqlite).await, (kind == Kind::Postgres).then(|| Server::start(&[])));
    let store = Store::open(server.as_ref().map_or(&scratch.location, |server| &server.url)).await?;
    store
        .append_events(
            (0..ACCOUNTS)
                .map(|account| ledger::posted(&account.to_string(), OPENING_CENTS))
                .collect::<Vec<_>>(),
        )
        .await?;
    store
        .sql_transaction(
            |sql| async move { Ok(sql.execute("CREATE TABLE journal (transfer TEXT)", ()).await?) },
        )
        .await?;

    let summary = Arc::new(Mutex::new(Summary::default()));
    let proxy = match &server {
        Some(server) => Some(Proxy::start(&server.url, cutting(summary.clone(), seed)).await),
        None => None,
    };
    let location = proxy.as_ref().map_or(&scratch.location, |proxy| &proxy.url);
    let mut crew = Crew { rig, location, scratch: &scratch, seed, running: Vec::new(), records: Vec::new() };
    crew.running = JOBS.map(|job| crew.start(job)).into();

    let mut random = fastrand::Rng::with_seed(seed);
    for round in 1..=rounds {
        let goal = store.head().await?.sequence_number() + random.u64(10..60);
        eventually("the writers went on", async || {
            (0..JOBS.len()).for_each(|at| _ = crew.running[at].has_ended().then(|| crew.replace(at)));
            store.head().await.is_ok_and(|head| head.sequence_number() >= goal)
        })
        .await;
        if let Some(server) = server.as_ref().filter(|_| round % 8 == 4) {
            server.restart("immediate").await;
            summary.lock().unwrap().server_crashes += 1;
        }
        let victim = random.usize(..JOBS.len());
        crew.replace(victim);
        let mut summary = summary.lock().unwrap();
        *(if JOBS[victim] == "fault-writer" {
            &mut summary.writers_killed
        } else {
            &mut summary.model_workers_killed
        }) += 1;
    }
    crew.running.clear();
    let records = crew.evidence();
    drop(proxy);

    // This append waits for any commit of a killed writer that the server is still working on.
    store.append([factstr::NewEvent::new("ended", serde_json::Value::Null)]).await?;
    store.start_read_model(ledger::Balances, ReadModelOptions::new()).await?.caught_up().await?;
    store.start_read_model(ledger::InlineBalances, ReadModelOptions::new().inline(true)).await?;
    let evidence = Evidence {
        records,
        log: store.query(&factstr::EventQuery::all()).await?.event_records,
        journal: store.query_sql("SELECT transfer FROM journal", ()).await?,
        tables: vec![ledger::table(&store, "balances").await, ledger::table(&store, "inline_balances").await],
    };
    let inspection = store.verify().await?;
    store.close().await;
    if !inspection.is_clean() {
        return Err(inspection.to_string().into());
    }
    Ok((evidence, summary.lock().unwrap().clone()))
}

/// Cuts one commit in ten.
fn cutting(summary: Arc<Mutex<Summary>>, seed: u64) -> impl Fn(&[u8]) -> Action {
    let random = Mutex::new(fastrand::Rng::with_seed(seed));
    move |request| match proxy::is_commit(request).then(|| random.lock().unwrap().u8(..20)) {
        Some(0) => {
            summary.lock().unwrap().cuts_before_commit += 1;
            Action::CutBefore
        }
        Some(1) => {
            summary.lock().unwrap().cuts_after_commit += 1;
            Action::CutAfter
        }
        _ => Action::Pass,
    }
}
