//! Works out the figures of the monitor's latest view, and why capital moved, beside the thread that applies events.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use imbl::OrdMap;
use parking_lot::Mutex;
use tailwatch_monitor::machine::{CapitalMark, Ledger, LedgerEntry, MonitorView};

/// How long one round may spend on the effects of single events, before it takes the rest roughly.
const LEDGER_TIME: Duration = Duration::from_secs(2);
/// With this many changes waiting, the monitor's thread enters them itself, roughly.
const MAX_WAITING: usize = 200_000;

#[derive(Default)]
struct Waiting {
    entries: Vec<LedgerEntry>,
    size: usize,
}

pub struct Figures {
    /// The latest view whose figures have been worked out, so that reading them costs nothing.
    pub evaluated: ArcSwap<MonitorView>,
    ledger: Mutex<Ledger>,
    /// The ledger's, as of its last round.
    marks: Mutex<OrdMap<String, CapitalMark>>,
    waiting: Mutex<Waiting>,
}

impl Figures {
    pub fn new(view: Arc<MonitorView>, opening: LedgerEntry) -> Self {
        view.snapshot.risk.evaluated();
        Self {
            ledger: Mutex::new(Ledger::resume(view.durable.marks.clone())),
            marks: Mutex::new(view.durable.marks.clone()),
            waiting: Mutex::new(Waiting { size: opening.size(), entries: vec![opening] }),
            evaluated: ArcSwap::new(view),
        }
    }

    pub fn add(&self, entry: LedgerEntry) {
        let mut waiting = self.waiting.lock();
        waiting.size += entry.size();
        waiting.entries.push(entry);
        if waiting.size > MAX_WAITING {
            drop(waiting);
            self.enter(Duration::ZERO);
        }
    }

    pub fn latest_marks(&self) -> OrdMap<String, CapitalMark> {
        self.marks.lock().clone()
    }

    /// With every entry so far in them.
    pub fn current_marks(&self) -> OrdMap<String, CapitalMark> {
        self.enter(LEDGER_TIME);
        self.latest_marks()
    }

    fn enter(&self, allowed: Duration) {
        let mut ledger = self.ledger.lock();
        let started = Instant::now();
        let Waiting { entries, size } = std::mem::take(&mut *self.waiting.lock());
        // The monitor's thread must not come to wait for it.
        let has_time = || started.elapsed() < allowed && size + self.waiting.lock().size < MAX_WAITING / 10;
        ledger.take(&entries, &has_time);
        self.marks.lock().clone_from(ledger.marks());
    }

    pub fn refresh(&self, view: Arc<MonitorView>) {
        view.snapshot.risk.evaluated();
        self.evaluated.store(view);
        self.enter(LEDGER_TIME);
    }
}
