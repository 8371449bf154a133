//! Decides when a full recomputation runs, and follows the one that is under way.

use std::collections::BTreeMap;

use imbl::OrdMap;
use jiff::Timestamp;
use tailwatch_risk::book::BookView;
use tailwatch_risk::portfolio::Change;
use tailwatch_risk::transform::Risk;

use super::durable_state::DurableState;
use super::recompute_job::{Audit, Recomputation, Recomputed};

use super::triggers::{LiveFigures, Reason, RecomputeSettings, Triggers};
use crate::recent;

const KEPT_RECOMPUTATIONS: usize = 100;

/// A job that is out.
#[derive(Debug)]
struct RunningJob {
    reason: Reason,
    /// The config changed meanwhile, so its result is of no use.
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
        self.triggers.note(change.moved(|amounts| amounts.exposure));
    }

    pub fn note_reload(&mut self, has_new_models: bool, now: Timestamp) {
        if let Some(running) = &mut self.running {
            running.is_outdated = true;
            self.triggers.demand(running.reason, now);
        }
        if has_new_models {
            self.triggers.demand(Reason::Config, now);
        }
    }

    pub fn request(&mut self, now: Timestamp) {
        self.triggers.demand(Reason::Request, now);
    }

    /// See `Monitor::next_job`. Returns why a job starts now, and whether an audit is to follow.
    pub fn start_if_due(
        &mut self,
        settings: &RecomputeSettings,
        book: &BookView,
        figures: LiveFigures,
        at_once: bool,
        now: Timestamp,
    ) -> Option<(Reason, bool)> {
        if self.running.is_some() {
            return None;
        }
        self.triggers.test(settings, figures, now);
        let reason = self.triggers.due(settings, at_once, now)?;
        let with_audit = self.triggers.audit_is_due(settings, now);
        if with_audit {
            self.triggers.last_audit = now;
        }
        self.triggers.restart(book.totals.portfolio.exposure.approx(), figures.risk, now);
        self.running = Some(RunningJob { reason, is_outdated: false });
        Some((reason, with_audit))
    }

    /// Records a job's end. Returns whether its result is of use.
    pub fn finish(&mut self, done: &Recomputed, duration_seconds: f64, now: Timestamp) -> bool {
        if self.running.take().is_none_or(|running| running.is_outdated) {
            return false;
        }
        self.triggers.was_accurate = done.is_accurate;
        self.triggers.last_finished = Some(now);
        *self.counts.entry(done.record.reason).or_default() += 1;
        let record = Recomputation { duration_seconds, ..done.record.clone() };
        recent::push(&mut self.latest, record, KEPT_RECOMPUTATIONS);
        true
    }
}
