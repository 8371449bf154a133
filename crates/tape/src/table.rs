//! Any other table that a user gives, read as leniently as a loan tape.

use std::path::Path;

use csv::StringRecord;
use indexmap::IndexMap;
use jiff::civil::Date;

use crate::cells::{self, DateOrder, Decimal};
use crate::error::TapeError;
use crate::field::ColumnKind;
use crate::layout::{Header, line_of, plain};
use crate::sheet::{Sheet, choose_sheet};
use crate::totals::says_only_total;
use crate::units::Unit;
use crate::words::Words;

/// What the user has said about a table.
#[derive(Debug, Clone, Default)]
pub struct TableOptions {
    /// The table's own header for each of the usual ones.
    pub columns: IndexMap<String, String>,
    pub only_rows: IndexMap<String, String>,
    pub sheet: Option<String>,
    pub decimal: Option<Decimal>,
    pub date_order: Option<DateOrder>,
}

pub struct InputTable {
    name: String,
    /// Its text is gone.
    pub sheet: Sheet,
    pub header: Header,
    /// As written.
    pub headers: Vec<String>,
    given_columns: IndexMap<String, usize>,
    pub rows: Vec<InputRow>,
    pub decimal: Option<Decimal>,
    pub date_order: Option<DateOrder>,
}

pub struct InputRow {
    /// In the file, from 1.
    pub line: u64,
    pub cells: StringRecord,
}

/// Whether a header has a name's words and at most a unit besides, as `Ausfallquote (%)` has those of `default_rate`.
fn is_spelling_of(header: &str, name: &str) -> bool {
    let mut words = Words::of(header).words;
    words.retain(|word| word != "in" && Unit::of_word(word, ColumnKind::Fraction).is_none());
    plain(header) == plain(name) || (!words.is_empty() && words == Words::of(name).words)
}

impl InputTable {
    /// The header is the row that has the most of `known`. Empty rows and rows of totals are left out.
    pub fn open(path: &Path, known: &[&str], options: &TableOptions) -> Result<Self, TapeError> {
        let is_known = |cell: &str| known.iter().any(|name| is_spelling_of(cell, name));
        Self::open_by(path, is_known, options)?.with_only(known)?.tidied()
    }

    /// The header is the row with the most cells that are wanted. Only empty rows are left out.
    pub fn open_by(
        path: &Path,
        is_wanted: impl Fn(&str) -> bool,
        options: &TableOptions,
    ) -> Result<Self, TapeError> {
        let name = path.display().to_string();
        let given: Vec<String> = options.columns.values().map(|header| plain(header)).collect();
        let find = |text: &str, least: usize| {
            let header = Header::find(text, |cell| given.contains(&plain(cell)) || is_wanted(cell))?;
            if header.named < least { Err((header.line, String::new())) } else { Ok(header) }
        };
        // A sheet of notes can have one such word by chance. A table that has none still has headers to list.
        let choose = |least: usize| choose_sheet(path, options.sheet.as_deref(), |text| find(text, least));
        let (mut sheet, header) =
            choose(2).or_else(|error| if error.has_cause() { Err(error) } else { choose(0) })?;
        let text = std::mem::take(&mut sheet.text);
        let in_header = |fault: String| TapeError::new(&name, Some(header.line), fault);
        let filter = header.filter(&options.only_rows).map_err(in_header)?;
        let mut given_columns = IndexMap::new();
        for (field, given) in options.columns.iter().filter(|(_, given)| !given.is_empty()) {
            given_columns.insert(
                field.clone(),
                header.required_column(given, &format!("the column for `{field}`")).map_err(in_header)?,
            );
        }
        let mut rows = Vec::new();
        for row in header.rows(&text).into_records() {
            let row = row.map_err(|error| TapeError::new(&name, None, error))?;
            if row.iter().any(|cell| !cell.trim().is_empty()) && filter.admits(&row) {
                rows.push(InputRow { line: line_of(&text, &row), cells: row });
            }
        }
        if rows.is_empty() && !options.only_rows.is_empty() {
            return Err(in_header(format!("no row has {:?}", options.only_rows)));
        }
        Ok(Self {
            decimal: options.decimal,
            date_order: options.date_order,
            headers: header.cells.iter().map(|cell| cell.trim().into()).collect(),
            name,
            sheet,
            header,
            given_columns,
            rows,
        })
    }

    pub fn with_unnamed_first_column(mut self) -> Self {
        self.headers.insert(0, String::new());
        self.header.cells = self.headers.iter().collect();
        self
    }

    /// Fails if the user has given a column for something other than these.
    pub fn with_only(self, fields: &[&str]) -> Result<Self, TapeError> {
        match self.given_columns.keys().find(|given| !fields.contains(&given.as_str())) {
            Some(given) => {
                Err(self.header_fault(format!("--column: `{given}` is not one of {}", fields.join(", "))))
            }
            None => Ok(self),
        }
    }

