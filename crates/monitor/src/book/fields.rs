//! An event as it was sent, and the rules that turn it into an [`Event`].
//!
//! JSON records and rows of a loan tape both come through here, so they obey the same rules.

use std::borrow::Cow;
use std::fmt;

use jiff::Timestamp;
use jiff::civil::Date;
use serde::de::{self, Deserializer, IgnoredAny, Visitor};
use serde::{Deserialize, Serialize};
use tailwatch_risk::portfolio::{Money, Observation, Text};
use tailwatch_risk::setting::suggestion;

use super::event::{
    Event, EventKind, Grade, LOAD_FINISHED, LOAD_STARTED, LoanFacts, ObligorFacts, Stamp, Terms,
};
use super::rejection::{Code, Rejection};

/// The longest id or label, in bytes.
pub const MAX_TEXT_BYTES: usize = 256;
const SECONDS_PER_DAY: i64 = 86_400;
/// Below this (March 1973) a number is far more likely to be seconds than milliseconds.
const MIN_EPOCH_MS: i64 = 100_000_000_000;

/// A field's value before it is known what it should be.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Scalar<'a> {
    Text(Cow<'a, str>),
    Integer(i128),
    Number(f64),
    Flag(bool),
    /// An array or an object.
    Other,
    /// A field that is given twice, or a cell that its reader gave up on. It is written as `{}`, which no field accepts.
    Garbled {},
}

macro_rules! fields {
    (strict: $($strict:ident)*; lenient: $($lenient:ident)*) => {
        fields!($($strict)* $($lenient)*);

        /// What is left of a record without its lenient fields.
        #[derive(Deserialize)]
        pub(super) struct StrictFields<'a> {
            #[serde(borrow, rename = "type")]
            kind: Option<Scalar<'a>>,
            $(#[serde(borrow)] $strict: Option<Scalar<'a>>,)*
        }

        impl<'a> From<StrictFields<'a>> for Fields<'a> {
            fn from(fields: StrictFields<'a>) -> Self {
                Self { kind: fields.kind, $($strict: fields.$strict,)* $($lenient: None,)* }
            }
        }

        impl Fields<'_> {
            /// An origination or an `obligor_updated` does without any of these that cannot be read, because senders have long been
            /// free to use their names for something else.
            pub const LENIENT: &'static [&'static str] = &[$(stringify!($lenient),)*];

            pub(super) fn has_lenient_fields(&self) -> bool {
                $(self.$lenient.is_some())||*
            }
        }
    };
    ($($name:ident)*) => {
        /// Every field that any event type knows. Others are ignored, and `null` is absence.
        #[derive(Debug, Clone, Default, Serialize, Deserialize)]
        pub struct Fields<'a> {
            #[serde(borrow, rename = "type", skip_serializing_if = "Option::is_none")]
            pub kind: Option<Scalar<'a>>,
            $(#[serde(borrow, skip_serializing_if = "Option::is_none")] pub $name: Option<Scalar<'a>>,)*
        }

        impl<'a> Fields<'a> {
            pub const NAMES: &'static [&'static str] = &["type", $(stringify!($name),)*];

            /// The field of that name.
            pub fn slot(&mut self, name: &str) -> Option<&mut Option<Scalar<'a>>> {
                match name {
                    "type" => Some(&mut self.kind),
                    $(stringify!($name) => Some(&mut self.$name),)*
                    _ => None,
                }
            }

            /// The field of that name as an id or a label, if it is stated.
            pub fn text(&self, name: &str) -> Result<Option<Text>, Rejection> {
                match name {
                    $(stringify!($name) => stated(&self.$name).map(|value| text(name, value)).transpose(),)*
                    _ => Ok(None),
                }
            }
        }
    };
}

fields!(strict: id time seq loan obligor segment rating pd group country multinational exposure undrawn ccf lgd lgd_sd currency maturity
    margin desk loss reservation
    equity equity_volatility debt long_term_debt rate spread recovery;
    lenient: guarantor guaranteed_share collateral collateral_type seniority product parent_group leaves_group);

pub(super) type Checked<T> = Result<T, Rejection>;

macro_rules! optional {
    ($fields:ident.$name:ident, $read:expr) => {
        stated(&$fields.$name).map(|value| $read(stringify!($name), value)).transpose()?
    };
}

macro_rules! required {
    ($fields:ident.$name:ident, $read:expr) => {
        optional!($fields.$name, $read).ok_or_else(|| missing(stringify!($name)))?
    };
}

