//! Tells a tape's rows of totals, and its notes, from its loans.
//!
//! A word is not enough, since a customer can be called Total. So a row is one of totals if two things of three hold: it says
//! so, it lacks what the loans have, and its amount is the sum of the rows above it.

use csv::StringRecord;

use crate::cells::{self, Decimal};
use crate::field::{Field, Places};
use crate::words::Words;

const TOTAL_WORDS: [&str; 14] = [
    "total",
    "totals",
    "subtotal",
    "sub-total",
    "sum",
    "summe",
    "gesamt",
    "gesamtsumme",
    "zwischensumme",
    "ergebnis",
    "gesamtergebnis",
    "insgesamt",
    "sous-total",
    "totaux",
];
/// A total may miss its rows' sum by this share, for rounding.
const TOLERANCE: f64 = 1e-3;
/// Among fewer loans, one is often the sum of the others by chance.
const MIN_SUMMED: usize = 3;
/// A total is compared with the rows since each of this many earlier totals, and with all rows.
const COMPARED: usize = 2000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RowKind {
    Loan,
    Totals,
    /// One cell with a sentence in it, an "of which", or the header again.
    Note,
    /// The first row, if it has only the columns' units.
    Units,
}

#[derive(Debug)]
struct TotalsRow {
    line: u64,
    amount: Option<f64>,
    /// Of the loans above it.
    sum_above: f64,
}

#[derive(Debug)]
pub struct RowSorter {
    header: StringRecord,
    places: Places,
    decimal: Option<Decimal>,
    sum: f64,
    loans_since_totals: usize,
    /// The cells that are filled in the first loan's row, or before that in the header.
    usual_cells: usize,
    loans: usize,
    /// Its line and its amount.
    first_loan: Option<(u64, f64)>,
    /// The line of the last loan whose amount is that of all above it, and its place among the loans.
    like_totals: Option<(u64, usize)>,
    totals: Vec<TotalsRow>,
}

fn is_total_word(word: &str) -> bool {
    let word = word.trim_end_matches([':', '.']);
    (3..=14).contains(&word.len()) && TOTAL_WORDS.iter().any(|known| word.eq_ignore_ascii_case(known))
}

/// As `Energy Total` and `Total energy` do.
fn mentions_total(cell: &str) -> bool {
    let mut words = cell.split_whitespace();
    words.next().is_some_and(is_total_word) || words.next_back().is_some_and(is_total_word)
}

/// As `Total` and `Grand Total` do.
pub fn says_only_total(cell: &str) -> bool {
    let is_filler =
        |word: &str| ["grand", "sub", "général"].iter().any(|filler| word.eq_ignore_ascii_case(filler));
    mentions_total(cell) && cell.split_whitespace().all(|word| is_total_word(word) || is_filler(word))
}

fn says_of_which(cell: &str) -> bool {
    ["of which", "thereof", "davon ", "dont "]
        .iter()
        .any(|words| cell.get(..words.len()).is_some_and(|start| start.eq_ignore_ascii_case(words)))
}

fn filled(row: &StringRecord) -> impl Iterator<Item = &str> {
    row.iter().map(str::trim).filter(|cell| !cell.is_empty())
}

fn agrees(total: f64, sum: f64) -> bool {
    (total - sum).abs() <= TOLERANCE * total.abs()
}

impl RowSorter {
    pub fn new(header: &StringRecord, places: Places, decimal: Option<Decimal>) -> Self {
        Self {
            header: header.clone(),
            first_loan: None,
            like_totals: None,
            loans: 0,
            places,
            decimal,
            sum: 0.0,
            loans_since_totals: 0,
            usual_cells: filled(header).count(),

            totals: Vec::new(),
        }
    }

