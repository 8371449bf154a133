//! The id under which the engines know a facility: its customer's and its loan's together.

use compact_str::{CompactString, format_compact};

/// No event's text can hold a control character.
const SEPARATOR: char = '\u{1f}';

pub fn facility_id(customer: &str, loan: &str) -> CompactString {
    format_compact!("{customer}{SEPARATOR}{loan}")
}

/// A facility's customer and loan.
pub fn split_facility_id(id: &str) -> Option<(&str, &str)> {
    id.split_once(SEPARATOR)
}

/// The id itself, unless it is a facility's.
pub fn customer_id(id: &str) -> &str {
    split_facility_id(id).map_or(id, |(customer, _)| customer)
}
