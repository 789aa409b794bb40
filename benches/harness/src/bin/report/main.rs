//! Reads the figures of all rounds from standard input, and prints their medians: `report tables|json|chart`.

mod chart;
mod medians;
mod tables;

use bench_harness::Result;
use medians::{Medians, STORES, workloads};

fn main() -> Result<()> {
    let medians = Medians::read(std::io::stdin().lines())?;
    match std::env::args().nth(1).as_deref() {
        Some("tables") => tables::print(&medians),
        Some("json") => print_json(&medians),
        Some("chart") => println!("{}", chart::svg(&medians)),
        _ => return Err("usage: report tables|json|chart".into()),
    }
    Ok(())
}

fn print_json(medians: &Medians) {
    for (store, systems) in STORES {
        for (system, workload) in
            systems.iter().flat_map(|system| workloads().map(move |workload| (system, workload)))
        {
            if let Some(rate) = medians.rate(store, system, workload) {
                let rate = (rate * 100.0).round() / 100.0;
                println!(
                    r#"{{"workload":"{workload}","store":"{store}","system":"{system}","per_second":{rate}}}"#
                );
            }
        }
    }
}
