//! What many open stores cost a process. It reads `/proc`, and needs a process of its own.

use std::{fs, time::Duration};

use factstr::{BoxError, Store, blocking};
use futures_util::future::try_join_all;

use crate::ledger::{Account, post};

const STORES: usize = 1000;

/// For each thread of this process, how often it has gone to sleep.
fn sleeps_by_thread() -> Result<Vec<u64>, BoxError> {
    let mut counts = Vec::new();
    for thread in fs::read_dir("/proc/self/task")? {
        // A thread may end at any moment.
        let Ok(status) = fs::read_to_string(thread?.path().join("status")) else { continue };
        let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        counts.push(count.ok_or("the kernel does not count switches")?.trim().parse()?);
    }
    Ok(counts)
}

/// Opens and uses many stores at once: `memory`, `sqlite` or `blocking`. Then it prints how many threads that has added,
/// and how often any thread woke up in the second after.
pub async fn measure(kind: &str) -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let threads_before = sleeps_by_thread()?.len();
    let open_and_use = async |number: usize| {
        let store = match kind {
            "sqlite" => Store::open(folder.path().join(number.to_string())).await?,
            "memory" => Store::open("memory:").await?,
            _ => return Ok::<_, BoxError>((None, Some(blocking::Store::open("memory:")?))),
        };
        store.execute(post("a", 1)).await?;
        store.stream_all(|_| async { Ok(()) }).await?.stop().await?;
        store.load::<Account>("a").await?;
        Ok((Some(store), None))
    };
    let stores = try_join_all((0..STORES).map(open_and_use)).await?;
    let threads_added = sleeps_by_thread()?.len() - threads_before;

    tokio::time::sleep(Duration::from_secs(1)).await;
    let sleeps_before: u64 = sleeps_by_thread()?.iter().sum();
    tokio::time::sleep(Duration::from_secs(1)).await;
    let sleeps: u64 = sleeps_by_thread()?.iter().sum();
    println!("{threads_added}\n{}", sleeps.saturating_sub(sleeps_before));
    drop(stores);
    Ok(())
}
