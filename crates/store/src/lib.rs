//! The embedded store: a snapshot of the book and a log of the events since, with the monitor's durable state, the input's offsets
//! and the unsent notices. All of them move on together or not at all. `docs/store.md` gives the format.
//!
//! This crate is internal to tailwatch. It promises nothing, and any item may change in any release.

mod blocks;
mod book_files;
mod disk;
mod error;
mod format_1;
mod head;
mod maps;
mod reader;
mod settings;
mod state;
mod stored_monitor;
mod syncer;
mod transfer;
mod writer;

pub use error::StoreError;
pub use reader::{read_book, read_state};
pub use settings::StoreSettings;
pub use state::{Cursor, ReadProgress, StoredState};
pub use stored_monitor::StoredMonitor;
pub use syncer::Syncer;
pub use transfer::{Verified, export, import, verify};
pub use writer::Store;
