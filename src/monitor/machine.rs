//! The monitor's state, and what moves it on other than records: time, and a new config.

use std::sync::Arc;

use jiff::Timestamp;

use super::intake::EventEffect;
use super::memory::DurableState;
use super::movement::{self, MarginalRates};
use super::recompute::{Audit, Running};
use super::record::{Notice, NoticeBody, Origin};
use super::setup::MonitorSetup;
use super::triggers::{Reason, Triggers, seconds};
use super::view::{InputStatus, MonitorView};
use crate::analysis::AtRisk;
use crate::book::{Book, Event, Positions, day_of};
use crate::limits::{Attribution, Cause, IncidentTracker, Increase, KeySums};
use crate::pricing::{RiskSnapshot, ScenarioFigures};
use crate::recent;
use crate::risk::{Engine, Ratios, Risk};

const KEPT_ALERTS: usize = 10_000;
/// Stress scenarios take turns, one at most this often, so that they add little to an event's way.
const STRESS_PAUSE_SECONDS: f64 = 0.05;

/// What one step asks of the store.
#[derive(Debug, Default)]
pub struct StepOutput {
    /// The events that changed the book.
    pub applied: Vec<Event>,
    pub notices: Vec<Notice>,
}

#[derive(Debug)]
pub struct Monitor {
    pub(super) setup: MonitorSetup,
    pub(super) book: Book,
    pub(super) engine: Engine,
    pub(super) stresses: Vec<(Engine, ScenarioFigures)>,
    pub(super) key_sums: KeySums,
    pub(super) watch: IncidentTracker,
    /// Its incidents, and the counters that mirror other parts, are current only in what `memory` returns.
    pub(super) durable: DurableState,
    pub(super) triggers: Triggers,
    pub(super) running: Option<Running>,
    pub(super) rates: MarginalRates,
    pub(super) at_risk: AtRisk,
    pub(super) ratios: Ratios,
    /// The figures with rough contributions, if any limit needs contributions.
    pub(super) rough: Option<Arc<Risk>>,
    /// Of the events since the last evaluation.
    pub(super) effects: Vec<EventEffect>,
    /// For each stress scenario, the strongest since its last refresh.
    pub(super) stress_effects: Vec<Vec<EventEffect>>,
    pub(super) output: StepOutput,
    /// The increases that the limits were last checked under.
    increases: Vec<Increase>,
    last_stress: Timestamp,
    /// When the figures last changed.
    pub(super) computed: Timestamp,
    pub audit: Option<Audit>,
}

/// A config that lacks names which open loans still use.
#[derive(Debug, thiserror::Error)]
#[error("the config lacks what open loans still use: {}", .0.join(", "))]
pub struct NamesInUse(Vec<String>);

fn derive(book: &mut Book, setup: &MonitorSetup, now: Timestamp) -> Result<(), NamesInUse> {
    book.derive(setup.model.catalog.clone(), now);
    Some(book.unknown_names())
        .filter(|names| !names.is_empty())
        .map_or(Ok(()), |names| Err(NamesInUse(names)))
}

