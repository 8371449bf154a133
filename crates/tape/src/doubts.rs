//! Signs that a tape whose every row is valid does not mean what was read.

use indexmap::IndexSet;

use crate::headers::HEADERS;
use crate::layout::{TapeLayout, plain};
use crate::settings::{COLUMNS, TapeSettings};

const MAX_MARKS: usize = 8;
/// A total may miss the rows' sum by this share, for rounding.
const TOTAL_TOLERANCE: f64 = 1e-3;

#[derive(Debug, Default)]
pub struct Doubts {
    /// The currencies that amounts are marked with, in rows that name none.
    marks: IndexSet<String>,
    /// The balances' sum, and what each row of totals says.
    pub sum: f64,
    pub totals: Vec<f64>,
}

impl Doubts {
    pub fn note_amount(&mut self, cell: &str) {
        if cell.is_ascii() && !cell.bytes().any(|byte| byte == b'$' || byte.is_ascii_uppercase()) {
            return;
        }
        let code = cell.split(|c: char| !c.is_ascii_uppercase()).find(|word| word.len() == 3);
        let signs = [('€', "EUR"), ('£', "GBP"), ('₹', "INR"), ('¥', "JPY"), ('$', "USD")];
        let sign = || signs.into_iter().find(|(sign, _)| cell.contains(*sign)).map(|(_, code)| code);
        if let Some(mark) =
            code.or_else(sign).filter(|mark| !self.marks.contains(*mark) && self.marks.len() < MAX_MARKS)
        {
            self.marks.insert(mark.into());
        }
    }

    /// The warnings, or else why the tape cannot be used. `base` is the book's currency.
    pub fn judge(
        &self,
        layout: &TapeLayout,
        settings: &TapeSettings,
        base: Option<&str>,
    ) -> Result<Vec<String>, String> {
        let mut warnings = unread_columns(layout, settings);
        match (self.marks.iter().collect::<Vec<_>>().as_slice(), base) {
            (marks @ [_, _, ..], _) => {
                return Err(format!("amounts are marked with several currencies, {marks:?}; give the tape a `currency` column, and the config an [fx]"));
            }
            ([mark], Some(base)) if !mark.eq_ignore_ascii_case(base) => warnings.push(format!(
                "amounts look like {mark}, but count as {base}; set book.defaults.currency to say which they are"
            )),
            _ => {}
        }
        // The last is the grand total, or else all are subtotals.
        let agrees = |total: f64| (total - self.sum).abs() <= TOTAL_TOLERANCE * total.abs();
        if let Some(last) =
            self.totals.last().filter(|last| !agrees(**last) && !agrees(self.totals.iter().sum()))
        {
            warnings.push(format!(
                "the row of totals says {last:.2}, but the balances add up to {:.2}",
                self.sum
            ));
        }
        Ok(warnings)
    }
}

/// Columns that no field reads, under a usual name of a field that has no column.
fn unread_columns(layout: &TapeLayout, settings: &TapeSettings) -> Vec<String> {
    let unread = |((field, _), place): (&(&str, _), Option<usize>)| {
        if place.is_some() || settings.defaults.contains_key(*field) {
            return None;
        }
        let usual = HEADERS.iter().find(|usual| usual.field == *field)?;
        let (_, header) = layout.header.cells.iter().enumerate().find(|(column, header)| {
            !layout.places.contains(&Some(*column)) && usual.names().any(|name| plain(name) == plain(header))
        })?;
        Some(format!(
            "the column {header:?} is not read; if it is the {field}, set book.columns.{field} = {header:?}"
        ))
    };
    COLUMNS.iter().zip(layout.places).filter_map(unread).collect()
}
