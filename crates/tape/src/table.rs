//! Any other table that a user gives, read as leniently as a loan tape.

use std::path::Path;

use csv::StringRecord;
use jiff::civil::Date;

use crate::cells;
use crate::layout::{Header, line_of, plain};
use crate::reader::{TapeError, choose_sheet};
use crate::settings::{DateOrder, Decimal, TapeSettings};

pub struct InputTable {
    name: String,
    /// As written, and as `plain` spells them.
    pub headers: Vec<String>,
    plain: Vec<String>,
    header_line: u64,
    pub rows: Vec<InputRow>,
    decimal: Option<Decimal>,
    date_order: Option<DateOrder>,
}

pub struct InputRow {
    /// In the file, from 1.
    pub line: u64,
    cells: StringRecord,
}

impl InputTable {
    /// The header is the row that has the most of `known`. Empty rows and rows of totals are left out.
    pub fn open(path: &Path, known: &[&str], settings: &TapeSettings) -> Result<Self, TapeError> {
        let name = path.display().to_string();
        let known: Vec<String> = known.iter().map(|header| plain(header)).collect();
        let find = |text: &str| {
            let header = Header::find(text, &known)?;
            if header.named > 0 {
                Ok(header)
            } else {
                Err((header.line, format!("no row has a header such as `{}`", known[0])))
            }
        };
        let (text, header) = choose_sheet(path, settings, find)?;
        let mut rows = Vec::new();
        for row in header.rows(&text).into_records() {
            let row = row.map_err(|error| TapeError::new(&name, None, error))?;
            let mut filled = row.iter().filter(|cell| !cell.trim().is_empty());
            if filled.next().is_some_and(|first| !cells::says_total(first)) {
                rows.push(InputRow { line: line_of(&text, &row), cells: row });
            }
        }
        if let Some(row) = rows.iter().find(|row| header.is_overrun_by(&row.cells)) {
            return Err(TapeError::new(
                &name,
                Some(row.line),
                "the row has more cells than the header; a value that holds the delimiter needs quotes",
            ));
        }
        let all = || rows.iter().flat_map(|row| row.cells.iter()).map(str::trim);
        Ok(Self {
            decimal: settings.decimal.or_else(|| all().find_map(cells::decimal_shown)),
            date_order: settings.date_order.or_else(|| all().find_map(cells::order_shown)),
            headers: header.cells.iter().map(|cell| cell.trim().into()).collect(),
            plain: header.cells.iter().map(plain).collect(),
            header_line: header.line,
            name,
            rows,
        })
    }

    /// The column of the first of these names that the table has.
    pub fn find(&self, names: &[&str]) -> Option<usize> {
        names.iter().find_map(|name| self.plain.iter().position(|header| *header == plain(name)))
    }

    pub fn require(&self, names: &[&str]) -> Result<usize, TapeError> {
        self.find(names)
            .ok_or_else(|| self.fault(self.header_line, format!("there is no column `{}`", names[0])))
    }

    pub fn fault(&self, line: u64, message: impl std::fmt::Display) -> TapeError {
        TapeError::new(&self.name, Some(line), message)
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
