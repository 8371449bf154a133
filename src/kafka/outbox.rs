//! The notices that are stored and not yet published, shared by the monitor's thread and the publisher's.

use std::time::{Duration, Instant};

use imbl::OrdMap;
use parking_lot::{Condvar, Mutex};
use tailwatch_monitor::limits::Incidents;
use tailwatch_monitor::machine::Notice;
use tailwatch_store::{Cursor, StoredState};

/// An instance whose figures are older than this has fallen behind its input.
pub const LAGGING_AFTER: Duration = Duration::from_secs(5);

/// The state of one commit.
#[derive(Debug, Clone, Default)]
pub(super) struct Pending {
    pub notices: OrdMap<String, Notice>,
    /// All notices from records before these are in `notices`, or are published.
    pub cursors: OrdMap<String, Cursor>,
    /// What is open once all of `notices` are published.
    pub incidents: Incidents,
    /// All input that could be read at this moment has been applied.
    pub read_as_of: Option<Instant>,
}

impl Pending {
    /// Whether this instance keeps up with its input. Another can still be a moment ahead.
    pub fn is_caught_up(&self) -> bool {
        self.read_as_of.is_some_and(|as_of| as_of.elapsed() < LAGGING_AFTER)
    }

    /// Whether it has applied all that any instance can have read by `moment`.
    pub fn has_read_past(&self, moment: Instant) -> bool {
        self.read_as_of.is_some_and(|as_of| as_of > moment)
    }
}

#[derive(Debug, Default)]
struct OutboxState {
    pending: Pending,
    /// The key of the last notice that needs no more publishing.
    done: String,
}

#[derive(Debug, Default)]
pub struct Outbox {
    shared: Mutex<OutboxState>,
    offered: Condvar,
}

impl Outbox {
    /// Hands over what has just been committed.
    pub fn offer(&self, saved: &StoredState, read_as_of: Option<Instant>) {
        let notices = saved.outbox.clone();
        let cursors = saved.progress.cursors.clone();
        let incidents = saved.durable.incidents.clone();
        let mut shared = self.shared.lock();
        let is_news = notices.get_max().is_some_and(|(key, _)| *key > shared.done);
        shared.pending = Pending { notices, cursors, incidents, read_as_of };
        if is_news {
            self.offered.notify_one();
        }
    }

    pub fn set_read_as_of(&self, read_as_of: Option<Instant>) {
        self.shared.lock().pending.read_as_of = read_as_of;
    }

    /// Notices up to this key can be removed from the store.
    pub fn done(&self) -> String {
        self.shared.lock().done.clone()
    }

    /// What is not done. With `idle`, it first waits that long if there is nothing.
    pub(super) fn take(&self, idle: Duration) -> Pending {
        let mut shared = self.shared.lock();
        if shared.pending.notices.get_max().is_none_or(|(key, _)| *key <= shared.done) {
            self.offered.wait_for(&mut shared, idle);
        }
        let mut pending = shared.pending.clone();
        while let Some(key) =
            pending.notices.get_min().map(|(key, _)| key.clone()).filter(|key| *key <= shared.done)
        {
            pending.notices.remove(&key);
        }
        pending
    }

    pub(super) fn finish(&self, key: &str) {
        key.clone_into(&mut self.shared.lock().done);
    }
}
