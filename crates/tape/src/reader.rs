//! Reads a loan tape's rows as originations.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, bounded};
use csv::StringRecord;
use jiff::Timestamp;
use serde::Deserialize;
use tailwatch_monitor::book::{Book, Code, Event, EventKind, Fields, Scalar, Stamp, admit};
use tailwatch_risk::portfolio::{Catalog, Text};

use crate::cells;
use crate::doubts::Doubts;
use crate::layout::{TapeLayout, line_of};
use crate::settings::{COLUMNS, ColumnKind, DateOrder, Decimal, Sign, TapeSettings};
use crate::text::read_tables;

const MAX_BYTES: u64 = 8 << 30;
/// How many bad rows are kept to list.
const LISTED: usize = 50;
const CHUNK_ROWS: usize = 512;
/// Its place in `COLUMNS`.
const EXPOSURE: usize = 2;

#[derive(Debug, thiserror::Error)]
#[error("{file}{}: {message}", line.map_or_else(String::new, |line| format!(", line {line}")))]
pub struct TapeError {
    file: String,
    line: Option<u64>,
    message: String,
}

impl TapeError {
    pub(super) fn new(file: &str, line: Option<u64>, message: impl std::fmt::Display) -> Self {
        Self { file: file.into(), line, message: message.to_string() }
    }
}

