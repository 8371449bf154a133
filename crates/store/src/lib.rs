//! The embedded store: a log of events, the monitor's durable state, the input's offsets and the unsent notices, all
//! changed together in one atomic write. `docs/store.md` gives the format.
//!
//! This crate is internal to tailwatch. It promises nothing, and any item may change in any release.

mod disk;
mod error;
mod log;
mod maps;
mod settings;
mod state;
mod stored_monitor;
mod transfer;
mod writer;

pub use disk::Syncer;
pub use error::StoreError;
pub use settings::StoreSettings;
pub use state::{Cursor, ReadProgress, StoredState};
pub use stored_monitor::StoredMonitor;
pub use transfer::{Verified, export, import, verify};
pub use writer::Store;
