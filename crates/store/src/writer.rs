//! Opening a store, committing to it, and compacting its log.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tailwatch_monitor::book::{Book, Event};
use tailwatch_monitor::machine::{Counters, Monitor};

use crate::disk::{Disk, Syncer, WriteBatch};
use crate::error::StoreError;
use crate::log::LogExtent;
use crate::maps;
use crate::maps::to_json;
use crate::settings::StoreSettings;
use crate::state::StoredState;

const HEAD: &[u8] = b"head";
/// A log is not compacted before it has grown by this many events.
const MIN_GROWTH: u64 = 20_000;
/// Each commit restates this many entries, and four more for each event, so that a compaction outruns the input.
const SWEEP_ENTRIES: usize = 400;

/// Rewritten by every commit.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Head {
    pub commits: u64,
    pub log: LogExtent,
    /// The events that the last compaction wrote, and all that have been written since it began.
    pub compacted: u64,
    pub grown: u64,
    pub sizes: BTreeMap<String, usize>,
    pub counters: Counters,
    pub cluster: Option<String>,
}

/// A compaction under way: the book is restated at the end of the log, a little in each commit, and then all that
/// lay before is dropped. After a crash it starts again.
#[derive(Debug)]
struct Sweep {
    from_chunk: u64,
    grown_before: u64,
    entry: usize,
    written: u64,
}

/// One atomic write.
pub struct Commit<'a> {
    pub events: &'a [Event],
    pub saved: StoredState,
    /// Seconds since 1970.
    pub now_s: i64,
}

#[derive(Debug)]
pub struct Store {
    pub(super) disk: Arc<Disk>,
    pub(super) head: Head,
    saved: StoredState,
    sweep: Option<Sweep>,
    keep_closed_s: i64,
}

impl Store {
    /// Checks and reads all but the events. With `create`, a store is made where there is none.
    pub fn open(settings: &StoreSettings, create: bool) -> Result<Self, StoreError> {
        let disk = Disk::open(&settings.path, settings.cache_mb, create)?;
        let head = disk
            .scan(HEAD)
            .next()
            .transpose()?
            .map(|(_, json)| serde_json::from_slice(&json).map_err(|error| disk.damaged(error)));
        let head: Head = head.transpose()?.unwrap_or_default();
        disk.expect_commits(head.commits)?;
        let mut saved = StoredState::default();
        for entry in disk.scan(maps::PREFIX.as_bytes()) {
            let (key, json) = entry?;
            maps::read_entry(&mut saved, &String::from_utf8_lossy(&key[maps::PREFIX.len()..]), &json)
                .map_err(|what| disk.damaged(what))?;
        }
        if maps::sizes(&saved) != head.sizes {
            return Err(disk.damaged(format!(
                "its maps hold {:?} and should hold {:?}",
                maps::sizes(&saved),
                head.sizes
            )));
        }
        saved.durable.counters = head.counters.clone();
        saved.progress.cluster = head.cluster.clone();
        Ok(Self {
            disk: Arc::new(disk),
            head,
            saved,
            sweep: None,
            keep_closed_s: (settings.keep_closed_days * 86_400.0) as i64,
        })
    }

    /// Tells this store from every other.
    pub fn id(&self) -> String {
        self.disk.id()
    }

    pub fn saved(&self) -> &StoredState {
        &self.saved
    }

    pub fn syncer(&self) -> Syncer {
        Syncer(self.disk.clone())
    }

    /// Hands over every event of the log, with the second at which it was received.
    pub fn read_events(&self, mut each: impl FnMut(&Event, i64)) -> Result<(), StoreError> {
        self.head.log.read(&self.disk, |events| {
            for (event, received_s) in events {
                each(event, *received_s);
            }
        })
    }

    /// Absorbs the whole log into `book`.
    pub fn read_into(&self, book: &mut Book) -> Result<(), StoreError> {
        self.head.log.read(&self.disk, |events| book.absorb_all(events))
    }

    /// Whether commits have work to do even without events.
    pub fn is_compacting(&self) -> bool {
        self.sweep.is_some() || self.head.log.oldest < self.head.log.first
    }

    /// Writes, but does not sync. `monitor` holds the book that the log gives once these events are in it.
    pub fn commit(&mut self, commit: Commit, monitor: &mut Monitor) -> Result<(), StoreError> {
        let Commit { events, saved, now_s } = commit;
        let allowed = MIN_GROWTH.max(self.head.compacted / 2).max(monitor.book().entries() as u64 * 3 / 5);
        if !self.is_compacting() && self.head.grown > allowed {
            self.sweep = Some(Sweep {
                from_chunk: self.head.log.next,
                grown_before: self.head.grown,
                entry: 0,
                written: 0,
            });
        }
        self.head.grown += events.len() as u64;
        let mut restated = Vec::new();
        if let Some(mut sweep) = self.sweep.take() {
            let entries = sweep.entry..sweep.entry + SWEEP_ENTRIES + 4 * events.len();
            sweep.entry = entries.end;
            let goes_on = entries.into_iter().all(|entry| {
                monitor.forget_if_closed(entry, now_s - self.keep_closed_s);
                monitor.book().restate(entry, &mut |event, received_s| restated.push((event, received_s)))
            });
            sweep.written += restated.len() as u64;
            if goes_on {
                self.sweep = Some(sweep);
            } else {
                self.head.log.first = sweep.from_chunk;
                self.head.compacted = sweep.written;
                self.head.grown -= sweep.grown_before;
            }
        }
        self.write(
            events.iter().map(|event| (event, now_s)).chain(restated.iter().map(|(event, at)| (event, *at))),
            saved,
        )
    }

    pub(super) fn write<'a>(
        &mut self,
        events: impl Iterator<Item = (&'a Event, i64)>,
        saved: StoredState,
    ) -> Result<(), StoreError> {
        let mut batch = WriteBatch::default();
        let head = &mut self.head;
        head.log.append(&mut batch, events);
        head.log.trim(&mut batch);
        maps::write_changes(&mut batch, &self.saved, &saved);
        head.commits += 1;
        head.sizes = maps::sizes(&saved);
        head.counters = saved.durable.counters.clone();
        head.cluster = saved.progress.cluster.clone();
        batch.put(HEAD, to_json(head));
        self.saved = saved;
        self.disk.apply(batch, head.commits)
    }
}
