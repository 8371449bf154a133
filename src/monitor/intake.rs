//! An event's way through the monitor.

use jiff::Timestamp;

use super::machine::{Monitor, StepOutput};
use super::memory::HeldEvent;
use super::record::{Notice, NoticeBody, Origin, Record, RecordContent, Rejected};
use crate::book::{Change, Event, EventKind, Holding, Rejection, Stamp, Status};
use crate::limits::{Attribution, Cadence, Cause};
use crate::recent;

const KEPT_REJECTED: usize = 1000;
const MAX_HELD: usize = 1_000_000;
/// An event that moves a loss of this share of capital is evaluated by itself, so that a capital breach that lasts
/// only as long as it does is seen, and is put down to it.
const LARGE_EVENT: f64 = 0.05;
/// Bounds the evaluations in one batch, since every event is large to a book that is nearly empty.
const MAX_LARGE_EVENTS: usize = 8;

/// What one event did to one obligor.
#[derive(Debug, Clone)]
pub(super) struct EventEffect {
    pub stamp: Stamp,
    pub origin: Option<Origin>,
    pub obligor: u32,
    pub cause: Cause,
    /// Of the change in capital.
    pub estimate: f64,
}

impl Monitor {
    /// Takes a batch. Limits on sums are checked after each event, and those on capital at the end.
    pub fn process(&mut self, records: impl IntoIterator<Item = Record>, now: Timestamp) -> StepOutput {
        let mut large_events = 0;
        for Record { origin, content } in records {
            match content {
                RecordContent::Event(mut event) => match self.setup.model.catalog.admit(&mut event) {
                    Ok(()) => self.apply(event, Some(origin), &mut large_events, now),
                    Err(rejection) => self.hold(event, rejection, origin, now),
                },
                RecordContent::LoadMarker(marker) => self.follow_load(&marker, &origin, now),
                RecordContent::Invalid(rejected) => self.reject(*rejected, now),
                RecordContent::Command(command) => {
                    self.settle_if_needed(now);
                    self.durable.workflow.apply(*command, &self.setup.rules);
                    self.follow_increases(now);
                }
            }
        }
        self.settle_if_needed(now);
        self.take_output()
    }

    fn settle_if_needed(&mut self, now: Timestamp) {
        if !self.effects.is_empty() {
            self.settle(&Attribution::without_event(Cause::Recomputation), now);
        }
    }

    /// Checks every limit on capital, those under stress too, on the book as it stands at this record.
    pub(super) fn settle_with_stresses(&mut self, origin: Option<&Origin>, now: Timestamp) {
        self.settle_if_needed(now);
        for index in 0..self.stresses.len() {
            if self.setup.rules.has_cadence(Cadence::Stress(index)) && !self.stresses[index].0.is_current() {
                self.refresh_stress(index, &Attribution::without_event(Cause::Recomputation), now);
            }
        }
        self.announce(origin, now);
    }

    fn apply(&mut self, event: Event, origin: Option<Origin>, large_events: &mut usize, now: Timestamp) {
        let written_off =
            event.loan.as_ref().and_then(|loan| Some((loan.loss?, self.book.open_loan(&loan.id)?)));
        let merged = self.book.prepare(&event, now.as_second());
        let floor = LARGE_EVENT * self.engine.risk().capital();
        let moves_much = |change: &Change| {
            let name = |holding: &Holding| self.setup.model.credit_name(&holding.position);
            change.moved(|amounts| amounts.loss) >= floor && name(&change.before) != name(&change.after)
        };
        let is_large = !self.watch.is_book_partial
            && *large_events < MAX_LARGE_EVENTS
            && merged.changes.iter().any(moves_much);
        if is_large {
            self.settle_with_stresses(origin.as_ref(), now);
        }
        self.book.commit(&merged);
        let counters = &mut self.durable.counters;
        counters.events.conflicts += u64::from(merged.conflict);
        // A stale origination has used its reservation all the same.
        if let Some(reservation) = event.loan.as_ref().and_then(|loan| loan.reservation.as_ref()) {
            self.durable.workflow.consume(reservation, now);
        }
        if !merged.applied {
            counters.events.stale += 1;
            return;
        }
        counters.events.applied += 1;
        counters.events.negative_balances += u64::from(event.has_negative_balance());
        *counters.applied_by_kind.entry(event.stamp.kind).or_default() += 1;

        let catalog = self.setup.model.catalog.clone();
        let observed = self.durable.experience.advance(&self.at_risk, &catalog, event.stamp.time());
        if let Some((loss, loan)) = written_off {
            self.durable.experience.note_loss(
                &catalog,
                &self.book.view().positions[loan.obligor as usize],
                &loan,
                loss,
            );
        }
        for change in &merged.changes {
            self.durable.experience.note(&mut self.at_risk, &catalog, change, observed);
            let (before, after) = (&change.before.position, &change.after.position);
            self.engine.apply(change.obligor, before, after);
            self.stresses.iter_mut().for_each(|(engine, _)| engine.apply(change.obligor, before, after));
            self.key_sums.apply(&self.setup.model, change);
            if let Some(running) = &mut self.running {
                running.touched.insert(change.obligor);
            }
            self.triggers.note(change.moved(|amounts| amounts.exposure));

            let (cause, stamp) = (cause(event.stamp.kind, change), &event.stamp);
            self.check_change(change, &|_| Attribution { cause, event: Some(stamp.clone()) }, now);
            let estimate = self.rates.estimate(change);
            self.effects.push(EventEffect {
                stamp: stamp.clone(),
                origin: origin.clone(),
                obligor: change.obligor,
                cause,
                estimate,
            });
        }
        self.announce(origin.as_ref(), now);
        self.output.applied.push(event);
        if is_large {
            *large_events += 1;
            self.settle_with_stresses(origin.as_ref(), now);
        }
    }

