//! Telling an id that a handler makes anew in each delivery from one that it was given.
//!
//! Suppose that one delivery has committed a command for the id X, and the next executes it for Y. If the handler made
//! both up, the second is a repeat. If it took them from a list, the second is another command, and must run. Where
//! nothing else tells, the handler is called once more: an id that comes again was not made up.

use std::{collections::HashSet, sync::Arc};

use super::comparison::EarlierCommit;
use crate::{
    FieldPath, Payload, Timestamp, Uuid,
    error::{ErrorKind, Result},
};

/// An id whose JSON is shorter than this can be in the event by chance, as a counter's value can.
const SHORTEST_DISTINCTIVE_ID: usize = 8;

pub(super) enum Origin {
    Given,
    /// It is a UUIDv7 from this very delivery.
    JustMade,
    /// Nothing has shown where it comes from.
    Unsure,
}

/// Where the command of this name has an id.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Source {
    /// It is a part of the id of a state that the handler takes. The numbers are those of the parameter and of the part.
    Parameter(&'static str, usize, usize),
    /// It is written to the `#[id]` field at this path.
    Field(&'static str, FieldPath),
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct CommandId {
    pub(super) source: Source,
    pub(super) json: String,
}

/// What is known about the ids of a handler's commands for one event. It is kept when the handler starts over.
pub(super) struct IdOrigins {
    /// The payload of the event that is being handled.
    event: Payload,
    pub(super) began_at: Timestamp,
    /// The ids that earlier deliveries had.
    earlier_ids: HashSet<CommandId>,
    /// The sources for which the handler has been made to start over.
    tested: HashSet<Source>,
    /// The commit that last left the origin of an id in doubt.
    doubtful_commit: Option<Arc<EarlierCommit>>,
    /// The sources that have had the same id in two deliveries.
    given: HashSet<Source>,
    /// The sources whose ids this delivery has taken to be made up.
    assumed: HashSet<Source>,
    must_start_over: bool,
}

impl IdOrigins {
    pub(super) fn new(event: Payload) -> Self {
        Self {
            event,
            began_at: Timestamp::now(),
            earlier_ids: HashSet::new(),
            tested: HashSet::new(),
            doubtful_commit: None,
            given: HashSet::new(),
            assumed: HashSet::new(),
            must_start_over: false,
        }
    }

    pub(super) fn doubtful_commit(&self) -> Option<Arc<EarlierCommit>> {
        self.doubtful_commit.clone()
    }

    pub(super) fn start_over_if_needed(&mut self) -> bool {
        self.assumed.clear();
        std::mem::take(&mut self.must_start_over)
    }

    /// Looks at an id of a command that is about to run, and says where it comes from. Fails if the handler must start over.
    pub(super) fn notice(&mut self, id: &CommandId) -> Result<Origin> {
        if self.earlier_ids.contains(id) {
            self.given.insert(id.source.clone());
            self.must_start_over |= self.assumed.contains(&id.source);
        }
        self.check()?;
        Ok(self.origin_of(id))
    }

    fn origin_of(&self, id: &CommandId) -> Origin {
        let is_from_event =
            id.json.len() >= SHORTEST_DISTINCTIVE_ID && self.event.as_str().contains(&id.json);
        if is_from_event || self.given.contains(&id.source) {
            return Origin::Given;
        }
        if is_made_since(&id.json, self.began_at) { Origin::JustMade } else { Origin::Unsure }
    }

    /// Takes the `unsure` ids for new versions of the `replaced` ones, which `commit` has. Fails the first time, so that
    /// the handler starts over and shows whether any of them comes again.
    pub(super) fn assume_made_up(
        &mut self,
        unsure: Vec<CommandId>,
        replaced: Vec<CommandId>,
        commit: &Arc<EarlierCommit>,
    ) -> Result<()> {
        self.doubtful_commit = Some(commit.clone());
        self.earlier_ids.extend(replaced);
        for id in unsure {
            self.assumed.insert(id.source.clone());
            if self.tested.insert(id.source.clone()) {
                self.earlier_ids.insert(id);
                self.must_start_over = true;
            }
        }
        self.check()
    }

    /// Fails if the handler must start over.
    pub(super) fn check(&self) -> Result<()> {
        if self.must_start_over {
            return Err(ErrorKind::Unavailable
                .error("the handler will be called again, to tell which of its commands have run already"));
        }
        Ok(())
    }
}

/// Whether the JSON is a UUIDv7 from between that time and now.
pub(super) fn is_made_since(json: &str, since: Timestamp) -> bool {
    // The id's time is rounded down to a millisecond.
    time_in_uuid(json.trim_matches('"'))
        .is_some_and(|time| since.duration_since(time).as_millis() < 1 && time <= Timestamp::now())
}

fn time_in_uuid(id: &str) -> Option<Timestamp> {
    let uuid = Uuid::try_parse(id).ok().filter(|uuid| uuid.get_version_num() == 7)?;
    let (seconds, nanos) = uuid.get_timestamp()?.to_unix();
    Timestamp::from_unix(seconds.try_into().ok()?, nanos).ok()
}
