//! Which keys are checked against their limits, and when.

use jiff::Timestamp;
use smallvec::SmallVec;

use super::intake::EventEffect;
use super::machine::Monitor;
use crate::book::{BookView, Change, Scope, ScopeKey};
use crate::limits::{Attribution, Cadence, Metric, MetricReader, Reading};

impl Monitor {
    /// Checks one key's limits on exact sums.
    pub(super) fn check_sums(
        &mut self,
        key: ScopeKey,
        attribution: &dyn Fn(bool) -> Attribution,
        now: Timestamp,
    ) {
        let (book, rules) = (self.book.view(), &self.setup.rules);
        self.watch.check(
            rules,
            &self.durable.workflow,
            book,
            (key, Cadence::EachEvent),
            now,
            || Reading::exact(book.total(key)),
            attribution,
        );
    }

    /// The same for every key that a change touches.
    pub(super) fn check_change(
        &mut self,
        change: &Change,
        attribution: &dyn Fn(bool) -> Attribution,
        now: Timestamp,
    ) {
        let mut keys: SmallVec<[ScopeKey; 8]> = SmallVec::new();
        let mut note = |key: ScopeKey| {
            if self.setup.rules.watches(key.0, Cadence::EachEvent) && !keys.contains(&key) {
                keys.push(key);
            }
        };
        note((Scope::Obligor, change.obligor));
        [&change.after, &change.before].iter().for_each(|holding| holding.for_each_key(|key, _| note(key)));
        keys.into_iter().for_each(|key| self.check_sums(key, attribution, now));
    }

    /// The same for every key, as a new config needs.
    pub(super) fn check_all_sums(&mut self, attribution: &Attribution, now: Timestamp) {
        for scope in Scope::ALL {
            let book = self.book.view();
            let members = match scope {
                _ if !self.setup.rules.watches(scope, Cadence::EachEvent) => continue,
                Scope::Obligor => (0..book.positions.len() as u32).collect(),
                _ => book.totals.members(scope),
            };
            for member in members {
                self.check_sums((scope, member), &|_| attribution.clone(), now);
            }
        }
    }

    /// Checks the limits that rest on capital. `otherwise` is the occasion if no event has moved it.
    pub(super) fn check_capital(&mut self, otherwise: &Attribution, now: Timestamp) {
        if !self.setup.rules.has_cadence(Cadence::EachBatch) || self.watch.is_book_partial {
            return;
        }
        let allocates =
            Scope::ALL[1..].iter().any(|scope| self.setup.rules.watches(*scope, Cadence::EachBatch));
        self.rough =
            allocates.then(|| self.engine.risk().roughly(&mut self.ratios)).flatten().map(Into::into);
        let (book, rules, large) = (self.book.view(), &self.setup.rules, self.large_obligors());
        let rough = self.rough.as_ref().map(|rough| {
            MetricReader::new(book, rough, &self.key_sums, &large, self.setup.pricing.cost_rate)
        });
        let reader =
            MetricReader::new(book, self.engine.risk(), &self.key_sums, &large, self.setup.pricing.cost_rate);
        for scope in Scope::ALL.into_iter().filter(|scope| rules.watches(*scope, Cadence::EachBatch)) {
            for member in self.candidates(scope) {
                let key = (scope, member);
                let attribution = |rising: bool| culprit(&self.effects, book, key, rising, otherwise);
                // A rough reading can only confirm a state. Every alert rests on an exact one.
                let confirms = |reading: &Reading| {
                    self.watch.is_unmoved(rules, &self.durable.workflow, book, key, reading.bracket(0.0), now)
                };
                let confirming =
                    rough.as_ref().map(|rough| rough.read(key, book.total(key))).filter(confirms);
                self.watch.check(
                    rules,
                    &self.durable.workflow,
                    book,
                    (key, Cadence::EachBatch),
                    now,
                    || confirming.unwrap_or_else(|| reader.read(key, book.total(key))),
                    attribution,
                );
            }
        }
    }

