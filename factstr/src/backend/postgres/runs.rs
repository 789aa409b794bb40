//! Putting the type rows of a large insert into runs, which `sql/runs.sql` describes.

use std::{collections::BTreeSet, fmt::Write};

use tokio_postgres::types::Type;

use super::Parameter;
use crate::{
    EventRecord,
    backend::{IndexRow, columns::signed},
    log::keys,
};

/// A smaller insert gets no runs. Reading a key that has runs takes a second request, which only a large saving is worth.
const FEWEST_RECORDS: usize = 256;
/// Fewer rows than this are stored one by one.
const FEWEST_ROWS: usize = 8;
/// The rows of a run lie less than this far apart.
const SPAN: u64 = 512;

/// The columns of new rows for `factstr_index_runs`.
#[derive(Default)]
pub(super) struct Runs {
    keys: Vec<i64>,
    numbers: Vec<i64>,
    /// Each is the text of an array, since PostgreSQL has no arrays of arrays with different lengths.
    distances: Vec<String>,
}

impl Runs {
    /// The runs among the sorted `rows` of `records`, and the rows that remain for `factstr_index`. `None` if there are no runs.
    pub(super) fn find(records: &[EventRecord], rows: &[IndexRow]) -> Option<(Self, Vec<IndexRow>)> {
        if records.len() < FEWEST_RECORDS || !rows.is_sorted() {
            return None;
        }
        let first_number = records.first()?.sequence_number;
        let types: BTreeSet<&str> = records.iter().map(|record| record.event_type.as_str()).collect();
        let type_keys: BTreeSet<i64> = types.into_iter().map(keys::of_type).collect();
        // The rows of earlier events have no stretch.
        let stretch =
            |row: &IndexRow| row.sequence_number.checked_sub(first_number).map(|offset| offset / SPAN);

        let mut runs = Self::default();
        let mut remaining = Vec::with_capacity(rows.len());
        for alike in rows.chunk_by(|one, next| one.key == next.key && stretch(one) == stretch(next)) {
            let (last, earlier) = alike.split_last()?;
            if alike.len() >= FEWEST_ROWS && type_keys.contains(&last.key) && stretch(last).is_some() {
                runs.push(last, earlier);
                remaining.push(*last);
            } else {
                remaining.extend_from_slice(alike);
            }
        }
        (!runs.keys.is_empty()).then_some((runs, remaining))
    }

    pub(super) fn parameters(&self) -> [Parameter<'_>; 3] {
        [
            (&self.keys, Type::INT8_ARRAY),
            (&self.numbers, Type::INT8_ARRAY),
            (&self.distances, Type::TEXT_ARRAY),
        ]
    }

    fn push(&mut self, last: &IndexRow, earlier: &[IndexRow]) {
        let mut text = String::new();
        for row in earlier {
            let separator = if text.is_empty() { '{' } else { ',' };
            _ = write!(text, "{separator}{}", last.sequence_number - row.sequence_number);
        }
        self.keys.push(last.key);
        self.numbers.push(signed(last.sequence_number));
        self.distances.push(text + "}");
    }
}
