//! Cuts the power under two stores on one SQLite file, and holds what survives to the fault run's checker.
//!
//! `FACTSTR_POWER_CUTS` sets the number of cuts.

#![cfg(unix)]

mod disk;
mod vfs;

use std::{
    fs,
    sync::{Arc, Mutex},
    time::Duration,
};

use disk::{Cut, DATABASE, Disk, Fuse, Image};
use factstr::{BoxError, NewEvent, Payload, ReadModelOptions, Store};
use rig::{
    faults::{self, checker, writer},
    ledger,
};
use tempfile::TempDir;

/// So many cuts in a row hit one store, each after recovery from the one before. The last comes with a full WAL.
const CUTS_PER_STORE: u64 = 10;

#[derive(Debug, Default)]
struct Summary {
    cuts: u64,
    cuts_during_a_checkpoint: u64,
    acknowledged: usize,
    locked_page_writes: u64,
    unlocked_page_writes: u64,
}

/// A machine that has been switched on with this image on its disk.
struct Machine {
    folder: TempDir,
    disk: vfs::SharedDisk,
}

impl Machine {
    fn boot(image: Image, seed: u64, turns_syncing_off: bool) -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (name, content) in &image {
            fs::write(folder.path().join(name), content).unwrap();
        }
        let disk = Arc::new(Mutex::new(Disk::new(image, seed, turns_syncing_off)));
        vfs::mount(folder.path(), disk.clone());
        Self { folder, disk }
    }

    async fn open(&self) -> Result<Store, factstr::Error> {
        Store::builder().poll_interval(Duration::from_millis(5)).open(self.folder.path().join(DATABASE)).await
    }

    /// Runs writers and a read model until the fuse blows.
    async fn run_until_cut(&self, fuse: Fuse, seed: u64, fills_wal: bool) -> Result<Cut, BoxError> {
        let stores = [self.open().await?, self.open().await?];
        if fills_wal {
            let padding = NewEvent::new("padding", Payload::encode(&"x".repeat(1_000_000))?);
            stores[0].append(vec![padding; 17]).await?;
        }
        self.disk.lock().unwrap().fuse = Some(fuse);
        stores[0].start_read_model(ledger::Balances, faults::model_options()).await?;
        let report = |line: String| self.disk.lock().unwrap().lines.push(line);
        let stop = async {
            rig::eventually("the power failed", async || self.disk.lock().unwrap().cut.is_some()).await;
            tokio::join!(stores[0].close(), stores[1].close());
        };
        tokio::join!(
            writer::run(&stores[0], seed * 2, &report),
            writer::run(&stores[1], seed * 2 + 1, &report),
            stop
        );
        Ok(self.disk.lock().unwrap().cut.take().unwrap())
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        vfs::unmount(self.folder.path());
    }
}

/// A store with the opening balances, closed cleanly.
async fn first_image() -> Result<Image, BoxError> {
    let machine = Machine::boot(Image::new(), 0, false);
    let store = machine.open().await?;
    faults::open_accounts(&store).await?;
    store.close().await;
    Ok(Image::from([(DATABASE.into(), fs::read(machine.folder.path().join(DATABASE))?)]))
}

async fn run(cuts: u64, turns_syncing_off: bool) -> Result<Summary, BoxError> {
    let mut summary = Summary::default();
    let mut random = fastrand::Rng::with_seed(1);
    let first_image = first_image().await?;
    let mut image = Image::new();
    let mut lines = Vec::new();
    for round in 0..cuts {
        if round % CUTS_PER_STORE == 0 {
            image = first_image.clone();
            lines.clear();
        }
        let fills_wal = round % CUTS_PER_STORE == CUTS_PER_STORE - 1;
        // A checkpoint of the full WAL writes about 8,000 pages, and syncs twice.
        let fuse = match (fills_wal, random.bool() && !turns_syncing_off) {
            (true, true) => Fuse::Syncs(random.u32(1..4)),
            (true, false) => Fuse::Changes(random.u32(1..9000)),
            (false, true) => Fuse::Syncs(random.u32(..30)),
            (false, false) => Fuse::Changes(random.u32(..600)),
        };
        let machine = Machine::boot(image, round, turns_syncing_off);
        let cut = machine.run_until_cut(fuse, round, fills_wal).await?;
        summary.cuts += 1;
        summary.cuts_during_a_checkpoint += u64::from(cut.during_checkpoint);
        summary.acknowledged += cut.lines.iter().filter(|line| line.starts_with("ok")).count();
        summary.locked_page_writes += machine.disk.lock().unwrap().locked_page_writes;
        summary.unlocked_page_writes += machine.disk.lock().unwrap().unlocked_page_writes;
        lines.extend(cut.lines);
        image = cut.image;

        let inspector = Machine::boot(image.clone(), round, false);
        let store = inspector.open().await?;
        // The inspector takes over at once, instead of waiting for the lease of a model that has lost its power.
        store.start_read_model(ledger::Balances, ReadModelOptions::new().inline(true)).await?.stop().await?;
        checker::check(&faults::evidence(store, lines.clone()).await?)?;
    }
    Ok(summary)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_power_cut_loses_nothing_and_checkpoints_hold_the_write_lock() {
    let cuts = std::env::var("FACTSTR_POWER_CUTS").map_or(30, |cuts| cuts.parse().unwrap());
    let summary = run(cuts, false).await.unwrap();
    println!("{summary:#?}");
    assert!(summary.cuts_during_a_checkpoint > 0 && summary.acknowledged > 100, "{summary:?}");
    // A checkpoint without the lock could meet the WAL-reset bug of SQLite before 3.51.3.
    assert!(summary.locked_page_writes > 8000 && summary.unlocked_page_writes == 0, "{summary:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn with_synchronous_off_the_check_fails() {
    let machine = Machine::boot(Image::new(), 0, true);
    let setting = machine.open().await.unwrap().query_sql::<u8>("SELECT * FROM pragma_synchronous", ()).await;
    assert_eq!(setting.unwrap(), [0]);
    let problem = run(CUTS_PER_STORE - 1, true).await.unwrap_err().to_string();
    assert!(problem.contains("was acknowledged"), "{problem}");
}
