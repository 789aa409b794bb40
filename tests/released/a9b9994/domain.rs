//! A lending library that uses every key and parameter of the macros for events, states and commands.

use factstr::{Uuid, prelude::*};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "book-bought")]
pub struct StockedV1 {
    #[id(isbn)]
    pub book: String,
}

/// Copies of a book have arrived.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "stocked", alias = "restocked", version = 2, upgrades = StockedV1, downgrades)]
pub struct Stocked {
    #[id]
    pub isbn: String,
    #[schemars(range(min = 1))]
    #[serde(alias = "count")]
    pub copies: u32,
}

impl From<StockedV1> for Stocked {
    fn from(old: StockedV1) -> Self {
        Self { isbn: old.book, copies: 1 }
    }
}

impl From<Stocked> for StockedV1 {
    fn from(new: Stocked) -> Self {
        Self { book: new.isbn }
    }
}

#[derive(Debug, Clone, PartialEq, Event)]
#[serde(rename_all = "kebab-case")]
pub enum Loan {
    Lent {
        #[id]
        isbn: String,
        #[id]
        member: Uuid,
        at: Timestamp,
    },
    Reserved {
        #[id(isbn)]
        books: Vec<String>,
        #[id]
        member: Option<Uuid>,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
pub struct Closed;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("no copy is left")]
    NoCopy,
    #[error("the member has too many books")]
    TooMany,
    #[error("the library is closed")]
    Closed,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Stock {
    pub isbn: String,
    pub copies: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Replace {
    pub title: String,
}

#[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Book {
    pub on_shelf: u32,
}

#[aggregate(
    id = isbn,
    name = "book",
    event_enum = BookFact,
    command_enum = BookRequest,
    snapshot(every = 50, interval_seconds = 0, version = 2)
)]
impl Book {
    #[apply]
    fn stocked(&mut self, event: &Stocked) {
        self.on_shelf += event.copies;
    }

    #[apply]
    fn loan(&mut self, event: &Loan) {
        if let Loan::Lent { .. } = event {
            self.on_shelf -= 1;
        }
    }

    #[command]
    fn stock(&self, cmd: &Stock) -> Result<Stocked, Refusal> {
        Ok(Stocked { isbn: cmd.isbn.clone(), copies: cmd.copies })
    }

    #[command(id = cmd.title)]
    async fn replace(&self, cmd: &Replace) -> Option<Stocked> {
        (self.on_shelf == 0).then(|| Stocked { isbn: cmd.title.clone(), copies: 1 })
    }
}

#[derive(Default, Clone)]
pub struct Member {
    pub loans: Vec<(Timestamp, Option<String>)>,
}

#[projection(id = member)]
impl Member {
    #[apply]
    fn loan(&mut self, _event: &Loan, at: Timestamp, metadata: &Metadata) {
        self.loans.push((at, metadata.get_str("desk").map(str::to_owned)));
    }
}

#[derive(Default, Clone)]
pub struct Doors {
    closed: bool,
}

#[projection]
impl Doors {
    #[apply]
    fn closed(&mut self, _event: &Closed) {
        self.closed = true;
    }
}

pub struct Limit(pub usize);

pub trait Greeter: Send + Sync {
    fn greet(&self, desk: Option<&str>);
}

pub struct Borrow {
    pub member: Uuid,
    pub books: Vec<String>,
}

#[command]
pub async fn borrow(
    cmd: &Borrow,
    #[id(cmd.member)] member: &Member,
    #[id(cmd.books)] books: &[Book],
    doors: &Doors,
    #[service] limit: &Limit,
    #[service] greeter: &dyn Greeter,
    now: Timestamp,
    metadata: &Metadata,
) -> Result<Vec<Loan>, Refusal> {
    greeter.greet(metadata.get_str("desk"));
    if doors.closed {
        return Err(Refusal::Closed);
    }
    if member.loans.len() + books.len() > limit.0 {
        return Err(Refusal::TooMany);
    }
    if books.iter().any(|book| book.on_shelf == 0) {
        return Err(Refusal::NoCopy);
    }
    Ok(cmd.books.iter().map(|isbn| Loan::Lent { isbn: isbn.clone(), member: cmd.member, at: now }).collect())
}

pub fn stock(isbn: &str, copies: u32) -> Stock {
    Stock { isbn: isbn.into(), copies }
}

pub fn stocked(isbn: &str, copies: u32) -> Stocked {
    Stocked { isbn: isbn.into(), copies }
}
