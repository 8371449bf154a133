//! Committing to a store, and replacing its log by a snapshot from time to time.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use jiff::{SignedDuration, Timestamp};
use tailwatch_monitor::book::{Event, Forgetting};
use tailwatch_monitor::machine::Monitor;

use crate::blocks::BlockWriter;
use crate::book_files::{BookFile, log_path, write_snapshot};
use crate::error::StoreError;
use crate::head::Head;
use crate::reader::StoreReader;
use crate::settings::StoreSettings;
use crate::state::StoredState;
use crate::syncer::{Committed, Syncer};

/// A log is not replaced before it has this many events.
const MIN_EVENTS: u64 = 20_000;
/// After a snapshot, the next waits this long unless the log has outgrown the book.
const REST: SignedDuration = SignedDuration::from_mins(1);
/// Each commit sweeps this many entries of the book, and four more for each event, so that a sweep outruns the input.
const SWEEP_ENTRIES: usize = 2000;

/// The two stages of replacing the log. After a crash it starts again.
#[derive(Debug)]
enum Compaction {
    Forgetting(Forgetting),
    Writing {
        thread: JoinHandle<io::Result<BookFile>>,
        /// The events that the snapshot replaces.
        events: u64,
    },
}

#[derive(Debug)]
pub struct Store {
    syncer: Syncer,
    /// As the next commit will have it.
    head: Head,
    committed: Arc<Committed>,
    log: BlockWriter,
    compaction: Option<Compaction>,
    compacted: Option<Timestamp>,
    keep_closed_s: i64,
}

impl Store {
    /// Goes on from what a store holds. One of format 1 is changed to today's by the first sync.
    pub(crate) fn resume(reader: StoreReader, settings: &StoreSettings) -> Result<Self, StoreError> {
        let disk = &reader.disk;
        let mut head = reader.head.clone();
        let last = head.files.logs.last().copied().unwrap_or_default();
        let opened = head
            .files
            .remove_others(&disk.path, true)
            .and_then(|()| BlockWriter::open(&log_path(&disk.path, last.generation), last.bytes));
        let mut log = opened.map_err(|error| disk.unusable(error))?;
        if head.files.logs.is_empty() {
            head.files.logs.push(last);
        }

        if head.log.take().is_some() {
            let mut written = Ok(());
            head.grown = 0;
            reader.read_log(&mut |events| {
                head.grown += events.len() as u64;
                if written.is_ok() {
                    written = log.append(events.iter());
                }
            })?;
            written.map_err(|error| disk.unusable(error))?;
        }
        // From here on an earlier release must refuse the store.
        disk.seal(head.commits)?;

        let committed = Arc::new(Committed { head: reader.head, state: reader.state });
        Ok(Self {
            syncer: Syncer::new(reader.disk, committed.clone()),
            compaction: None,
            compacted: None,
            keep_closed_s: (settings.keep_closed_days * 86_400.0) as i64,
            head,
            committed,
            log,
        })
    }

    /// Tells this store from every other.
    pub fn id(&self) -> String {
        self.syncer.disk().id()
    }

    pub fn saved(&self) -> &StoredState {
        &self.committed.state
    }

    pub fn syncer(&self) -> Syncer {
        self.syncer.clone()
    }

    /// Whether commits have work to do even without events.
    pub fn is_compacting(&self) -> bool {
        self.compaction.is_some()
    }

    /// Writes, but does not sync. `monitor` holds the book that the store gives once these events are in it.
    pub(crate) fn commit<'a>(
        &mut self,
        events: impl ExactSizeIterator<Item = &'a Event>,
        state: StoredState,
        monitor: &mut Monitor,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let sweep_entries = SWEEP_ENTRIES + 4 * events.len();
        self.append(events.map(|event| (event, now.as_second())))?;
        self.compact(monitor, sweep_entries, now).map_err(|error| self.syncer.disk().unusable(error))?;
        self.offer(state);
        Ok(())
    }

    /// They count once a state has been offered.
    pub(crate) fn append<'a>(
        &mut self,
        events: impl ExactSizeIterator<Item = (&'a Event, i64)>,
    ) -> Result<(), StoreError> {
        self.head.grown += events.len() as u64;
        self.log.append(events).map_err(|error| self.syncer.disk().unusable(error))?;
        if let Some(log) = self.head.files.logs.last_mut() {
            log.bytes = self.log.bytes;
        }
        Ok(())
    }

    pub(crate) fn offer(&mut self, state: StoredState) {
        self.head.commits += 1;
        self.committed = Arc::new(Committed { head: self.head.clone(), state });
        self.syncer.offer(self.committed.clone());
    }

    fn compact(&mut self, monitor: &mut Monitor, sweep_entries: usize, now: Timestamp) -> io::Result<()> {
        let entries = monitor.book().entries() as u64;
        let is_rested = self.compacted.is_none_or(|last| now.duration_since(last).abs() >= REST);
        let allowed = MIN_EVENTS.max(if is_rested { entries / 8 } else { 2 * entries });
        self.compaction = match self.compaction.take() {
            None if self.head.grown > allowed => Some(Compaction::Forgetting(
                monitor.book().begin_forgetting(now.as_second() - self.keep_closed_s),
            )),
            Some(Compaction::Forgetting(mut sweep)) => {
                Some(if monitor.forget_some(&mut sweep, sweep_entries, now) {
                    Compaction::Forgetting(sweep)
                } else {
                    self.begin_snapshot(monitor)?
                })
            }
            // Waiting for a disk that cannot keep up bounds the log.
            Some(Compaction::Writing { thread, events })
                if thread.is_finished() || self.head.grown - events > MIN_EVENTS.max(4 * entries) =>
            {
                self.end_snapshot(thread, events)?;
                self.compacted = Some(now);
                None
            }
            unchanged => unchanged,
        };
        Ok(())
    }

    /// Later events go to a new log.
    fn begin_snapshot(&mut self, monitor: &Monitor) -> io::Result<Compaction> {
        let folder = self.syncer.disk().path.clone();
        let generation = self.head.files.logs.last().map_or(0, |log| log.generation) + 1;
        self.log = BlockWriter::open(&log_path(&folder, generation), 0)?;
        self.head.files.logs.push(BookFile { generation, bytes: 0 });
        let facts = monitor.book().facts();
        let thread = std::thread::Builder::new()
            .name("snapshot".into())
            .spawn(move || write_snapshot(&folder, generation, &facts))?;
        Ok(Compaction::Writing { thread, events: self.head.grown })
    }

    fn end_snapshot(&mut self, thread: JoinHandle<io::Result<BookFile>>, events: u64) -> io::Result<()> {
        let snapshot = thread.join().map_err(|_| io::Error::other("the snapshot could not be written"))??;
        self.head.files.logs.retain(|log| log.generation >= snapshot.generation);
        self.head.files.snapshot = Some(snapshot);
        self.head.grown -= events;
        Ok(())
    }
}

/// No thread may write to the folder once its lock is gone.
impl Drop for Store {
    fn drop(&mut self) {
        if let Some(Compaction::Writing { thread, .. }) = self.compaction.take() {
            let _ = thread.join();
        }
        let _ = self.syncer.sync();
    }
}
