//! The state machine. It owns the book and seven parts, and says in which order they hear of a record, of time passing
//! and of a new config. The parts know nothing of it.

use jiff::Timestamp;
use tailwatch_risk::portfolio::{Change, Position, Status, day_of};
use xxhash_rust::xxh3::xxh3_64;

use super::capital_history::CapitalHistory;
use super::durable_state::DurableState;
use super::event_outcomes::EventOutcomes;
use super::limit_checks::{CheckContext, LimitChecks};
use super::loads::Loads;
use super::missing_events::MissingEvents;
use super::recompute_job::{Audit, RecomputeJob, Recomputed};
use super::recomputer::Recomputer;
use super::record::{Notice, NoticeBody, Origin, Record, RecordContent, Rejected};
use super::scenario::{EventEffect, Scenarios};
use super::setup::MonitorSetup;
use super::triggers::seconds_between;
use super::view::{InputStatus, MonitorView};
use crate::analysis::{AtRisk, Experience};
use crate::book::{Book, Event, EventKind, LoadMarker, LoanIdFilter, Stamp, admit};
use crate::limits::{Action, Attribution, Cadence, Cause};

/// An event that moves a loss of this share of capital is evaluated by itself, so that a capital breach that lasts
/// only as long as it does is seen, and is put down to it.
const LARGE_EVENT: f64 = 0.05;
/// Bounds the evaluations in one batch, since every event is large to a book that is nearly empty.
const MAX_LARGE_EVENTS: usize = 8;
/// Stress scenarios take turns, one at most this often, so that they add little to an event's way.
const STRESS_PAUSE_SECONDS: f64 = 0.05;

/// What one step asks of the store.
#[derive(Debug, Default)]
pub struct StepOutput {
    /// The events that changed the book.
    pub applied: Vec<Event>,
    pub notices: Vec<Notice>,
}

/// A config that lacks names which open loans still use.
#[derive(Debug, thiserror::Error)]
#[error("the config lacks what open loans still use: {}", .0.join(", "))]
pub struct NamesInUse(Vec<String>);

#[derive(Debug)]
pub struct Monitor {
    setup: MonitorSetup,
    /// Of the setup's catalog.
    catalog_digest: u64,
    book: Book,
    loan_ids: LoanIdFilter,

    scenarios: Scenarios,
    limits: LimitChecks,
    outcomes: EventOutcomes,
    missing: MissingEvents,
    recomputer: Recomputer,
    capital_history: CapitalHistory,
    loads: Loads,

    experience: Experience,
    at_risk: AtRisk,
    last_stress_turn: Timestamp,
    output: StepOutput,
}

/// Starting, and taking a new config.
impl Monitor {
    /// Starts from a book's facts and a durable state, which may both be empty. The output holds what the config
    /// changes: held events that it admits, and alerts under its limits.
    pub fn start(
        setup: MonitorSetup,
        mut book: Book,
        durable: DurableState,
        now: Timestamp,
    ) -> Result<(Self, StepOutput), NamesInUse> {
        derive_under(&mut book, &setup, durable.counters.catalog_digest, now)?;
        let scenarios = Scenarios::new(&setup, book.view(), now);
        let mut experience = durable.experience.clone();
        experience.days = durable.counters.observed_days;
        let mut monitor = Self {
            limits: LimitChecks::resume(&durable, CheckContext { setup: &setup, book: book.view(), now }),
            outcomes: EventOutcomes::resume(&durable),
            missing: MissingEvents::resume(&durable, now),
            recomputer: Recomputer::resume(&durable, book.view(), scenarios.base.risk(), now),
            capital_history: CapitalHistory::resume(durable.marks, scenarios.base.risk()),
            loads: durable.loads,
            at_risk: AtRisk::default(),
            last_stress_turn: now,
            output: StepOutput::default(),
            catalog_digest: catalog_digest(&setup),
            loan_ids: LoanIdFilter::of(&book),
            setup,
            book,
            scenarios,
            experience,
        };
        let output = monitor.take_up_setup(now);
        Ok((monitor, output))
    }

