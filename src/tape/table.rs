//! Any other table that a user gives, read as leniently as a loan tape.

use std::path::Path;

use csv::StringRecord;
use jiff::civil::Date;

use super::cells;
use super::layout::{Header, plain};
use super::reader::{TapeError, choose_sheet};
use super::settings::{DateOrder, Decimal, TapeSettings};

pub struct InputTable {
    name: String,
    /// As written, and as `plain` spells them.
    pub headers: Vec<String>,
    plain: Vec<String>,
    header_line: u64,
    pub rows: Vec<(u64, StringRecord)>,
    decimal: Option<Decimal>,
    date_order: Option<DateOrder>,
}

impl InputTable {
    /// The header is the row that has the most of `known`. Empty rows and rows of totals are left out.
    pub fn open(path: &Path, known: &[&str], settings: &TapeSettings) -> Result<Self, TapeError> {
        let (name, known) =
            (path.display().to_string(), known.iter().map(|name| plain(name)).collect::<Vec<_>>());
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
                rows.push((super::layout::line_of(&text, &row), row));
            }
        }
        if let Some((line, _)) = rows.iter().find(|(_, row)| header.is_overrun_by(row)) {
            return Err(TapeError::new(
                &name,
                Some(*line),
                "the row has more cells than the header; a value that holds the delimiter needs quotes",
            ));
        }
        let all = || rows.iter().flat_map(|(_, row)| row.iter()).map(str::trim);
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

    pub fn text<'a>(&self, row: &'a (u64, StringRecord), column: usize) -> &'a str {
        row.1.get(column).unwrap_or_default().trim()
    }

    fn read<T>(
        &self,
        row: &(u64, StringRecord),
        column: usize,
        read: impl Fn(&str) -> Result<T, String>,
    ) -> Result<T, TapeError> {
        let cell = self.text(row, column);
        read(cell).map_err(|fault| {
            self.fault(row.0, format!("`{}` is {cell:?}, which {fault}", self.headers[column]))
        })
    }

    /// Nothing for an empty cell.
    pub fn number(&self, row: &(u64, StringRecord), column: usize) -> Result<Option<f64>, TapeError> {
        let finite =
            |value: f64| if value.abs() < 1e100 { Ok(value) } else { Err("is not a usable number".into()) };
        self.read(row, column, |cell| {
            (!cells::is_blank(cell)).then(|| cells::number(cell, self.decimal).and_then(finite)).transpose()
        })
    }

    pub fn whole(&self, row: &(u64, StringRecord), column: usize) -> Result<u64, TapeError> {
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

    pub fn date(&self, row: &(u64, StringRecord), column: usize) -> Result<Date, TapeError> {
        self.read(row, column, |cell| cells::date(cell, self.date_order))
    }
}
