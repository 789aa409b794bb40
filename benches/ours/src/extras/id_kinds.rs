//! Uncached loads and commands with each kind of id, taking turns on one log.

use std::time::{Duration, Instant};

use bench_harness::{Recorder, Result, Site};
use factstr::{Ids, prelude::*};
use serde::{Deserialize, Serialize};

use crate::bank;

/// The log has one event for each cell of a square with this side, so each part of a pair is in this many events.
const SIDE: u32 = 200;
const REPEATS: u32 = 500;
const KINDS: [&str; 4] = ["plain", "pair", "nested", "last"];

#[derive(Serialize, Deserialize, JsonSchema, Ids)]
struct Line {
    #[id]
    item: u32,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Marked {
    #[id]
    cell: u32,
    #[id]
    row: u32,
    #[id]
    column: u32,
    #[ids(item)]
    lines: Vec<Line>,
}

fn marked(cell: u32) -> Marked {
    Marked { cell, row: cell / SIDE, column: cell % SIDE, lines: vec![Line { item: cell }] }
}

/// Declares a state with these keys, and a command that marks a cell after deciding on it.
macro_rules! state {
    ($state:ident($($keys:tt)*), $command:ident, |$cmd:ident| $($id:tt)*) => {
        #[derive(Default, Clone)]
        struct $state;

        #[projection($($keys)*)]
        impl $state {
            #[apply]
            fn marked(&mut self, _: &Marked) {}
        }

        struct $command(u32);

        const _: () = {
            #[command]
            fn mark($cmd: &$command, #[id($($id)*)] _: &$state) -> Marked {
                marked($cmd.0)
            }
        };
    };
}

state!(Plain(id = cell), MarkPlain, |cmd| cmd.0);
state!(Pair(id = (row, column)), MarkPair, |cmd| cmd.0 / SIDE, cmd.0 % SIDE);
state!(Nested(id = item), MarkNested, |cmd| cmd.0);
state!(Last(last_event_only), MarkLast, |cmd| ());

pub async fn run(store_kind: &str) -> Result<()> {
    let site = Site::create(store_kind).await?;
    let store = Store::builder().cache_capacity(0).open(bank::location(site.place())).await?;
    // The first load of each kind declares its index.
    for kind in KINDS {
        load(&store, kind, 0).await?;
    }
    for row in 0..SIDE {
        store.append_events((row * SIDE..(row + 1) * SIDE).map(marked).collect::<Vec<_>>()).await?;
    }
    site.settle().await?;

    let recorder = Recorder::new("factstr", store_kind);
    for operation in ["load", "command"] {
        let mut times = [Duration::ZERO; KINDS.len()];
        for repeat in 0..REPEATS {
            for ((kind, time), turn) in KINDS.into_iter().zip(&mut times).zip(repeat * KINDS.len() as u32..) {
                // No cell is used twice.
                let cell = turn * 19;
                let start = Instant::now();
                if operation == "command" {
                    mark(&store, kind, cell).await?;
                } else if load(&store, kind, cell).await? != 1 {
                    return Err(format!("a load with a {kind} id gave a wrong answer").into());
                }
                *time += start.elapsed();
            }
        }
        for (kind, time) in KINDS.into_iter().zip(times) {
            recorder.rate(&format!("id-{operation}-{kind}"), REPEATS as usize, time);
        }
    }
    store.close().await;
    site.remove().await
}

/// Gives the state's version.
async fn load(store: &Store, kind: &str, cell: u32) -> Result<u64> {
    Ok(match kind {
        "plain" => store.load::<Plain>(cell).await?.version(),
        "pair" => store.load::<Pair>((cell / SIDE, cell % SIDE)).await?.version(),
        "nested" => store.load::<Nested>(cell).await?.version(),
        _ => store.load::<Last>(()).await?.version(),
    })
}

async fn mark(store: &Store, kind: &str, cell: u32) -> Result<()> {
    match kind {
        "plain" => store.execute(MarkPlain(cell)).await?,
        "pair" => store.execute(MarkPair(cell)).await?,
        "nested" => store.execute(MarkNested(cell)).await?,
        _ => store.execute(MarkLast(cell)).await?,
    };
    Ok(())
}
