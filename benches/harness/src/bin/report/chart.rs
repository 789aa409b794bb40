//! The shared workloads as an SVG: a panel of bars for each workload and store.

use crate::medians::{Medians, STORES, show};

/// The workloads that run on both stores.
const WORKLOADS: [&str; 7] = [
    "command-cold-1",
    "command-cold-32",
    "command-warm-1",
    "command-warm-32",
    "command-hot-32",
    "bulk",
    "replay",
];

const PANEL_WIDTH: usize = 400;
const PANEL_HEIGHT: usize = 118;
const LABEL_WIDTH: usize = 90;
const LONGEST_BAR: f64 = 220.0;
const LINE: usize = 17;

pub fn svg(medians: &Medians) -> String {
    let width = STORES.len() * PANEL_WIDTH;
    let height = WORKLOADS.len() * PANEL_HEIGHT;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' font-family='sans-serif' \
         font-size='12' fill='#222'>\n<rect width='100%' height='100%' fill='#fff'/>\n"
    );
    for (column, (store, systems)) in STORES.into_iter().enumerate() {
        for (row, workload) in WORKLOADS.into_iter().enumerate() {
            let left = column * PANEL_WIDTH + 10;
            let top = row * PANEL_HEIGHT + LINE;
            svg += &format!(
                "<text x='{left}' y='{top}' font-weight='bold'>{store}, {workload}, per second</text>\n"
            );
            let rates: Vec<_> = systems
                .iter()
                .filter_map(|system| Some((*system, medians.rate(store, system, workload)?)))
                .collect();
            let fastest = rates.iter().map(|(_, rate)| *rate).fold(1.0, f64::max);
            for (line, (system, rate)) in (1..).zip(rates) {
                let x = left + LABEL_WIDTH;
                let y = top + line * LINE;
                let bar = (rate / fastest * LONGEST_BAR) as usize + 1;
                let colour = match system {
                    "factstr" => "#1f6fb2",
                    "baseline" => "#c4c4c4",
                    _ => "#d9883b",
                };
                svg += &format!(
                    "<text x='{left}' y='{y}'>{system}</text><rect x='{x}' y='{}' width='{bar}' height='13' \
                     fill='{colour}'/><text x='{}' y='{y}'>{}</text>\n",
                    y - 11,
                    x + bar + 5,
                    show(rate)
                );
            }
        }
    }
    svg + "</svg>"
}