    /// Takes a new config, or leaves the old one in force.
    pub fn reload(&mut self, setup: MonitorSetup, now: Timestamp) -> Result<StepOutput, NamesInUse> {
        if setup.has_models_of(&self.setup) {
            self.setup = MonitorSetup {
                model: self.setup.model.clone(),
                stresses: self.setup.stresses.clone(),
                ..setup
            };
        } else {
            if let Err(error) = derive_under(&mut self.book, &setup, Some(self.catalog_digest), now) {
                self.book.derive(self.setup.model.catalog.clone(), now);
                return Err(error);
            }
            self.catalog_digest = catalog_digest(&setup);
            self.setup = setup;
            self.scenarios = Scenarios::new(&self.setup, self.book.view(), now);
            self.recomputer.note_new_models(now);
        }
        self.limits.take_up_rules(CheckContext { setup: &self.setup, book: self.book.view(), now });
        Ok(self.take_up_setup(now))
    }

    fn take_up_setup(&mut self, now: Timestamp) -> StepOutput {
        self.at_risk = AtRisk::new(self.book.view());
        self.limits.take_up_setup(CheckContext { setup: &self.setup, book: self.book.view(), now });
        self.limits.set_book_partial(self.loads.any_under_way());
        self.check_everything(&Attribution::without_event(Cause::LimitChanged), None, now);

        let mut large_events = 0;
        for held in self.missing.release_admitted(&self.setup.model.catalog) {
            // Its alerts come from the new config, long after the record's own were published.
            self.apply(held.event, &held.rejected.origin, None, &mut large_events, now);
        }
        self.evaluate_pending_events(now);
        self.take_output()
    }
}

/// Records.
impl Monitor {
    /// Takes a batch. Limits on sums are checked after each event, and those on capital at the end.
    pub fn process(&mut self, records: impl IntoIterator<Item = Record>, now: Timestamp) -> StepOutput {
        let mut large_events = 0;
        for Record { origin, content } in records {
            match content {
                RecordContent::Event(mut event) => {
                    match admit(&mut event, &self.setup.model.catalog)
                        .and_then(|()| self.book.admit_balance(&event))
                    {
                        Ok(()) => self.apply(event, &origin, Some(&origin), &mut large_events, now),
                        Err(rejection) => {
                            let rejected = Rejected::of_event(&event, rejection, origin, now);
                            self.missing.note_refused(
                                event,
                                &rejected,
                                &self.book,
                                &self.limits.workflow.discarded,
                            );
                            self.reject(rejected, now);
                        }
                    }
                }
                RecordContent::LoadMarker(marker) => self.follow_load(&marker, &origin, now),
                RecordContent::Invalid(invalid) => {
                    self.missing.note_invalid(
                        &invalid.rejected,
                        invalid.claim,
                        &self.book,
                        &self.limits.workflow.discarded,
                    );
                    self.reject(invalid.rejected, now);
                }
                RecordContent::Command(command) => {
                    self.evaluate_pending_events(now);
                    let is_discard = matches!(command.action, Action::Discard { .. });
                    self.limits.workflow.apply(*command, &self.setup.rules);
                    if is_discard {
                        self.missing.discard(&self.limits.workflow.discarded);
                    }
                    self.follow_increases(now);
                }
            }
        }
        self.evaluate_pending_events(now);
        self.take_output()
    }

    /// The event was read at `source`, and its alerts are put down to `origin`. `large_events` counts those that have been evaluated by themselves in this batch.
    fn apply(
        &mut self,
        event: Event,
        source: &Origin,
        origin: Option<&Origin>,
        large_events: &mut usize,
        now: Timestamp,
    ) {
        // The loan must be looked up before the event closes it.
        let written_off =
            event.loan.as_ref().and_then(|loan| Some((loan.loss?, self.book.open_loan(&loan.id)?)));
        let merged = self.book.prepare(&event, now.as_second());
        let is_large = !self.limits.is_book_partial()
            && *large_events < MAX_LARGE_EVENTS
            && merged.changes.iter().any(|change| self.moves_much_capital(change));
        if is_large {
            self.evaluate_with_stresses(origin, now);
        }
        self.book.commit(&merged);
        if let Some(loan) = event.loan.as_ref().filter(|loan| loan.terms.is_some()) {
            self.loan_ids.add(&loan.id);
        }
        self.outcomes.count_merged(&event, &merged);
        self.missing.note_merged(&event, merged.applied);
        self.missing.check_time(&event, source, &self.book, &self.limits.workflow.discarded, now);
        self.missing.check_named_loan(&event, source, &self.book, &self.limits.workflow.discarded, now);
        // A stale origination has used its reservation all the same.
        self.limits.workflow.note_drawdown(&event, now);
        if !merged.applied {
            return;
        }

        let context = CheckContext { setup: &self.setup, book: self.book.view(), now };
        let catalog = &self.setup.model.catalog;
        let is_observed = self.experience.advance(&self.at_risk, catalog, event.stamp.time());
        if let Some((loss, loan)) = written_off {
            self.experience.note_loss(catalog, &context.book.positions[loan.obligor as usize], &loan, loss);
        }
        for change in &merged.changes {
            self.experience.note(&mut self.at_risk, catalog, change, is_observed);
            self.scenarios.apply(change.obligor, &change.before.position, &change.after.position);
            self.recomputer.note_change(change);
            let cause = cause_of(event.stamp.kind, change);
            self.limits
                .check_change(context, change, &|| Attribution { cause, event: Some(event.stamp.clone()) });
            self.scenarios.base.effects.push(EventEffect {
                stamp: event.stamp.clone(),
                origin: origin.cloned(),
                obligor: change.obligor,
                cause,
                estimate: self.capital_history.estimate(change),
            });
        }
        self.announce(origin, now);
        self.output.applied.push(event);
        if is_large {
            *large_events += 1;
            self.evaluate_with_stresses(origin, now);
        }
    }

