//! Euler contributions: a name's mean loss over the outcomes that define the measure.
//!
//! Those outcomes are a linear functional `Ω` of the transform: the tail for ES, the density at VaR for VaR.
//!
//! ```text
//! large name   Ω[Σ_s π·p·M_s·E[w·e^{zw}] / (1 + p·g)]
//! small name   Σ_j Σ_m C[j][m] · Σ_s π·pᵐ·Ω[j·zʲ⁻¹·M_s]
//! ```

use std::sync::OnceLock;

use hashbrown::HashMap;
use num_complex::Complex64;

use super::figures::{Risk, SolvedTransform};
use super::kernel::{self, Pack};
use super::large::{self, LargeGroup, LargeName};
use super::powers::{ORDER, PowerSums};
use super::table::TransformTable;
use super::tally::{CellSums, SizeBand};
use crate::model::{Cell, CreditName, FactorScenarios, Measure};

/// The measure's derivative in each scenario's cumulants.
#[derive(Debug)]
pub struct Sensitivities {
    measure: Measure,
    /// `Ω[F] = Re Σ functional_k·F(z_k) + constant·F(0)`
    functional: Vec<Complex64>,
    constant: f64,
    /// By order and scenario, with the scenario's weight.
    pub rows: [Vec<f64>; ORDER],
    /// `π·P(L = VaR | s)`, where that can be more than zero.
    atom: OnceLock<Vec<f64>>,
}

fn project(table: &TransformTable, functionals: [Vec<Complex64>; ORDER]) -> Vec<[f64; ORDER]> {
    let functionals = kernel::interleave(functionals);
    let tiles = table.map(2, |scenarios, rows| {
        let mut results = vec![[0.0; ORDER]; scenarios.len()];
        kernel::project(rows, &functionals, &mut results);
        results
    });
    tiles.concat()
}

/// The functional that gives the density at VaR.
fn density(solved: &SolvedTransform) -> Vec<Complex64> {
    let grid = &solved.transforms.grid;
    grid.wave(-solved.solution.threshold).zip(&grid.filter).map(|(wave, c)| wave * c).collect()
}

impl Sensitivities {
    pub fn new(risk: &Risk, measure: Measure) -> Self {
        let (weights, level) = (&risk.constituents.scenarios.weights, risk.model().tail());
        let Some(solved) = &risk.solved else {
            return Self {
                measure,
                functional: Vec::new(),
                constant: 0.0,
                rows: Default::default(),
                atom: OnceLock::new(),
            };
        };
        let (grid, solution) = (&solved.transforms.grid, &solved.solution);
        let mut functional = density(solved);
        let mut constant = 0.0;
        // On a lattice, the outcomes at VaR make up what the tail lacks.
        let lacking = if grid.step.is_some() { (level - solution.beyond).max(0.0) } else { 0.0 };
        for (term, reciprocal) in functional.iter_mut().zip(&grid.reciprocals) {
            if measure == Measure::Var {
                *term /= solution.density;
            } else {
                constant -= (*term * reciprocal).re / level;
                *term *= (reciprocal + lacking / solution.density) / level;
            }
        }
        // A lattice keeps only the mean and variance of its small names' shift.
        let orders = if grid.step.is_some() { 2 } else { ORDER };
        let functionals = std::array::from_fn(|j| {
            let scale = if j < orders { j as f64 + 1.0 } else { 0.0 };
            functional.iter().zip(&grid.divisors).map(|(term, d)| term * d.powi(j as i32) * scale).collect()
        });
        let projected = project(risk.table(solved), functionals);
        let row = |j: usize| {
            let constant = if j == 0 { constant } else { 0.0 };
            projected.iter().zip(weights).map(|(values, weight)| weight * (values[j] + constant)).collect()
        };
        Self { measure, functional, constant, rows: std::array::from_fn(row), atom: OnceLock::new() }
    }

    /// What each of a cell's power sums contributes.
    pub fn of_cell(&self, scenarios: &FactorScenarios, cell: Cell) -> PowerSums {
        if self.functional.is_empty() {
            // VaR is zero, so every loss is in the tail.
            let mut slopes = PowerSums::default();
            if self.measure == Measure::Es {
                *slopes.at_mut(0, 0) = scenarios.model.cell_mean_pd(cell) / scenarios.model.tail();
            }
            return slopes;
        }
        kernel::correlate(&self.rows, &scenarios.cell_pds(cell))
    }

