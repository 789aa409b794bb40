//! The quick way to read, for the scans that a load is made of: forwards by keys, the last event by keys, and probes.

use tokio_postgres::types::Type;

use super::{
    Parameter,
    calls::{column, only_on_primary},
    connection::Session,
    failure::failure,
    rows::{self, BRIEF_COLUMNS, WHOLE_COLUMNS},
};
use crate::{
    Cursor,
    backend::{Reading, Scan, Selection, columns::signed},
    error::Result,
};

/// One call of `factstr_load`.
pub(super) struct Load<'a> {
    scans: &'a [Scan],
    /// Each key, with the index of its scan.
    keys: Vec<(i64, usize)>,
    /// The indexes of the probes.
    probes: Vec<usize>,
    /// Each key of which only the last event is wanted, with the index of its scan.
    newest_keys: Vec<(i64, usize)>,
    /// How many events to read for each key.
    most: usize,
}

impl<'a> Load<'a> {
    /// `None` if some scan is of another kind.
    pub(super) fn of(scans: &'a [Scan]) -> Option<Self> {
        let mut load = Self { scans, keys: Vec::new(), probes: Vec::new(), newest_keys: Vec::new(), most: 0 };
        let mut has_several_keys = false;
        for (index, scan) in scans.iter().enumerate() {
            match &scan.selection {
                Selection::Keys(keys) if !scan.backwards => {
                    load.keys.extend(keys.iter().map(|&key| (key, index)));
                    load.most = load.most.max(scan.limit);
                    has_several_keys |= keys.len() > 1;
                }
                Selection::Keys(keys) if scan.limit == 1 && scan.through == u64::MAX => {
                    load.newest_keys.extend(keys.iter().map(|&key| (key, index)));
                }
                _ if scan.is_probe() => load.probes.push(index),
                _ => return None,
            }
        }
        // Each key of a scan can fill a page by itself, so for long pages much would be read in vain.
        let longest_page = if has_several_keys { Scan::SHORT_PAGE_RECORDS } else { Scan::PAGE_RECORDS };
        (load.most <= longest_page).then_some(load)
    }

    /// `None` if `factstr_read` must take over, because a payload is too long, a key has runs, or something is wrong.
    pub(super) async fn run(&self, schema: &str, session: &mut Session) -> Result<Option<Reading>> {
        let scans = self.scans;
        let columns =
            if scans.iter().any(|scan| scan.needs_envelopes) { WHOLE_COLUMNS } else { BRIEF_COLUMNS };
        let function =
            if session.pin_plans(schema).await? { "factstr_load" } else { "factstr_load_unpinned" };
        // For a constant NULL, the planner leaves that part of the function out.
        let keys = if self.keys.is_empty() { "NULL" } else { "$1" };
        let probes = if self.probes.is_empty() { "NULL" } else { "$3" };
        let newest_keys = if self.newest_keys.is_empty() { "NULL" } else { "$5" };
        let sql =
            format!("SELECT {columns} FROM {schema}.{function}({keys}, $2, {probes}, $4, {newest_keys})");
        let parameters: [Parameter<'_>; 5] = [
            (&column(&self.keys, |&(key, _)| key), Type::INT8_ARRAY),
            (&column(&self.keys, |&(_, index)| signed(scans[index].after)), Type::INT8_ARRAY),
            (&column(&self.probes, |&index| signed(scans[index].through)), Type::INT8_ARRAY),
            (&(self.most as i32), Type::INT4),
            (&column(&self.newest_keys, |&(key, _)| key), Type::INT8_ARRAY),
        ];
        let mut reading = Reading::new(Cursor::BEGINNING, String::new(), vec![Vec::new(); scans.len()]);
        let mut has_head = false;
        for row in session.call(only_on_primary(session, sql), &parameters).await? {
            let Some(index) = self.scan_at(row.try_get(0).map_err(failure)?) else {
                (reading.head, reading.settings) = rows::head(&row).map_err(failure)?;
                has_head = true;
                continue;
            };
            // The function knows no upper bound, and for the last event no lower one either.
            if !scans[index].covers(row.try_get::<_, i64>(1).map_err(failure)? as u64) {
                continue;
            }
            match rows::record(&row) {
                Err(_) if rows::lacks_its_payload(&row) => return Ok(None),
                record => reading.pages[index].push(record?),
            }
        }
        for (page, scan) in reading.pages.iter_mut().zip(scans) {
            *page = scan.merge(std::mem::take(page))?;
        }
        Ok(has_head.then_some(reading))
    }

    /// The index of the scan that the rows with this place belong to.
    fn scan_at(&self, place: i32) -> Option<usize> {
        let at = usize::try_from(place).ok()?.checked_sub(1)?;
        let Some(after_keys) = at.checked_sub(self.keys.len()) else { return Some(self.keys[at].1) };
        match after_keys.checked_sub(self.probes.len()) {
            None => Some(self.probes[after_keys]),
            Some(after_probes) => self.newest_keys.get(after_probes).map(|&(_, index)| index),
        }
    }
}
