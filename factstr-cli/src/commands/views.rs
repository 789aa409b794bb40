use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use factstr::{Payload, StoredState, SubscriberKind, Timestamp, ViewCopy};
use serde::Serialize;

use crate::{
    location::Location,
    terminal::{Column, Output, Progress, note},
};

const EXAMPLES: &str = r#"Examples:
  factstr views
  factstr views show account --limit 20
  factstr views show account a-1
  factstr views show enrolment '["s-1", "algebra"]'
  factstr views show slot --timers
  factstr views prune"#;

const COPIES: &[Column] = &[
    ("NAME", "name"),
    ("KIND", "kind"),
    ("FINGERPRINT", "fingerprint"),
    ("STATUS", "status"),
    ("STATES", "states"),
    ("POSITION", "position"),
    ("OWNER", "owner"),
    ("KEYS", "keys"),
];
const STATES: &[Column] = &[("ID", "id"), ("VERSION", "version"), ("STATE", "state")];
const STATES_WITH_TIMERS: &[Column] =
    &[("ID", "id"), ("VERSION", "version"), ("DUE", "timers"), ("STATE", "state")];
const PAGE_ROWS: usize = 500;

/// List, show and prune the states that are stored for views and timers
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Views {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List the copies, of which each version of the code has its own; the default
    List,
    /// Print the states of a view, in the order of their ids
    Show(Show),
    /// Remove the copies that no process runs and that another has replaced
    Prune {
        /// Only list them
        #[arg(long)]
        dry_run: bool,
    },
}

#[derive(Args)]
struct Show {
    /// The aggregate or projection
    name: String,
    /// Only the state with this id: plain text, or JSON such as a list for an id of several parts
    #[arg(allow_negative_numbers = true)]
    id: Option<String>,
    /// Show the copy for its timers, with the times at which they are due
    #[arg(long)]
    timers: bool,
    /// Show this copy, and not the newest that is complete
    #[arg(long)]
    fingerprint: Option<String>,
    /// Print at most this many states
    #[arg(long, value_name = "COUNT", conflicts_with = "id")]
    limit: Option<usize>,
}

#[derive(Serialize)]
struct CopyRow {
    name: String,
    kind: SubscriberKind,
    fingerprint: String,
    status: &'static str,
    states: u64,
    position: u64,
    owner: Option<String>,
    keys: Vec<String>,
    subscriber: String,
    created_at: Timestamp,
}

#[derive(Serialize)]
struct StateRow {
    id: Payload,
    version: u64,
    state: Payload,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    timers: BTreeMap<String, Timestamp>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    lacks_personal_data: bool,
}

impl From<StoredState> for StateRow {
    fn from(StoredState { id, version, state, timers, lacks_personal_data, .. }: StoredState) -> Self {
        Self { id, version, state, timers, lacks_personal_data }
    }
}

impl Views {
    pub async fn run(self, location: &Location, output: &mut Output) -> Result<()> {
        let views = location.open().await?.views();
        match self.action.unwrap_or(Action::List) {
            Action::List => list(&views, |_| true, output).await,
            Action::Show(show) => show.run(&views, output).await,
            Action::Prune { dry_run: true } => list(&views, |copy| copy.is_old, output).await,
            Action::Prune { dry_run: false } => {
                let removed = Progress::during("Pruning", views.prune()).await?;
                removed.iter().for_each(|copy| note(format_args!("Removed {:?}.", copy.subscriber)));
                if removed.is_empty() {
                    note("There are no old copies.");
                }
                Ok(())
            }
        }
    }
}

async fn list(views: &factstr::Views, is_wanted: fn(&ViewCopy) -> bool, output: &mut Output) -> Result<()> {
    let mut rows = Vec::new();
    for copy in views.list().await?.into_iter().filter(is_wanted) {
        rows.push(CopyRow {
            states: views.count(&copy).await?,
            status: match (copy.is_old, copy.is_complete) {
                (true, _) => "old",
                (false, true) => "complete",
                (false, false) => "building",
            },
            name: copy.name,
            kind: copy.kind,
            fingerprint: copy.fingerprint,
            position: copy.position,
            owner: copy.owner,
            keys: copy.keys,
            subscriber: copy.subscriber,
            created_at: copy.created_at,
        });
    }
    output.list(COPIES, rows)
}

impl Show {
    async fn run(self, views: &factstr::Views, output: &mut Output) -> Result<()> {
        let copy = self.choose(views.list().await?)?;
        let columns = if copy.kind == SubscriberKind::Timers { STATES_WITH_TIMERS } else { STATES };
        if let Some(id) = &self.id {
            let state = find(views, &copy, id).await?;
            warn_if_incomplete(&state);
            return output.list(columns, [StateRow::from(state)]);
        }
        let mut listing = output.listing(columns);
        let mut left = self.limit.unwrap_or(usize::MAX);
        let mut after = None;
        while left > 0 {
            let page = views.page(&copy, after, left.min(PAGE_ROWS)).await?;
            left -= page.rows.len();
            page.rows.iter().for_each(warn_if_incomplete);
            page.rows.into_iter().try_for_each(|state| listing.push(&StateRow::from(state)))?;
            let Some(next) = page.next else { break };
            after = Some(next);
        }
        listing.finish()
    }

    fn choose(&self, mut copies: Vec<ViewCopy>) -> Result<ViewCopy> {
        let Self { name, timers, fingerprint, .. } = self;
        copies.retain(|copy| copy.name == *name || copy.subscriber == *name);
        copies.retain(|copy| !timers || copy.kind == SubscriberKind::Timers);
        copies.retain(|copy| fingerprint.as_ref().is_none_or(|wanted| *wanted == copy.fingerprint));
        let rank = |copy: &ViewCopy| {
            (copy.kind == SubscriberKind::View, copy.is_complete, !copy.is_old, copy.created_at)
        };
        let best = copies.into_iter().max_by_key(rank);
        let copy =
            best.with_context(|| format!("there is no such copy of {name:?}; `factstr views` lists them"))?;
        if !copy.is_complete {
            bail!("{:?} is still being built, and is at event {}", copy.subscriber, copy.position);
        }
        Ok(copy)
    }
}

fn warn_if_incomplete(state: &StoredState) {
    if state.lacks_personal_data {
        note(format_args!("The state {} is shown as if all its personal data were erased.", state.id));
    }
}

/// Text such as `7` may stand for a number or for a string, so both are tried.
async fn find(views: &factstr::Views, copy: &ViewCopy, id: &str) -> Result<StoredState> {
    for candidate in id.parse::<Payload>().into_iter().chain([Payload::encode(id)?]) {
        if let Some(state) = views.get(copy, &candidate).await? {
            return Ok(state);
        }
    }
    bail!("{:?} has no state with the id {id:?}", copy.name)
}