impl Fields<'_> {
    /// Checks all that needs no config. `now` only serves to refuse times more than a day ahead.
    pub fn validate(&self, now: Timestamp) -> Checked<Event> {
        let kind = self.event_kind()?.ok_or_else(|| missing("type"))?;
        let time = required!(self.time, time);
        if time.as_second() - now.as_second() > SECONDS_PER_DAY {
            return Err(Rejection::of_field(
                Code::FutureTime,
                "time",
                format!("{time} is more than a day ahead"),
            ));
        }
        self.stamped(Stamp::new(time, optional!(self.seq, integer), kind, required!(self.id, text)))
    }

    pub fn has_type(&self, name: &str) -> bool {
        matches!(&self.kind, Some(Scalar::Text(kind)) if kind.trim().eq_ignore_ascii_case(name))
    }

    pub fn event_kind(&self) -> Checked<Option<EventKind>> {
        stated(&self.kind).map(kind).transpose()
    }

    /// Whether an event of this kind, with these valid fields, looks at the field `name`. It does if an unreadable value
    /// there is a fault, so no second list of each kind's fields is needed.
    pub fn is_read_by(&self, kind: EventKind, name: &str) -> bool {
        let mut spoilt = self.clone();
        let Some(slot) = spoilt.slot(name) else { return false };
        *slot = Some(Scalar::Other);
        !spoilt.stamped(Stamp::blank(kind)).is_ok_and(|event| event.unread.is_empty())
    }

    /// The same as `validate` for a record that has no type, time or id of its own.
    pub fn stamped(&self, stamp: Stamp) -> Checked<Event> {
        let (loan, obligor) = match stamp.kind {
            EventKind::LoanOriginated => {
                let loan = self.origination()?;
                (Some(loan), Some(self.graded(self.described()?)?))
            }
            EventKind::ExposureChanged => (Some(self.balance()?), None),
            EventKind::LoanClosed => {
                let id = required!(self.loan, text);
                let loss = optional!(self.loss, amount);
                (Some(LoanFacts { id, open: Some(false), loss, ..LoanFacts::default() }), None)
            }
            EventKind::RatingMigrated => {
                let facts = self.graded(self.named_with_loan()?)?;
                if facts.grade.is_none() {
                    return Err(Rejection::of_field(Code::MissingField, "rating", "or `pd` is required"));
                }
                (None, Some(facts))
            }
            EventKind::ObligorDefaulted => {
                (None, Some(ObligorFacts { defaulted: Some(true), ..self.named_with_loan()? }))
            }
            EventKind::ObligorCured => {
                let facts = self.graded(self.named_with_loan()?)?;
                (None, Some(ObligorFacts { defaulted: Some(false), ..facts }))
            }
            EventKind::ObligorUpdated => (None, Some(self.described()?)),
            EventKind::MarketObserved => {
                (None, Some(ObligorFacts { market: Some(self.observation()?.into()), ..self.named()? }))
            }
            EventKind::CollateralRevalued => (Some(self.revaluation()?), None),
            EventKind::GuaranteeChanged => (Some(self.new_guarantee()?), None),
            EventKind::GroupUpdated => {
                return Ok(Event { group: Some(self.group_facts()?), ..Event::new(stamp, None, None) });
            }
        };
        let mut event = Event::new(stamp, loan, obligor);
        if self.has_lenient_fields() {
            self.add_lenient_fields(&mut event);
        }
        Ok(event)
    }

    fn balance(&self) -> Checked<LoanFacts> {
        Ok(LoanFacts {
            id: required!(self.loan, text),
            drawn: Some(required!(self.exposure, amount)),
            undrawn: optional!(self.undrawn, amount),
            lgd: optional!(self.lgd, fraction),
            ..LoanFacts::default()
        })
    }

    fn origination(&self) -> Checked<LoanFacts> {
        let balance = self.balance()?;
        let lgd_labels = match balance.lgd {
            Some(_) => None,
            None => Some(self.lgd_labels().ok_or_else(|| missing("lgd"))?),
        };
        let lgd_sd = optional!(self.lgd_sd, fraction).unwrap_or(0.0);
        if let Some(lgd) = balance.lgd
            && let widest = (lgd * (1.0 - lgd)).sqrt()
            && lgd_sd > 0.0
            && lgd_sd >= widest
        {
            let message =
                format!("is {lgd_sd}, but an LGD with mean {lgd} has a deviation below {widest:.4}");
            return Err(Rejection::of_field(Code::OutOfRange, "lgd_sd", message));
        }
        let terms = Terms {
            obligor: required!(self.obligor, text),
            lgd_sd,
            ccf: optional!(self.ccf, fraction),
            margin: optional!(self.margin, rate).unwrap_or(0.0),
            currency: optional!(self.currency, text),
            desk: optional!(self.desk, text),
            maturity_day: optional!(self.maturity, day),
        };
        let reservation = optional!(self.reservation, text);
        Ok(LoanFacts {
            terms: Some(terms),
            reservation,
            lgd_labels,
            undrawn: balance.undrawn.or(Some(0.0)),
            open: Some(true),
            ..balance
        })
    }

    /// The equity wins if a spread is given too.
    fn observation(&self) -> Checked<Observation> {
        let positive = |field: &str, value: &Scalar| {
            within(field, value, 1e-9, Money::MAX_AMOUNT, "above 0 and at most 1e15")
        };
        let volatility = |field: &str, value: &Scalar| {
            within(field, value, 1e-3, 5.0, "a fraction from 0.001 to 5 (80% is 0.8)")
        };
        let Some(value) = optional!(self.equity, positive) else {
            let spread = optional!(self.spread, fraction).ok_or_else(|| {
                Rejection::of_field(Code::MissingField, "equity", "or `spread` is required")
            })?;
            return Ok(Observation::Spread { spread, recovery: optional!(self.recovery, fraction) });
        };
        let default_point = required!(self.debt, unsigned_amount)
            + 0.5 * optional!(self.long_term_debt, unsigned_amount).unwrap_or(0.0);
        if default_point == 0.0 {
            return Err(Rejection::of_field(
                Code::OutOfRange,
                "debt",
                "is 0, and Merton's model has no PD for a firm without debt",
            ));
        }
        Ok(Observation::Equity {
            value,
            volatility: required!(self.equity_volatility, volatility),
            default_point,
            rate: optional!(self.rate, rate),
        })
    }

    fn named(&self) -> Checked<ObligorFacts> {
        Ok(ObligorFacts { id: required!(self.obligor, text), ..ObligorFacts::default() })
    }

    /// A `loan` that cannot be read names none, as on any event that has no use for it.
    fn named_with_loan(&self) -> Checked<ObligorFacts> {
        Ok(ObligorFacts { named_loan: self.text("loan").ok().flatten(), ..self.named()? })
    }

    fn described(&self) -> Checked<ObligorFacts> {
        Ok(ObligorFacts {
            segment: optional!(self.segment, text),
            group: optional!(self.group, text),
            country: optional!(self.country, text),
            multinational: optional!(self.multinational, flag),
            ..self.named()?
        })
    }

    fn graded(&self, facts: ObligorFacts) -> Checked<ObligorFacts> {
        let rating = optional!(self.rating, text);
        let pd = optional!(self.pd, fraction);
        let grade = (rating.is_some() || pd.is_some()).then_some(Grade { rating, pd });
        Ok(ObligorFacts { grade, ..facts })
    }
}

