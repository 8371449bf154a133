//! The embedded store: a log of events, the monitor's memory, the input's offsets and the unsent notices, all
//! changed together in one atomic write. `docs/store.md` gives the format.

mod disk;
mod log;
mod shelves;
mod transfer;
mod writer;

use std::path::PathBuf;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

pub use disk::Syncer;
pub use transfer::{Verified, export, import, verify};
pub use writer::{Commit, Store};

use crate::monitor::{DurableState, LogIdentity, Notice};
use crate::setting::{SettingError, require};

/// `[store]`
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StoreSettings {
    pub path: PathBuf,
    /// A closed loan is forgotten once no event has touched it for this long.
    pub keep_closed_days: f64,
    pub cache_mb: u64,
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self { path: "data".into(), keep_closed_days: 90.0, cache_mb: 16 }
    }
}

impl StoreSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        require(
            (0.0..=36_500.0).contains(&self.keep_closed_days),
            &["store", "keep_closed_days"],
            "must be from 0 to 36,500",
        )?;
        require((1..=65_536).contains(&self.cache_mb), &["store", "cache_mb"], "must be from 1 to 65,536")
    }
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store at {0} is in use by another process")]
    InUse(PathBuf),
    #[error("the store at {0} has format {1}, from a newer tailwatch; this one reads up to format {FORMAT}", FORMAT = disk::FORMAT)]
    Newer(PathBuf, u32),
    #[error(
        "the store at {0} is damaged: {1}. Nothing was started afresh. Restore an export, or move the folder away to rebuild from Kafka"
    )]
    Damaged(PathBuf, String),
    #[error("there is no store at {0}")]
    Missing(PathBuf),
    #[error("{0} is not empty, so no store is made there")]
    Occupied(PathBuf),
    #[error(
        "cannot use the store at {0}: {1}. If the disk is full, make room and start again: what was committed is kept"
    )]
    Io(PathBuf, std::io::Error),
    #[error("the export is not usable: {0}")]
    BadExport(String),
}

/// How far one partition has been read.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    pub topic: String,
    pub partition: i32,
    pub next: i64,
    /// The last record's offset and digest. It is read again at each start, to see that the log is still the same.
    pub last: Option<(i64, u64)>,
    /// The latest Kafka timestamp so far.
    pub timestamp_ms: i64,
    /// These three are the last record's [`LogIdentity`].
    #[serde(default)]
    pub topic_id: Option<String>,
    #[serde(default)]
    pub rereads: u32,
    #[serde(default)]
    pub leader_epoch: Option<i32>,
}

impl Cursor {
    pub fn log(&self) -> LogIdentity {
        LogIdentity {
            topic_id: self.topic_id.clone(),
            rereads: self.rereads,
            leader_epoch: self.leader_epoch,
        }
    }

    pub fn key(topic: &str, partition: i32) -> String {
        format!("{topic}/{partition:05}")
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct ReadProgress {
    pub cluster: Option<String>,
    /// By `Cursor::key`.
    pub cursors: OrdMap<String, Cursor>,
    /// Input that was gone before it could be read, in words.
    pub gaps: OrdMap<String, String>,
}

/// All that a store holds besides its events. A clone is a snapshot.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct StoredState {
    pub durable: DurableState,
    pub progress: ReadProgress,
    /// By a rising number.
    pub outbox: OrdMap<String, Notice>,
}
