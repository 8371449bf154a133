//! `[[mappings]]`: how a topic's own records become events.

mod cells;
mod events;
mod output;
mod path;
mod row_end;
mod rules;
mod settings;
mod stamp;

pub use cells::Arrival;
pub use events::{map_record, needs_key};
pub use rules::{Mapping, Mappings};
pub use settings::MappingSettings;
