//! Accounts that can be opened, paid into, drawn on and closed.

use AccountEvent::{AccountClosed, AccountOpened, MoneyDeposited, MoneyWithdrawn};
use factstr::prelude::*;

#[derive(Debug, Event)]
#[serde(rename_all = "kebab-case")]
pub enum AccountEvent {
    /// An account came into being, with nothing in it.
    AccountOpened {
        #[id]
        account_id: String,
        #[schemars(length(min = 1))]
        owner: String,
    },
    /// Money came in.
    MoneyDeposited {
        #[id]
        account_id: String,
        cents: u32,
    },
    /// Money went out.
    MoneyWithdrawn {
        #[id]
        account_id: String,
        cents: u32,
    },
    /// An empty account was closed for good.
    AccountClosed {
        #[id]
        account_id: String,
    },
}

pub struct Open {
    pub account_id: String,
    pub owner: String,
}

pub struct Deposit {
    pub account_id: String,
    pub cents: u32,
}

pub struct Withdraw {
    pub account_id: String,
    pub cents: u32,
}

pub struct Transfer {
    pub from: String,
    pub to: String,
    pub cents: u32,
}

pub struct Close {
    pub account_id: String,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BankError {
    #[error("the account is not open")]
    NotOpen,
    #[error("the account is closed for good")]
    Closed,
    #[error("only {available} cents are available")]
    Insufficient { available: u64 },
    #[error("the account still holds money")]
    NotEmpty,
}

#[derive(Debug, Default, Clone)]
pub struct Account {
    pub open: bool,
    pub closed: bool,
    pub cents: u64,
}

#[aggregate(name = "account", id = account_id)]
impl Account {
    #[apply]
    fn apply(&mut self, event: &AccountEvent) {
        match *event {
            AccountOpened { .. } => self.open = true,
            MoneyDeposited { cents, .. } => self.cents += u64::from(cents),
            MoneyWithdrawn { cents, .. } => self.cents -= u64::from(cents),
            AccountClosed { .. } => (self.open, self.closed) = (false, true),
        }
    }

    /// Opening an open account changes nothing.
    #[command]
    fn open(&self, Open { account_id, owner }: &Open) -> Result<Option<AccountEvent>, BankError> {
        if self.closed {
            return Err(BankError::Closed);
        }
        Ok((!self.open).then(|| AccountOpened { account_id: account_id.clone(), owner: owner.clone() }))
    }

    #[command]
    fn deposit(&self, cmd: &Deposit) -> Result<AccountEvent, BankError> {
        self.require_open()?;
        Ok(MoneyDeposited { account_id: cmd.account_id.clone(), cents: cmd.cents })
    }

    #[command]
    fn withdraw(&self, cmd: &Withdraw) -> Result<AccountEvent, BankError> {
        self.require_open()?;
        if self.cents < cmd.cents.into() {
            return Err(BankError::Insufficient { available: self.cents });
        }
        Ok(MoneyWithdrawn { account_id: cmd.account_id.clone(), cents: cmd.cents })
    }

    #[command]
    fn close(&self, cmd: &Close) -> Result<AccountEvent, BankError> {
        self.require_open()?;
        if self.cents > 0 {
            return Err(BankError::NotEmpty);
        }
        Ok(AccountClosed { account_id: cmd.account_id.clone() })
    }

    fn require_open(&self) -> Result<(), BankError> {
        if self.open { Ok(()) } else { Err(BankError::NotOpen) }
    }
}

/// One decision over two accounts: both events commit together, and only if neither account has changed.
#[command]
fn transfer(
    cmd: &Transfer,
    #[id(cmd.from)] from: &Account,
    #[id(cmd.to)] to: &Account,
) -> Result<[AccountEvent; 2], BankError> {
    Ok([
        from.withdraw(&Withdraw { account_id: cmd.from.clone(), cents: cmd.cents })?,
        to.deposit(&Deposit { account_id: cmd.to.clone(), cents: cmd.cents })?,
    ])
}