    fn moves_much_capital(&self, change: &Change) -> bool {
        let model = &self.setup.model;
        change.moved(|amounts| amounts.loss) >= LARGE_EVENT * self.scenarios.base.risk().capital()
            && model.credit_name(&change.before.position) != model.credit_name(&change.after.position)
    }

    fn reject(&mut self, rejected: Rejected, now: Timestamp) {
        self.outcomes.count_rejected(&rejected);
        let origin = rejected.origin.clone();
        self.output.notices.push(Notice::new(NoticeBody::Rejected(rejected), Some(origin), now));
    }
}

/// Loads.
impl Monitor {
    fn follow_load(&mut self, marker: &LoadMarker, origin: &Origin, now: Timestamp) {
        self.loads.follow(marker, self.book.view().positions.is_empty(), now);
        // Instances read the partitions in different orders, so alerts name the load and not its last marker.
        let stamp = Stamp::new(marker.time, None, EventKind::LoanOriginated, marker.load.clone());
        self.wait_for_loads(Some(stamp), Some(origin), now);
    }

    /// Gives up on loads that have been silent for `LOAD_TIMEOUT`. Call it only while the input is read to its end,
    /// since their markers may otherwise be waiting there.
    pub fn abandon_silent_loads(&mut self, now: Timestamp) -> Option<StepOutput> {
        self.loads.abandon_silent(now).then(|| self.stop_waiting_for_loads(now))
    }

    /// Gives up on every load, because the input has ended for good.
    pub fn abandon_all_loads(&mut self, now: Timestamp) -> Option<StepOutput> {
        self.loads.abandon_all().then(|| self.stop_waiting_for_loads(now))
    }

    /// Takes the operator's word that the book is whole.
    pub fn forget_loads(&mut self, now: Timestamp) -> StepOutput {
        self.loads = Loads::default();
        self.stop_waiting_for_loads(now)
    }

    fn stop_waiting_for_loads(&mut self, now: Timestamp) -> StepOutput {
        self.wait_for_loads(None, None, now);
        self.take_output()
    }

    /// Makes the limits that need a whole book wait while a load is under way, and checks them all when none is left.
    fn wait_for_loads(&mut self, event: Option<Stamp>, origin: Option<&Origin>, now: Timestamp) {
        let is_partial = self.loads.any_under_way();
        if is_partial == self.limits.is_book_partial() {
            return;
        }
        self.evaluate_with_stresses(origin, now);
        self.limits.set_book_partial(is_partial);
        if !is_partial {
            self.check_everything(&Attribution { cause: Cause::NewBusiness, event }, origin, now);
        }
    }
}

/// Time, and recomputations.
impl Monitor {
    /// Lets time pass: increases end, the day turns, and one stress scenario catches up. Nothing if nothing changed.
    pub fn tick(&mut self, now: Timestamp) -> Option<StepOutput> {
        let mut has_changed = self.follow_increases(now);
        has_changed |= self.missing.follow_clock(now);
        if day_of(now) != self.book.view().today {
            self.book.derive(self.setup.model.catalog.clone(), now);
            has_changed = true;
        }
        if let Some(index) = self.scenarios.stalest_stress()
            && seconds_between(self.last_stress_turn, now) >= STRESS_PAUSE_SECONDS
        {
            self.last_stress_turn = now;
            self.refresh_stress(index, &Attribution::without_event(Cause::Recomputation), now);
            self.announce(None, now);
            has_changed = true;
        }
        has_changed.then(|| self.take_output())
    }

