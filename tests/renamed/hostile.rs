//! Every macro, among strict lints and names that shadow the prelude's.

#![deny(warnings, missing_docs, unused_qualifications, unused_results, rust_2018_idioms, clippy::pedantic)]
#![allow(
    clippy::unused_self,
    clippy::unnecessary_wraps,
    clippy::must_use_candidate,
    reason = "about this file's own methods"
)]

use super::event_store;
use event_store::{JsonSchema, schemars};
use serde::{Deserialize, Serialize};

type Result<T> = core::result::Result<T, Error>;

/// Not factstr's.
#[derive(Debug)]
pub struct Error;

#[allow(dead_code)]
mod shadows {
    pub struct Ok;
    pub struct Err;
    pub struct Some;
    pub struct None;
    pub struct Vec;
    pub struct Box;
    pub struct Option;
    pub trait From {}
    pub trait Event {}
    pub trait Command {}
}

#[allow(unused_imports)]
use shadows::{Box, Command, Err, Event, From, None, Ok, Option, Some, Vec};

/// Public, and with none of the usual derives.
#[derive(event_store::Event)]
pub enum Switch {
    /// On or off.
    Flipped {
        /// Which.
        #[id]
        r#type: u8,
    },
}

/// A public command.
pub struct Flip {
    /// Which.
    pub r#type: u8,
}

/// A public state.
#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Lamp {
    lit: bool,
}

#[event_store::aggregate(id = r#type, snapshot)]
impl Lamp {
    /// Public methods keep their docs, or `missing_docs` would object.
    #[apply]
    pub fn fold(&mut self, _: &Switch) {
        self.lit = !self.lit;
    }

    /// # Errors
    /// Never.
    #[command]
    pub fn decide(&self, cmd: &Flip) -> Result<Switch> {
        Result::Ok(Switch::Flipped { r#type: cmd.r#type })
    }
}

/// Everything in here is private, and its two commands have unrelated errors.
#[allow(dead_code)]
mod private {
    use super::{Deserialize, JsonSchema, Lamp, Result, Serialize, event_store, schemars};

    macro_rules! declare {
        ($event:ty, $name:literal, $id:ident) => {
            #[event_store::aggregate(name = $name, id = $id)]
            impl Bell {
                #[apply]
                fn rang(&mut self, _: &$event) {}

                #[cfg(any())]
                #[apply]
                fn absent(&mut self, _: &NoSuchEvent) {}

                #[cfg(not(any()))]
                #[command]
                fn ring(&self, cmd: &Ring, #[id(cmd.bell + 1)] _next: &Self) -> Result<$event> {
                    Result::Ok(Rang { bell: cmd.bell })
                }

                #[command(id = only_for_its_id.0)]
                fn mute(&self, only_for_its_id: &Mute) -> core::result::Result<(), u8> {
                    core::result::Result::Err(1)
                }
            }
        };
    }

    #[derive(Serialize, Deserialize, JsonSchema, event_store::Event)]
    struct Rang {
        #[id]
        bell: u8,
    }

    struct Ring {
        bell: u8,
    }

    struct Mute(u8);

    struct Look(u8);

    #[derive(Default, Clone)]
    struct Bell;

    declare!(Rang, "bell", bell);

    #[event_store::command]
    fn look(cmd: &Look, #[id(cmd.0)] _lamp: &Lamp) -> Result<()> {
        Result::Ok(())
    }
}

/// The first version of an event.
#[derive(Serialize, Deserialize, JsonSchema, event_store::Event)]
#[event(name = "dimmed")]
pub struct DimmedV1;

/// The second.
#[derive(Serialize, Deserialize, JsonSchema, event_store::Event)]
#[event(name = "dimmed", version = 2, upgrades = DimmedV1, downgrades)]
pub struct Dimmed;

impl core::convert::From<DimmedV1> for Dimmed {
    fn from(_: DimmedV1) -> Self {
        Self
    }
}

impl core::convert::From<Dimmed> for DimmedV1 {
    fn from(_: Dimmed) -> Self {
        Self
    }
}

/// An enum that wraps an event.
#[derive(event_store::Event)]
pub enum Dial {
    /// It was turned down.
    Down(Dimmed),
}

/// A projection of the whole log.
#[derive(Default, Clone)]
pub struct Turns(u8);

#[event_store::projection]
impl Turns {
    #[apply]
    fn turned(&mut self, _: &Dial) {
        self.0 += 1;
    }
}

/// Both a reactor and a read model.
pub struct Listener;

#[event_store::reactor(name = "listener")]
impl Listener {
    #[on]
    fn heard(&self, _: &Switch) {}
}

#[event_store::read_model(name = "lamps")]
impl Listener {
    #[reset]
    fn reset(&self) {}

    #[on]
    fn handle(&self, _: &Switch) {}
}

/// A public state and a public command, whose events, ids and error are not.
pub mod discreet {
    use super::{Deserialize, JsonSchema, Serialize, event_store, schemars};

    #[derive(Clone, Serialize, Deserialize, JsonSchema)]
    struct Room(u8);

    #[derive(Serialize, Deserialize, JsonSchema, event_store::Ids)]
    struct Bulb {
        #[id]
        room: Room,
    }

    #[derive(Serialize, Deserialize, JsonSchema, event_store::Event)]
    struct Fitted {
        #[id]
        floor: u8,
        #[ids(room)]
        bulbs: [Bulb; 1],
    }

    struct Full;

    /// Fits a bulb.
    pub struct Fit;

    /// The bulbs of one room.
    #[derive(Default, Clone)]
    pub struct Ceiling(u8);

    #[event_store::aggregate(id = (floor, room), deny_unknown_events)]
    impl Ceiling {
        #[apply]
        fn fitted(&mut self, _: &Fitted, #[id] id: &(u8, Room)) {
            self.0 = id.0;
        }

        #[command(id = (0, Room(1)))]
        fn fit(&self, _: &Fit, #[id(self.0 + 1, Room(1))] above: &Self) -> Result<Fitted, Full> {
            if above.0 > 0 { Err(Full) } else { Ok(Fitted { floor: 0, bulbs: [Bulb { room: Room(1) }] }) }
        }
    }

    #[test]
    fn its_command_runs() {
        assert!(event_store::blocking::Store::open("memory:").unwrap().execute(Fit).is_ok());
    }
}

#[test]
fn the_methods_stay_callable_and_the_commands_run() {
    let mut lamp = Lamp::default();
    lamp.fold(&lamp.decide(&Flip { r#type: 1 }).unwrap());
    let store = event_store::blocking::Store::open("memory:").unwrap();
    _ = store.execute(LampCommand::Flip(Flip { r#type: 1 })).unwrap();
    assert!(lamp.lit && store.load::<Lamp>(1).unwrap().lit);
    assert_eq!(event_store::domain![Lamp].catalog().unwrap().components().len(), 2);
}
