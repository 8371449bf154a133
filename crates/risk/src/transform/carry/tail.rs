//! What an anchor knows of the years whose loss is VaR, and what a name is worth in them.
//!
//! ```text
//! hazard h    = density at VaR / α               a loss that is d higher in some years makes them e^{h·d} times as likely to be in the tail
//! sharpness θ = max(h, 1 / σ)                    σ is the deviation of the part of the loss that has no lumps, so no feature is narrower
//! ```

use indexmap::IndexMap;
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use num_complex::Complex64;

use crate::model::{Cell, CreditName, FactorScenarios, Measure, Pds};
use crate::transform::figures::Risk;
use crate::transform::increment::NameChange;
use crate::transform::inversion::{Exceedance, Functional, SolvedTransform};
use crate::transform::table::{ClusterGroup, LargeGroup, LargeKey, LargeName, Pack, kernel, large_key};
use crate::transform::terms::{PowerSums, for_each_term};

/// Names make no lumps while the largest is within this many deviations of their joint loss.
const SMOOTH_SIZE: f64 = 1.0;
/// The most sums that one anchor keeps for the next change of the same name.
const MAX_KEPT_SUMS: usize = 4096;

/// Some names' contribution, as carried from an anchor. Parts add up.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Part {
    pub contribution: f64,
    /// A bound on the deviation of their mean loss over the years at VaR.
    pub(super) deviation: f64,
    /// What their own changes may have put the contribution off by.
    pub(super) doubt: f64,
}

impl Part {
    pub fn add(&mut self, weight: f64, other: &Self) {
        self.contribution += weight * other.contribution;
        self.deviation += weight * other.deviation;
        self.doubt += weight * other.doubt;
    }
}

/// One cell's PD over the years at VaR.
#[derive(Debug)]
pub(super) struct CellAtVar {
    pub cell: Cell,
    pub slopes: PowerSums,
    rates: OnceLock<Pds>,
    pub mean: f64,
    pub deviation: f64,
    /// The fourth root of its fourth central moment.
    pub far_deviation: f64,
}

impl CellAtVar {
    /// By scenario.
    pub fn rates(&self, scenarios: &FactorScenarios) -> &[f32] {
        self.rates.get_or_init(|| scenarios.cell_rates(self.cell))
    }

    /// Its chance of default in the years that count.
    pub fn rate(&self) -> f64 {
        self.mean.max(self.slopes.loss())
    }
}

/// What one name is worth at the anchor's threshold.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Worth {
    pub part: Part,
    /// What it adds to the measure.
    pub effect: f64,
    /// For a large name, the part of that which the first three powers of its loss do not explain, or may not.
    pub lump: f64,
    /// For a large name, the root mean square over the years at VaR of what it adds to them, as a multiple of its effect.
    pub unevenness: f64,
}

#[derive(Debug)]
pub(super) struct Tail {
    pub risk: Arc<Risk>,
    /// By scenario, given a loss of VaR. They add up to 1.
    pub weights: Vec<f64>,
    /// The same by segment and level.
    weights_by_level: Vec<Vec<f64>>,
    pub hazard: f64,
    /// Nothing where lumps decide the tail, so that no slope can be trusted.
    pub sharpness: Option<f64>,
    /// In the order of their first use.
    pub cells: Vec<CellAtVar>,
    places: HashMap<Cell, usize>,
    of_change: Functional,
    /// `LossDistribution::given_default`, by the name that is divided out and by a name without its loss.
    given_default: HashMap<(Option<LargeKey>, LargeKey), Vec<Pack>>,
}

impl Tail {
    pub fn new(risk: Arc<Risk>) -> Self {
        let mut tail = Self {
            risk: risk.clone(),
            weights: Vec::new(),
            weights_by_level: Vec::new(),
            hazard: 0.0,
            sharpness: None,
            cells: Vec::new(),
            places: HashMap::new(),
            of_change: Functional::default(),
            given_default: HashMap::new(),
        };
        let Some(solved) = &risk.distribution.solved else { return tail };
        let model = risk.model();
        let cut = solved.solution.cut;
        let is_var = model.measure == Measure::Var;
        // The slope of VaR in a scenario's mean, or of ES in its variance, is that scenario's density at VaR.
        let Some(weights) = as_shares(&risk.slopes().rows[usize::from(!is_var)]) else { return tail };
        tail.weights_by_level = risk
            .distribution
            .constituents
            .scenarios
            .levels
            .iter()
            .flat_map(|levels| levels.add_up(weights.as_chunks::<1>().0))
            .collect();
        tail.weights = weights;
        tail.of_change = Functional::of_change(&solved.transforms.grid, cut, model.tail(), model.measure);
        // In a gap between outcomes the density says little of the tail beyond it.
        tail.hazard = (cut.density / model.tail()).max((risk.es.value - risk.var.value).recip());
        let deviation = tail.smooth_deviation(solved);
        if solved.transforms.grid.step.is_some() {
            // VaR jumps from one point of a lattice to the next, and so does every contribution to it.
            if is_var {
                return tail;
            }
            tail.hazard =
                tail.hazard.max(steepest_hazard(solved, deviation.min(tail.hazard.recip()), model.tail()));
        }
        tail.sharpness = Some(tail.hazard.max(deviation.recip())).filter(|sharpness| sharpness.is_finite());
        tail
    }

