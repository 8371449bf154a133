//! `[[mappings]]`: how a topic's own records become events.

mod cells;
mod events;
mod path;
mod rules;
mod settings;

pub use cells::Arrival;
pub use events::{map_record, needs_key};
pub use rules::{Mapping, Mappings};
pub use settings::MappingSettings;
