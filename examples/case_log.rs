//! Runs a process log through commands, then counts it from the stored events:
//! `cargo run --example case_log FILE.csv STORE`.
//!
//! The file is UTF-8 CSV with the columns `case:concept:name`, `concept:name`, `time:timestamp` (RFC 3339) and
//! `org:resource`. A case's last activity is its latest by time, and the later row on a tie. Running a file again
//! adds nothing. For files in other shapes, use `factstr import`.

use std::{
    collections::{BTreeMap, BTreeSet},
    process::ExitCode,
};

use factstr::prelude::*;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

const COLUMNS: [&str; 4] = ["case:concept:name", "concept:name", "time:timestamp", "org:resource"];

#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "activity-performed")]
struct Performed {
    #[id]
    case_id: String,
    activity: String,
    at: Timestamp,
    resource: String,
}

struct Record {
    step: Performed,
    /// How many identical rows came before this one in the file.
    twins_before: usize,
}

#[derive(Default, Clone)]
struct Case {
    steps: Vec<Performed>,
}

#[aggregate(name = "case", id = case_id)]
impl Case {
    #[apply]
    fn performed(&mut self, event: &Performed) {
        self.steps.push(event.clone());
    }

    #[command(id = cmd.step.case_id)]
    fn record(&self, cmd: &Record) -> Option<Performed> {
        let stored = self.steps.iter().filter(|step| **step == cmd.step).count();
        (stored <= cmd.twins_before).then(|| cmd.step.clone())
    }
}

#[derive(Default, Clone)]
struct Cases {
    ids: BTreeSet<String>,
}

#[projection(name = "cases")]
impl Cases {
    #[apply]
    fn performed(&mut self, event: &Performed) {
        self.ids.insert(event.case_id.clone());
    }
}

#[derive(Serialize)]
struct Summary {
    events: u64,
    cases: usize,
    last_activity: BTreeMap<String, u64>,
}

/// The rows of each case, in the file's order. The whole file is checked before anything is stored.
fn read(file: &str) -> Result<BTreeMap<String, Vec<Record>>, BoxError> {
    let mut reader = csv::ReaderBuilder::new().trim(csv::Trim::All).from_path(file)?;
    let header = reader.headers().map_err(|error| format!("the header is not UTF-8 CSV: {error}"))?;
    let place = |name: &str| header.iter().position(|column| column.eq_ignore_ascii_case(name));
    let places = COLUMNS
        .map(|name| place(name).ok_or(format!("the first line has no comma-separated column `{name}`")));
    let places = places.into_iter().collect::<Result<Vec<_>, _>>()?;

    let mut cases = BTreeMap::<String, Vec<Record>>::new();
    for row in reader.records() {
        let row = row?;
        if row.iter().all(str::is_empty) {
            continue;
        }
        let line = row.position().map_or(0, csv::Position::line);
        let [case_id, activity, time, resource] = [0, 1, 2, 3].map(|column| row[places[column]].to_owned());
        if let Some(column) = [&case_id, &activity].iter().position(|cell| cell.is_empty()) {
            return Err(format!("line {line}: `{}` is empty", COLUMNS[column]).into());
        }
        let at = time.parse().map_err(|error| format!("line {line}: `{}`: {error}", COLUMNS[2]))?;
        let rows = cases.entry(case_id.clone()).or_default();
        let step = Performed { case_id, activity, at, resource };
        rows.push(Record { twins_before: rows.iter().filter(|row| row.step == step).count(), step });
    }
    Ok(cases)
}

async fn run(file: &str, location: &str) -> Result<Summary, BoxError> {
    let cases = read(file).map_err(|error| format!("{file}: {error}"))?;
    let store = Store::open(location).await?;
    // Each case's rows go in order. Many cases at once let the store share one commit among them.
    let record_case = async |rows: Vec<Record>| {
        for row in rows {
            store.execute(row).await?;
        }
        Ok::<_, BoxError>(())
    };
    stream::iter(cases.into_values()).map(Ok).try_for_each_concurrent(256, record_case).await?;

    // Memory would be empty once reopened.
    let store = if location == "memory:" {
        store
    } else {
        store.close().await;
        Store::open(location).await?
    };
    let all = store.load::<Cases>(()).await?;
    let mut last_activity = BTreeMap::new();
    for case in store.load_many::<Case>(&all.ids).await? {
        if let Some(last) = case.steps.iter().max_by_key(|step| step.at) {
            *last_activity.entry(last.activity.clone()).or_default() += 1;
        }
    }
    store.close().await;
    Ok(Summary { events: all.version(), cases: all.ids.len(), last_activity })
}

#[tokio::main]
async fn main() -> ExitCode {
    let [_, file, location] = &std::env::args().collect::<Vec<_>>()[..] else {
        eprintln!("usage: case_log FILE.csv STORE");
        return ExitCode::from(2);
    };
    match run(file, location).await.and_then(|summary| Ok(serde_json::to_string(&summary)?)) {
        Ok(summary) => {
            println!("{summary}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("case_log: {error}");
            ExitCode::FAILURE
        }
    }
}
