//! Users' files: loan tapes and other tables as CSV or `.xlsx`, and events as JSON lines.
//!
//! This crate is internal to tailwatch. It promises nothing, and any item may change in any release.

mod cells;
mod doubts;
mod events;
mod grades;
mod headers;
mod histories;
mod layout;
mod reader;
mod settings;
mod table;
mod text;
mod workbook;

pub use cells::number;
pub use events::{EventFile, holds_events};
pub use grades::{LETTER_GRADES, letter_grade, means_default, means_withdrawn};
pub use headers::HEADERS;
pub use histories::{day_number, rating_scale, read_counts, read_events, read_ratings, read_series};
pub use reader::{Tape, TapeRow};
pub use settings::TapeSettings;
pub use table::InputTable;
pub use text::read_text;
