//! Decides which keys are checked against their limits, and keeps the incidents and alerts that result.

use std::sync::Arc;

use imbl::OrdMap;
use jiff::Timestamp;
use smallvec::SmallVec;
use tailwatch_risk::portfolio::{BookView, Change, Scope, ScopeKey};
use tailwatch_risk::transform::{ROUGH_MARGIN, Ratios, Risk};

use super::durable_state::DurableState;
use super::scenario::{EventEffect, Scenario, Scenarios};
use super::setup::MonitorSetup;
use crate::limits::{
    Alert, Attribution, Cadence, Cause, IncidentTracker, Increase, KeyCheck, KeySums, LargestCustomers,
    LimitKey, LimitList, MetricReader, Reading, Workflow,
};
use crate::pricing::RiskSnapshot;
use crate::recent;

const KEPT_ALERTS: usize = 10_000;

/// What every check looks at.
#[derive(Clone, Copy)]
pub struct CheckContext<'a> {
    pub setup: &'a MonitorSetup,
    pub book: &'a BookView,
    pub now: Timestamp,
}

#[derive(Debug)]
pub struct LimitChecks {
    tracker: IncidentTracker,
    pub workflow: Workflow,
    /// The increases that the limits were last checked under.
    increases: Vec<Increase>,
    key_sums: KeySums,
    largest: Arc<LargestCustomers>,
    ratios: Ratios,
    /// The figures with rough contributions, if any limit needs contributions.
    rough: Option<Arc<Risk>>,
    latest_alerts: OrdMap<String, Alert>,
    /// By the state that they announced.
    alert_counts: [u64; 3],
}

impl LimitChecks {
    /// Call [`Self::take_up_setup`] before any check.
    pub fn resume(durable: &DurableState, context: CheckContext) -> Self {
        let mut workflow = durable.workflow.clone();
        workflow.granted = durable.counters.reservations_granted;
        let serial = durable.counters.alert_serial;
        Self {
            tracker: IncidentTracker::resume(durable.incidents.clone(), serial, context.list(), context.now),
            workflow,
            increases: Vec::new(),
            key_sums: KeySums::default(),
            largest: Arc::default(),
            ratios: Ratios::default(),
            rough: None,
            latest_alerts: durable.alerts.clone(),
            alert_counts: durable.counters.alerts,
        }
    }

    pub fn save_into(&self, durable: &mut DurableState) {
        durable.incidents = self.tracker.incidents.clone();
        durable.workflow = self.workflow.clone();
        durable.alerts = self.latest_alerts.clone();
        durable.counters.alerts = self.alert_counts;
        durable.counters.alert_serial = self.tracker.serial;
        durable.counters.reservations_granted = self.workflow.granted;
    }

    /// Clears the incidents whose limit or key a new config lacks.
    pub fn take_up_rules(&mut self, context: CheckContext) {
        let incidents = self.tracker.incidents.clone();
        self.tracker = IncidentTracker::resume(incidents, self.tracker.serial, context.list(), context.now);
    }

    /// Builds anew all that depends on the config.
    pub fn take_up_setup(&mut self, context: CheckContext) {
        self.ratios = Ratios::default();
        self.rough = None;
        self.key_sums = KeySums::new(&context.setup.rules, &context.setup.model, context.book);
        self.increases = self.increases_in_force(context.now);
    }

    pub fn is_book_partial(&self) -> bool {
        self.tracker.is_book_partial
    }

    /// While the book is partial, the limits that need all of it keep their states.
    pub fn set_book_partial(&mut self, is_partial: bool) {
        self.tracker.is_book_partial = is_partial;
    }

    /// The alerts that checks have raised since the last call.
    pub fn take_alerts(&mut self, record_written: Option<Timestamp>) -> Vec<Alert> {
        let alerts = self.tracker.take_alerts(record_written);
        for alert in &alerts {
            self.alert_counts[alert.state as usize] += 1;
            recent::push(&mut self.latest_alerts, alert.clone(), KEPT_ALERTS);
        }
        alerts
    }

