//! A name's chances as functions of the scenario, and their means.
//!
//! ```text
//! P(state j or worse | y) = p(y; PD + (1 − PD)·s_j)        s_j = the survivors' share that ends in state j or worse
//! LGD(y) / LGD            = p(y; PD·LGD) / (p(y; PD)·LGD)        after Frye and Jacobs (2012)
//! ```
//!
//! `p(y; x)` is the dependence model's chance, given the factor `y`, of something whose chance over all years is `x`.

use super::cell::{Cell, Condition, DefaultRisk, Outcome, RiskClass, lgd_of_node};
use super::credit_model::Model;
use super::dependence::ConditionalPd;
use super::reading::{Curve, Reading};
use crate::normal::{cdf, nodes};

const NODES: usize = 200;
const INNER_NODES: usize = 48;
/// A node of a quadrature with a smaller weight is left out.
const NEGLIGIBLE_WEIGHT: f64 = 1e-15;

/// A name's luck is uniform, and low in a bad year. An outcome is the stretch of it from `low` to `high`.
#[derive(Clone, Copy)]
struct Stretch {
    low: Curve,
    high: Curve,
    cycle: Curve,
}

impl Model {
    pub(super) fn read_curve(&self, segment: u16, pd: f64, reading: Reading) -> Curve {
        match reading {
            Reading::Default => Curve::Chance(self.curve(segment, pd)),
            Reading::AtOrBelow { from, state } => {
                let share =
                    self.migration.as_ref().map_or(0.0, |migration| migration.share_at_or_below(from, state));
                Curve::Chance(self.threshold_curve(segment, pd, (pd + (1.0 - pd) * share).min(1.0)))
            }
            Reading::Cycle { lgd_node } => {
                let lgd = lgd_of_node(lgd_node);
                Curve::Cycle {
                    default: self.curve(segment, pd),
                    loss: self.threshold_curve(segment, pd, pd * lgd),
                    lgd,
                }
            }
        }
    }

    /// The same at a cell's PD. Some models must solve for a curve, so it is kept.
    pub(super) fn level_curve(&self, cell: Cell, reading: Reading) -> Curve {
        let key = (cell.class.segment, cell.level, reading);
        let known = self.curves.read().get(&key).copied();
        known.unwrap_or_else(|| {
            let curve = self.read_curve(cell.class.segment, self.cell_pd(cell), reading);
            self.curves.write().insert(key, curve);
            curve
        })
    }

    /// Of default, before transfer risk.
    pub fn cell_curve(&self, cell: Cell) -> ConditionalPd {
        match self.level_curve(cell, Reading::Default) {
            Curve::Chance(curve) | Curve::Cycle { default: curve, .. } => curve,
        }
    }

    pub fn risk_curve(&self, risk: &DefaultRisk) -> ConditionalPd {
        risk.own_cell().map_or_else(|| self.curve(risk.class.segment, risk.pd), |cell| self.cell_curve(cell))
    }

    /// The readings between which a migration lies.
    pub(super) fn migration_bounds(&self, from: u8, to: u8) -> [Reading; 2] {
        let is_worst =
            self.migration.as_ref().is_none_or(|migration| usize::from(to) + 1 == migration.rows.len());
        let low = if is_worst { Reading::Default } else { Reading::AtOrBelow { from, state: to + 1 } };
        [low, Reading::AtOrBelow { from, state: to }]
    }

    /// Nothing for a cell that has no mean loss.
    fn stretch(&self, cell: Cell) -> Option<Stretch> {
        let constant = |value| Curve::Chance(ConditionalPd::Constant(value));
        let default = Stretch {
            low: constant(0.0),
            high: self.level_curve(cell, Reading::Default),
            cycle: constant(1.0),
        };
        match cell.outcome {
            Outcome::Default | Outcome::SharedDefault => Some(default),
            Outcome::CyclicalDefault { lgd_node } => {
                Some(Stretch { cycle: self.level_curve(cell, Reading::Cycle { lgd_node }), ..default })
            }
            Outcome::Migration { from, to } => {
                let [low, high] =
                    self.migration_bounds(from, to).map(|reading| self.level_curve(cell, reading));
                Some(Stretch { low, high, ..default })
            }
            Outcome::Either { .. } => None,
        }
    }

    /// What a unit of loss in the cell loses on average in one year without a transfer stop. `driver` gives each segment's.
    pub fn cell_rate(&self, cell: Cell, driver: impl Fn(u16) -> f64, scale: f64) -> f64 {
        let Some(Stretch { low, high, cycle }) = self.stretch(cell) else { return 0.0 };
        let factor = |class: RiskClass| self.factor(class.segment, driver(class.segment));
        let [low, high, cycle] = [low, high, cycle].map(|curve| curve.at(factor(cell.class), scale));
        let Some(given) = cell.given else { return (high - low) * cycle };
        let other = self.cell_curve(Cell::plain(given.class, given.level)).at(factor(given.class), scale);
        overlap(low, high, other, given.shares_luck) * cycle
    }