impl Monitor {
    /// Starts from a book's facts and a memory, which may both be empty. The output holds what the config changes:
    /// held events that it admits, and alerts under its limits.
    pub fn start(
        setup: MonitorSetup,
        mut book: Book,
        mut durable: DurableState,
        now: Timestamp,
    ) -> Result<(Self, StepOutput), NamesInUse> {
        derive(&mut book, &setup, now)?;
        let engine = Engine::new(setup.model.clone(), book.view(), now);
        durable.workflow.granted = durable.counters.reservations_granted;
        durable.experience.days = durable.counters.observed_days;
        let mut monitor = Self {
            triggers: Triggers::new(book.view().totals.portfolio.exposure.approx(), engine.risk(), now),
            rates: MarginalRates::new(engine.risk()),
            watch: IncidentTracker::resume(
                durable.incidents.clone(),
                durable.counters.alert_serial,
                &setup.rules,
                book.view(),
                now,
            ),
            key_sums: KeySums::default(),
            stresses: Vec::new(),
            running: None,
            at_risk: AtRisk::default(),
            ratios: Ratios::default(),
            rough: None,
            effects: Vec::new(),
            stress_effects: Vec::new(),
            output: StepOutput::default(),
            increases: Vec::new(),
            last_stress: now,
            computed: now,
            audit: None,
            setup,
            book,
            engine,
            durable,
        };
        monitor.build_stresses(now);
        let output = monitor.take_up_config(now);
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
            derive(&mut self.book, &setup, now)
                .inspect_err(|_| self.book.derive(self.setup.model.catalog.clone(), now))?;
            self.setup = setup;
            self.engine = Engine::new(self.setup.model.clone(), self.book.view(), now);
            self.build_stresses(now);
            self.running.iter_mut().for_each(|running| running.outdated = true);
            self.triggers.demand(Reason::Config, now);
        }
        self.watch = IncidentTracker::resume(
            self.watch.incidents.clone(),
            self.watch.serial,
            &self.setup.rules,
            self.book.view(),
            now,
        );
        Ok(self.take_up_config(now))
    }

    fn take_up_config(&mut self, now: Timestamp) -> StepOutput {
        (self.ratios, self.rough) = Default::default();
        self.at_risk = AtRisk::new(self.book.view());
        self.key_sums = KeySums::new(&self.setup.rules, &self.setup.model, self.book.view());
        self.increases = self.increases_in_force(now);
        self.watch.is_book_partial = self.durable.loads.any_under_way();
        self.check_everything(&Attribution::without_event(Cause::LimitChanged), None, now);
        self.retry_held(now);
        self.take_output()
    }

    /// Checks every limit for every key. No event may be waiting for its evaluation.
    pub(super) fn check_everything(
        &mut self,
        attribution: &Attribution,
        origin: Option<&Origin>,
        now: Timestamp,
    ) {
        self.check_all_sums(attribution, now);
        self.evaluate(attribution, now);
        for index in 0..self.stresses.len() {
            self.stress_effects[index].clear();
            self.refresh_stress(index, attribution, now);
        }
        self.announce(origin, now);
    }

    fn build_stresses(&mut self, now: Timestamp) {
        let positions = self.book.view().positions.clone();
        let engines = self
            .setup
            .stresses
            .iter()
            .map(|(_, model)| Engine::new(model.clone(), self.book.view(), now))
            .collect();
        self.adopt_stresses(engines, &positions, now);
    }

    /// The engines' figures are those of `positions`.
    pub(super) fn adopt_stresses(
        &mut self,
        engines: Vec<Engine>,
        positions: &Positions,
        computed: Timestamp,
    ) {
        let pair = |engine: Engine| {
            let figures =
                ScenarioFigures { risk: engine.risk().clone(), positions: positions.clone(), computed };
            (engine, figures)
        };
        self.stress_effects.resize(engines.len(), Vec::new());
        self.stresses = engines.into_iter().map(pair).collect();
    }

    /// Lets time pass: increases end, the day turns, and one stress scenario catches up. Nothing if nothing changed.
    pub fn tick(&mut self, now: Timestamp) -> Option<StepOutput> {
        let mut changed = self.follow_increases(now);
        if day_of(now) != self.book.view().today {
            self.book.derive(self.setup.model.catalog.clone(), now);
            changed = true;
        }
        let behind = (0..self.stresses.len()).filter(|index| !self.stresses[*index].0.is_current());
        if let Some(oldest) = behind.min_by_key(|index| self.stresses[*index].1.computed)
            && seconds(self.last_stress, now) >= STRESS_PAUSE_SECONDS
        {
            self.last_stress = now;
            self.refresh_stress(oldest, &Attribution::without_event(Cause::Recomputation), now);
            self.announce(None, now);
            changed = true;
        }
        changed.then(|| self.take_output())
    }

    /// Brings every stress scenario up to the book.
    pub fn refresh_stresses(&mut self, now: Timestamp) -> StepOutput {
        for index in 0..self.stresses.len() {
            self.refresh_stress(index, &Attribution::without_event(Cause::Recomputation), now);
        }
        self.announce(None, now);
        self.take_output()
    }

    /// The caller announces the alerts.
    pub(super) fn refresh_stress(&mut self, index: usize, otherwise: &Attribution, now: Timestamp) {
        let ((engine, figures), positions) = (&mut self.stresses[index], &self.book.view().positions);
        *figures = ScenarioFigures {
            risk: engine.evaluate(positions).clone(),
            positions: positions.clone(),
            computed: now,
        };
        self.check_stress(index, otherwise, now);
    }

    fn increases_in_force(&self, now: Timestamp) -> Vec<Increase> {
        self.durable.workflow.open_increases(now).filter(|increase| increase.in_force).cloned().collect()
    }

    /// Checks again the keys whose increases have begun or ended.
    pub(super) fn follow_increases(&mut self, now: Timestamp) -> bool {
        let current = self.increases_in_force(now);
        if current == self.increases {
            return false;
        }
        let before = std::mem::replace(&mut self.increases, current.clone());
        let attribution = Attribution::without_event(Cause::LimitChanged);
        for increase in before
            .iter()
            .chain(&current)
            .filter(|increase| before.contains(increase) != current.contains(increase))
        {
            let scope = self.setup.rules.named(&increase.limit).map(|rule| rule.scope);
            if let Some(key) = scope.and_then(|scope| self.book.view().find_key(scope, &increase.key)) {
                self.check_sums(key, &|_| attribution.clone(), now);
            }
        }
        self.check_capital(&attribution, now);
        (0..self.stresses.len()).for_each(|index| self.check_stress(index, &attribution, now));
        self.announce(None, now);
        true
    }

    /// Evaluates the events so far, and announces the alerts that they lead to.
    pub(super) fn settle(&mut self, otherwise: &Attribution, now: Timestamp) {
        let origin = self.effects.last().and_then(|effect| effect.origin.clone());
        self.evaluate(otherwise, now);
        self.announce(origin.as_ref(), now);
    }

    /// Evaluates the risk, accounts for its move and checks its limits. `otherwise` is the occasion if no event is.
    fn evaluate(&mut self, otherwise: &Attribution, now: Timestamp) {
        let risk = self.engine.evaluate(&self.book.view().positions).clone();
        self.computed = now;
        movement::mark(
            &mut self.durable.marks,
            risk.capital(),
            self.effects.iter().map(|effect| (effect.cause, effect.estimate)),
            now,
        );
        self.rates.follow(&risk);
        self.check_capital(otherwise, now);
        self.remember_for_stresses();
        self.effects.clear();
    }

    /// Passes on the alerts that checks have raised.
    pub(super) fn announce(&mut self, origin: Option<&Origin>, now: Timestamp) {
        for alert in self.watch.alerts.drain(..) {
            self.durable.counters.alerts[alert.state as usize] += 1;
            recent::push(&mut self.durable.alerts, alert.clone(), KEPT_ALERTS);
            self.output.notices.push(Notice::new(NoticeBody::Alert(alert), origin.cloned(), now));
        }
    }

    pub(super) fn take_output(&mut self) -> StepOutput {
        std::mem::take(&mut self.output)
    }

    pub fn book(&self) -> &Book {
        &self.book
    }

    /// See `Book::forget_if_closed`. Closed loans are in no figure.
    pub fn forget_if_closed(&mut self, entry: usize, before_s: i64) {
        self.book.forget_if_closed(entry, before_s);
    }

    pub fn durable(&self) -> DurableState {
        let mut durable = DurableState { incidents: self.watch.incidents.clone(), ..self.durable.clone() };
        durable.counters.alert_serial = self.watch.serial;
        durable.counters.reservations_granted = durable.workflow.granted;
        durable.counters.observed_days = durable.experience.days;
        durable
    }

    pub(super) fn large_obligors(&self) -> Vec<u32> {
        if self.key_sums.are_needed() { self.engine.large_obligors().collect() } else { Vec::new() }
    }

    /// A snapshot for readers. Its cost does not grow with the book.
    pub fn view(&self, inputs: InputStatus) -> MonitorView {
        let snapshot = RiskSnapshot {
            book: self.book.view().clone(),
            risk: self.engine.risk().clone(),
            rough: self.rough.clone(),
            stresses: self.stresses.iter().map(|stress| stress.1.clone()).collect(),
            rules: Arc::clone(&self.setup.rules),
            workflow: self.durable.workflow.clone(),
            settings: Arc::clone(&self.setup.pricing),
            key_sums: self.key_sums.clone(),
            large: self.large_obligors(),
        };
        let stress_names = self.setup.stresses.iter().map(|stress| stress.0.clone()).collect();
        MonitorView {
            snapshot,
            stress_names,
            durable: self.durable(),
            inputs,
            computed: Some(self.computed),
            audit: self.audit.clone(),
            regrids: self.engine.regrids,
        }
    }
}
