//! One row of a tape as an event's fields.

use std::borrow::Cow;

use csv::StringRecord;
use jiff::civil::Date;
use serde::Deserialize;
use tailwatch_monitor::book::{Code, Fields, Rejection, Scalar};
use tailwatch_risk::portfolio::{Catalog, are_alike};

use crate::cells::{self, DateOrder, Decimal};
use crate::field::{ColumnKind, Field};
use crate::layout::{TapeLayout, plain};
use crate::settings::{Sign, TapeSettings};
use crate::status::{DEFAULT_AFTER_DAYS, LoanStatus, days_late, is_impaired_stage, is_marked_defaulted};
use crate::units::Unit;

/// A row's cell for a field, unless it is blank.
pub fn cell_of(row: &StringRecord, column: Option<usize>, field: Field) -> Option<&str> {
    let cell = row.get(column?)?.trim();
    let may_be_a_name = field.is_of_event() && !field.is_lenient() && field.kind() == ColumnKind::Text;
    let is_blank = cell.is_empty() || cell == "NULL" || (!may_be_a_name && cells::is_blank(cell));
    (!is_blank).then_some(cell)
}

fn field_at_fault(fault: &Rejection) -> Option<Field> {
    Field::ALL.into_iter().find(|field| fault.field.as_deref() == Some(field.name()))
}

/// A field of the event that the tape has a column or a default for.
struct Source<'a> {
    field: Field,
    default: Option<Scalar<'a>>,
}

pub struct RowReader<'a> {
    layout: &'a TapeLayout,
    settings: &'a TapeSettings,
    catalog: &'a Catalog,
    notation: Notation<'a>,
    /// The day that terms run from.
    today: Date,
    sources: Vec<Source<'a>>,
    units: [Option<Unit>; Field::ALL.len()],
}

/// How the tape writes numbers and dates, as far as that is known.
#[derive(Clone, Copy)]
pub struct Notation<'a> {
    pub decimal: Option<Decimal>,
    /// Finding it can take a pass over the tape, which most tapes' dates do not need.
    pub date_order: &'a (dyn Fn() -> Option<DateOrder> + Sync),
}

impl Notation<'_> {
    fn date(&self, cell: &str) -> Result<Date, String> {
        cells::date(cell, if cells::ends_in_year(cell) { (self.date_order)() } else { None })
    }
}

impl<'a> RowReader<'a> {
    pub fn new(
        layout: &'a TapeLayout,
        settings: &'a TapeSettings,
        catalog: &'a Catalog,
        notation: Notation<'a>,
        today: Date,
    ) -> Self {
        let source = |field: Field| {
            let default = settings.defaults.get(&field).and_then(|value| Scalar::deserialize(value).ok());
            (field.is_of_event() && (layout.places.has(field) || default.is_some()))
                .then_some(Source { field, default })
        };
        Self {
            sources: Field::ALL.into_iter().filter_map(source).collect(),
            units: Field::ALL.map(|field| settings.unit(field)),
            layout,
            settings,
            catalog,
            notation,
            today,
        }
    }