    /// Leaves out rows of totals, and takes the decimal mark and the order of dates from any cell that shows them.
    pub fn tidied(mut self) -> Result<Self, TapeError> {
        self.rows.retain(|row| {
            let mut filled = row.cells.iter().filter(|cell| !cell.trim().is_empty());
            // In a history, `Total` before a date and a rating is a company.
            !(filled.next().is_some_and(says_only_total)
                && filled.all(|cell| !cell.contains(char::is_alphabetic)))
        });
        if let Some(row) = self.rows.iter().find(|row| self.header.is_overrun_by(&row.cells)) {
            return Err(self.fault(
                row.line,
                "the row has more cells than the header; a value that holds the delimiter needs quotes",
            ));
        }
        let all = || self.rows.iter().flat_map(|row| row.cells.iter()).map(str::trim);
        let decimal = self.decimal.or_else(|| all().find_map(cells::decimal_shown));
        let date_order = self.date_order.or_else(|| all().find_map(cells::order_shown));
        Ok(Self { decimal, date_order, ..self })
    }

    /// The column that the user has given for this.
    pub fn given(&self, field: &str) -> Option<usize> {
        self.given_columns.get(field).copied()
    }

    /// The column that is given for the first of these names, or else the first of them that the table has.
    pub fn find(&self, names: &[&str]) -> Option<usize> {
        let named = |name: &&str| self.headers.iter().position(|header| plain(header) == plain(name));
        let spelt = |name: &&str| self.headers.iter().position(|header| is_spelling_of(header, name));
        self.given(names[0]).or_else(|| names.iter().find_map(named)).or_else(|| names.iter().find_map(spelt))
    }

    pub fn require(&self, names: &[&str]) -> Result<usize, TapeError> {
        self.find(names).ok_or_else(|| self.lacks(names[0]))
    }

    pub fn lacks(&self, field: &str) -> TapeError {
        let headers = &self.headers[..self.headers.len().min(200)];
        if self.header.named == 0
            && headers.iter().any(|header| cells::number(header, Some(Decimal::Point)).is_ok())
        {
            return self.header_fault("there seems to be no header row; add one that names the columns");
        }
        self.header_fault(format!("there is no column `{field}`, and none looks like it; name it with --column {field}=HEADER. The headers are {headers:?}"))
    }

    pub fn fault(&self, line: u64, message: impl std::fmt::Display) -> TapeError {
        TapeError::new(&self.name, Some(line), message)
    }

    pub fn header_fault(&self, message: impl std::fmt::Display) -> TapeError {
        self.fault(self.header.line, message)
    }

    pub fn text<'a>(&self, row: &'a InputRow, column: usize) -> &'a str {
        row.cells.get(column).unwrap_or_default().trim()
    }

    fn read<T>(
        &self,
        row: &InputRow,
        column: usize,
        read: impl Fn(&str) -> Result<T, String>,
    ) -> Result<T, TapeError> {
        let cell = self.text(row, column);
        read(cell).map_err(|fault| {
            self.fault(row.line, format!("`{}` is {cell:?}, which {fault}", self.headers[column]))
        })
    }

    /// Nothing for an empty cell.
    pub fn number(&self, row: &InputRow, column: usize) -> Result<Option<f64>, TapeError> {
        let finite =
            |value: f64| if value.abs() < 1e100 { Ok(value) } else { Err("is not a usable number".into()) };
        self.read(row, column, |cell| {
            (!cells::is_blank(cell)).then(|| cells::number(cell, self.decimal).and_then(finite)).transpose()
        })
    }

    /// As a fraction, by the unit of its cell or else of its header.
    pub fn share(&self, row: &InputRow, column: usize) -> Result<Option<f64>, TapeError> {
        let stated = Words::of(&self.headers[column])
            .unit(ColumnKind::Fraction)
            .filter(|_| !self.text(row, column).contains('%'));
        Ok(self.number(row, column)?.map(|value| stated.unwrap_or(Unit::Fraction).convert(value, None)))
    }

    pub fn whole(&self, row: &InputRow, column: usize) -> Result<u64, TapeError> {
        let is_whole = |value: &f64| (0.0..1e12).contains(value) && value.fract() == 0.0;
        // A count of `2,870` cannot be 2.87.
        let readings = [Decimal::Point, Decimal::Comma]
            .map(|mark| cells::number(self.text(row, column), Some(mark)).ok().filter(is_whole));
        let value = match (self.decimal, readings) {
            (None, [Some(value), None] | [None, Some(value)]) => Some(value),
            _ => self.number(row, column)?.filter(is_whole),
        };
        self.read(row, column, |_| {
            value.map(|value| value as u64).ok_or("is not a whole number of 0 or more".into())
        })
    }

    pub fn date(&self, row: &InputRow, column: usize) -> Result<Date, TapeError> {
        self.read(row, column, |cell| cells::date(cell, self.date_order))
    }
}
