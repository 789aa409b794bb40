//! Pages of a view, and the cursors that lead from one to the next.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{
    Store,
    domain::view::encoding::write_hex,
    error::{Error, ErrorKind, Result},
    log::keys,
    subscription::copy::{
        reader::Reader,
        row::{Row, STATES},
        table::KeyRange,
    },
};

/// Some rows of a view, in order.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Page<T> {
    /// The rows.
    pub rows: Vec<T>,
    /// Where the next page starts; `None` if there are no more rows.
    pub next: Option<PageCursor>,
}

/// The place in a view after which a page starts. As text and in JSON it is hexadecimal digits, which are safe in a URL.
///
/// It holds the key and the id of a page's last state, which anyone who has it can read. It never widens the search that it is
/// used with. It also works in other processes, and in the copies of other versions of the code while the key stays the same.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct PageCursor {
    /// Stands for the key and the direction.
    order: u32,
    /// The last row's key, without the part that says which of the view's keys it is.
    place: String,
}

impl fmt::Display for PageCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        for byte in self.order.to_be_bytes().into_iter().chain(self.place.bytes()) {
            write_hex(byte.into(), 2, &mut text);
        }
        f.write_str(&text)
    }
}

impl FromStr for PageCursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let read = || {
            let digit = |digit: u8| char::from(digit).to_digit(16);
            let (pairs, []) = text.as_bytes().as_chunks() else { return None };
            let bytes = pairs.iter().map(|&[high, low]| u8::try_from(digit(high)? * 16 + digit(low)?).ok());
            let bytes: Vec<u8> = bytes.collect::<Option<_>>()?;
            let (order, place) = bytes.split_first_chunk()?;
            let place =
                str::from_utf8(place).ok().filter(|place| !place.is_empty() && !place.contains('\0'))?;
            Some(Self { order: u32::from_be_bytes(*order), place: place.to_owned() })
        };
        read().ok_or_else(|| ErrorKind::InvalidInput.error("this text is not a cursor that a page has given"))
    }
}

impl From<PageCursor> for String {
    fn from(cursor: PageCursor) -> Self {
        cursor.to_string()
    }
}

impl TryFrom<String> for PageCursor {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

/// Which rows a search wants, and in which order.
#[derive(Clone)]
pub(super) struct Listing {
    /// What every key of this order starts with.
    pub(super) prefix: String,
    /// Describes the key, so that a cursor for another is refused.
    pub(super) key_description: String,
    pub(super) range: KeyRange,
    pub(super) backwards: bool,
    pub(super) cursor: Option<PageCursor>,
}

impl Listing {
    pub(super) fn new(prefix: String, key_description: String) -> Self {
        Self {
            range: KeyRange::starting_with(&prefix),
            prefix,
            key_description,
            backwards: false,
            cursor: None,
        }
    }

    pub(super) fn by_id() -> Self {
        Self::new(STATES.to_owned(), String::new())
    }

    pub(super) async fn page(&self, store: &Store, reader: &Reader, limit: usize) -> Result<Page<Row>> {
        if limit == 0 {
            return Err(ErrorKind::InvalidInput.error("a page must have room for at least one row"));
        }
        let order =
            keys::digest([self.key_description.as_str(), if self.backwards { "down" } else { "up" }]) as u32;
        let mut range = self.range.clone();
        if let Some(cursor) = &self.cursor {
            if cursor.order != order {
                return Err(ErrorKind::InvalidInput
                    .error("the cursor is from a search by another key, or in the other direction"));
            }
            range.pass(&format!("{}{}", self.prefix, cursor.place), self.backwards);
        }
        let mut found = reader.rows(store, range, self.backwards, limit.saturating_add(1)).await?;
        let has_more = found.len() > limit;
        found.truncate(limit);
        let last = found.last().filter(|_| has_more);
        let next = last.map(|last| PageCursor { order, place: last.key[self.prefix.len()..].to_owned() });
        Ok(Page { rows: found.into_iter().map(|found| found.row).collect(), next })
    }
}
