//! Counts what became of each event, and keeps the latest rejections.

use std::collections::BTreeMap;

use imbl::OrdMap;

use super::durable_state::{DurableState, EventCounts};
use super::record::Rejected;
use crate::book::{BookFact, Code, Event, EventKind, MergeOutcome, Rejection};
use crate::recent;

const KEPT_REJECTED: usize = 1000;

#[derive(Debug)]
pub struct EventOutcomes {
    counts: EventCounts,
    applied_by_kind: BTreeMap<EventKind, u64>,
    rejected_by_code: BTreeMap<Code, u64>,
    latest_rejected: OrdMap<String, Rejected>,
    last_unread_field: Option<String>,
}

impl EventOutcomes {
    pub fn resume(durable: &DurableState) -> Self {
        let counters = &durable.counters;
        Self {
            counts: counters.events,
            applied_by_kind: counters.applied_by_kind.clone(),
            rejected_by_code: counters.rejected_by_code.clone(),
            latest_rejected: durable.rejected.clone(),
            last_unread_field: counters.last_unread_field.clone(),
        }
    }

    pub fn save_into(&self, durable: &mut DurableState) {
        durable.counters.events = self.counts;
        durable.counters.applied_by_kind = self.applied_by_kind.clone();
        durable.counters.rejected_by_code = self.rejected_by_code.clone();
        durable.counters.last_unread_field = self.last_unread_field.clone();

        durable.rejected = self.latest_rejected.clone();
    }

    pub fn applied(&self) -> u64 {
        self.counts.applied
    }

    pub fn count_merged(&mut self, event: &Event, outcome: &MergeOutcome) {
        self.counts.closed_by_tape += outcome.closings.count;
        if event.book.as_deref() == Some(&BookFact::CompleteTape) {
            // It stands for markers, which are not counted.
            return;
        }
        self.counts.conflicts += u64::from(outcome.conflict);
        for fault in &event.unread {
            self.count_unread_field(event, fault);
        }
        if outcome.applied {
            self.counts.applied += 1;
            self.counts.negative_balances += u64::from(event.has_negative_balance());
            *self.applied_by_kind.entry(event.stamp.kind).or_default() += 1;
        } else {
            self.counts.stale += 1;
        }
    }

    pub fn count_unread_field(&mut self, event: &Event, fault: &Rejection) {
        self.counts.unread_fields += 1;
        self.last_unread_field = Some(format!("in the event {:?}, {fault}", event.stamp.id));
    }

    pub fn count_passed_over(&mut self) {
        self.counts.passed_over += 1;
    }

    pub fn count_rejected(&mut self, rejected: &Rejected) {
        self.counts.rejected += 1;
        self.counts.rejected_amount += rejected.amount;
        *self.rejected_by_code.entry(rejected.rejection.code).or_default() += 1;
        recent::push(&mut self.latest_rejected, rejected.clone(), KEPT_REJECTED);
    }
}