    pub fn cell<'r>(&self, row: &'r StringRecord, field: Field) -> Option<&'r str> {
        cell_of(row, self.layout.places.of(field), field)
    }

    /// Names the tape's own header, unless the field's name does.
    fn in_column(&self, field: Field, message: String) -> String {
        match self.layout.places.of(field).map(|column| self.layout.header.cells[column].trim()) {
            Some(header) if plain(header) != field.name() => format!("column {header:?}: {message}"),
            _ => message,
        }
    }

    /// Reads a field's cell, if it has one. `read` says what is wrong with it.
    fn read<'r, T>(
        &self,
        row: &'r StringRecord,
        field: Field,
        read: impl FnOnce(&'r str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        let Some(cell) = self.cell(row, field) else { return Ok(None) };
        read(cell).map(Some).map_err(|fault| {
            self.in_column(field, format!("`{field}` is {}, which {fault}", Scalar::Text(cell.into())))
        })
    }

    /// The balance that a row states, if it can be read.
    pub fn balance(&self, row: &StringRecord) -> Option<f64> {
        self.amount(row, Field::Exposure, self.cell(row, Field::Exposure)?)
            .ok()
            .filter(|amount| amount.is_finite())
    }

    /// The worst that any of its columns says. A closed loan is closed, whatever it was before.
    pub fn status(&self, row: &StringRecord) -> Result<LoanStatus, String> {
        if self.layout.header.is_overrun_by(row) {
            let width = self.layout.header.cells.len();
            return Err(format!(
                "the row has {} cells and the header {width}; a value that holds the delimiter needs quotes",
                row.len()
            ));
        }
        if self.cell(row, Field::Exposure).is_none()
            && row.iter().filter(|cell| !cell.trim().is_empty()).count() == 1
            && self.layout.places.has(Field::Exposure)
        {
            return Err("the row has only one cell; if it is a heading, take it out and give its rows a column that says the same".into());
        }
        let listed = |cell: &str| {
            let statuses = &self.settings.statuses;
            let alike =
                || statuses.iter().find(|(value, _)| are_alike(value, cell)).map(|(_, status)| status);
            statuses.get(cell).or_else(alike).copied().ok_or_else(|| {
                "is not in [book.statuses]; add it there as \"performing\", \"defaulted\" or \"closed\""
                    .into()
            })
        };
        let stated =
            self.read(row, Field::Status, listed)?.max(self.read(row, Field::OtherStatus, listed)?);
        if stated == Some(LoanStatus::Closed) {
            return Ok(LoanStatus::Closed);
        }
        let allowed_days = f64::from(self.settings.default_after_days.unwrap_or(DEFAULT_AFTER_DAYS));
        let signs_of_default = [
            stated.map(|status| status == LoanStatus::Defaulted),
            self.read(row, Field::Stage, |cell| {
                is_impaired_stage(cell).ok_or("is not 1, 2, 3 or POCI".into())
            })?,
            self.read(row, Field::DaysPastDue, |cell| {
                days_late(cell).map(|days| days > allowed_days).ok_or("is not a number of days".into())
            })?,
            self.read(row, Field::Defaulted, |cell| {
                is_marked_defaulted(cell).ok_or("is neither yes, no nor a date".into())
            })?,
        ];
        Ok(if signs_of_default.contains(&Some(true)) {
            LoanStatus::Defaulted
        } else {
            LoanStatus::Performing
        })
    }

    pub fn fields<'r>(
        &'r self,
        row: &'r StringRecord,
        line: u64,
        status: LoanStatus,
    ) -> Result<Fields<'r>, String> {
        let mut fields = Fields::default();
        let sources =
            self.sources.iter().filter(|source| status != LoanStatus::Closed || source.field == Field::Loan);
        for Source { field, default } in sources {
            let value = match self.read(row, *field, |cell| self.value(row, *field, cell)) {
                Err(_) if field.is_lenient() => Some(Scalar::Garbled {}),
                read => read?,
            };
            let has_use_for_default = field
                .depends_on()
                .is_none_or(|other| fields.slot(other.name()).is_some_and(|slot| slot.is_some()));
            if let Some(slot) = fields.slot(field.name()) {
                *slot = value.or_else(|| default.clone().filter(|_| has_use_for_default));
            }
        }
        if self.settings.row_ids {
            fields.loan = Some(Scalar::Text(format!("row-{line}").into()));
        }
        if status == LoanStatus::Closed {
            return Ok(fields);
        }
        if self.settings.row_ids && !self.layout.places.has(Field::Obligor) {
            fields.obligor = fields.obligor.or(fields.loan.clone());
        }
        if let Some(lgd) = self.lgd_by_labels(row, &fields) {
            fields.lgd = Some(Scalar::Number(lgd));
        }
        if let Some(lgd) = self.read(row, Field::Recovery, |cell| self.lgd_of_recovery(cell))? {
            fields.lgd = Some(Scalar::Number(lgd));
        }
        if let Some(limit) = self.read(row, Field::Limit, |cell| self.amount(row, Field::Limit, cell))? {
            let drawn = self.balance(row).unwrap_or(0.0).max(0.0);
            fields.undrawn = Some(Scalar::Number((limit - drawn).max(0.0)));
        }
        if status == LoanStatus::Defaulted {
            fields.rating = Some(Scalar::Text(self.catalog.default_name().into()));
        }
        Ok(fields)
    }

    /// The config's LGD for the product or the seniority of a row that states none. It wins over `book.defaults.lgd`.
    fn lgd_by_labels(&self, row: &StringRecord, fields: &Fields) -> Option<f64> {
        if self.cell(row, Field::Lgd).is_some() {
            return None;
        }
        let [product, seniority] = ["product", "seniority"].map(|name| fields.text(name).ok().flatten());
        self.catalog.default_lgd(product.as_deref(), seniority.as_deref())
    }

    /// Why the event of a row does without a field.
    pub fn explain_unread(&self, row: &StringRecord, fault: &Rejection) -> String {
        let of_cell = field_at_fault(fault)
            .and_then(|field| self.read(row, field, |cell| self.value(row, field, cell)).err());
        of_cell.unwrap_or_else(|| self.explain(fault.clone()))
    }

    /// Why the event of a row is refused, with the column and what to do.
    pub fn explain(&self, fault: Rejection) -> String {
        let Some(field) = field_at_fault(&fault) else {
            return fault.message;
        };
        let remedy = match fault.code {
            Code::OutOfRange if fault.message.contains('%') => match self.units[field as usize] {
                None => format!(
                    "; if the column is in percent, set book.percent = [\"{field}\"], or for basis points book.units.{field} = \"bp\""
                ),
                Some(unit) => format!(
                    "; the column is read as {}, so mend the cell or change book.units.{field}",
                    unit.name()
                ),
            },
            Code::InvalidValue if fault.message.contains("control") => {
                "; take the line break or the tab out of the cell".into()
            }
            Code::MissingField if field > Field::Obligor => {
                format!("; fill the cell, or set book.defaults.{field}")
            }
            Code::MissingField => "; fill the cell, or take the row out if it is no loan".into(),
            Code::UnknownLgd => {
                "; add it there, give the tape a column `lgd`, or set book.defaults.lgd".into()
            }
            Code::UnknownRating | Code::UnknownSegment | Code::UnknownCurrency
                if !fault.message.ends_with('?') =>
            {
                "; add it there".into()
            }
            _ => String::new(),
        };
        self.in_column(field, fault.message + &remedy)
    }

    fn value<'r>(&self, row: &StringRecord, field: Field, cell: &'r str) -> Result<Scalar<'r>, String> {
        Ok(match field.kind() {
            ColumnKind::Amount => Scalar::Number(self.amount(row, field, cell)?),
            ColumnKind::Fraction => Scalar::Number(self.fraction(field, cell)?),
            ColumnKind::Term => Scalar::Text(self.maturity(row, cell)?.to_string().into()),
            _ if matches!(field, Field::Obligor | Field::Guarantor) => {
                Scalar::Text(cells::with_plain_spaces(cell))
            }
            _ => Scalar::Text(Cow::Borrowed(cell)),
        })
    }

    fn count(&self, cell: &str) -> Result<f64, String> {
        cells::number(cell, self.notation.decimal)
            .and_then(|count| if count.is_finite() { Ok(count) } else { Err("is not a number".into()) })
    }

    fn amount(&self, row: &StringRecord, field: Field, cell: &str) -> Result<f64, String> {
        if cell.contains('%') {
            return Err("is a percentage, not an amount".into());
        }
        let mut amount =
            cells::number(cell, self.notation.decimal)? * self.settings.amount_scale.unwrap_or(1.0);
        if let Some(unit) = self.units[field as usize].filter(|unit| *unit != Unit::Ones) {
            let usual = || self.settings.defaults.get(&Field::Currency)?.as_str();
            amount = unit.convert(
                amount,
                self.cell(row, Field::Currency).or_else(usual).or(self.catalog.currency.as_deref()),
            );
        }
        let is_negated = field == Field::Exposure && self.settings.balance_sign == Some(Sign::Negative);
        Ok(if is_negated { -amount } else { amount })
    }

    fn fraction(&self, field: Field, cell: &str) -> Result<f64, String> {
        let (digits, own_unit) = cells::split_unit(cell, ColumnKind::Fraction);
        let unit = own_unit.or(self.units[field as usize]).unwrap_or(Unit::Fraction);
        Ok(unit.convert(cells::number(digits, self.notation.decimal)?, None))
    }

    fn lgd_of_recovery(&self, cell: &str) -> Result<f64, String> {
        let recovery = self.fraction(Field::Recovery, cell)?;
        if !(0.0..=1.0).contains(&recovery) {
            return Err("is not from 0 to 100%; mend the cell, or change book.units.recovery".into());
        }
        // So that a recovery of 0.55 gives the same float as an LGD of 0.45.
        Ok(((1.0 - recovery) * 1e12).round() / 1e12)
    }

    fn maturity(&self, row: &StringRecord, cell: &str) -> Result<Date, String> {
        let (digits, own_unit) = cells::split_unit(cell, ColumnKind::Term);
        let unit = own_unit
            .filter(|unit| *unit != Unit::Fraction)
            .or(self.units[Field::Maturity as usize])
            .unwrap_or(Unit::Date);
        if unit == Unit::Date {
            return self.notation.date(cell).map_err(|fault| match self.count(cell) {
                Ok(_) => format!(
                    "{fault}; for a term, set book.units.maturity to \"years\", \"months\" or \"days\""
                ),
                Err(_) => fault,
            });
        }
        let start = match self.cell(row, Field::Start) {
            Some(start) => {
                self.notation.date(start).map_err(|fault| format!("runs from {start:?}, and that {fault}"))?
            }
            None => self.today,
        };
        unit.end_of_term(self.count(digits)?, start)
            .ok_or_else(|| format!("is too long for a term in {}; change book.units.maturity", unit.name()))
    }
}
