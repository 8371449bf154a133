//! The log as format 1 kept it: in the database, in small numbered chunks.

use serde::{Deserialize, Serialize};

use crate::blocks::decode;
use crate::book_files::{Received, require_in_range};
use crate::disk::{Disk, WriteBatch};
use crate::error::StoreError;

const PREFIX: &[u8] = b"log/";

/// The chunks from `first` up to `next` hold the book. Those from `oldest` up to `first` were waiting to be removed.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ChunkedLog {
    oldest: u64,
    first: u64,
    next: u64,
}

fn key(chunk: u64) -> Vec<u8> {
    [PREFIX, &chunk.to_be_bytes()].concat()
}

impl ChunkedLog {
    /// Hands over every event, a chunk at a time.
    pub fn read(&self, disk: &Disk, each: &mut impl FnMut(&[Received])) -> Result<(), StoreError> {
        let mut expected = self.oldest;
        for entry in disk.scan(PREFIX) {
            let (found, bytes) = entry?;
            if found != key(expected) {
                break;
            }
            if expected >= self.first {
                let damaged = |what: String| disk.damaged(format!("log chunk {expected}: {what}"));
                let events = decode(&bytes).map_err(|error| damaged(error.to_string()))?;
                require_in_range(&events).map_err(damaged)?;
                each(&events);
            }
            expected += 1;
        }
        if expected != self.next {
            return Err(disk.damaged(format!("the log breaks at chunk {expected} of {}", self.next)));
        }
        Ok(())
    }

    pub fn remove(&self, batch: &mut WriteBatch) {
        for chunk in self.oldest..self.next {
            batch.remove(&key(chunk));
        }
    }
}
