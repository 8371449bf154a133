//! Counts what became of each event, and keeps those that were rejected or wait for another config.

use std::collections::BTreeMap;

use imbl::OrdMap;
use tailwatch_risk::portfolio::Catalog;

use super::durable_state::{DurableState, EventCounts, HeldEvent};
use super::record::Rejected;
use crate::book::{Code, Event, EventKind, MergeOutcome, admit};
use crate::recent;

const KEPT_REJECTED: usize = 1000;
const MAX_HELD: usize = 1_000_000;

#[derive(Debug)]
pub struct EventOutcomes {
    counts: EventCounts,
    applied_by_kind: BTreeMap<EventKind, u64>,
    rejected_by_code: BTreeMap<Code, u64>,
    latest_rejected: OrdMap<String, Rejected>,
    held: OrdMap<String, HeldEvent>,
    held_overflow: u64,
}

impl EventOutcomes {
    pub fn resume(durable: &DurableState) -> Self {
        let counters = &durable.counters;
        Self {
            counts: counters.events,
            applied_by_kind: counters.applied_by_kind.clone(),
            rejected_by_code: counters.rejected_by_code.clone(),
            latest_rejected: durable.rejected.clone(),
            held: durable.held.clone(),
            held_overflow: counters.held_overflow,
        }
    }

    pub fn save_into(&self, durable: &mut DurableState) {
        durable.counters.events = self.counts;
        durable.counters.applied_by_kind = self.applied_by_kind.clone();
        durable.counters.rejected_by_code = self.rejected_by_code.clone();
        durable.counters.held_overflow = self.held_overflow;
        durable.rejected = self.latest_rejected.clone();
        durable.held = self.held.clone();
    }

    pub fn applied(&self) -> u64 {
        self.counts.applied
    }

    pub fn count_merged(&mut self, event: &Event, outcome: &MergeOutcome) {
        self.counts.conflicts += u64::from(outcome.conflict);
        if outcome.applied {
            self.counts.applied += 1;
            self.counts.negative_balances += u64::from(event.has_negative_balance());
            *self.applied_by_kind.entry(event.stamp.kind).or_default() += 1;
        } else {
            self.counts.stale += 1;
        }
    }

    pub fn count_rejected(&mut self, rejected: &Rejected) {
        self.counts.rejected += 1;
        self.counts.rejected_amount += rejected.amount;
        *self.rejected_by_code.entry(rejected.rejection.code).or_default() += 1;
        recent::push(&mut self.latest_rejected, rejected.clone(), KEPT_REJECTED);
    }

    /// Keeps a rejected event, if another config could admit it.
    pub fn hold(&mut self, event: Event, rejected: &Rejected) {
        let json = serde_json::to_vec(&event).unwrap_or_default();
        let digest = format!("{:032x}", xxhash_rust::xxh3::xxh3_128(&json));
        if !rejected.rejection.code.depends_on_config() || self.held.contains_key(&digest) {
            return;
        }
        if self.held.len() < MAX_HELD {
            self.held.insert(digest, HeldEvent { rejected: rejected.clone(), event });
            self.counts.held += 1;
            self.counts.held_amount += rejected.amount;
        } else {
            self.held_overflow += 1;
        }
    }

    /// Takes out the held events that this catalog admits, the earliest first.
    pub fn release_admitted(&mut self, catalog: &Catalog) -> Vec<Event> {
        let mut admitted = Vec::new();
        for (digest, mut held) in self.held.clone() {
            if admit(&mut held.event, catalog).is_ok() {
                self.held.remove(&digest);
                admitted.push(held.event);
            }
        }
        self.recount_held();
        admitted.sort_by(|a, b| a.stamp.cmp(&b.stamp));
        admitted
    }

    pub fn discard_held(&mut self) {
        self.held.clear();
        self.held_overflow = 0;
        self.recount_held();
    }

    fn recount_held(&mut self) {
        self.counts.held = self.held.len() as u64;
        self.counts.held_amount = self.held.values().fold(0.0, |sum, held| sum + held.rejected.amount);
    }
}
