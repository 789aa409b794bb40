// The small domain that the examples in the API docs share.

use factstr::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
struct Deposited {
    #[id]
    account_id: String,
    cents: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
struct Withdrawn {
    #[id]
    account_id: String,
    cents: u64,
}

struct Deposit {
    account_id: String,
    cents: u64,
}

struct Withdraw {
    account_id: String,
    cents: u64,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("only {0} cents available")]
struct Insufficient(u64);

#[derive(Debug, Default, Clone)]
struct Account {
    cents: u64,
}

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn deposited(&mut self, event: &Deposited) {
        self.cents += event.cents;
    }

    #[apply]
    fn withdrawn(&mut self, event: &Withdrawn) {
        self.cents -= event.cents;
    }

    #[command]
    fn deposit(&self, cmd: &Deposit) -> Deposited {
        Deposited { account_id: cmd.account_id.clone(), cents: cmd.cents }
    }

    #[command]
    fn withdraw(&self, cmd: &Withdraw) -> Result<Withdrawn, Insufficient> {
        if cmd.cents > self.cents {
            return Err(Insufficient(self.cents));
        }
        Ok(Withdrawn { account_id: cmd.account_id.clone(), cents: cmd.cents })
    }
}