    fn reject(&mut self, rejected: Rejected, now: Timestamp) {
        let counters = &mut self.durable.counters;
        counters.events.rejected += 1;
        counters.events.rejected_amount += rejected.amount;
        *counters.rejected_by_code.entry(rejected.rejection.code).or_default() += 1;
        recent::push(&mut self.durable.rejected, rejected.clone(), KEPT_REJECTED);
        let origin = rejected.origin.clone();
        self.output.notices.push(Notice::new(NoticeBody::Rejected(rejected), Some(origin), now));
    }

    /// Rejects an event that this config does not admit, and keeps it for one that does.
    fn hold(&mut self, event: Event, rejection: Rejection, origin: Origin, now: Timestamp) {
        let amount = event.loan.as_ref().and_then(|loan| loan.drawn).unwrap_or(0.0).max(0.0);
        let rejected = Rejected {
            rejection,
            origin,
            id: Some(event.stamp.id.to_string()),
            amount,
            record: None,
            received: now,
        };
        let key =
            format!("{:032x}", xxhash_rust::xxh3::xxh3_128(&serde_json::to_vec(&event).unwrap_or_default()));
        let durable = &mut self.durable;
        if rejected.rejection.code.depends_on_config() && !durable.held.contains_key(&key) {
            if durable.held.len() < MAX_HELD {
                durable.held.insert(key, HeldEvent { rejected: rejected.clone(), event });
                durable.counters.events.held += 1;
                durable.counters.events.held_amount += amount;
            } else {
                durable.counters.held_overflow += 1;
            }
        }
        self.reject(rejected, now);
    }

    /// Applies the held events that the config now admits.
    pub(super) fn retry_held(&mut self, now: Timestamp) {
        let catalog = self.setup.model.catalog.clone();
        let mut admitted: Vec<(String, HeldEvent)> = self
            .durable
            .held
            .iter()
            .map(|(key, held)| (key.clone(), held.clone()))
            .filter_map(|(key, mut held)| catalog.admit(&mut held.event).ok().map(|()| (key, held)))
            .collect();
        admitted.sort_by(|a, b| a.1.event.stamp.cmp(&b.1.event.stamp));
        let mut large_events = 0;
        for (key, held) in admitted {
            self.durable.held.remove(&key);
            self.apply(held.event, None, &mut large_events, now);
        }
        self.recount_held();
        self.settle_if_needed(now);
    }

    /// Gives up on the held events: they were wrong, and no config will admit them.
    pub fn discard_held(&mut self) {
        self.durable.held.clear();
        self.durable.counters.held_overflow = 0;
        self.recount_held();
    }

    fn recount_held(&mut self) {
        let events = &mut self.durable.counters.events;
        events.held = self.durable.held.len() as u64;
        events.held_amount = self.durable.held.values().fold(0.0, |sum, held| sum + held.rejected.amount);
    }
}

fn cause(kind: EventKind, change: &Change) -> Cause {
    let (before, after) = (&change.before.position, &change.after.position);
    match kind {
        _ if (before.status == Status::Defaulted) != (after.status == Status::Defaulted) => Cause::Default,
        EventKind::LoanOriginated | EventKind::ExposureChanged | EventKind::LoanClosed => {
            let size = |position: &crate::book::Position| (position.amounts.exposure, position.amounts.loss);
            if size(after) < size(before) { Cause::Repayment } else { Cause::NewBusiness }
        }
        EventKind::RatingMigrated
        | EventKind::ObligorDefaulted
        | EventKind::ObligorCured
        | EventKind::MarketObserved => Cause::Migration,
        EventKind::ObligorUpdated => Cause::Reclassification,
    }
}
