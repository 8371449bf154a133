//! When each key needs its next look, so that an event visits only the keys that it could have moved across a threshold.
//!
//! A *near* key is looked at again when the carried figures leave its allowance, and at the next anchor. That would be too much
//! work for every customer. So one with only small names is *far*: it waits for a *clock*, which adds up the logarithm of the most
//! that any small name's capital has moved from anchor to anchor.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use tailwatch_risk::paged::Paged;
use tailwatch_risk::portfolio::{Scope, ScopeKey};
use tailwatch_risk::transform::Carried;

use super::limit_list::LimitKey;

/// A step of the clock after which every far key is due.
const FOR_EVER: f64 = 50.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Allowance {
    /// For `Carry::spread`.
    pub spread: f64,
    /// For the portfolio's capital, with its slack.
    pub least_capital: f64,
    pub most_capital: f64,
}

impl Default for Allowance {
    fn default() -> Self {
        Self { spread: f64::INFINITY, least_capital: f64::NEG_INFINITY, most_capital: f64::INFINITY }
    }
}

impl Allowance {
    fn covers(&self, spread: f64, capital: Carried) -> bool {
        spread <= self.spread
            && capital.value - capital.slack >= self.least_capital
            && capital.value + capital.slack <= self.most_capital
    }

    fn narrow_to(&mut self, other: &Self) {
        self.spread = self.spread.min(other.spread);
        self.least_capital = self.least_capital.max(other.least_capital);
        self.most_capital = self.most_capital.min(other.most_capital);
    }
}

/// The step of the clock for a move by this share, up or down.
pub(super) fn clock_step(drift: f64) -> f64 {
    if drift < 1.0 { -(-drift).ln_1p() } else { FOR_EVER }
}

/// The bits of a positive time, which sort as it does. Zero is no time.
type Due = u64;

#[derive(Debug, Default)]
pub(super) struct KeySchedule {
    near: HashMap<LimitKey, Allowance>,
    /// Within every near key's own.
    tightest: Allowance,
    /// As of the anchor.
    clock: f64,
    far: BTreeSet<(Due, ScopeKey)>,
    first_due: Option<f64>,
    /// The same by member: of groups, and of obligors.
    dues: [Paged<Due>; 2],
}

impl KeySchedule {
    pub fn set_near(&mut self, key: LimitKey, allowance: Allowance) {
        if allowance == Allowance::default() {
            self.near.remove(&key);
        } else {
            self.near.insert(key, allowance);
            self.tightest.narrow_to(&allowance);
        }
    }

    /// The key is due once capital has drifted by this share since the anchor. An earlier time that it has stays.
    pub fn set_far(&mut self, key: ScopeKey, drift: f64) {
        self.near.remove(&LimitKey::from(key));
        if drift == f64::INFINITY {
            return;
        }
        let time = (self.clock + drift.ln_1p()).max(f64::MIN_POSITIVE);
        let dues = &mut self.dues[usize::from(key.scope == Scope::Obligor)];
        let earlier = dues.get(key.member as usize).copied().unwrap_or(0);
        if earlier != 0 && earlier <= time.to_bits() {
            return;
        }
        self.far.remove(&(earlier, key));
        self.far.insert((time.to_bits(), key));
        dues.set(key.member as usize, time.to_bits());
        self.first_due = Some(self.first_due.map_or(time, |first| first.min(time)));
    }

    pub fn has_far_keys(&self) -> bool {
        self.first_due.is_some()
    }

    /// Whether no key needs a look. `step` is the most that the clock can have gone on since the anchor.
    pub fn is_quiet(&self, spread: f64, capital: Carried, step: f64) -> bool {
        self.tightest.covers(spread, capital) && !self.has_far_due(step)
    }

    pub fn has_far_due(&self, step: f64) -> bool {
        step > 0.0 && self.first_due.is_some_and(|first| first <= self.clock + step)
    }

    /// Takes out the near keys whose allowance is used up.
    pub fn take_near(&mut self, spread: f64, capital: Carried, taken: &mut Vec<LimitKey>) {
        if self.tightest.covers(spread, capital) {
            return;
        }
        taken.extend(
            self.near.extract_if(|_, allowance| !allowance.covers(spread, capital)).map(|(key, _)| key),
        );
        self.tightest = Allowance::default();
        for allowance in self.near.values() {
            self.tightest.narrow_to(allowance);
        }
    }

    /// Takes out up to `most` of the far keys that are due within this step. Returns how many.
    pub fn take_far(&mut self, step: f64, most: usize, taken: &mut Vec<LimitKey>) -> usize {
        let mut count = 0;
        while count < most
            && self.has_far_due(step)
            && let Some((_, key)) = self.far.pop_first()
        {
            self.dues[usize::from(key.scope == Scope::Obligor)].set(key.member as usize, 0);
            self.first_due = self.far.first().map(|(due, _)| f64::from_bits(*due));
            taken.push(key.into());
            count += 1;
        }
        count
    }

    /// Moves on to a new anchor, and takes out the keys that it may have moved across a threshold.
    pub fn take_at_anchor(&mut self, step: f64, taken: &mut Vec<LimitKey>) {
        taken.extend(self.near.drain().map(|(key, _)| key));
        self.tightest = Allowance::default();
        self.take_far(step, usize::MAX, taken);
        self.clock = if self.far.is_empty() { 0.0 } else { self.clock + step };
    }
}
