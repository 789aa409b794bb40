//! One measured value, as it travels from a run to the report.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// One value of one round, printed as a line of JSON.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Figure {
    /// Such as `command-cold-1`.
    pub workload: String,
    /// `sqlite` or `postgres`.
    pub store: String,
    /// Such as `factstr` or `cqrs-es`.
    pub system: String,
    /// Such as `per_second` or `p99_ms`.
    pub unit: String,
    /// The value.
    pub value: f64,
}

/// Prints the figures of one system on one store.
#[derive(Debug, Clone)]
pub struct Recorder {
    store: String,
    system: String,
}

impl Recorder {
    /// Prints the figures of this system on this store.
    pub fn new(system: &str, store: &str) -> Self {
        Self { store: store.into(), system: system.into() }
    }

    /// Prints one value.
    pub fn record(&self, workload: &str, unit: &str, value: f64) {
        let store = self.store.clone();
        let system = self.system.clone();
        let figure = Figure { workload: workload.into(), store, system, unit: unit.into(), value };
        println!("{}", serde_json::json!(figure));
    }

    /// Prints how many things were done each second.
    pub fn rate(&self, workload: &str, count: usize, time: Duration) {
        self.record(workload, "per_second", count as f64 / time.as_secs_f64());
    }

    /// Prints the rate and the latencies of the commands that succeeded, and how many failed.
    pub fn commands(&self, workload: &str, time: Duration, latencies: &[Duration], failed: usize) {
        self.rate(workload, latencies.len(), time);
        self.latencies(workload, latencies);
        self.record(workload, "failed", failed as f64);
    }

    /// Prints the median and the 99th percentile, if there are any times.
    pub fn latencies(&self, workload: &str, times: &[Duration]) {
        let times: Vec<f64> = times.iter().map(|time| time.as_secs_f64() * 1000.0).collect();
        for (unit, share) in [("p50_ms", 0.5), ("p99_ms", 0.99)] {
            if let Some(value) = percentile(&times, share) {
                self.record(workload, unit, value);
            }
        }
    }
}

/// The value that this share of the values does not exceed.
pub fn percentile(values: &[f64], share: f64) -> Option<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get(((sorted.len() as f64 * share).ceil() as usize).saturating_sub(1)).copied()
}
