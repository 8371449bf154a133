//! Users' files: loan tapes as CSV, and events as JSON lines.

mod cells;
mod events;
mod layout;
mod reader;
mod settings;
mod text;

pub use events::EventFile;
pub use reader::{Row, Tape};
pub use settings::TapeSettings;
pub use text::read_text;
