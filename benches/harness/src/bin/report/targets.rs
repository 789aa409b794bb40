//! The ratios that factstr aims for, each within one run.

use crate::{
    medians::{Medians, STORES, WORKLOADS},
    tables::table,
};

/// The store, the peer, the workload, and how many times the peer's rate.
const AGAINST_PEERS: [(&str, &str, &str, f64); 9] = [
    ("postgres", "cqrs-es", "command-cold-1", 1.0),
    ("postgres", "cqrs-es", "command-warm-1", 1.4),
    ("postgres", "cqrs-es", "command-cold-32", 3.0),
    ("postgres", "cqrs-es", "command-warm-32", 6.0),
    ("postgres", "disintegrate", "bulk", 1.0),
    ("postgres", "disintegrate", "replay", 1.4),
    ("sqlite", "umadb-core", "command-cold-1", 1.8),
    ("sqlite", "umadb-core", "bulk", 2.0),
    ("sqlite", "umadb-core", "replay", 3.0),
];

enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

/// A row with the target, then what each store reached.
fn row(label: String, bound: Bound, figure: impl Fn(&str) -> Option<f64>) -> (String, Vec<Option<String>>) {
    let (target, allowed) = match bound {
        Bound::AtLeast(least) => (format!("≥ {least}"), least..=f64::INFINITY),
        Bound::AtMost(most) => (format!("≤ {most}"), 0.0..=most),
    };
    let judge = |figure: f64| match allowed.contains(&figure) {
        true => format!("{figure:.2}"),
        false => format!("**{figure:.2}, missed**"),
    };
    let cells = STORES.map(|(store, _)| figure(store).map(judge));
    let target = cells.iter().any(Option::is_some).then_some(target);
    (label, [target].into_iter().chain(cells).collect())
}

pub fn print(medians: &Medians) {
    let against = |store: &str, system: &str, workload: &str| {
        Some(medians.rate(store, "factstr", workload)? / medians.rate(store, system, workload)?)
    };
    let mut rows = Vec::new();
    for (own_store, peer, workload, times) in AGAINST_PEERS {
        let figure = |store: &str| against(store, peer, workload).filter(|_| store == own_store);
        rows.push(row(format!("{workload}, to {peer}"), Bound::AtLeast(times), figure));
    }
    for (workload, share) in
        WORKLOADS.map(|workload| (workload, 0.75)).into_iter().chain([("read-model", 0.5)])
    {
        let figure = |store: &str| against(store, "baseline", workload);
        rows.push(row(format!("{workload}, to the baseline"), Bound::AtLeast(share), figure));
    }
    for workload in &WORKLOADS[..4] {
        let rate = |store: &str, size: &str| medians.rate(store, "factstr", &format!("{size}-{workload}"));
        let figure = |store: &str| Some(rate(store, "2m")? / rate(store, "200k")?);
        rows.push(row(format!("{workload} at 2 million events, to 200,000"), Bound::AtLeast(0.8), figure));
    }
    let memory = |store: &str| medians.get(store, "factstr", "2m-replay", "peak_mb");
    rows.push(row("MB for a replay of 2 million events".into(), Bound::AtMost(100.0), memory));
    let load = |store: &str, workload: &str| medians.get(store, "factstr", workload, "p50_ms");
    let figure = |store: &str| Some(load(store, "snapshot-load-100k")? / load(store, "snapshot-load-1k")?);
    rows.push(row(
        "Time of a cold load with snapshots, 100,000 events to 1,000".into(),
        Bound::AtMost(2.0),
        figure,
    ));
    table("Ratio", &["target", STORES[0].0, STORES[1].0], rows);
}