    /// Give it every row that is not empty, in order.
    pub fn sort(&mut self, row: &StringRecord, line: u64) -> RowKind {
        let cell =
            |field: Field| Some(row.get(self.places.of(field)?)?.trim()).filter(|cell| !cell.is_empty());
        let amount = cell(Field::Exposure)
            .and_then(|cell| cells::number(cell, self.decimal).ok())
            .filter(|amount| amount.is_finite());
        let has_own_id = cell(Field::Loan).is_some_and(|id| !mentions_total(id));
        let is_sum_of_all = self.loans >= MIN_SUMMED
            && amount.is_some_and(|amount| {
                amount != 0.0 && (amount - self.sum).abs() <= 10.0 * TOLERANCE * amount.abs()
            });
        let kind = if is_sum_of_all && filled(row).any(says_only_total) {
            RowKind::Totals
        } else if !self.totals.is_empty() && filled(row).next().is_some_and(says_of_which) {
            RowKind::Note
        } else if has_own_id && amount.is_some() {
            RowKind::Loan
        } else if self.loans == 0
            && cell(Field::Exposure).is_some()
            && filled(row).all(|cell| Words::of(cell).is_only_unit())
            && amount.is_none_or(|amount| amount == 0.0)
        {
            RowKind::Units
        } else if self.is_note(row) || filled(row).eq(filled(&self.header)) {
            RowKind::Note
        } else if !has_own_id
            && self.is_totals(row, amount, cell(Field::Loan).or(cell(Field::Obligor)).is_some())
        {
            RowKind::Totals
        } else {
            RowKind::Loan
        };
        match kind {
            RowKind::Loan => {
                self.sum += amount.unwrap_or(0.0);
                self.loans_since_totals += 1;
                if self.loans == 0 {
                    self.usual_cells = filled(row).count();
                    self.first_loan = amount.map(|amount| (line, amount));
                }
                self.loans += 1;
                if is_sum_of_all {
                    self.like_totals = Some((line, self.loans));
                }
            }
            RowKind::Totals => {
                self.totals.push(TotalsRow { line, amount, sum_above: self.sum });
                self.loans_since_totals = 0;
            }
            RowKind::Note | RowKind::Units => {}
        }
        kind
    }

    /// A name alone is no note, so that a loan that has lost its other cells is not passed over.
    fn is_note(&self, row: &StringRecord) -> bool {
        let mut cells = filled(row);
        let (Some(text), None) = (cells.next(), cells.next()) else { return false };
        let reads_as_note = text.contains(": ") || text.starts_with(['*', '(']) || text.contains(" in ");
        self.usual_cells > 1 && reads_as_note && !text.contains([';', '\t', '|'])
    }

    fn is_totals(&self, row: &StringRecord, amount: Option<f64>, is_named: bool) -> bool {
        let is_labelled = filled(row).any(mentions_total);
        let is_short = || filled(row).count() < self.usual_cells;
        if !is_labelled && (is_named || !is_short()) {
            return false;
        }
        let texts = filled(row).filter(|cell| {
            !mentions_total(cell)
                && cells::number(cell, Some(Decimal::Point)).is_err()
                && cells::number(cell, Some(Decimal::Comma)).is_err()
        });
        let lacks_id = !is_named && (self.places.has(Field::Loan) || self.places.has(Field::Obligor));
        let has_other_text = texts.count() > 0;
        let is_bare = lacks_id || (is_short() && !has_other_text);
        let adds_up = amount.is_some_and(|amount| {
            let starts =
                self.totals.iter().rev().take(COMPARED).map(|earlier| earlier.sum_above).chain([0.0]);
            self.loans > 0 && starts.into_iter().any(|start| agrees(amount, self.sum - start))
        });
        if is_labelled {
            // `Total Energies`, with a sector and a rating, can have the amount of those above it by chance.
            let ends_in_total =
                filled(row).any(|cell| cell.split_whitespace().next_back().is_some_and(is_total_word));
            is_bare
                || (adds_up && (ends_in_total || !has_other_text))
                || row.get(self.places.of(Field::Loan).unwrap_or(0)).is_some_and(says_only_total)
        } else {
            // A loan can have the amount of the one before it.
            is_bare
                && adds_up
                && (self.loans_since_totals != 1 || !self.totals.is_empty())
                && amount != Some(0.0)
        }
    }

    /// A sentence for each of the first few rows of totals whose amount is the sum of no rows above or below it, and for a
    /// first or last loan that may be a total.
    pub fn unexplained(&self) -> Vec<String> {
        let unexplained = |(place, row): (usize, &TotalsRow)| {
            let amount = row.amount?;
            let near = &self.totals[place.saturating_sub(COMPARED)..self.totals.len().min(place + COMPARED)];
            let mut ends = near.iter().map(|other| other.sum_above).chain([0.0, self.sum]);
            (!ends.any(|end| agrees(amount.abs(), (row.sum_above - end).abs()))).then(|| {
                format!("line {} is passed over as a row of totals and says {amount:.2}, but the balances above it add up to {:.2}", row.line, row.sum_above)
            })
        };
        let at_end =
            self.like_totals.filter(|(_, place)| self.loans - place < MIN_SUMMED).map(|(line, _)| line);
        let at_start = self.first_loan.filter(|(_, amount)| {
            self.loans > MIN_SUMMED && *amount != 0.0 && agrees(*amount, self.sum - amount)
        });
        let suspect = at_end.or(at_start.map(|(line, _)| line)).map(|line| format!("line {line} counts as a loan, but its amount is about that of all the others; if it is a total, take it out"));
        self.totals.iter().enumerate().filter_map(unexplained).take(10).chain(suspect).collect()
    }
}