    /// Brings every stress scenario up to the book.
    pub fn refresh_stresses(&mut self, now: Timestamp) -> StepOutput {
        for index in 0..self.scenarios.stresses.len() {
            self.refresh_stress(index, &Attribution::without_event(Cause::Recomputation), now);
        }
        self.announce(None, now);
        self.take_output()
    }

    fn follow_increases(&mut self, now: Timestamp) -> bool {
        let context = CheckContext { setup: &self.setup, book: self.book.view(), now };
        let has_changed = self.limits.follow_increases(context, &mut self.scenarios);
        self.announce(None, now);
        has_changed
    }

    pub fn request_recomputation(&mut self, now: Timestamp) {
        self.recomputer.request(now);
    }

    /// A job to run, if one is due and none is out. With `at_once` it does not wait for a burst of triggers to end.
    pub fn next_job(&mut self, at_once: bool, now: Timestamp) -> Option<RecomputeJob> {
        let risk = self.scenarios.base.risk();
        self.recomputer.next_job(&self.setup, self.book.view(), risk, self.outcomes.applied(), at_once, now)
    }

    /// Swaps in a job's engines, after giving them what has arrived since its snapshot.
    pub fn finish(&mut self, done: Recomputed, duration_seconds: f64, now: Timestamp) -> StepOutput {
        let Some(changed) = self.recomputer.finish(&done, duration_seconds, now) else {
            return StepOutput::default();
        };
        let Recomputed { positions, engine, stresses, record } = done;
        self.scenarios.replace_engines(engine, stresses, &positions, record.started);
        for obligor in changed {
            let before = positions.get(obligor as usize).copied().unwrap_or_default();
            self.scenarios.apply(obligor, &before, &self.book.view().positions[obligor as usize]);
        }

        let attribution = Attribution::without_event(Cause::Recomputation);
        self.evaluate_base(&attribution, now);
        let context = CheckContext { setup: &self.setup, book: self.book.view(), now };
        // The others are checked when they next catch up.
        for (index, stress) in self.scenarios.stresses.iter_mut().enumerate() {
            if stress.is_current() {
                self.limits.check_stress(context, index, stress, &attribution);
            }
        }
        self.announce(None, now);
        self.take_output()
    }

    pub fn note_audit(&mut self, audit: Audit) {
        self.recomputer.last_audit = Some(audit);
    }
}

/// Evaluating the risk, and checking the limits that rest on it.
impl Monitor {
    /// Evaluates the events since the last evaluation, if there are any, and announces the alerts that they lead to.
    fn evaluate_pending_events(&mut self, now: Timestamp) {
        let Some(last) = self.scenarios.base.effects.last() else { return };
        let origin = last.origin.clone();
        self.evaluate_base(&Attribution::without_event(Cause::Recomputation), now);
        self.announce(origin.as_ref(), now);
    }

    /// Checks every limit on capital, those under stress too, on the book as it stands at this record.
    fn evaluate_with_stresses(&mut self, origin: Option<&Origin>, now: Timestamp) {
        self.evaluate_pending_events(now);
        for index in 0..self.scenarios.stresses.len() {
            if self.setup.rules.has_cadence(Cadence::Stress(index))
                && !self.scenarios.stresses[index].is_current()
            {
                self.refresh_stress(index, &Attribution::without_event(Cause::Recomputation), now);
            }
        }
        self.announce(origin, now);
    }

    /// Checks every limit for every key. No event may be waiting for its evaluation.
    fn check_everything(&mut self, attribution: &Attribution, origin: Option<&Origin>, now: Timestamp) {
        self.limits
            .check_all_sums(CheckContext { setup: &self.setup, book: self.book.view(), now }, attribution);
        self.evaluate_base(attribution, now);
        for index in 0..self.scenarios.stresses.len() {
            self.scenarios.stresses[index].effects.clear();
            self.refresh_stress(index, attribution, now);
        }
        self.announce(origin, now);
    }

    /// A change of state is put down to `otherwise` if no event has moved it. The caller announces the alerts.
    fn evaluate_base(&mut self, otherwise: &Attribution, now: Timestamp) {
        let context = CheckContext { setup: &self.setup, book: self.book.view(), now };
        let base = &mut self.scenarios.base;
        base.refresh(&context.book.positions, now);
        self.capital_history.record(base.risk(), &base.effects, now);
        self.limits.check_capital(context, base, otherwise);
        self.scenarios.pass_effects_to_stresses();
    }

