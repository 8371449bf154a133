//! Finds a mapping's columns in one record, and reads them by their schema.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::{AmbiguousOffset, TimeZone};
use smallvec::{SmallVec, smallvec};
use tailwatch_monitor::book::{CLOCK_SKEW, Scalar};
use tailwatch_risk::portfolio::plain_label;
use tailwatch_tape::{ColumnKind, DateOrder, Field, Notation, Row, Unit, ValueTable, is_blank_cell};

use super::path::Root;
use super::rules::{Column, Filter, Mapping, OtherField};
use crate::envelope::Unwrapped;
use crate::format::{Cell, Value};
use crate::message::Message;

/// The start of 1980. A date and a time in twelve digits would be an earlier count of milliseconds.
const EARLIEST_COUNT: Timestamp = Timestamp::constant(315_532_800, 0);

/// One record of a mapped topic.
pub struct Arrival<'a> {
    pub message: &'a Message<'a>,
    /// Nothing for a tombstone.
    pub unwrapped: Option<&'a Unwrapped<'a>>,
    /// Nothing if there is none, or none is needed. An error says why it cannot be read.
    pub key: Result<Option<Value<'a>>, &'a str>,
    pub now: Timestamp,
}

impl Arrival<'_> {
    pub fn written(&self) -> Timestamp {
        self.message.origin.written(self.now)
    }
}

#[derive(Clone, Copy)]
enum Found<'a> {
    Nowhere,
    Once(Value<'a>),
    Twice,
}

/// A row under one mapping.
pub struct Cells<'a> {
    mapping: &'a Mapping,
    arrival: &'a Arrival<'a>,
    row: Option<Value<'a>>,
    /// By the number of a first step.
    found: SmallVec<[Found<'a>; 16]>,
    /// That of the event, once it is known. A term runs from it.
    pub time: Timestamp,
}

/// A time, and why it may be an hour off.
pub struct ReadTime {
    pub time: Timestamp,
    pub doubt: Option<String>,
}

impl<'a> Cells<'a> {
    #[inline]
    pub fn new(mapping: &'a Mapping, arrival: &'a Arrival<'a>, row: Option<Value<'a>>) -> Self {
        let mut found = smallvec![Found::Nowhere; mapping.first_steps.len()];
        if let Some(row) = row {
            for (child, place) in row.bare_children().zip(0..) {
                if let Some(number) = mapping.first_steps.get(child.name()) {
                    found[*number] = match found[*number] {
                        Found::Nowhere => Found::Once(row.describe(child, place)),
                        _ => Found::Twice,
                    };
                }
            }
        }
        Self { mapping, arrival, row, found, time: arrival.now }
    }