    /// The derivative for a new name. Where the loss has an atom at VaR, the tail takes the atom's outcomes in
    /// which the new name defaults before any others.
    pub fn per_unit(&self, risk: &Risk, pds: &[f32], mean_pd: f64) -> f64 {
        let level = risk.model().tail();
        let over = |weights: &[f64]| kernel::weigh(weights, pds);
        let Some(solved) = &risk.solved else {
            let atom = self
                .atom
                .get_or_init(|| super::plan::no_loss(&risk.constituents.scenarios, &risk.constituents.small));
            let weights = &risk.constituents.scenarios.weights;
            let beyond = weights.iter().sum::<f64>() - atom.iter().sum::<f64>();
            let with_others = (over(weights) - over(atom)).clamp(0.0, mean_pd);
            let (alone, room) = (mean_pd - with_others, (level - beyond).max(0.0));
            return match self.measure {
                Measure::Es => ((with_others + alone.min(room)) / level).min(1.0),
                Measure::Var => f64::from(alone > room * (1.0 + 1e-9)),
            };
        };
        let mut slope = over(&self.rows[0]);
        if let (Some(step), Measure::Es) = (solved.transforms.grid.step, self.measure) {
            let atom = self.atom.get_or_init(|| {
                let projected = project(risk.table(solved), std::array::from_fn(|_| density(solved)));
                projected
                    .iter()
                    .zip(&risk.constituents.scenarios.weights)
                    .map(|(values, weight)| weight * values[0] * step)
                    .collect()
            });
            let (joint, room) = (over(atom), (level - solved.solution.beyond).max(0.0));
            slope += (joint.min(room) - joint * room / (solved.solution.density * step)) / level;
        }
        if risk.model().is_poisson() { slope.max(0.0) } else { slope.clamp(0.0, 1.0) }
    }

    /// The row and the constant that turn a name's `Σ π·p·M / (1 + p·g)` into its contribution.
    pub fn for_large(&self, large: &LargeName) -> (Vec<Pack>, f64) {
        let row: Vec<Complex64> =
            large.slope().iter().zip(&self.functional).map(|(slope, term)| slope * term).collect();
        (kernel::pack(&row), self.constant * large.name.severity.mean * large.block_pds.iter().sum::<f64>())
    }

    pub(super) fn of_large(&self, risk: &Risk, solved: &SolvedTransform, groups: &[&LargeGroup]) -> Vec<f64> {
        let (weights, poisson) = (&risk.constituents.scenarios.weights, risk.model().is_poisson());

        let table = risk.table(solved);
        let mut shares = Vec::with_capacity(groups.len());
        // A chunk's functionals stay in the cache beside a tile.
        for groups in groups.chunks((4096 / table.width).max(16)) {
            let (functionals, constants): (Vec<_>, Vec<_>) =
                groups.iter().map(|group| self.for_large(&group.0)).unzip();
            let tiles = table.map(2 * groups.len(), |scenarios, rows| {
                let (mut sum, mut tilted) = (vec![Pack::ZERO; table.width], vec![0.0; scenarios.len()]);
                let share = |((large, _), functional): (&&LargeGroup, &Vec<Pack>)| {
                    let term = large.term(scenarios.start, 1);
                    for (tilted, (weight, pd)) in
                        tilted.iter_mut().zip(weights[scenarios.clone()].iter().zip(term.pds))
                    {
                        *tilted = weight * f64::from(*pd);
                    }
                    sum.fill(Pack::ZERO);
                    kernel::accumulate(rows, &tilted, (!poisson).then_some(term), &mut sum);
                    kernel::dot(&sum, functional)
                };
                groups.iter().zip(&functionals).map(share).collect::<Vec<f64>>()
            });
            shares.extend(
                constants
                    .iter()
                    .enumerate()
                    .map(|(i, constant)| tiles.iter().map(|tile| tile[i]).sum::<f64>() + constant),
            );
        }
        shares
    }
}

/// Contributions before they are scaled to add up to the measure exactly.
#[derive(Debug)]
pub struct Allocation {
    cells: HashMap<Cell, PowerSums>,
    large: HashMap<large::LargeKey, f64>,
    segments: Vec<f64>,
    pub(super) total: f64,
}

