//! Decides when a full recomputation runs, and follows the one that is under way.

use std::collections::BTreeMap;

use hashbrown::HashSet;
use imbl::OrdMap;
use jiff::Timestamp;
use tailwatch_risk::portfolio::{BookView, Change, Scope};
use tailwatch_risk::transform::Risk;

use super::durable_state::DurableState;
use super::recompute_job::{Audit, Recomputation, RecomputeJob, Recomputed};
use super::setup::MonitorSetup;
use super::triggers::{Reason, Triggers};
use crate::recent;

const KEPT_RECOMPUTATIONS: usize = 100;

/// A job that is out.
#[derive(Debug, Default)]
struct RunningJob {
    /// The obligors that have changed since its snapshot.
    changed: HashSet<u32>,
    /// The models changed meanwhile, so its result is of no use.
    is_outdated: bool,
}

#[derive(Debug)]
pub struct Recomputer {
    triggers: Triggers,
    running: Option<RunningJob>,
    latest: OrdMap<String, Recomputation>,
    counts: BTreeMap<Reason, u64>,
    pub last_audit: Option<Audit>,
}

impl Recomputer {
    pub fn resume(durable: &DurableState, book: &BookView, risk: &Risk, now: Timestamp) -> Self {
        Self {
            triggers: Triggers::new(book.totals.portfolio.exposure.approx(), risk, now),
            running: None,
            latest: durable.recomputations.clone(),
            counts: durable.counters.recomputations.clone(),
            last_audit: None,
        }
    }

    pub fn save_into(&self, durable: &mut DurableState) {
        durable.recomputations = self.latest.clone();
        durable.counters.recomputations = self.counts.clone();
    }

    pub fn note_change(&mut self, change: &Change) {
        if let Some(running) = &mut self.running {
            running.changed.insert(change.obligor);
        }
        self.triggers.note(change.moved(|amounts| amounts.exposure));
    }

    pub fn note_new_models(&mut self, now: Timestamp) {
        if let Some(running) = &mut self.running {
            running.is_outdated = true;
        }
        self.triggers.demand(Reason::Config, now);
    }

    pub fn request(&mut self, now: Timestamp) {
        self.triggers.demand(Reason::Request, now);
    }

    /// See `Monitor::next_job`. `events` is the number that have been applied.
    pub fn next_job(
        &mut self,
        setup: &MonitorSetup,
        book: &BookView,
        risk: &Risk,
        events: u64,
        at_once: bool,
        now: Timestamp,
    ) -> Option<RecomputeJob> {
        if self.running.is_some() {
            return None;
        }
        self.triggers.test(&setup.recompute, risk, now);
        let reason = self.triggers.due(&setup.recompute, at_once, now)?;
        let with_audit = self.triggers.audit_is_due(&setup.recompute, now);
        if with_audit {
            self.triggers.last_audit = now;
        }
        self.triggers.restart(book.totals.portfolio.exposure.approx(), risk, now);
        self.running = Some(RunningJob::default());
        let record = Recomputation {
            reason,
            started: now,
            duration_seconds: 0.0,
            events,
            drift: 0.0,
            live_measure: risk.measure().value + risk.added(Scope::Portfolio, 0).contribution,
            full_measure: 0.0,
        };
        Some(RecomputeJob { setup: setup.clone(), book: book.clone(), record, with_audit })
    }

    /// Records a job's end. Returns the obligors that have changed since its snapshot, in order, or nothing if its
    /// result is of no use.
    pub fn finish(&mut self, done: &Recomputed, duration_seconds: f64, now: Timestamp) -> Option<Vec<u32>> {
        let running = self.running.take().filter(|running| !running.is_outdated)?;
        self.triggers.was_accurate = done.engine.risk().is_accurate();
        self.triggers.last_finished = Some(now);
        *self.counts.entry(done.record.reason).or_default() += 1;
        let record = Recomputation { duration_seconds, ..done.record.clone() };
        recent::push(&mut self.latest, record, KEPT_RECOMPUTATIONS);
        let mut changed: Vec<u32> = running.changed.into_iter().collect();
        changed.sort_unstable();
        Some(changed)
    }
}