    /// The same over all years, with factor shifts and transfer risk. For a plain cell it is the chance of default.
    pub fn cell_mean_pd(&self, cell: Cell) -> f64 {
        let known = self.means.read().get(&cell).copied();
        known.unwrap_or_else(|| {
            let mean = if cell.is_plain() && self.shift(cell.class.segment) == 0.0 {
                self.catalog.total_pd(self.cell_pd(cell), cell.class.transfer)
            } else {
                self.stretch(cell).map_or(0.0, |stretch| self.integrate(cell, stretch))
            };
            self.means.write().insert(cell, mean);
            mean
        })
    }

    /// Its chance of default, with factor shifts and transfer risk, and without contagion.
    pub fn mean_pd(&self, risk: &DefaultRisk) -> f64 {
        if self.shift(risk.class.segment) == 0.0 {
            return self.catalog.total_pd(risk.pd, risk.class.transfer);
        }
        risk.cells().iter().map(|(cell, weight)| weight * self.cell_mean_pd(*cell)).sum()
    }

    /// The chance that both default in the same year, without contagion.
    pub fn joint_pd(&self, one: &DefaultRisk, other: &DefaultRisk, share_luck: bool) -> f64 {
        let mut sum = 0.0;
        for (of_other, other_weight) in other.cells() {
            let given = Some(Condition {
                class: of_other.class,
                level: of_other.level,
                shares_luck: share_luck,
                switch: None,
            });
            for (cell, weight) in one.cells() {
                sum += weight * other_weight * self.cell_mean_pd(Cell { given, ..cell });
            }
        }
        sum
    }

    /// By quadrature over the mixing variable, the name's factor, and what is left of its guarantor's.
    fn integrate(&self, cell: Cell, stretch: Stretch) -> f64 {
        let segment = cell.class.segment;
        let guarantor =
            cell.given.map(|given| (given, self.cell_curve(Cell::plain(given.class, given.level))));
        // By whether a stop has taken the name, and then whether one has taken its guarantor.
        let mut means = [[0.0; 2]; 2];
        for (scale, share) in self.scales() {
            for (driver, weight) in nodes(NODES).filter(|(_, weight)| weight * share > NEGLIGIBLE_WEIGHT) {
                let [low, high, cycle] = [stretch.low, stretch.high, stretch.cycle]
                    .map(|curve| curve.at(self.factor(segment, driver), *scale));
                let [other, both] = guarantor.map_or([1.0, high - low], |(given, curve)| {
                    self.over_other_factor(given, curve, (segment, driver, *scale), (low, high))
                });
                let weight = weight * share * cycle;
                means[0][0] += weight * both;
                means[0][1] += weight * (high - low);
                means[1][0] += weight * other;
                means[1][1] += weight;
            }
        }
        if matches!(cell.outcome, Outcome::Migration { .. }) {
            means[1] = [0.0; 2];
        }

        // Transfer stops are independent of the factors, and of each other unless the country is the same.
        let other_transfer = cell.given.and_then(|given| given.class.transfer);
        let own_stop = self.catalog.total_pd(0.0, cell.class.transfer);
        let other_stop = self.catalog.total_pd(0.0, other_transfer);
        let both_stops = match cell.class.transfer.zip(other_transfer) {
            Some((one, two)) if one.country == two.country => own_stop * self.catalog.pass_through(two),
            _ => own_stop * other_stop,
        };
        (1.0 - own_stop - other_stop + both_stops) * means[0][0]
            + (other_stop - both_stops) * means[0][1]
            + (own_stop - both_stops) * means[1][0]
            + both_stops * means[1][1]
    }

    /// In the years that have this driver for the name's segment: the chance that the guarantor defaults, and that the name's luck is
    /// within the stretch too.
    fn over_other_factor(
        &self,
        given: Condition,
        curve: ConditionalPd,
        (segment, driver, scale): (u16, f64, f64),
        (low, high): (f64, f64),
    ) -> [f64; 2] {
        let other = given.class.segment;
        let correlation = self.correlation[(segment.into(), other.into())];
        let rest = (1.0 - correlation * correlation).max(0.0).sqrt();
        let with = |pd: f64| [pd, overlap(low, high, pd, given.shares_luck)];
        match curve {
            _ if rest < 1e-6 => with(curve.at(self.factor(other, correlation * driver), scale)),
            ConditionalPd::Probit { level, slope } if !given.shares_luck => with(cdf((level * scale
                - slope * self.factor(other, correlation * driver))
                / (slope * rest).hypot(1.0))),
            _ => nodes(INNER_NODES).filter(|(_, weight)| *weight > 1e-9).fold(
                [0.0; 2],
                |sums, (own, weight)| {
                    let [pd, both] =
                        with(curve.at(self.factor(other, correlation * driver + rest * own), scale));
                    [sums[0] + weight * pd, sums[1] + weight * both]
                },
            ),
        }
    }
}

/// The chance that a name's luck is between `low` and `high`, and that another name with this PD defaults.
pub(super) fn overlap(low: f64, high: f64, pd: f64, share_luck: bool) -> f64 {
    if share_luck { (pd.min(high) - low).max(0.0) } else { (high - low).max(0.0) * pd }
}
