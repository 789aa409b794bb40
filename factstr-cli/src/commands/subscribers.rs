use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use factstr::{EventQuery, ResetTo, Store, SubscriberKind};
use serde::Serialize;

use crate::{
    location::Location,
    terminal::{Column, Output, note},
};

const EXAMPLES: &str = "Examples:
  factstr subscribers
  factstr subscribers reset mailer --to 1200
  factstr subscribers dead-letters mailer
  factstr subscribers retry mailer 1187
  factstr subscribers park balances 1200";

const SUBSCRIBERS: &[Column] = &[
    ("NAME", "name"),
    ("KIND", "kind"),
    ("POSITION", "position"),
    ("LAG", "lag"),
    ("DEAD LETTERS", "dead_letters"),
    ("OWNER", "owner"),
    ("LAST ERROR", "last_error"),
];

const DEAD_LETTERS: &[Column] = &[
    ("SUBSCRIBER", "subscriber"),
    ("#", "sequence_number"),
    ("TYPE", "event_type"),
    ("TIMER", "timer"),
    ("ID", "state_id"),
    ("ATTEMPTS", "attempts"),
    ("RETRYING", "retry_requested"),
    ("ERROR", "error"),
];

/// See how far subscribers are behind, move them, and deal with their dead letters
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Subscribers {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List the subscribers with their lag; the default
    List,
    /// Move a subscriber's checkpoint. Moved back, a reactor repeats its side effects and a read model or a view is rebuilt
    Reset {
        /// The subscriber
        name: String,
        /// `beginning`, `end`, or the sequence number after which it goes on
        #[arg(long, value_name = "PLACE", value_parser = place)]
        to: ResetTo,
    },
    /// Forget a subscriber and its dead letters
    Remove {
        /// The subscriber
        name: String,
    },
    /// List the events and the timers that subscribers gave up on
    DeadLetters {
        /// Only those of this subscriber
        name: Option<String>,
    },
    /// Get a reactor or a read model past the event that it is stuck at, by making that a dead letter
    Park(Letter),
    /// Ask the subscriber to try a dead letter again, now or when it next runs
    Retry(Letter),
    /// Forget a dead letter; the event stays in the log
    Discard(Letter),
}

#[derive(Args)]
struct Letter {
    /// The subscriber
    name: String,
    /// The event's sequence number
    sequence_number: u64,
}

fn place(text: &str) -> Result<ResetTo, &'static str> {
    match text {
        "beginning" | "start" => Ok(ResetTo::Beginning),
        "end" => Ok(ResetTo::End),
        _ => text.parse().map(ResetTo::After).or(Err("expected `beginning`, `end` or a sequence number")),
    }
}

#[derive(Serialize)]
struct Status {
    name: String,
    kind: SubscriberKind,
    position: u64,
    lag: u64,
    dead_letters: usize,
    owner: Option<String>,
    last_error: Option<String>,
    version: Option<u32>,
    rebuilding_until: Option<u64>,
    query: Option<EventQuery>,
}

impl Subscribers {
    pub async fn run(self, location: &Location, output: &mut Output) -> Result<()> {
        let store = location.open().await?;
        match self.action.unwrap_or(Action::List) {
            Action::List => output.list(SUBSCRIBERS, statuses(&store).await?)?,
            Action::Reset { name, to } => {
                store.reset_subscriber(&name, to).await?;
                note(format_args!("Reset {name:?}."));
            }
            Action::Remove { name } => {
                store.remove_subscriber(&name).await?;
                note(format_args!("Removed {name:?}."));
            }
            Action::DeadLetters { name } => {
                let mut subscribers = store.subscribers().await?;
                if let Some(name) = name {
                    subscribers.retain(|subscriber| subscriber.name == name);
                    ensure!(!subscribers.is_empty(), "there is no subscriber named {name:?}");
                }
                let mut letters = Vec::new();
                for subscriber in subscribers {
                    letters.extend(store.dead_letters(&subscriber.name).await?);
                }
                output.list(DEAD_LETTERS, letters)?;
            }
            Action::Park(Letter { name, sequence_number }) => {
                store.park_event(&name, sequence_number).await?;
                note(format_args!("{name:?} will park event {sequence_number} when it next fails on it."));
            }
            Action::Retry(Letter { name, sequence_number }) => {
                store.retry_dead_letter(&name, sequence_number).await?;
                note(format_args!("{name:?} will try event {sequence_number} again."));
            }
            Action::Discard(Letter { name, sequence_number }) => {
                store.discard_dead_letter(&name, sequence_number).await?;
                note(format_args!("Discarded the dead letter for event {sequence_number}."));
            }
        }
        Ok(())
    }
}

async fn statuses(store: &Store) -> Result<Vec<Status>> {
    let mut statuses = Vec::new();
    for subscriber in store.subscribers().await? {
        statuses.push(Status {
            dead_letters: store.dead_letters(&subscriber.name).await?.len(),
            name: subscriber.name,
            kind: subscriber.kind,
            position: subscriber.position,
            lag: subscriber.lag,
            owner: subscriber.owner,
            last_error: subscriber.last_error,
            version: subscriber.read_model_version,
            rebuilding_until: subscriber.rebuilding_until,
            query: subscriber.query,
        });
    }
    Ok(statuses)
}