    pub fn scenarios(&self) -> &FactorScenarios {
        &self.risk.distribution.constituents.scenarios
    }

    /// The deviation, in a bad year, of the loss of the small names and of the large ones that these blur.
    fn smooth_deviation(&mut self, solved: &SolvedTransform) -> f64 {
        let risk = self.risk.clone();
        let constituents = &risk.distribution.constituents;
        let losses = &solved.transforms.small_losses;
        let in_tail = as_shares(&risk.slopes().rows[0]).unwrap_or_default();
        let mean: f64 = in_tail.iter().zip(losses).map(|(weight, loss)| weight * loss).sum();
        let systematic: f64 =
            in_tail.iter().zip(losses).map(|(weight, loss)| weight * (loss - mean).powi(2)).sum();

        let mut variance = 0.0;
        for (cell, powers) in &constituents.small {
            let at_var = self.cell(*cell);
            variance += powers.own_variance(at_var.mean, at_var.mean.powi(2) + at_var.deviation.powi(2));
        }
        let mut by_size: Vec<(f64, f64)> = Vec::with_capacity(constituents.large.names.len());
        for LargeGroup { large, count } in &constituents.large.names {
            let pd = self.over_cells(&large.name, |cell| cell.mean).clamp(0.0, 1.0);
            let size = large.name.severity.mean;
            by_size.push((size, f64::from(*count) * size * size * pd * (1.0 - pd)));
        }
        for ClusterGroup { cluster, count } in &constituents.large.clusters {
            let own: f64 = self
                .weights
                .iter()
                .enumerate()
                .map(|(scenario, weight)| weight * cluster.moments(self.scenarios(), scenario)[1])
                .sum();
            by_size.push((cluster.size, f64::from(*count) * own));
        }
        by_size.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut smooth = variance;
        for (size, added) in by_size {
            variance += added;
            if size <= SMOOTH_SIZE * (variance - size * size / 4.0).max(0.0).sqrt() {
                smooth = variance;
            }
        }
        (systematic + smooth.max(0.0)).sqrt()
    }

    pub fn place_of(&mut self, cell: Cell) -> usize {
        if let Some(place) = self.places.get(&cell) {
            return *place;
        }
        let scenarios = &self.risk.distribution.constituents.scenarios;
        let weights = scenarios
            .levels_of(cell)
            .and_then(|segment| self.weights_by_level.get(usize::from(segment)))
            .unwrap_or(&self.weights);
        let [mean, second, third, fourth] = kernel::moments(weights, &scenarios.cell_chances(cell).rates());
        let central_fourth = fourth - 4.0 * mean * third + 6.0 * mean * mean * second - 3.0 * mean.powi(4);
        self.cells.push(CellAtVar {
            slopes: self.risk.slopes().of_cell(scenarios, cell),
            deviation: (second - mean * mean).max(0.0).sqrt(),
            far_deviation: central_fourth.max(0.0).sqrt().sqrt(),
            mean,
            cell,
            rates: OnceLock::new(),
        });
        self.places.insert(cell, self.cells.len() - 1);
        self.cells.len() - 1
    }

    pub fn cell(&mut self, cell: Cell) -> &CellAtVar {
        let place = self.place_of(cell);
        &self.cells[place]
    }

    pub fn over_cells(&mut self, name: &CreditName, of: impl Fn(&CellAtVar) -> f64) -> f64 {
        name.risk.cells().iter().map(|(cell, weight)| weight * of(self.cell(*cell))).sum()
    }

    /// Of small names in the cell at this place.
    pub fn worth_of_small(&self, place: usize, powers: &PowerSums) -> Worth {
        let cell = &self.cells[place];
        let (contribution, effect) = cell.slopes.share_and_effect(powers);
        let [loss, half_square, _] = powers.first_moments();
        let deviation = loss.abs() * cell.deviation
            + self.sharpness.unwrap_or(0.0) * cell.rate() * 2.0 * half_square.abs();
        Worth { part: Part { contribution, deviation, doubt: 0.0 }, effect, ..Worth::default() }
    }

    /// The deviation of the name's PD, as a share of its mean.
    fn variation(&mut self, name: &CreditName) -> f64 {
        let of_cell = |cell: &CellAtVar| cell.deviation / cell.mean.max(f64::MIN_POSITIVE);
        if name.composite.is_none() {
            return self.over_cells(name, of_cell);
        }
        let (mut mean, mut deviation) = (0.0, 0.0);
        for_each_term(name, false, |cell, weight, powers| {
            let cell = self.cell(cell);
            mean += weight * powers.loss() * cell.mean;
            deviation += (weight * powers.loss()).abs() * cell.deviation;
        });
        deviation / f64::max(mean.abs(), f64::MIN_POSITIVE)
    }