impl Allocation {
    pub(super) fn new(risk: &Risk, slopes: &Sensitivities) -> Self {
        let groups: Vec<&LargeGroup> = risk.groups().collect();
        let shares =
            risk.solved.as_ref().map(|solved| slopes.of_large(risk, solved, &groups)).unwrap_or_default();
        Self::with_shares(risk, slopes, groups.into_iter().zip(shares))
    }

    /// From the large names' shares.
    pub(super) fn with_shares<'a>(
        risk: &Risk,
        slopes: &Sensitivities,
        shares: impl Iterator<Item = (&'a LargeGroup, f64)>,
    ) -> Self {
        let scenarios = &risk.constituents.scenarios;
        let segments = vec![0.0; risk.model().catalog.segments.len()];
        let mut allocation = Self { cells: HashMap::new(), large: HashMap::new(), segments, total: 0.0 };
        for (cell, powers) in &risk.constituents.small {
            let of_cell = slopes.of_cell(scenarios, *cell);
            allocation.segments[usize::from(cell.class.segment)] += of_cell.dot(powers);
            allocation.cells.insert(*cell, of_cell);
        }
        for ((large, count), share) in shares {
            let share = share.clamp(0.0, risk.most(&large.name));
            allocation.segments[usize::from(large.name.class.segment)] += f64::from(*count) * share;
            allocation.large.insert(large::key(&large.name), share);
        }
        allocation.total = allocation.segments.iter().sum();
        allocation
    }
}

impl Risk {
    /// The most that a name can contribute.
    pub fn most(&self, name: &CreditName) -> f64 {
        if self.model().is_poisson() { f64::INFINITY } else { name.severity.worst }
    }

    fn scale(&self) -> f64 {
        let total = self.allocation().total;
        if total > 0.0 { self.measure().value / total } else { 0.0 }
    }

    /// Each segment's contribution.
    pub fn segment_contributions(&self) -> Vec<f64> {
        let scale = self.scale();
        self.allocation().segments.iter().map(|raw| raw * scale).collect()
    }

    /// The contribution of a name that is in the book.
    pub fn contribution(&self, name: &CreditName) -> f64 {
        let allocation = self.allocation();
        let own = if self.is_what_if() || self.is_large(name) {
            allocation.large.get(&large::key(name))
        } else {
            None
        };
        let raw = own.copied().unwrap_or_else(|| {
            let powers = PowerSums::of(&name.severity, self.model().is_poisson());
            name.cells().iter().map(|(cell, weight)| weight * self.in_cell(*cell, &powers)).sum()
        });
        (raw * self.scale()).clamp(0.0, self.most(name))
    }

    fn in_cell(&self, cell: Cell, powers: &PowerSums) -> f64 {
        match self.allocation().cells.get(&cell) {
            Some(slopes) => slopes.dot(powers),
            None => self.slopes().of_cell(&self.constituents.scenarios, cell).dot(powers),
        }
    }

    /// The contribution of a tally's small names.
    pub fn small_contribution(&self, cell_sums: &CellSums) -> f64 {
        cell_sums.below(self.large_band()).map(|(cell, powers)| self.in_cell(cell, &powers)).sum::<f64>()
            * self.scale()
    }

    /// Whether the name's contribution is computed by itself, and is in no `small_contribution`.
    pub fn is_large(&self, name: &CreditName) -> bool {
        SizeBand::of_name(name) >= self.large_band()
    }

    pub(super) fn large_band(&self) -> SizeBand {
        self.solved.as_ref().map_or(SizeBand::TOP, |solved| solved.transforms.grid.large)
    }
}

/// Scales shares so that they add up to `total` while none passes its bound.
pub fn balance(shares: &mut [f64], bounds: &[f64], total: f64) {
    for _ in 0..32 {
        let sum: f64 = shares.iter().sum();
        let movable = |share: f64, bound: f64| sum > total || share < bound;
        let free: f64 = shares
            .iter()
            .zip(bounds)
            .filter(|(share, bound)| movable(**share, **bound))
            .map(|pair| pair.0)
            .sum();
        if (total - sum).abs() <= 1e-12 * total || free <= 0.0 {
            return;
        }
        for (share, bound) in shares.iter_mut().zip(bounds) {
            *share = (*share * (1.0 + (total - sum) / free)).min(*bound);
        }
    }
}