    #[inline(always)]
    fn value(&self, column: &Column) -> Result<Option<Value<'a>>, String> {
        let path = &column.path;
        let start = match path.root {
            Root::Row => match self.found[column.first_step] {
                Found::Once(value) if path.steps.len() == 1 => return Ok(Some(value)),
                Found::Once(value) => return path.follow(value, 1),
                Found::Twice => return Err(format!("the record has `{}` twice", path.steps[0])),
                // Its name may be in another case.
                Found::Nowhere => self.row,
            },
            Root::Key => self.arrival.key?,
            _ => self.arrival.unwrapped.map(|unwrapped| unwrapped.record),
        };
        match start {
            Some(start) => path.follow(start, 0),
            None => path.lacking(&path.text, None),
        }
    }

    /// `name` is the field that it is read for. An error is a whole sentence.
    #[inline(always)]
    fn raw(&self, column: &Column, name: &str) -> Result<Option<Cell<'a>>, String> {
        let message = self.arrival.message;
        let known = match &column.path.root {
            Root::Row | Root::Record | Root::Key => {
                let Some(value) = self.value(column)? else { return Ok(None) };
                let is_from_debezium =
                    self.arrival.unwrapped.is_some_and(|unwrapped| unwrapped.capture.is_some());
                return value.cell(is_from_debezium).map_err(|words| format!("`{name}` {words}"));
            }
            Root::Header(header) => message.header_text(header),
            Root::Timestamp => Timestamp::from_millisecond(message.origin.timestamp_ms)
                .ok()
                .filter(|time| time.as_second() > 0)
                .map(Scalar::Time),
            Root::Offset => Some(Scalar::Integer(message.offset.into())),
        };
        known.map_or_else(
            || column.path.lacking(&column.path.text, None),
            |known| Ok(Some(Cell::Known(known))),
        )
    }

    /// The same as a tape's cell. Where a number is expected, text must be known to be no base64.
    #[inline(always)]
    fn scalar(&self, column: &Column, name: &str, is_number: bool) -> Result<Option<Scalar<'a>>, String> {
        let Some(mut cell) = self.raw(column, name)? else { return Ok(None) };
        if is_number && self.mapping.decimal.is_none() {
            cell = cell.refuse_base64().map_err(|words| format!("`{name}` {words}; or, if the source writes numbers as text, set decimal = \".\" in the mapping"))?;
        }
        Ok(Some(match cell {
            Cell::Known(Scalar::Text(text)) | Cell::Undescribed(Scalar::Text(text)) => {
                Scalar::Text(match text {
                    std::borrow::Cow::Borrowed(text) => text.trim().into(),
                    owned => owned,
                })
            }
            Cell::Known(Scalar::Time(time)) => Scalar::Date(self.date_of(time)),
            Cell::Known(scalar) | Cell::Undescribed(scalar) => scalar,
            Cell::WallClock(reading) => Scalar::Date(reading.date()),
        }))
    }

    fn value_of(&self, field: Field) -> Option<Value<'a>> {
        self.value(self.mapping.columns[field as usize].as_ref()?).ok()?
    }

    /// Whether the schema says that this field's value is a decimal.
    pub fn is_decimal(&self, field: Field) -> bool {
        self.value_of(field).is_some_and(Value::is_decimal)
    }

    /// Whether this field's value is text that no schema describes.
    pub fn is_undescribed(&self, field: Field) -> bool {
        self.value_of(field).is_some_and(|value| matches!(value.cell(false), Ok(Some(Cell::Undescribed(_)))))
    }

    fn date_of(&self, time: Timestamp) -> Date {
        self.mapping.zone.as_ref().unwrap_or(&TimeZone::UTC).to_datetime(time).date()
    }

    /// A field that tapes do not have, by its cell or else by its default. The time has a function of its own.
    pub fn other(&self, field: &'a OtherField) -> Result<Option<Scalar<'a>>, String> {
        let is_number = holds_numbers(field.kind, field.table.as_ref(), field.unit);
        let cell =
            field.column.as_ref().map(|column| self.scalar(column, field.name, is_number)).transpose()?;
        let Some(cell) = cell.flatten().filter(|cell| !cell.is_blank()) else {
            return Ok(field.default.as_ref().map(Scalar::borrowed));
        };
        if field.kind == ColumnKind::Amount && field.table.is_none() {
            refuse_currency_marks(field.name, Some(&cell))?;
        }
        let notation = self.notation();
        let value = match (&field.table, field.kind) {
            (Some(table), _) => table.look_up(&cell, || notation.number(&cell), field.name),
            (None, ColumnKind::Amount) => {
                self.mapping.rules.in_unit(self, &cell, field.unit).map(Scalar::Number)
            }
            (None, ColumnKind::Fraction) => notation.fraction(&cell, field.unit).map(Scalar::Number),
            (None, _) => return Ok(Some(cell)),
        };
        value.map(Some).map_err(|fault| self.mapping.rules.explain(field.name, &cell, &fault))
    }

    pub fn time(&self, column: &Column) -> Result<Option<ReadTime>, String> {
        let reading = match self.raw(column, "time")? {
            None => return Ok(None),
            Some(Cell::WallClock(reading)) => reading,
            Some(Cell::Known(Scalar::Date(date))) => date.to_datetime(Time::midnight()),
            Some(Cell::Known(value) | Cell::Undescribed(value)) => match value.as_time() {
                Some(time) if time < EARLIEST_COUNT && value.as_number().is_some() => {
                    return Err(format!("`time` is {value}, which as a count since 1970 is {time}; digits such as 202603031000 are not read as a date"));
                }
                Some(time) => return Ok(Some(ReadTime { time, doubt: None })),
                None if value.is_blank() => return Ok(None),
                // Eight digits could be a date, or a count.
                None => value.as_text().parse().ok().filter(|_| matches!(value, Scalar::Text(_))).ok_or_else(|| {
                    format!("`time` is {value}, which is not a time such as 2026-03-03T09:00:00, or the seconds, milliseconds or microseconds since 1970")
                })?,
            },
        };
        self.in_zone(reading).map(Some)
    }

    fn in_zone(&self, reading: DateTime) -> Result<ReadTime, String> {
        let zone = self.mapping.zone.as_ref().ok_or_else(|| {
            format!("`time` is {reading}, which has no offset; name the source's zone in the mapping, as in zone = \"Europe/Berlin\"")
        })?;
        let readings = zone.to_ambiguous_timestamp(reading);
        let out_of_range = |_| format!("`time` is {reading}, which is out of range");
        let earlier = readings.earlier().map_err(out_of_range)?;
        let later = readings.later().map_err(out_of_range)?;
        let (time, doubt) = match readings.offset() {
            AmbiguousOffset::Unambiguous { .. } => (earlier, None),
            AmbiguousOffset::Gap { .. } => (later, Some("which the clocks of its zone skipped")),
            // A record that was written before the clocks went back cannot mean the second time.
            AmbiguousOffset::Fold { .. } if later.duration_since(self.arrival.written()) > CLOCK_SKEW => {
                (earlier, None)
            }
            AmbiguousOffset::Fold { .. } => (later, Some("which the clocks of its zone showed twice")),
        };
        Ok(ReadTime { time, doubt: doubt.map(|words| format!("is {reading}, {words}; it counts as {time}")) })
    }

    pub fn passes(&self, filter: &Filter) -> Result<bool, String> {
        let column = &filter.column;
        let cell = self
            .scalar(column, &column.path.text, false)
            .map_err(|fault| format!("the filter cannot be applied: {fault}"))?;
        let label = cell.map(|cell| plain_label(&cell.as_text())).unwrap_or_default();
        Ok(filter.values.contains(&label) == filter.is_wanted)
    }

    pub fn passes_all(&self) -> Result<bool, String> {
        // A record of another kind may lack a column, so one filter that it fails settles it.
        let mut outcome = Ok(true);
        for filter in &self.mapping.filters {
            match self.passes(filter) {
                Ok(false) => return Ok(false),
                Ok(true) => {}
                Err(fault) => outcome = Err(fault),
            }
        }
        outcome
    }
}

