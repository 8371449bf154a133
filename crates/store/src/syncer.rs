//! Makes commits durable, from any thread.
//!
//! A commit only appends its events to the log, and leaves its state here. A sync forces the log onto the disk, and then writes the
//! latest state to the database in one batch. So the database never names events that a power cut could lose, and the thread that
//! applies events never waits for it.

use std::fs::File;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::book_files::log_path;
use crate::disk::{Disk, WriteBatch};
use crate::error::StoreError;
use crate::head::{HEAD, Head};
use crate::maps;
use crate::state::StoredState;

/// The store as of one commit. Its head's sizes, counters and cluster are filled in from its state when it is written.
#[derive(Debug, Clone)]
pub(crate) struct Committed {
    pub head: Head,
    pub state: StoredState,
}

#[derive(Debug)]
struct Shared {
    disk: Disk,
    latest: Mutex<Arc<Committed>>,
    /// What the database holds. Nothing once a sync has failed, since another could then succeed with data lost.
    synced: Mutex<Option<Arc<Committed>>>,
}

#[derive(Debug, Clone)]
pub struct Syncer(Arc<Shared>);

impl Syncer {
    pub(crate) fn new(disk: Disk, held: Arc<Committed>) -> Self {
        Self(Arc::new(Shared { disk, latest: Mutex::new(held.clone()), synced: Mutex::new(Some(held)) }))
    }

    pub(crate) fn disk(&self) -> &Disk {
        &self.0.disk
    }

    pub(crate) fn offer(&self, committed: Arc<Committed>) {
        *self.0.latest.lock() = committed;
    }

    /// Returns once every commit so far would survive a power cut.
    pub fn sync(&self) -> Result<(), StoreError> {
        self.sync_latest().map(drop)
    }

    fn sync_latest(&self) -> Result<Arc<Committed>, StoreError> {
        let disk = self.disk();
        let mut synced = self.0.synced.lock();
        let old =
            synced.take().ok_or_else(|| disk.unusable(io::Error::other("an earlier write has failed")))?;
        let new = self.0.latest.lock().clone();
        if !Arc::ptr_eq(&old, &new) {
            self.sync_logs(&old.head, &new.head).map_err(|error| disk.unusable(error))?;
            disk.write(batch_between(&old, &new))?;
        }
        *synced = Some(new.clone());
        Ok(new)
    }

    fn sync_logs(&self, old: &Head, new: &Head) -> io::Result<()> {
        let folder = &self.disk().path;
        for log in new.files.logs.iter().filter(|log| !old.files.logs.contains(log)) {
            File::open(log_path(folder, log.generation))?.sync_data()?;
            if old.files.logs.iter().all(|known| known.generation != log.generation) {
                File::open(folder)?.sync_all()?;
            }
        }
        Ok(())
    }

    /// Syncs, notes in the manifest how far, and removes the files that a snapshot has replaced.
    pub fn seal(&self) -> Result<(), StoreError> {
        let disk = self.disk();
        let synced = self.sync_latest()?;
        disk.seal(synced.head.commits)?;
        synced.head.files.remove_others(&disk.path, false).map_err(|error| disk.unusable(error))
    }

    pub fn size_bytes(&self) -> u64 {
        self.disk().size_bytes()
    }
}

fn batch_between(old: &Committed, new: &Committed) -> WriteBatch {
    let mut batch = WriteBatch::default();
    if let Some(moved) = old.head.log {
        moved.remove(&mut batch);
    }
    maps::write_changes(&mut batch, &old.state, &new.state);
    let head = Head {
        sizes: maps::sizes(&new.state),
        counters: new.state.durable.counters.clone(),
        cluster: new.state.progress.cluster.clone(),
        ..new.head.clone()
    };
    batch.put(HEAD, maps::to_json(&head));
    batch
}