    /// The members of a scope whose capital limits could change state. A contribution cannot pass the loss behind
    /// it, so under a maximum on capital only the largest customers need a look.
    fn candidates(&self, scope: Scope) -> Vec<u32> {
        let (book, risk) = (self.book.view(), self.engine.risk());
        if !scope.names_customers() {
            return book.totals.members(scope);
        }
        let (mut members, mut floor) = (self.watch.open_keys(scope), f64::INFINITY);
        for rule in self
            .setup
            .rules
            .all
            .iter()
            .filter(|rule| (rule.scope, rule.cadence) == (scope, Cadence::EachBatch))
        {
            match (&rule.key, rule.metric) {
                (Some(name), _) => members.extend(book.find_key(scope, name).map(|key| key.1)),
                (None, Metric::Capital) if rule.is_max => floor = floor.min(rule.quiet_below()),
                (None, Metric::CapitalShare) if rule.is_max => {
                    floor = floor.min(rule.quiet_below() * risk.capital())
                }
                _ => floor = 0.0,
            }
        }
        if floor.is_finite() && scope == Scope::Obligor {
            members.extend(self.engine.obligors_above(floor));
        } else if floor.is_finite() {
            let could_reach = |member: &u32| {
                risk.model().is_poisson() || book.total((scope, *member)).worst_loss.approx() >= floor
            };
            members.extend(book.totals.members(scope).into_iter().filter(could_reach));
        }
        members.sort_unstable();
        members.dedup();
        members
    }

    /// Keeps, for each stress scenario, the events that raised and lowered capital most since its last refresh.
    pub(super) fn remember_for_stresses(&mut self) {
        for effects in &mut self.stress_effects {
            let all = || effects.iter().chain(&self.effects);
            let order = |a: &&EventEffect, b: &&EventEffect| a.estimate.total_cmp(&b.estimate);
            *effects = all().min_by(order).into_iter().chain(all().max_by(order)).cloned().collect();
        }
    }

    /// The caller announces the alerts.
    pub(super) fn check_stress(&mut self, index: usize, otherwise: &Attribution, now: Timestamp) {
        let (book, rules, cadence) = (self.book.view(), &self.setup.rules, Cadence::Stress(index));
        let effects = std::mem::take(&mut self.stress_effects[index]);
        let reader = MetricReader::new(book, &self.stresses[index].1.risk, &self.key_sums, &[], 0.0);
        for scope in
            [Scope::Portfolio, Scope::Segment].into_iter().filter(|scope| rules.watches(*scope, cadence))
        {
            for key in book.totals.members(scope).into_iter().map(|member| (scope, member)) {
                let attribution = |rising: bool| culprit(&effects, book, key, rising, otherwise);
                self.watch.check(
                    rules,
                    &self.durable.workflow,
                    book,
                    (key, cadence),
                    now,
                    || reader.read(key, book.total(key)),
                    attribution,
                );
            }
        }
    }
}

/// The event that moved capital most in the given direction, among the key's own if it has any.
fn culprit(
    effects: &[EventEffect],
    book: &BookView,
    key: ScopeKey,
    rising: bool,
    otherwise: &Attribution,
) -> Attribution {
    let is_own = |effect: &EventEffect| {
        let mut found = key == (Scope::Obligor, effect.obligor);
        book.holding(effect.obligor).for_each_key(|other, _| found |= other == key);
        found || key.0 == Scope::Portfolio
    };
    let push = |effect: &EventEffect| if rising { effect.estimate } else { -effect.estimate };
    let strongest = effects.iter().max_by(|a, b| is_own(a).cmp(&is_own(b)).then(push(a).total_cmp(&push(b))));
    strongest.map_or_else(
        || otherwise.clone(),
        |effect| Attribution { cause: effect.cause, event: Some(effect.stamp.clone()) },
    )
}
