//! Which keys are checked against their limits, and when.

use jiff::Timestamp;
use smallvec::SmallVec;

use super::intake::Effect;
use super::machine::Monitor;
use crate::book::{BookView, Change, Key, Scope};
use crate::limits::{Gauge, Metric, Occasion, Pace, Reading};

impl Monitor {
    /// Checks one key's limits on exact sums.
    pub(super) fn check_sums(&mut self, key: Key, occasion: &dyn Fn(bool) -> Occasion, now: Timestamp) {
        let (book, rules) = (self.book.view(), &self.setup.rules);
        self.watch.check(
            rules,
            &self.memory.workflow,
            book,
            (key, Pace::Event),
            now,
            || Reading::exact(book.total(key)),
            occasion,
        );
    }

    /// The same for every key that a change touches.
    pub(super) fn check_change(
        &mut self,
        change: &Change,
        occasion: &dyn Fn(bool) -> Occasion,
        now: Timestamp,
    ) {
        let mut keys: SmallVec<[Key; 8]> = SmallVec::new();
        let mut note = |key: Key| {
            if self.setup.rules.watches(key.0, Pace::Event) && !keys.contains(&key) {
                keys.push(key);
            }
        };
        note((Scope::Obligor, change.obligor));
        [&change.after, &change.before].iter().for_each(|holding| holding.for_each_key(|key, _| note(key)));
        keys.into_iter().for_each(|key| self.check_sums(key, occasion, now));
    }

    /// The same for every key, as a new config needs.
    pub(super) fn check_all_sums(&mut self, occasion: &Occasion, now: Timestamp) {
        for scope in Scope::ALL {
            let book = self.book.view();
            let members = match scope {
                _ if !self.setup.rules.watches(scope, Pace::Event) => continue,
                Scope::Obligor => (0..book.positions.len() as u32).collect(),
                _ => book.totals.members(scope),
            };
            for member in members {
                self.check_sums((scope, member), &|_| occasion.clone(), now);
            }
        }
    }

    /// Checks the limits that rest on capital. `otherwise` is the occasion if no event has moved it.
    pub(super) fn check_capital(&mut self, otherwise: &Occasion, now: Timestamp) {
        if !self.setup.rules.has_pace(Pace::Batch) || self.watch.is_book_partial {
            return;
        }
        let allocates = Scope::ALL[1..].iter().any(|scope| self.setup.rules.watches(*scope, Pace::Batch));
        self.rough =
            allocates.then(|| self.engine.risk().roughly(&mut self.ratios)).flatten().map(Into::into);
        let (book, rules, large) = (self.book.view(), &self.setup.rules, self.large_obligors());
        let rough = self
            .rough
            .as_ref()
            .map(|rough| Gauge::new(book, rough, &self.slices, &large, self.setup.pricing.cost_rate));
        let gauge = Gauge::new(book, self.engine.risk(), &self.slices, &large, self.setup.pricing.cost_rate);
        for scope in Scope::ALL.into_iter().filter(|scope| rules.watches(*scope, Pace::Batch)) {
            for member in self.candidates(scope) {
                let key = (scope, member);
                let occasion = |rising: bool| culprit(&self.effects, book, key, rising, otherwise);
                // A rough reading can only confirm a state. Every alert rests on an exact one.
                let confirms = |reading: &Reading| {
                    self.watch.is_unmoved(rules, &self.memory.workflow, book, key, reading.bracket(0.0), now)
                };
                let confirming =
                    rough.as_ref().map(|rough| rough.read(key, book.total(key))).filter(confirms);
                self.watch.check(
                    rules,
                    &self.memory.workflow,
                    book,
                    (key, Pace::Batch),
                    now,
                    || confirming.unwrap_or_else(|| gauge.read(key, book.total(key))),
                    occasion,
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
        for rule in self.setup.rules.all.iter().filter(|rule| (rule.scope, rule.pace) == (scope, Pace::Batch))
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
            let order = |a: &&Effect, b: &&Effect| a.estimate.total_cmp(&b.estimate);
            *effects = all().min_by(order).into_iter().chain(all().max_by(order)).cloned().collect();
        }
    }

    /// The caller announces the alerts.
    pub(super) fn check_stress(&mut self, index: usize, otherwise: &Occasion, now: Timestamp) {
        let (book, rules, pace) = (self.book.view(), &self.setup.rules, Pace::Stress(index));
        let effects = std::mem::take(&mut self.stress_effects[index]);
        let gauge = Gauge::new(book, &self.stresses[index].1.risk, &self.slices, &[], 0.0);
        for scope in
            [Scope::Portfolio, Scope::Segment].into_iter().filter(|scope| rules.watches(*scope, pace))
        {
            for key in book.totals.members(scope).into_iter().map(|member| (scope, member)) {
                let occasion = |rising: bool| culprit(&effects, book, key, rising, otherwise);
                self.watch.check(
                    rules,
                    &self.memory.workflow,
                    book,
                    (key, pace),
                    now,
                    || gauge.read(key, book.total(key)),
                    occasion,
                );
            }
        }
    }
}

/// The event that moved capital most in the given direction, among the key's own if it has any.
fn culprit(effects: &[Effect], book: &BookView, key: Key, rising: bool, otherwise: &Occasion) -> Occasion {
    let is_own = |effect: &Effect| {
        let mut found = key == (Scope::Obligor, effect.obligor);
        book.holding(effect.obligor).for_each_key(|other, _| found |= other == key);
        found || key.0 == Scope::Portfolio
    };
    let push = |effect: &Effect| if rising { effect.estimate } else { -effect.estimate };
    let strongest = effects.iter().max_by(|a, b| is_own(a).cmp(&is_own(b)).then(push(a).total_cmp(&push(b))));
    strongest.map_or_else(
        || otherwise.clone(),
        |effect| Occasion { cause: effect.cause, event: Some(effect.stamp.clone()) },
    )
}
