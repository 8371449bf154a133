//! What a column's numbers count.

use iso_currency::Currency;
use jiff::Span;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use tailwatch_risk::portfolio::{date_of_day, day_of_date};

use crate::field::ColumnKind;

/// Spreadsheets count their days from this one.
const SPREADSHEET_EPOCH: Date = Date::constant(1899, 12, 30);
const POWERS_OF_TEN: [f64; 16] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
const MAX_DAYS: f64 = 365.25 * 400.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    Ones,
    Thousands,
    Lakhs,
    Millions,
    Crores,
    Billions,
    /// Cents, or whatever the row's currency has in their place.
    Minor,
    Fraction,
    Percent,
    Bp,
    Date,
    /// A date as a spreadsheet's count of days.
    SerialDate,
    /// A date as the days since 1970.
    EpochDays,
    Years,
    Months,
    Days,
}

impl Unit {
    pub fn name(self) -> String {
        tailwatch_risk::setting::label(self)
    }

    /// Those that a column can have. The first needs no setting.
    pub fn of_kind(kind: ColumnKind) -> &'static [Self] {
        match kind {
            ColumnKind::Amount => &[
                Self::Ones,
                Self::Thousands,
                Self::Lakhs,
                Self::Millions,
                Self::Crores,
                Self::Billions,
                Self::Minor,
            ],
            ColumnKind::Fraction => &[Self::Fraction, Self::Percent, Self::Bp],
            ColumnKind::Term => {
                &[Self::Date, Self::SerialDate, Self::EpochDays, Self::Years, Self::Months, Self::Days]
            }
            ColumnKind::Text | ColumnKind::Count | ColumnKind::Date => &[],
        }
    }

    /// The unit that one of a header's words stands for, in a column of this kind.
    pub fn of_word(word: &str, kind: ColumnKind) -> Option<Self> {
        Some(match (kind, word) {
            (ColumnKind::Amount, "thousands" | "k") => Self::Thousands,
            (ColumnKind::Amount, "millions" | "m") => Self::Millions,
            (ColumnKind::Amount, "lakhs") => Self::Lakhs,
            (ColumnKind::Amount, "crores") => Self::Crores,
            (ColumnKind::Amount, "billions") => Self::Billions,
            (ColumnKind::Amount, "cents") => Self::Minor,
            (ColumnKind::Fraction, "fraction") => Self::Fraction,
            (ColumnKind::Fraction, "percent") => Self::Percent,
            (ColumnKind::Fraction, "bp") => Self::Bp,
            (ColumnKind::Term, "years" | "y") => Self::Years,
            (ColumnKind::Term, "months" | "m") => Self::Months,
            (ColumnKind::Term, "days" | "d") => Self::Days,
            _ => return None,
        })
    }

    /// An amount in whole units of its currency, or a share as a fraction.
    pub fn convert(self, value: f64, currency: Option<&str>) -> f64 {
        match self {
            Self::Thousands => shifted(value, 3),
            Self::Millions => shifted(value, 6),
            Self::Lakhs => shifted(value, 5),
            Self::Crores => shifted(value, 7),
            Self::Billions => shifted(value, 9),
            Self::Minor => {
                let known = currency.and_then(|code| Currency::from_code(&code.to_ascii_uppercase()));
                shifted(value, -i32::from(known.and_then(|currency| currency.exponent()).unwrap_or(2)))
            }
            Self::Percent => shifted(value, -2),
            Self::Bp => shifted(value, -4),
            _ => value,
        }
    }

    /// The day on which a term of this many units ends.
    pub fn end_of_term(self, count: f64, start: Date) -> Option<Date> {
        let (start, days) = match self {
            Self::EpochDays => return Some(date_of_epoch_day(count.floor() as i64)),
            Self::Years => (start, count * 365.25),
            Self::Months => (start, count * 365.25 / 12.0),
            Self::SerialDate => (SPREADSHEET_EPOCH, count.floor()),
            _ => (start, count),
        };
        (days.abs() <= MAX_DAYS).then(|| start.checked_add(Span::new().days(days.round() as i64)).ok())?
    }
}

/// A database's `infinity` is a count of days beyond any date, and becomes the last date that there is.
pub fn date_of_epoch_day(day: i64) -> Date {
    let last = day_of_date(Date::MAX);
    date_of_day(
        i32::try_from(day).ok().filter(|day| day.unsigned_abs() <= last.unsigned_abs()).unwrap_or(last),
    )
}

/// A whole number below 2⁵³ times a power of ten, if one operation on exact floats gives that.
pub fn scaled_exactly(digits: f64, power: i32) -> Option<f64> {
    let factor = POWERS_OF_TEN.get(power.unsigned_abs() as usize)?;
    Some(if power < 0 { digits / factor } else { digits * factor })
}

/// The value times a power of ten. It goes through the decimal text, so that 0.07% is the same float as 0.0007.
pub fn shifted(value: f64, power: i32) -> f64 {
    // Most values have few decimals, and need no text.
    for (factor, decimals) in POWERS_OF_TEN.iter().zip(0..=4) {
        let digits = (value * factor).round();
        if digits.abs() < 1e15
            && digits / factor == value
            && let Some(exact) = scaled_exactly(digits, power - decimals)
        {
            return exact;
        }
    }
    format!("{value}e{power}").parse().unwrap_or(value * 10f64.powi(power))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shift_gives_the_float_of_the_shifted_text() {
        for digits in (-3000..3000).map(|step: i64| step * step * step / 7) {
            for (decimals, power) in [(0, 3), (1, -2), (2, -4), (3, 6), (4, -2), (7, -2), (2, 9)] {
                let value: f64 = format!("{digits}e-{decimals}").parse().unwrap();
                assert_eq!(
                    shifted(value, power),
                    format!("{digits}e{}", power - decimals).parse::<f64>().unwrap()
                );
            }
        }
    }
}
