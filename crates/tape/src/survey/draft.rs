//! A survey in the making.

use std::path::Path;

use indexmap::IndexMap;
use serde_json::{Value, json};
use tailwatch_risk::portfolio::{Text, plain_label};

use crate::cells::{self, Decimal};
use crate::error::{TapeError, option};
use crate::field::{Field, Places};
use crate::headers::names_any_field;
use crate::layout::plain;
use crate::row::cell_of;
use crate::scale::GivenScale;
use crate::settings::TapeSettings;
use crate::table::{InputRow, InputTable, TableOptions};
use crate::units::Unit;
use crate::words::Words;

/// What a column holds is judged on this many of its cells, spread over the tape.
const SAMPLE: usize = 2000;
pub const MAX_NAMES: usize = 250;
const NO_FIELD: &str = "no field has such a header";

/// What an existing config and the options say.
#[derive(Debug, Default)]
pub struct Given {
    pub book: TapeSettings,
    /// The fields that are not to be read from any column.
    pub without: Vec<String>,
    /// The config reads a column that has a field's own name, so that column stays read.
    pub reads_by_name: bool,
    pub scale: GivenScale,
    /// The ratings and aliases of the config.
    pub ratings: Vec<String>,
    pub segments: Vec<String>,
    pub collateral_types: Vec<String>,
    pub by_facility: Option<Vec<String>>,
    pub base_currency: Option<String>,
}

/// One setting of a config.
#[derive(Debug, Clone)]
pub struct Proposal {
    /// Such as `book.units`.
    pub table: &'static str,
    pub key: String,
    pub value: Value,
    pub reason: String,
    pub is_assumed: bool,
}

/// Why something is so, and whether that is a guess.
#[derive(Debug, Clone, Default)]
pub struct Reason {
    pub text: String,
    pub is_assumed: bool,
}

pub fn shown(text: impl ToString) -> Reason {
    Reason { text: text.to_string(), is_assumed: false }
}

pub fn assumed(text: impl ToString) -> Reason {
    Reason { text: text.to_string(), is_assumed: true }
}

#[derive(Debug, Clone)]
pub struct ColumnReading {
    pub header: String,
    /// Empty if it is left unread.
    pub fields: Vec<Field>,
    pub reason: Reason,
    pub unit: Option<(Unit, Reason)>,
}

impl ColumnReading {
    pub(super) fn is_unexplained(&self) -> bool {
        self.reason.text == NO_FIELD
    }
}

pub struct Draft<'a> {
    pub table: InputTable,
    pub given: &'a Given,
    pub words: Vec<Words>,
    pub places: Places,
    pub readings: Vec<ColumnReading>,
    /// Above the header, and in notes among the rows.
    pub titles: Vec<String>,
    pub proposals: Vec<Proposal>,
    pub notes: Vec<String>,
}

impl<'a> Draft<'a> {
    pub fn open(path: &Path, given: &'a Given) -> Result<Self, TapeError> {
        let book = &given.book;
        let options = TableOptions {
            columns: book
                .columns
                .iter()
                .map(|(field, header)| (field.name().into(), header.clone()))
                .collect(),
            only_rows: book.only_rows.clone(),
            sheet: book.sheet.clone(),
            decimal: book.decimal,
            date_order: book.date_order,
        };
        let table = InputTable::open_by(path, names_any_field, &options)?;
        if let Some(name) =
            given.without.iter().find(|name| Field::ALL.iter().all(|field| field.name() != *name))
        {
            return Err(table.header_fault(format!(
                "--column: `{name}` is not one of {}",
                Field::ALL.map(Field::name).join(", ")
            )));
        }
        let unread = |header: &String| ColumnReading {
            header: header.clone(),
            fields: Vec::new(),
            reason: shown(NO_FIELD),
            unit: None,
        };
        let mut draft = Self {
            words: table.headers.iter().map(|header| Words::of(header)).collect(),
            readings: table.headers.iter().map(unread).collect(),
            titles: table
                .header
                .titles
                .iter()
                .chain(&table.sheet.name)
                .chain(&table.sheet.remarks)
                .cloned()
                .collect(),
            places: Places::default(),
            proposals: Vec::new(),
            notes: Vec::new(),
            table,
            given,
        };
        if let Some(name) = draft.table.sheet.name.clone().filter(|_| draft.table.sheet.has_siblings) {
            draft.propose("book", "sheet", json!(name), shown("the one that has a tape's headers"));
        }
        Ok(draft)
    }

    pub fn propose(&mut self, table: &'static str, key: &str, value: Value, reason: Reason) {
        self.proposals.push(Proposal {
            table,
            key: key.into(),
            value,
            reason: reason.text,
            is_assumed: reason.is_assumed,
        });
    }

