//! Telling an id that a handler makes anew in each delivery from one that it was given.
//!
//! Suppose that one delivery has committed a command for the id X, and the next executes it for Y. If the handler made
//! both up, the second is a repeat. If it took them from a list, the second is another command, and must run. Where
//! nothing else tells, the handler is called once more: an id that comes again was not made up.

use std::collections::HashSet;

use crate::{
    Payload, Timestamp, Uuid,
    domain::command::needed::NeededStates,
    error::{ErrorKind, Result},
};

pub(super) enum Origin {
    Given,
    /// It is a UUIDv7 from this very delivery.
    JustMade,
    /// It looks random, and nothing has shown where it comes from.
    Unsure,
}

/// The name of a command, and the number of one of its handler's parameters.
type Parameter = (&'static str, usize);

/// What is known about the ids of a handler's commands for one event. It is kept when the handler starts over.
pub(super) struct IdOrigins {
    /// The payload of the event that is being handled.
    event: Payload,
    began_at: Timestamp,
    /// The ids that earlier deliveries had for each parameter.
    earlier_ids: HashSet<(Parameter, String)>,
    /// The parameters for which the handler has been made to start over.
    tested: HashSet<Parameter>,
    /// The parameters that have had the same id in two deliveries.
    given: HashSet<Parameter>,
    /// The parameters whose ids this delivery has taken to be made up.
    assumed: HashSet<Parameter>,
    must_start_over: bool,
}

impl IdOrigins {
    pub(super) fn new(event: Payload) -> Self {
        Self {
            event,
            began_at: Timestamp::now(),
            earlier_ids: HashSet::new(),
            tested: HashSet::new(),
            given: HashSet::new(),
            assumed: HashSet::new(),
            must_start_over: false,
        }
    }

    pub(super) fn event(&self) -> &Payload {
        &self.event
    }

    pub(super) fn start_over_if_needed(&mut self) -> bool {
        self.assumed.clear();
        std::mem::take(&mut self.must_start_over)
    }

    /// Looks at the ids of a command that is about to run. Fails if the handler must start over.
    pub(super) fn notice(&mut self, command: &'static str, needed: &NeededStates) -> Result<()> {
        for (number, state) in needed.with_ids().filter(|_| !self.earlier_ids.is_empty()) {
            let parameter = (command, number);
            if self.earlier_ids.contains(&(parameter, state.id.to_string())) {
                self.given.insert(parameter);
                self.must_start_over |= self.assumed.contains(&parameter);
            }
        }
        self.check()
    }

    /// `id` is JSON.
    pub(super) fn of(&self, command: &'static str, parameter: usize, id: &str) -> Origin {
        if self.given.contains(&(command, parameter)) || !may_be_made_up(id, &self.event) {
            return Origin::Given;
        }
        match time_in_uuid(id) {
            // The id's time is rounded down to a millisecond.
            Some(time) if self.began_at.duration_since(time).as_millis() < 1 && time <= Timestamp::now() => {
                Origin::JustMade
            }
            _ => Origin::Unsure,
        }
    }

    /// Takes the `unsure` ids, each with its parameter, for new versions of those in an earlier commit, whose fields
    /// hold `stored`. Fails the first time, so that the handler starts over and shows whether they come again.
    pub(super) fn assume_made_up<'a>(
        &mut self,
        command: &'static str,
        unsure: &[(usize, &str)],
        stored: impl Iterator<Item = &'a str>,
    ) -> Result<()> {
        let stored: Vec<&str> = stored.collect();
        for &(number, id) in unsure {
            let parameter = (command, number);
            self.earlier_ids.extend(stored.iter().map(|&value| (parameter, value.to_owned())));
            self.assumed.insert(parameter);
            if self.tested.insert(parameter) {
                self.earlier_ids.insert((parameter, id.to_owned()));
                self.must_start_over = true;
            }
        }
        self.check()
    }

    fn check(&self) -> Result<()> {
        if self.must_start_over {
            return Err(ErrorKind::Unavailable
                .error("the handler will be called again, to tell which of its commands have run already"));
        }
        Ok(())
    }
}

/// Whether the id, as JSON, could be a UUID, a ULID or a random number that does not come from the event.
pub(super) fn may_be_made_up(id: &str, event: &Payload) -> bool {
    const SHORTEST_RANDOM_ID: usize = 15;
    let text = id.trim_matches('"');
    let has = |class: fn(char) -> bool| text.contains(class);
    let is_mixed = has(char::is_numeric) || has(char::is_uppercase) && has(char::is_lowercase);
    text.len() >= SHORTEST_RANDOM_ID && is_mixed && !event.as_str().contains(text)
}

fn time_in_uuid(id: &str) -> Option<Timestamp> {
    let uuid = Uuid::try_parse(id.trim_matches('"')).ok().filter(|uuid| uuid.get_version_num() == 7)?;
    let (seconds, nanos) = uuid.get_timestamp()?.to_unix();
    Timestamp::from_unix(seconds.try_into().ok()?, nanos).ok()
}
