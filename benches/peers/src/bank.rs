//! The events and the rule that every peer shares.

use std::{collections::HashMap, fmt};

use bench_harness::{Result, workload::Movement};
use serde::{Deserialize, Deserializer, Serialize};

// Only disintegrate needs a derive on the events. The other peers ignore it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, disintegrate::Event)]
pub struct Deposited {
    #[id]
    account_id: String,
    cents: u64,
    reference: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, disintegrate::Event)]
pub struct Withdrawn {
    #[id]
    account_id: String,
    cents: u64,
    reference: String,
}

/// cqrs-es and disintegrate decode a payload without its type name, so they store this enum, tag included.
/// The other peers store the struct inside it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, disintegrate::Event)]
pub enum AccountEvent {
    Deposited(Deposited),
    Withdrawn(Withdrawn),
}

impl From<Movement> for AccountEvent {
    fn from(Movement { is_deposit, account_id, cents, reference }: Movement) -> Self {
        if is_deposit {
            Self::Deposited(Deposited { account_id, cents, reference })
        } else {
            Self::Withdrawn(Withdrawn { account_id, cents, reference })
        }
    }
}

impl AccountEvent {
    pub fn account_id(&self) -> &str {
        match self {
            Self::Deposited(event) => &event.account_id,
            Self::Withdrawn(event) => &event.account_id,
        }
    }

    /// Its effect on the balance.
    pub fn change(&self) -> i64 {
        match self {
            Self::Deposited(event) => event.cents as i64,
            Self::Withdrawn(event) => -(event.cents as i64),
        }
    }

    pub fn add_to(&self, balances: &mut HashMap<String, i64>) {
        *balances.entry(self.account_id().into()).or_default() += self.change();
    }

    pub fn type_name(&self) -> &'static str {
        disintegrate::Event::name(self)
    }

    /// Serializes the struct, without the enum's tag.
    pub fn encode<S: serde::Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        match self {
            Self::Deposited(event) => event.serialize(serializer),
            Self::Withdrawn(event) => event.serialize(serializer),
        }
    }

    /// The inverse of [`Self::encode`].
    pub fn decode<'de>(
        type_name: &str,
        payload: impl Deserializer<'de, Error = serde_json::Error>,
    ) -> Result<Self> {
        match type_name {
            "Deposited" => Ok(Self::Deposited(Deposited::deserialize(payload)?)),
            "Withdrawn" => Ok(Self::Withdrawn(Withdrawn::deserialize(payload)?)),
            other => Err(format!("unknown event type {other:?}").into()),
        }
    }
}

#[derive(Debug)]
pub struct InsufficientFunds;

impl fmt::Display for InsufficientFunds {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("insufficient funds")
    }
}

impl std::error::Error for InsufficientFunds {}

/// The event that a withdrawal leads to, if the balance covers it.
pub fn decide(balance: i64, withdrawal: Movement) -> std::result::Result<AccountEvent, InsufficientFunds> {
    if balance < withdrawal.cents as i64 { Err(InsufficientFunds) } else { Ok(withdrawal.into()) }
}
