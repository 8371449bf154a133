//! The record that says what else a store must hold.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tailwatch_monitor::machine::Counters;

use crate::book_files::BookFiles;
use crate::format_1::ChunkedLog;

pub const HEAD: &[u8] = b"head";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub commits: u64,
    /// Only in format 1, which has no `files`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log: Option<ChunkedLog>,
    #[serde(default)]
    pub files: BookFiles,
    /// The events in the logs.
    pub grown: u64,
    pub sizes: BTreeMap<String, usize>,
    pub counters: Counters,
    pub cluster: Option<String>,
}