impl Scalar<'_> {
    /// The value as a finite number, if it is or spells one.
    pub fn as_number(&self) -> Option<f64> {
        match self {
            Self::Text(text) => text.trim().parse().ok(),
            Self::Integer(value) => Some(*value as f64),
            Self::Number(value) => Some(*value),
            Self::Flag(_) | Self::Other | Self::Garbled {} => None,
        }
        .filter(|value| value.is_finite())
    }
}

impl fmt::Display for Scalar<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => write!(f, "{:?}", text.chars().take(60).collect::<String>()),
            Self::Integer(value) => write!(f, "{value}"),
            Self::Number(value) => write!(f, "{value:?}"),
            Self::Flag(value) => write!(f, "{value}"),
            Self::Other => f.write_str("an array or object"),
            Self::Garbled {} => f.write_str("repeated or garbled"),
        }
    }
}

pub(super) fn stated<'f, 'a>(value: &'f Option<Scalar<'a>>) -> Option<&'f Scalar<'a>> {
    value.as_ref().filter(|value| !matches!(value, Scalar::Text(text) if text.trim().is_empty()))
}

pub(super) fn missing(field: &str) -> Rejection {
    Rejection::of_field(Code::MissingField, field, "is required")
}

fn invalid(field: &str, value: &Scalar, expected: &str) -> Rejection {
    Rejection::of_field(Code::InvalidValue, field, format!("is {value}, which is not {expected}"))
}

fn kind(value: &Scalar) -> Checked<EventKind> {
    let name = text("type", value)?;
    EventKind::ALL.into_iter().find(|kind| name.eq_ignore_ascii_case(kind.as_str())).ok_or_else(|| {
        let hint = suggestion(
            &name,
            EventKind::ALL.map(EventKind::as_str).into_iter().chain([LOAD_STARTED, LOAD_FINISHED]),
        );
        Rejection::of_field(Code::UnknownType, "type", format!("{value} is not an event type{hint}"))
    })
}

pub(super) fn text(field: &str, value: &Scalar) -> Checked<Text> {
    match value {
        Scalar::Text(text) if text.len() > MAX_TEXT_BYTES => {
            Err(Rejection::of_field(Code::TooLarge, field, format!("is longer than {MAX_TEXT_BYTES} bytes")))
        }
        Scalar::Text(text) if text.trim().contains(char::is_control) => {
            Err(invalid(field, value, "free of control characters"))
        }
        Scalar::Text(text) => Ok(text.trim().into()),
        Scalar::Integer(number) => Ok(compact_str::format_compact!("{number}")),
        // Data frames write the id 17 as 17.0. Past 2⁵³ a float no longer tells two ids apart.
        Scalar::Number(number) if number.fract() == 0.0 && number.abs() < 9e15 => {
            Ok(compact_str::format_compact!("{number:.0}"))
        }
        _ => Err(invalid(field, value, "text or a whole number")),
    }
}