    /// The book and its limits as readers see them.
    pub fn snapshot(&self, scenarios: &Scenarios, setup: &MonitorSetup, book: &BookView) -> RiskSnapshot {
        RiskSnapshot {
            book: book.clone(),
            risk: scenarios.base.risk().clone(),
            rough: self.rough.clone(),
            stresses: scenarios.stresses.iter().map(|stress| stress.figures(book)).collect(),
            rules: setup.rules.clone(),
            workflow: self.workflow.clone(),
            incidents: self.tracker.incidents.clone(),
            largest: self.largest.clone(),
            settings: setup.pricing.clone(),
            key_sums: self.key_sums.clone(),
            large: self.large_obligors(&scenarios.base),
        }
    }

    fn large_obligors(&self, base: &Scenario) -> Vec<u32> {
        if self.key_sums.are_needed() { base.engine().large_obligors().collect() } else { Vec::new() }
    }

    /// Checks one key's limits on exact sums.
    fn check_sums(&mut self, context: CheckContext, key: LimitKey, attribution: &dyn Fn() -> Attribution) {
        let check = context.of(&self.workflow, key, Cadence::EachEvent);
        self.tracker.check(check, || Reading::exact(context.list().total(key)), |_| attribution());
    }

    /// Takes in a change, and checks the limits on sums for every key that it touches.
    pub fn check_change(
        &mut self,
        context: CheckContext,
        change: &Change,
        attribution: &dyn Fn() -> Attribution,
    ) {
        self.key_sums.apply(&context.setup.model, change);
        let mut keys: SmallVec<[ScopeKey; 8]> = SmallVec::new();
        change.for_each_key(|key| {
            if context.setup.rules.watches(key.scope, Cadence::EachEvent) && !keys.contains(&key) {
                keys.push(key);
            }
        });
        for key in keys {
            self.check_sums(context, key.into(), attribution);
        }
    }

    /// Checks the limits on sums for every key of the book.
    pub fn check_all_sums(&mut self, context: CheckContext, attribution: &Attribution) {
        for scope in Scope::ALL {
            if !context.setup.rules.watches(scope, Cadence::EachEvent) {
                continue;
            }
            for key in self.tracker.with_open_keys(scope, context.list().keys(scope)) {
                self.check_sums(context, key, &|| attribution.clone());
            }
        }
    }

    /// Checks the limits that rest on capital. A change of state is put down to `otherwise` if no event has moved it.
    pub fn check_capital(&mut self, context: CheckContext, base: &Scenario, otherwise: &Attribution) {
        let CheckContext { setup, book, .. } = context;
        if !setup.rules.has_cadence(Cadence::EachBatch) || self.is_book_partial() {
            self.largest = Arc::default();
            self.rough = None;
            return;
        }
        let list = context.list();
        self.largest = Arc::new(LargestCustomers::find(list, base.engine()));
        let is_watched = |scope: &Scope| setup.rules.watches(*scope, Cadence::EachBatch);
        let needs_contributions =
            Scope::ALL.iter().any(|scope| *scope != Scope::Portfolio && is_watched(scope));
        self.rough =
            if needs_contributions { base.risk().roughly(&mut self.ratios).map(Arc::new) } else { None };

        let large = self.large_obligors(base);
        let reader_of = |risk| MetricReader::new(book, risk, &self.key_sums, &large, setup.pricing.cost_rate);
        let rough_reader = self.rough.as_deref().map(reader_of);
        let exact_reader = reader_of(base.risk());
        for scope in Scope::ALL.into_iter().filter(is_watched) {
            for key in
                self.tracker.with_open_keys(scope, list.capital_keys(scope, base.risk(), &self.largest))
            {
                let check = context.of(&self.workflow, key, Cadence::EachBatch);
                // A rough reading can only confirm a state. Every alert rests on an exact one.
                let confirming = rough_reader
                    .as_ref()
                    .map(|rough| rough.read(key, list.total(key)))
                    .filter(|reading| self.tracker.is_unmoved(check, reading.bracket(ROUGH_MARGIN, 0.0)));
                self.tracker.check(
                    check,
                    || confirming.unwrap_or_else(|| exact_reader.read(key, list.total(key))),
                    |is_rising| strongest_cause(&base.effects, book, key, is_rising, otherwise),
                );
            }
        }
    }

