//! How late timers commit, while a million others are not due.

use std::time::Duration;

use bench_harness::{Recorder, Result, Site, workload::COMMIT_EVENTS};
use factstr::{TimerOptions, prelude::*};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::bank;

const PENDING: u32 = 1_000_000;
const FIRED: u32 = 200;
const GAP: Duration = Duration::from_millis(17);
const IDLE_TIME: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Set {
    #[id]
    alarm: u32,
    at: Timestamp,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Rang {
    #[id]
    alarm: u32,
    due_at: Timestamp,
}

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Alarm(Option<Timestamp>);

#[aggregate(id = alarm)]
impl Alarm {
    #[apply]
    fn set(&mut self, event: &Set) {
        self.0 = Some(event.at);
    }

    #[apply]
    fn rang(&mut self, _: &Rang) {
        self.0 = None;
    }

    #[timer(at = self.0)]
    fn ring(&self, #[id] alarm: &u32) -> Option<Rang> {
        Some(Rang { alarm: *alarm, due_at: self.0? })
    }
}

pub async fn run(store_kind: &str) -> Result<()> {
    let site = Site::create(store_kind).await?;
    let (committed, mut delays) = mpsc::unbounded_channel();
    let note_delay = move |records: &[EventRecord]| {
        if let [record] = records
            && let Ok(rang) = Rang::from_record(record)
        {
            _ = committed.send(Timestamp::now().duration_since(rang.due_at));
        }
    };
    let store = Store::builder().after_commit(note_delay).open(bank::location(site.place())).await?;
    store.add_index("alarm").await?;
    let set =
        |alarm, after: Duration| Set { alarm, at: Timestamp::now().checked_add(after).unwrap_or_default() };
    let day = Duration::from_secs(86_400);
    for first in (0..PENDING).step_by(COMMIT_EVENTS) {
        let alarms = first..first + COMMIT_EVENTS as u32;
        store.append_events(alarms.map(|alarm| set(alarm, day)).collect::<Vec<_>>()).await?;
    }
    store.timers::<Alarm>().start(TimerOptions::new()).await?.caught_up().await?;
    site.settle().await?;

    let recorder = Recorder::new("factstr", store_kind);
    let busy_before = processor_time()?;
    tokio::time::sleep(IDLE_TIME).await;
    let busy = processor_time()? - busy_before;
    recorder.record("timers-idle", "core_percent", busy.div_duration_f64(IDLE_TIME) * 100.0);

    let soon = (0..FIRED).map(|number| set(PENDING + number, GAP * (number + 30)));
    store.append_events(soon.collect::<Vec<_>>()).await?;
    let mut lateness = Vec::new();
    for _ in 0..FIRED {
        lateness.push(delays.recv().await.ok_or("a timer did not fire")?);
    }
    recorder.latencies("timer-lateness", &lateness);
    store.close().await;
    site.remove().await
}

/// How long this process has run on a processor. It needs Linux, which counts that in hundredths of a second.
fn processor_time() -> Result<Duration> {
    let status = std::fs::read_to_string("/proc/self/stat")?;
    let after_name = status.rsplit_once(')').ok_or("no name in /proc/self/stat")?.1;
    let user_and_system = after_name.split_whitespace().skip(11).take(2).map(str::parse::<u64>);
    Ok(Duration::from_millis(user_and_system.sum::<std::result::Result<u64, _>>()? * 10))
}