    /// Of a name as if it were small.
    pub fn worth_of_terms(
        &mut self,
        name: &CreditName,
        mut each: impl FnMut(&Self, usize, f64, &PowerSums),
    ) -> Worth {
        let mut worth = Worth::default();
        for_each_term(name, self.risk.model().is_poisson(), |cell, weight, powers| {
            let place = self.place_of(cell);
            each(self, place, weight, powers);
            let in_cell = self.worth_of_small(place, powers);
            worth.part.add(weight, &in_cell.part);
            worth.effect += weight * in_cell.effect;
        });
        worth
    }

    /// The first two orders of what a change does to a name's share, and the sum of the sizes of their terms.
    pub fn rough_change(&mut self, change: &NameChange) -> ([f64; 2], f64) {
        let mut by_cell: IndexMap<Cell, PowerSums> = IndexMap::new();
        for (name, sign) in [(&change.old, -1.0), (&change.new, 1.0)] {
            if let Some(name) = name {
                for_each_term(name, false, |cell, weight, powers| {
                    by_cell.entry(cell).or_default().add(sign * weight, powers);
                });
            }
        }
        let sharpness = self.sharpness.unwrap_or(0.0);
        let mut orders = [0.0; 2];
        let mut size = 0.0;
        for (cell, powers) in by_cell {
            let cell = self.cell(cell);
            let [first, second] = cell.slopes.first_orders(&powers);
            orders = [orders[0] + first, orders[1] + second];
            let [loss, half_square, _] = powers.first_moments();
            size += cell.rate() * (loss.abs() + 2.0 * sharpness * half_square.abs());
        }
        (orders, size)
    }

    /// Of a large name with this Euler share.
    pub fn part_of_large(&mut self, name: &CreditName, share: f64) -> Part {
        let contribution = share.clamp(-name.best_gain(), self.risk.most(name));

        let deviation = contribution.abs()
            * (self.variation(name) + self.sharpness.unwrap_or(0.0) * name.size()).min(f64::MAX);
        Part { contribution, deviation: deviation.min(0.5 * self.risk.most(name)), doubt: 0.0 }
    }

    /// Of a large name, in a book that is the anchor's without the name `replaced`.
    pub fn worth_of_large(&mut self, large: &LargeName, replaced: Option<&LargeName>) -> Worth {
        let risk = self.risk.clone();
        let Some(solved) = &risk.distribution.solved else { return Worth::default() };
        let name = &large.name;
        if self.given_default.len() == MAX_KEPT_SUMS {
            self.given_default.clear();
        }
        let sum = self
            .given_default
            .entry((replaced.map(|replaced| large_key(&replaced.name)), large_key(&name.without_loss())))
            .or_insert_with(|| {
                risk.distribution.given_default(solved, name.risk.class, &large.pds, replaced)
            });

        let (row, constant) = risk.slopes().for_large(large);
        let share = kernel::dot(sum, &row) + constant;
        let growth: Vec<Complex64> = kernel::unpack(&large.growth)
            .iter()
            .zip(&self.of_change.terms)
            .map(|(growth, term)| growth * term)
            .collect();
        let expected_loss = name.severity.mean * large.block_pds.iter().sum::<f64>();
        let effect = (kernel::dot(sum, &kernel::pack(&growth)) + self.of_change.constant * expected_loss)
            .clamp(0.0, risk.most(name));

        let sharpness = self.sharpness.unwrap_or(0.0);
        let [first, second, third, fourth] = name.severity.moments();
        let rate = self.over_cells(name, CellAtVar::rate);
        let explained = rate * (first + sharpness * second / 2.0 + sharpness.powi(2) * third / 6.0);
        let lump = (effect - explained).max(0.0)
            + (rate * sharpness.powi(3) * fourth / 24.0).min(name.severity.worst);
        Worth {
            part: self.part_of_large(name, share),
            effect,
            lump,
            unevenness: self.variation(name).hypot(1.0),
        }
    }
}

/// On a lattice, the greatest hazard within `reach` of VaR. A few sizes of loan make atoms there, however many the loans are.
fn steepest_hazard(solved: &SolvedTransform, reach: f64, level: f64) -> f64 {
    let grid = &solved.transforms.grid;
    let Some(step) = grid.step else { return 0.0 };
    let threshold = solved.solution.cut.threshold;
    let steps = (reach.min(0.5 * threshold) / step).ceil() as i32;
    let tail = Exceedance::new(grid, &solved.block_sums);
    let beyond: Vec<f64> =
        (-steps..=steps).map(|offset| tail.at(threshold + f64::from(offset) * step)).collect();
    beyond.windows(2).map(|pair| (pair[0] - pair[1]) / (step * pair[1].max(level))).fold(0.0, f64::max)
}

/// Scaled to add up to 1, with what ringing has made negative taken as zero. Nothing if none is positive.
fn as_shares(weights: &[f64]) -> Option<Vec<f64>> {
    let sum: f64 = weights.iter().map(|weight| weight.max(0.0)).sum();
    (sum > 0.0 && sum.is_finite()).then(|| weights.iter().map(|weight| weight.max(0.0) / sum).collect())
}
