//! Why a store cannot be used.

use std::path::PathBuf;

/// The newest format that this release reads, and the one that it writes.
pub const FORMAT: u32 = 2;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store at {0} is in use by another process")]
    InUse(PathBuf),
    #[error("the store at {0} has format {1}, from a newer tailwatch; this one reads up to format {FORMAT}")]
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