/// A file's text, or that of the one sheet in a workbook in which `find` finds what it looks for.
pub(super) fn choose_sheet<T>(
    path: &Path,
    settings: &TapeSettings,
    find: impl Fn(&str) -> Result<T, (u64, String)>,
) -> Result<(String, T), TapeError> {
    let fail = |line, message| TapeError::new(&path.display().to_string(), line, message);
    let mut sheets =
        read_tables(path, MAX_BYTES).map_err(|error| fail(None, format!("cannot be read: {error}")))?;
    let names: Vec<String> = sheets.iter().map(|(name, _)| name.clone()).collect();
    sheets.retain(|(name, _)| name.is_empty() || settings.sheet.as_ref().is_none_or(|wanted| wanted == name));
    let (mut usable, others): (Vec<_>, Vec<_>) =
        sheets.into_iter().map(|(_, text)| (find(&text), text)).partition(|(found, _)| found.is_ok());
    match (usable.pop().or(others.into_iter().next()), usable.is_empty()) {
        (Some((found, text)), true) => {
            found.map(|found| (text, found)).map_err(|(line, message)| fail(Some(line), message))
        }
        _ => {
            Err(fail(None, format!("set book.sheet to the one to read: the workbook's sheets are {names:?}")))
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct BadRow {
    pub line: u64,
    pub message: String,
}

#[derive(Debug, Default)]
pub struct TapeSummary {
    pub loans: u64,
    pub negative_balances: u64,
    pub bad_rows: u64,
    /// The balances that the bad rows state, as far as they can be read.
    pub bad_amount: f64,
    /// The first of them.
    pub listed: Vec<BadRow>,
    /// The lines that were taken for totals, and passed over.
    pub totals_lines: Vec<u64>,
    pub warnings: Vec<String>,
}

#[derive(Default)]
pub struct TapeRow {
    pub cells: StringRecord,
    line: u64,
    /// Nothing for a row of totals.
    read: Option<Result<Event, String>>,
}

pub struct Tape<'a> {
    name: String,
    text: String,
    layout: TapeLayout,
    settings: &'a TapeSettings,
    decimal: Option<Decimal>,
    date_order: Option<DateOrder>,
}

impl<'a> Tape<'a> {
    pub fn open(path: &Path, settings: &'a TapeSettings) -> Result<Self, TapeError> {
        let name = path.display().to_string();
        let (text, layout) = choose_sheet(path, settings, |text| TapeLayout::find(text, settings))?;
        let mut tape = Self { name, text, layout, settings, decimal: None, date_order: None };
        tape.decimal = settings
            .decimal
            .or_else(|| tape.first_shown(&[ColumnKind::Amount, ColumnKind::Fraction], cells::decimal_shown));
        tape.date_order =
            settings.date_order.or_else(|| tape.first_shown(&[ColumnKind::Date], cells::order_shown));
        Ok(tape)
    }

    /// The first thing that a cell in such a column proves.
    fn first_shown<T>(&self, kinds: &[ColumnKind], shown: fn(&str) -> Option<T>) -> Option<T> {
        let columns = COLUMNS.iter().zip(self.layout.places).filter(|((_, holds), _)| kinds.contains(holds));
        let places: Vec<usize> = columns.filter_map(|(_, place)| place).collect();
        let mut rows = self
            .layout
            .header
            .rows(&self.text)
            .into_records()
            .map_while(Result::ok)
            .take_while(|_| !places.is_empty());
        rows.find_map(|row| places.iter().find_map(|place| shown(row.get(*place)?.trim())))
    }

    /// Absorbs every good row into `book` as of `time`, and hands it to `each`. `progress` hears the share done.
    /// The book's view must be derived afterwards.
    pub fn read_into(
        &self,
        book: &mut Book,
        time: Timestamp,
        mut each: impl FnMut(&TapeRow, &Event),
        progress: impl Fn(f64),
    ) -> Result<TapeSummary, TapeError> {
        let fail = |message: String| TapeError::new(&self.name, None, message);
        let catalog = book.view().catalog.clone();
        let stamp = Arc::new(Stamp::new(time, None, EventKind::LoanOriginated, Text::const_new("book")));
        let mut summary = TapeSummary::default();
        let mut net_balance = 0.0;
        let mut doubts = Doubts::default();
        book.reserve(self.text.bytes().filter(|byte| *byte == b'\n').count().min(self.text.len() / 16));
        // The next rows are parsed while these are absorbed. Their buffers come back to be used again.
        let (sender, chunks) = bounded(2);
        let (spent, reusable) = bounded(4);
        std::thread::scope(|scope| {
            let parser = scope.spawn(|| self.parse(&catalog, &stamp, sender, &reusable));
            for mut chunk in chunks {
                for row in &mut chunk {
                    let Some(read) = row.read.take() else {
                        summary.totals_lines.push(row.line);
                        doubts.totals.extend(self.balance(&row.cells));
                        continue;
                    };
                    match read.and_then(|event| book.contradiction(&event).map_or(Ok(event), Err)) {
                        Ok(event) => {
                            let drawn = event.loan.as_ref().and_then(|loan| loan.drawn).unwrap_or(0.0);
                            net_balance += drawn;
                            summary.loans += 1;
                            doubts.sum += drawn;
                            if event
                                .loan
                                .as_ref()
                                .and_then(|loan| loan.terms.as_ref()?.currency.as_ref())
                                .is_none()
                                && let Some(cell) = self.cell(&row.cells, EXPOSURE)
                            {
                                doubts.note_amount(cell);
                            }
                            summary.negative_balances += u64::from(event.has_negative_balance());
                            book.absorb(&event, stamp.clone(), 0);
                            each(row, &event);
                        }
                        Err(message) => {
                            let amount = self.balance(&row.cells).unwrap_or(0.0);
                            doubts.sum += amount;
                            summary.bad_rows += 1;
                            summary.bad_amount += amount.abs();
                            if summary.listed.len() < LISTED {
                                summary.listed.push(BadRow { line: row.line, message });
                            }
                        }
                    }
                }
                progress(
                    chunk
                        .last()
                        .and_then(|row| row.cells.position())
                        .map_or(0.0, |at| at.byte() as f64 / self.text.len() as f64),
                );
                let _ = spent.try_send(chunk);
            }
            parser
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                .map_err(|error| fail(error.to_string()))
        })?;
        if self.settings.balance_sign.is_none()
            && net_balance < 0.0
            && 2 * summary.negative_balances > summary.loans
        {
            let message = "most balances are negative, and would count as zero; set book.balance_sign to \"negative\" if that is how the tape shows money owed, or else to \"positive\"";
            return Err(fail(message.into()));
        }
        summary.warnings =
            doubts.judge(&self.layout, self.settings, catalog.currency.as_deref()).map_err(fail)?;
        Ok(summary)
    }

    /// The balance that a row states, if it can be read.
    fn balance(&self, row: &StringRecord) -> Option<f64> {
        match self.value("exposure", ColumnKind::Amount, self.cell(row, EXPOSURE)?) {
            Ok(Scalar::Number(amount)) if amount.is_finite() => Some(amount),
            _ => None,
        }
    }

    fn parse(
        &self,
        catalog: &Catalog,
        stamp: &Stamp,
        sender: Sender<Vec<TapeRow>>,
        reusable: &Receiver<Vec<TapeRow>>,
    ) -> csv::Result<()> {
        let mut records = self.layout.header.rows(&self.text);
        while !records.is_done() {
            let mut chunk = reusable.try_recv().unwrap_or_default();
            let mut count = 0;
            chunk.resize_with(CHUNK_ROWS, TapeRow::default);
            while count < CHUNK_ROWS && records.read_record(&mut chunk[count].cells)? {
                let row = &mut chunk[count];
                if row.cells.iter().all(|cell| cell.trim().is_empty()) {
                    continue;
                }
                row.line = line_of(&self.text, &row.cells);
                row.read = (!self.is_totals(&row.cells)).then(|| self.event(&row.cells, catalog, stamp));
                count += 1;
            }
            chunk.truncate(count);
            if sender.send(chunk).is_err() {
                break;
            }
        }
        Ok(())
    }

    fn event(&self, row: &StringRecord, catalog: &Catalog, stamp: &Stamp) -> Result<Event, String> {
        let checked = self
            .fields(row)?
            .stamped(stamp.clone())
            .and_then(|mut event| admit(&mut event, catalog).map(|()| event));
        checked.map_err(|fault| match (fault.code, &fault.field) {
            (Code::OutOfRange, Some(field)) if fault.message.contains('%') => {
                format!("{fault}; if the column is in percent, set book.percent = [\"{field}\"]")
            }
            _ => fault.message,
        })
    }

    fn cell<'r>(&self, row: &'r StringRecord, column: usize) -> Option<&'r str> {
        let cell = row.get(self.layout.places[column]?)?.trim();
        let (_, holds) = COLUMNS[column];
        let is_blank =
            cell.is_empty() || cell == "NULL" || (holds != ColumnKind::Text && cells::is_blank(cell));
        (!is_blank).then_some(cell)
    }

    /// A row that says "Total" and has no other text where a loan's ids belong.
    fn is_totals(&self, row: &StringRecord) -> bool {
        let is_word = cells::says_total;
        let ids = [self.cell(row, 0), self.cell(row, 1)];
        ids.iter().any(Option::is_none) && ids.into_iter().flatten().all(is_word) && row.iter().any(is_word)
    }

    /// A row as an event's fields.
    pub fn fields<'r>(&'r self, row: &'r StringRecord) -> Result<Fields<'r>, String> {
        if self.layout.header.is_overrun_by(row) {
            let width = self.layout.header.cells.len();
            return Err(format!(
                "the row has {} cells and the header {width}; a value that holds the delimiter needs quotes",
                row.len()
            ));
        }
        let mut fields = Fields::default();
        for (column, (name, holds)) in COLUMNS.into_iter().enumerate() {
            let value = match self.cell(row, column) {
                Some(cell) => self
                    .value(name, holds, cell)
                    .map_err(|fault| format!("`{name}` is {}, which {fault}", Scalar::Text(cell.into())))?,
                None => {
                    match self.settings.defaults.get(name).and_then(|value| Scalar::deserialize(value).ok()) {
                        Some(value) => value,
                        None => continue,
                    }
                }
            };
            if let Some(slot) = fields.slot(name) {
                *slot = Some(value);
            }
        }
        Ok(fields)
    }

    fn value<'r>(&self, name: &str, holds: ColumnKind, cell: &'r str) -> Result<Scalar<'r>, String> {
        let number = || cells::number(cell, self.decimal);
        Ok(match holds {
            ColumnKind::Text => Scalar::Text(Cow::Borrowed(cell)),
            ColumnKind::Date => Scalar::Text(cells::date(cell, self.date_order)?.to_string().into()),
            ColumnKind::Amount if cell.contains('%') => return Err("is a percentage, not an amount".into()),
            ColumnKind::Amount => {
                let is_negated = name == "exposure" && self.settings.balance_sign == Some(Sign::Negative);
                Scalar::Number(
                    number()?
                        * self.settings.amount_scale.unwrap_or(1.0)
                        * if is_negated { -1.0 } else { 1.0 },
                )
            }
            ColumnKind::Fraction
                if !cell.contains('%') && self.settings.percent.iter().any(|field| field == name) =>
            {
                Scalar::Number(cells::from_percent(number()?))
            }
            ColumnKind::Fraction => Scalar::Number(number()?),
        })
    }
}