    /// Checks the limits under the stress scenario that has this index.
    pub fn check_stress(
        &mut self,
        context: CheckContext,
        index: usize,
        stress: &mut Scenario,
        otherwise: &Attribution,
    ) {
        let book = context.book;
        let cadence = Cadence::Stress(index);
        let effects = std::mem::take(&mut stress.effects);
        let reader = MetricReader::new(book, stress.risk(), &self.key_sums, &[], 0.0);
        for scope in [Scope::Portfolio, Scope::Segment] {
            if !context.setup.rules.watches(scope, cadence) {
                continue;
            }
            for key in context.list().keys(scope) {
                self.tracker.check(
                    context.of(&self.workflow, key, cadence),
                    || reader.read(key, context.list().total(key)),
                    |is_rising| strongest_cause(&effects, book, key, is_rising, otherwise),
                );
            }
        }
    }

    fn increases_in_force(&self, now: Timestamp) -> Vec<Increase> {
        self.workflow.open_increases(now).filter(|increase| increase.in_force).cloned().collect()
    }

    /// Checks again the keys whose increases have begun or ended. Returns whether there were any.
    pub fn follow_increases(&mut self, context: CheckContext, scenarios: &mut Scenarios) -> bool {
        let current = self.increases_in_force(context.now);
        if current == self.increases {
            return false;
        }
        let before = std::mem::replace(&mut self.increases, current.clone());
        let attribution = Attribution::without_event(Cause::LimitChanged);
        for increase in before.iter().chain(&current) {
            let has_changed = before.contains(increase) != current.contains(increase);
            if has_changed
                && let Some(rule) = context.setup.rules.named(&increase.limit)
                && let Some(key) = context.list().find(rule.scope, &increase.key)
            {
                self.check_sums(context, key, &|| attribution.clone());
            }
        }
        self.check_capital(context, &scenarios.base, &attribution);
        for (index, stress) in scenarios.stresses.iter_mut().enumerate() {
            self.check_stress(context, index, stress, &attribution);
        }
        true
    }
}

impl<'a> CheckContext<'a> {
    fn list(self) -> LimitList<'a> {
        LimitList { rules: &self.setup.rules, book: self.book }
    }

    fn of(self, workflow: &'a Workflow, key: LimitKey, cadence: Cadence) -> KeyCheck<'a> {
        KeyCheck { list: self.list(), workflow, key, cadence, now: self.now }
    }
}

/// The event that moved capital most in the given direction, among the key's own if it has any.
fn strongest_cause(
    effects: &[EventEffect],
    book: &BookView,
    key: LimitKey,
    is_rising: bool,
    otherwise: &Attribution,
) -> Attribution {
    let is_own = |effect: &EventEffect| {
        let mut found = key == ScopeKey::obligor(book.customer_of(effect.obligor)).into();
        book.holding(effect.obligor).for_each_key(|other, _| found |= key == other.into());
        found || key.scope() == Scope::Portfolio
    };
    let push = |effect: &EventEffect| if is_rising { effect.estimate } else { -effect.estimate };
    match effects.iter().max_by(|a, b| is_own(a).cmp(&is_own(b)).then(push(a).total_cmp(&push(b)))) {
        Some(effect) => Attribution { cause: effect.cause, event: Some(effect.stamp.clone()) },
        None => otherwise.clone(),
    }
}
