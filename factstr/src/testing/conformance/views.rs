//! Views and timers.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{CheckResult, Rig, checks};
use crate::{Event, JsonSchema, TimerOptions, Timestamp, ViewOptions, ViewRow, aggregate, by};

checks![a_view_finds_and_pages_its_states_in_both_orders, each_timer_commits_once_among_two_stores];

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Labelled {
    #[id]
    jar: u32,
    label: String,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Shelved {
    #[id]
    jar: u32,
}

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Jar {
    label: String,
    labelled_at: Option<Timestamp>,
}

#[aggregate(id = jar, view(by = label))]
impl Jar {
    #[apply]
    fn labelled(&mut self, event: &Labelled, at: Timestamp) {
        *self = Self { label: event.label.clone(), labelled_at: Some(at) };
    }

    #[apply]
    fn shelved(&mut self, _: &Shelved) {
        self.labelled_at = None;
    }

    #[timer(at = self.labelled_at)]
    fn shelve(&self, #[id] jar: &u32) -> Shelved {
        Shelved { jar: *jar }
    }
}

/// Labels the jars from 0 on.
async fn label(rig: &Rig, labels: &[&str]) -> CheckResult {
    let events = labels.iter().zip(0..).map(|(&label, jar)| Labelled { jar, label: label.into() });
    rig.store.append_events(events.collect::<Vec<_>>()).await?;
    Ok(())
}

/// A database that ignores case, accents or spaces at the end of a key gives another order.
async fn a_view_finds_and_pages_its_states_in_both_orders(rig: &Rig) -> CheckResult {
    label(rig, &["old"]).await?;
    rig.store.view::<Jar>().start(ViewOptions::new()).await?.caught_up().await?;
    let long = "z".repeat(2000);
    label(rig, &["é", "a ", "B", &long, "a", "e", "\0"]).await?;
    let view = rig.other.view::<Jar>();
    view.wait_for(None, PATIENCE).await?;

    let ids = |rows: &[ViewRow<Jar>]| rows.iter().map(|row| row.id).collect::<Vec<_>>();
    let by_label = view.find(by!(Jar, label));
    assert_eq!(ids(&by_label.all().await?), [6, 2, 4, 1, 5, 3, 0]);
    let first = by_label.clone().descending().page(3).await?;
    let second = by_label.clone().descending().after(first.next).page(3).await?;
    assert_eq!((ids(&first.rows), ids(&second.rows)), (vec![0, 3, 5], vec![1, 4, 2]));
    assert_eq!(by_label.range("a".."z").count().await?, 3);
    Ok(())
}

async fn each_timer_commits_once_among_two_stores(rig: &Rig) -> CheckResult {
    let first = rig.store.timers::<Jar>().start(TimerOptions::new()).await?;
    rig.other.timers::<Jar>().start(TimerOptions::new()).await?;
    label(rig, &["a"; 10]).await?;
    for jar in 0..10_u32 {
        let mut states = rig.other.watch::<Jar>(jar).await?;
        while states.next().await.transpose()?.is_some_and(|jar| jar.labelled_at.is_some()) {}
        if jar == 2 {
            first.stop().await?;
        }
    }
    assert_eq!(rig.store.head().await?.sequence_number(), 20);
    Ok(())
}
