//! The events and commands that every system gets.

/// The accounts of the standard log.
pub const ACCOUNTS: usize = 20_000;
/// The events that each account starts with.
pub const EVENTS_PER_ACCOUNT: usize = 10;
/// The events in one commit of a bulk load.
pub const COMMIT_EVENTS: usize = 1_000;

/// A prime that divides no number of accounts in use, so that stepping by it visits each account once.
const STRIDE: usize = 7_919;

/// Money into or out of an account. With the fields `account_id`, `cents` and `reference`, its JSON has
/// about 100 bytes.
#[derive(Debug, Clone)]
pub struct Movement {
    /// Whether it is a deposit, and not a withdrawal.
    pub is_deposit: bool,
    /// The account.
    pub account_id: String,
    /// How much.
    pub cents: u64,
    /// Text that no decision reads.
    pub reference: String,
}

impl Movement {
    /// What a command withdraws. No account runs out of money.
    pub fn withdrawal(account_id: String, number: usize) -> Self {
        Self { is_deposit: false, account_id, cents: 1, reference: reference(number) }
    }

    /// The event at this place of a log, counted from 0. Accounts take turns, in a scattered order.
    pub fn of_history(number: usize, accounts: usize) -> Self {
        let is_deposit = number < accounts || !number.is_multiple_of(3);
        Self {
            is_deposit,
            account_id: account_id(number, accounts),
            cents: if is_deposit { 100_000 } else { 250 },
            reference: reference(number),
        }
    }

    /// Its effect on the balance.
    pub fn change(&self) -> i64 {
        if self.is_deposit { self.cents as i64 } else { -(self.cents as i64) }
    }
}

/// The account whose turn it is. Any `accounts` consecutive turns give each account once.
pub fn account_id(turn: usize, accounts: usize) -> String {
    format!("account-{:06}", turn * STRIDE % accounts)
}

fn reference(number: usize) -> String {
    format!("transfer {number:09} by standing order")
}
