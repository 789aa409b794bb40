//! Migrating a store while a real process of the first release writes to it, with the migrating processes being killed.

use std::{collections::HashMap, path::Path, process::Command, time::Duration};

use factstr::{BoxError, EventQuery, State, prelude::*};

use crate::{
    eventually,
    ledger::{Account, Posted},
    place::{Kind, Place},
    process::Process,
};

/// `old_program` is `tests/upgrade/first_release.rs`. Returns how many processes were killed.
pub async fn run(rig: &Path, old_program: &Path, kind: Kind) -> Result<u32, BoxError> {
    let place = Place::new(kind).await;
    let old = Process::start(Command::new(old_program).arg(&place.location), place.file("old.log"));
    eventually("the first release was writing", async || old.lines().len() > 20).await;
    let observer = Store::builder().create(false).cache_capacity(0).open(&place.location).await?;
    let table = if kind == Kind::Postgres { "factstr.factstr_store" } else { "factstr_store" };
    let is_done = async || {
        let settings = observer.query_sql::<String>(&format!("SELECT settings FROM {table}"), ()).await;
        settings.is_ok_and(|settings| settings[0].contains(r#""missing_through":0"#))
    };

    // Each round lives a little longer, so the kills fall on every stage of the work.
    let mut kills = 0;
    let mut lifetime = Duration::from_millis(5);
    while !is_done().await {
        let start =
            |number: u64| Process::worker(rig, "stay", &place.location, number, place.file("new.log"));
        let processes = [0, 1, 2].map(start);
        tokio::time::sleep(lifetime).await;
        kills += processes.len() as u32;
        drop(processes);
        lifetime = lifetime.mul_f64(1.2);
        check_account(&observer, &(kills % 100).to_string()).await?;
    }

    let lines = old.finish().await;
    let ending = lines.last().ok_or("the first release said nothing")?;
    if !ending.starts_with("stopped") || !ending.contains("newer release") {
        return Err(format!("the first release ended with {ending:?}").into());
    }
    let refusal = Command::new(old_program).arg(&place.location).output()?;
    if !String::from_utf8_lossy(&refusal.stderr).contains("has format 2") {
        return Err("the first release did not refuse to open the migrated store".into());
    }
    let last_acknowledged = lines.iter().rev().find_map(|line| line.strip_prefix("stored ")?.parse().ok());
    check_log(&observer, last_acknowledged).await?;
    observer.close().await;
    Ok(kills)
}

/// The index must find as many of the account's events as the last one says there are.
async fn check_account(store: &Store, account: &str) -> Result<(), BoxError> {
    let history = store.query(&Account::query_for(account)?).await?.event_records;
    let last = Posted::from_record(history.last().ok_or("an account has no events")?)?;
    if history.len() as u64 != last.saw + 1 || history.len() < 300 {
        return Err(format!("the index finds {} events of account {account}", history.len()).into());
    }
    Ok(())
}

async fn check_log(store: &Store, last_acknowledged: Option<u64>) -> Result<(), BoxError> {
    let log = store.query(&EventQuery::all()).await?;
    if log.current_context_version != last_acknowledged {
        return Err("the log does not end with the first release's last acknowledged commit".into());
    }
    let mut counts = HashMap::<String, u64>::new();
    for record in &log.event_records {
        *counts.entry(Posted::from_record(record)?.account).or_default() += 1;
    }
    for (account, count) in counts {
        if store.load::<Account>(&account).await?.postings != count {
            return Err(format!("account {account} loads without some of its events").into());
        }
    }
    let inspection = store.verify().await?;
    if inspection.is_clean() { Ok(()) } else { Err(inspection.to_string().into()) }
}