/// A tape's reader compares such marks over all its rows. One record has nothing to compare them with.
fn refuse_currency_marks(name: &str, amount: Option<&Scalar>) -> Result<(), String> {
    let is_mark =
        |letter: char| (letter.is_alphabetic() && !matches!(letter, 'e' | 'E')) || "$€£¥₹".contains(letter);
    match amount {
        Some(amount @ Scalar::Text(text)) if text.contains(is_mark) => Err(format!(
            "`{name}` is {amount}, which is not a plain number; a currency needs a column of its own"
        )),
        _ => Ok(()),
    }
}

fn holds_numbers(kind: ColumnKind, table: Option<&ValueTable>, unit: Option<Unit>) -> bool {
    match table {
        Some(table) => matches!(table, ValueTable::Bands(_)),
        None if kind == ColumnKind::Term => unit.is_some_and(|unit| unit != Unit::Date),
        None => matches!(kind, ColumnKind::Amount | ColumnKind::Fraction | ColumnKind::Count),
    }
}

impl<'a> Row<'a> for Cells<'a> {
    fn cell(&self, field: Field) -> Result<Option<Scalar<'a>>, String> {
        let Some(column) = &self.mapping.columns[field as usize] else { return Ok(None) };
        let rules = &self.mapping.rules;
        let cell = self.scalar(
            column,
            field.name(),
            holds_numbers(field.kind(), rules.table(field), rules.unit(field)),
        )?;
        let cell = cell.filter(|cell| !matches!(cell, Scalar::Text(text) if is_blank_cell(text, field)));
        if field.kind() == ColumnKind::Amount && rules.table(field).is_none() {
            refuse_currency_marks(field.name(), cell.as_ref())?;
        }
        Ok(cell)
    }

    fn notation(&self) -> Notation<'_> {
        let date_order: &(dyn Fn() -> Option<DateOrder> + Sync) = match self.mapping.date_order {
            None => &|| None,
            Some(DateOrder::DayFirst) => &|| Some(DateOrder::DayFirst),
            Some(DateOrder::MonthFirst) => &|| Some(DateOrder::MonthFirst),
        };
        Notation { decimal: self.mapping.decimal, date_order }
    }

    fn today(&self) -> Date {
        self.date_of(self.time)
    }
}
