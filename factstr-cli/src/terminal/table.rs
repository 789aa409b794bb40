//! Lines up columns a page at a time, so that a table of any length needs little memory.

use console::{Alignment, measure_text_width, pad_str, truncate_str};

const PAGE_ROWS: usize = 500;
/// A longer cell pushes its own row aside, and not all the others.
const WIDEST_COLUMN: usize = 48;
/// On a terminal too narrow to leave the last column this much, lines wrap.
const NARROWEST_LAST_COLUMN: usize = 24;

pub struct Table {
    /// Until they are printed, with the first row.
    headings: Option<Vec<String>>,
    rows: Vec<Vec<String>>,
    widths: Vec<usize>,
    terminal_width: Option<usize>,
}

impl Table {
    pub fn new(headings: Vec<String>, terminal_width: Option<usize>) -> Self {
        Self { widths: vec![0; headings.len()], headings: Some(headings), rows: Vec::new(), terminal_width }
    }

    pub fn push(&mut self, row: Vec<String>) {
        self.rows.extend(self.headings.take());
        self.rows.push(row);
    }

    pub fn is_full(&self) -> bool {
        self.rows.len() >= PAGE_ROWS
    }

    pub fn has_had_no_rows(&self) -> bool {
        self.headings.is_some()
    }

    pub fn take_lines(&mut self) -> Vec<String> {
        let rows = std::mem::take(&mut self.rows);
        for row in &rows {
            for (width, cell) in self.widths.iter_mut().zip(row) {
                *width = measure_text_width(cell).min(WIDEST_COLUMN).max(*width);
            }
        }
        rows.iter().map(|row| self.line(row)).collect()
    }

    fn line(&self, row: &[String]) -> String {
        let Some((last, cells)) = row.split_last() else { return String::new() };
        let padded =
            |(cell, &width): (&String, &usize)| format!("{}  ", pad_str(cell, width, Alignment::Left, None));
        let start: String = cells.iter().zip(&self.widths).map(padded).collect();
        let room = self.terminal_width.map(|width| width.saturating_sub(measure_text_width(&start)));
        match room.map(|room| room.max(NARROWEST_LAST_COLUMN)) {
            Some(room) if measure_text_width(last) > room => start + &truncate_str(last, room, "…"),
            _ => start + last,
        }
    }
}