    pub fn read_as(&mut self, field: Field, column: usize, reason: Reason) {
        self.places.set(field, Some(column));
        let reading = &mut self.readings[column];
        if reading.fields.is_empty() || reason.is_assumed {
            reading.reason = reason;
        }
        reading.fields.push(field);
    }

    /// Says why a column is not read, unless it is.
    pub fn leave(&mut self, column: usize, reason: Reason) {
        if !self.places.is_read(column) {
            self.readings[column].reason = reason;
        }
    }

    pub fn header(&self, column: usize) -> &str {
        &self.table.headers[column]
    }

    /// The option that has a field read from this column.
    pub fn column_option(&self, field: Field, column: usize) -> String {
        option("column", &format!("{field}={}", self.header(column)))
    }

    pub fn doubt(&self, message: impl std::fmt::Display) -> TapeError {
        self.table.header_fault(message)
    }

    pub fn cell<'r>(&self, row: &'r InputRow, field: Field) -> Option<&'r str> {
        cell_of(&row.cells, self.places.of(field), field)
    }

    pub fn has_blanks(&self, field: Field) -> bool {
        self.table.rows.iter().any(|row| self.cell(row, field).is_none())
    }

    pub fn sampled_rows(&self) -> impl Iterator<Item = &InputRow> {
        self.table.rows.iter().step_by(self.table.rows.len().div_ceil(SAMPLE).max(1))
    }

    /// Some of a column's cells that are not blank. It is empty only if the column is.
    pub fn sample(&self, column: usize) -> Vec<&str> {
        let filled = |row| Some(self.table.text(row, column)).filter(|cell| !cells::is_blank(cell));
        let spread: Vec<&str> = self.sampled_rows().filter_map(filled).collect();
        if spread.is_empty() {
            self.table.rows.iter().filter_map(filled).take(SAMPLE).collect()
        } else {
            spread
        }
    }

    /// A cell's number. Where the decimal mark is still open, either reading will do.
    pub fn number(&self, cell: &str) -> Option<f64> {
        let marks = [self.table.decimal.unwrap_or(Decimal::Point), Decimal::Comma, Decimal::Point];
        marks
            .into_iter()
            .find_map(|mark| cells::number(cell, Some(mark)).ok())
            .filter(|number| number.is_finite())
    }

    /// A field's different values, the most frequent first. Case and spacing make no difference.
    pub fn names(&self, field: Field) -> Result<Vec<String>, TapeError> {
        let Some(column) = self.places.of(field) else { return Ok(Vec::new()) };
        self.names_in(column, field).ok_or_else(|| {
            self.doubt(format!(
                "the column {:?} has more than {MAX_NAMES} values, too many for the {field}; name another with --column {field}=HEADER, or none with --column {field}=",
                self.header(column)
            ))
        })
    }

    /// Nothing if there are too many.
    pub fn names_in(&self, column: usize, field: Field) -> Option<Vec<String>> {
        let mut spellings: IndexMap<&str, usize, hashbrown::DefaultHashBuilder> = IndexMap::default();
        for cell in self.table.rows.iter().filter_map(|row| cell_of(&row.cells, Some(column), field)) {
            *spellings.entry(cell).or_default() += 1;
            if spellings.len() > 4 * MAX_NAMES {
                return None;
            }
        }
        let mut counts: IndexMap<Text, (&str, usize)> = IndexMap::new();
        for (spelling, count) in spellings {
            counts.entry(plain_label(spelling)).or_insert((spelling, 0)).1 += count;
        }
        counts.sort_by(|_, (_, a), _, (_, b)| b.cmp(a));
        (counts.len() <= MAX_NAMES)
            .then(|| counts.into_values().map(|(spelling, _)| spelling.into()).collect())
    }

    /// Writes down what becomes of every column.
    pub fn propose_columns(&mut self) -> Result<(), TapeError> {
        self.propose(
            "book",
            "only_listed_columns",
            json!(true),
            shown("no column is read unless [book.columns] names it"),
        );
        for (field, column) in self.places.iter() {
            let ColumnReading { header, reason, unit, fields } = self.readings[column].clone();
            self.table.header.column(&header).map_err(|fault| self.doubt(fault))?;
            let reason = if fields.last() == Some(&field) { reason } else { shown("") };
            self.propose("book.columns", field.name(), json!(header), reason);
            if let Some((unit, reason)) = unit.filter(|_| self.given.book.unit(field).is_none()) {
                self.propose("book.units", field.name(), json!(unit), reason);
            }
        }
        for (column, ColumnReading { header, fields, reason, .. }) in
            self.readings.clone().into_iter().enumerate()
        {
            // An empty column is not listed, so that it is warned of once a tape fills it.
            if fields.is_empty() && !plain(&header).is_empty() && !self.sample(column).is_empty() {
                let remark = if reason.is_assumed { assumed("the column is left unread") } else { shown("") };
                self.propose("book.unread", &header, json!(reason.text), remark);
            }
        }
        Ok(())
    }
}