    /// The same for one stress scenario.
    fn refresh_stress(&mut self, index: usize, otherwise: &Attribution, now: Timestamp) {
        let context = CheckContext { setup: &self.setup, book: self.book.view(), now };
        let stress = &mut self.scenarios.stresses[index];
        stress.refresh(&context.book.positions, now);
        self.limits.check_stress(context, index, stress, otherwise);
    }

    /// Passes on the alerts that checks have raised.
    fn announce(&mut self, origin: Option<&Origin>, now: Timestamp) {
        for alert in self.limits.take_alerts(origin.map(|origin| origin.written(now))) {
            self.output.notices.push(Notice::new(NoticeBody::Alert(alert), origin.cloned(), now));
        }
    }

    fn take_output(&mut self) -> StepOutput {
        std::mem::take(&mut self.output)
    }
}

/// What others may see.
impl Monitor {
    pub fn book(&self) -> &Book {
        &self.book
    }

    /// See `Book::forget_if_closed`. Closed loans are in no figure.
    pub fn forget_if_closed(&mut self, entry: usize, before_s: i64) {
        self.book.forget_if_closed(entry, before_s);
    }

    /// All that a restart needs besides the book. Its cost does not grow with what it holds.
    pub fn durable(&self) -> DurableState {
        let mut durable = DurableState {
            experience: self.experience.clone(),
            loads: self.loads.clone(),
            marks: self.capital_history.marks().clone(),
            ..DurableState::default()
        };
        durable.counters.observed_days = self.experience.days;
        durable.counters.catalog_digest = Some(self.catalog_digest);
        self.limits.save_into(&mut durable);
        self.outcomes.save_into(&mut durable);
        self.missing.save_into(&mut durable);
        self.recomputer.save_into(&mut durable);
        durable
    }

    /// A snapshot for readers. Its cost does not grow with the book.
    pub fn view(&self, inputs: InputStatus) -> MonitorView {
        MonitorView {
            snapshot: self.limits.snapshot(&self.scenarios, &self.setup, self.book.view()),
            stress_names: self.setup.stress_names(),
            obligor_settings: self.setup.obligors.clone(),
            assumed: self.setup.assumed.clone(),
            durable: self.durable(),
            inputs,
            has_future_facts: self.missing.has_future_facts(),
            computed: Some(self.scenarios.base.computed()),
            loan_ids: Some(self.loan_ids.clone()),
            audit: self.recomputer.last_audit.clone(),
            regrids: self.scenarios.base.engine().regrids,
        }
    }
}

/// Works out the book's positions under a config, and fails if that lacks a name which they use.
///
/// The catalog that the book last ran under, whose digest is `last_catalog`, is never refused. It can lack a name too: an
/// obligor with no loans keeps a segment that is then dropped, and its next loan is pending.
fn derive_under(
    book: &mut Book,
    setup: &MonitorSetup,
    last_catalog: Option<u64>,
    now: Timestamp,
) -> Result<(), NamesInUse> {
    book.derive(setup.model.catalog.clone(), now);
    if last_catalog == Some(catalog_digest(setup)) {
        return Ok(());
    }
    let unknown = book.unknown_names();
    if unknown.is_empty() { Ok(()) } else { Err(NamesInUse(unknown)) }
}

fn catalog_digest(setup: &MonitorSetup) -> u64 {
    xxh3_64(setup.model.catalog.describe().as_bytes())
}

fn cause_of(kind: EventKind, change: &Change) -> Cause {
    let before = &change.before.position;
    let after = &change.after.position;
    if (before.status == Status::Defaulted) != (after.status == Status::Defaulted) {
        return Cause::Default;
    }
    match kind {
        EventKind::LoanOriginated | EventKind::ExposureChanged | EventKind::LoanClosed => {
            let size = |position: &Position| (position.amounts.exposure, position.amounts.loss);
            if size(after) < size(before) { Cause::Repayment } else { Cause::NewBusiness }
        }
        EventKind::RatingMigrated
        | EventKind::ObligorDefaulted
        | EventKind::ObligorCured
        | EventKind::MarketObserved => Cause::Migration,
        EventKind::ObligorUpdated => Cause::Reclassification,
    }
}
