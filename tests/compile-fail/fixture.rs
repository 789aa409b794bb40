// What the cases share.

#[allow(unused_imports)]
use factstr::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Opened {
    #[id]
    pub account_id: String,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Closed {
    #[id]
    pub account_id: String,
}

pub struct Open {
    pub account_id: String,
}

#[derive(Default, Clone)]
pub struct Account;

fn main() {}
