//! Days, counted from 1970-01-01.

use std::fmt;

use jiff::civil::Date;
use jiff::{SignedDuration, Timestamp};
use serde::de::{self, Deserializer, Visitor};

const EPOCH: Date = Date::constant(1970, 1, 1);
const SECONDS_PER_DAY: i64 = 86_400;

/// The day of a time in UTC.
pub fn day_of(time: Timestamp) -> i32 {
    time.as_second().div_euclid(SECONDS_PER_DAY) as i32
}

pub fn day_of_date(date: Date) -> i32 {
    (date.duration_since(EPOCH).as_secs() / SECONDS_PER_DAY) as i32
}

pub fn date_of_day(day: i32) -> Date {
    EPOCH.saturating_add(SignedDuration::from_secs(i64::from(day) * SECONDS_PER_DAY))
}

/// Reads a setting that is a date, in quotes or without them.
pub fn date_setting<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Date>, D::Error> {
    deserializer.deserialize_any(DateVisitor).map(Some)
}

struct DateVisitor;

impl<'de> Visitor<'de> for DateVisitor {
    type Value = Date;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a date such as 2026-03-03")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Date, E> {
        text.trim().parse().map_err(|_| E::custom("expected a date such as 2026-03-03"))
    }

    /// TOML hands over a date of its own as a table with one entry, the date's text.
    fn visit_map<A: de::MapAccess<'de>>(self, mut table: A) -> Result<Date, A::Error> {
        let (_, text) = table.next_entry::<String, String>()?.unwrap_or_default();
        self.visit_str(&text)
    }
}