pub(super) fn integer(field: &str, value: &Scalar) -> Checked<i64> {
    text(field, value)
        .ok()
        .and_then(|text| text.parse().ok())
        .ok_or_else(|| invalid(field, value, "a 64-bit integer"))
}

pub(super) fn flag(field: &str, value: &Scalar) -> Checked<bool> {
    match value.to_string().trim_matches(['"', ' ']).to_lowercase().as_str() {
        "true" | "yes" | "y" | "1" => Ok(true),
        "false" | "no" | "n" | "0" => Ok(false),
        _ => Err(invalid(field, value, "true or false")),
    }
}

fn within(field: &str, value: &Scalar, low: f64, high: f64, rule: &str) -> Checked<f64> {
    let number = value.as_number().ok_or_else(|| invalid(field, value, "a number"))?;
    if (low..=high).contains(&number) {
        // Adding zero turns -0 into 0, so that equal values have equal bits.
        Ok(number + 0.0)
    } else {
        Err(Rejection::of_field(Code::OutOfRange, field, format!("is {value}, but must be {rule}")))
    }
}

fn amount(field: &str, value: &Scalar) -> Checked<f64> {
    within(field, value, -Money::MAX_AMOUNT, Money::MAX_AMOUNT, "at most 1e15 in size")
}

pub(super) fn unsigned_amount(field: &str, value: &Scalar) -> Checked<f64> {
    within(field, value, 0.0, Money::MAX_AMOUNT, "from 0 to 1e15")
}

pub(super) fn fraction(field: &str, value: &Scalar) -> Checked<f64> {
    within(field, value, 0.0, 1.0, "a fraction from 0 to 1 (45% is 0.45)")
}

fn rate(field: &str, value: &Scalar) -> Checked<f64> {
    within(field, value, -1.0, 1.0, "a fraction from -1 to 1 (2% is 0.02)")
}

pub(super) fn time(field: &str, value: &Scalar) -> Checked<Timestamp> {
    if let Scalar::Text(text) = value
        && let Ok(time) = text.trim().parse()
    {
        return Ok(time);
    }
    integer(field, value)
        .ok()
        .filter(|ms| *ms >= MIN_EPOCH_MS)
        .and_then(|ms| Timestamp::from_millisecond(ms).ok())
        .ok_or_else(|| {
            invalid(field, value, "a time with an offset (2026-03-03T09:00:00Z) or epoch milliseconds")
        })
}

fn day(field: &str, value: &Scalar) -> Checked<i32> {
    let date = match value {
        Scalar::Text(text) => text.trim().parse::<Date>().ok(),
        _ => None,
    };
    let second = match date {
        Some(date) => date.duration_since(Date::constant(1970, 1, 1)).as_secs(),
        None => time(field, value).map_err(|_| invalid(field, value, "a date (2031-06-30)"))?.as_second(),
    };
    Ok(second.div_euclid(SECONDS_PER_DAY) as i32)
}

impl<'de: 'a, 'a> Deserialize<'de> for Scalar<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ScalarVisitor)
    }
}

struct ScalarVisitor;

impl<'de> Visitor<'de> for ScalarVisitor {
    type Value = Scalar<'de>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value")
    }
    fn visit_borrowed_str<E>(self, value: &'de str) -> Result<Self::Value, E> {
        Ok(Scalar::Text(value.into()))
    }
    fn visit_str<E>(self, value: &str) -> Result<Self::Value, E> {
        Ok(Scalar::Text(value.to_owned().into()))
    }
    fn visit_i64<E>(self, value: i64) -> Result<Self::Value, E> {
        Ok(Scalar::Integer(value.into()))
    }
    fn visit_u64<E>(self, value: u64) -> Result<Self::Value, E> {
        Ok(Scalar::Integer(value.into()))
    }
    fn visit_f64<E>(self, value: f64) -> Result<Self::Value, E> {
        Ok(Scalar::Number(value))
    }
    fn visit_bool<E>(self, value: bool) -> Result<Self::Value, E> {
        Ok(Scalar::Flag(value))
    }
    fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<Self::Value, A::Error> {
        IgnoredAny.visit_seq(items).map(|_| Scalar::Other)
    }
    fn visit_map<A: de::MapAccess<'de>>(self, entries: A) -> Result<Self::Value, A::Error> {
        IgnoredAny.visit_map(entries).map(|_| Scalar::Other)
    }
}
