//! Euler contributions: a name's mean loss over the outcomes that define the measure.
//!
//! Those outcomes are a linear functional `Ω` of the transform: the tail for ES, the density at VaR for VaR.
//!
//! ```text
//! large name   Ω[Σ_s π·p·M_s·E[w·e^{zw}] / (1 + p·g)]
//! in a cluster   Ω[Σ_s π·M_s·E[L_i·e^{zL}] / E[e^{zL}]]        for the cluster's loss L
//! small name   Σ_j Σ_m C[j][m] · Σ_s π·pᵐ·Ω[j·zʲ⁻¹·M_s]
//! ```

use std::sync::OnceLock;

use num_complex::Complex64;

use super::distribution::{LossDistribution, SolvedTransform, no_loss};
use super::solve::TailCut;
use crate::model::{Cell, CellChances, FactorScenarios, Measure};
use crate::transform::table::{Grid, LargeGroup, LargeName, Pack, TransformTable, kernel, scale_orders};
use crate::transform::terms::{ORDER, PowerSums};

/// `Ω[F] = Re Σ terms_k·F(z_k) + constant·F(0)`
#[derive(Debug, Default)]
pub struct Functional {
    pub terms: Vec<Complex64>,
    pub constant: f64,
}

impl Functional {
    /// The density at `x`.
    pub fn density(grid: &Grid, filter: &[f64], x: f64) -> Self {
        Self { terms: grid.wave(-x).zip(filter).map(|(wave, c)| wave * c).collect(), constant: 0.0 }
    }

    /// What a change of the transform adds to the measure while the threshold stays where it is. Its `constant` is for each unit
    /// that the change adds to the mean loss.
    pub fn of_change(grid: &Grid, cut: TailCut, level: f64, measure: Measure) -> Self {
        let Self { mut terms, mut constant } = Self::density(grid, &grid.filter, cut.threshold);
        for (term, reciprocal) in terms.iter_mut().zip(&grid.reciprocals) {
            if measure == Measure::Var {
                *term *= reciprocal / cut.density;
            } else {
                *term *= (reciprocal + grid.step.unwrap_or(0.0)) / level;
                constant -= term.re;
                *term *= reciprocal;
            }
        }
        Self { terms, constant }
    }

    /// The mean over the outcomes that define the measure.
    pub fn of_measure(grid: &Grid, filter: &[f64], cut: TailCut, level: f64, measure: Measure) -> Self {
        let Self { mut terms, mut constant } = Self::density(grid, filter, cut.threshold);
        // On a lattice, the outcomes at VaR make up what the tail lacks.
        let lacking = if grid.step.is_some() { (level - cut.beyond).max(0.0) } else { 0.0 };
        for (term, reciprocal) in terms.iter_mut().zip(&grid.reciprocals) {
            if measure == Measure::Var {
                *term /= cut.density;
            } else {
                constant -= (*term * reciprocal).re / level;
                *term *= (reciprocal + lacking / cut.density) / level;
            }
        }
        Self { terms, constant }
    }
}

/// The measure's derivative in each scenario's cumulants.
#[derive(Debug)]
pub struct Sensitivities {
    measure: Measure,
    pub(super) functional: Functional,
    /// By order and scenario, with the scenario's weight.
    pub rows: [Vec<f64>; ORDER],
    /// By segment, the same summed over each level.
    rows_by_level: Vec<[Vec<f64>; ORDER]>,
    /// `π·P(L = VaR | s)`, where that can be more than zero.
    atom: OnceLock<Vec<f64>>,
}

pub(super) fn project(table: &TransformTable, functionals: [Vec<Complex64>; ORDER]) -> Vec<[f64; ORDER]> {
    let functionals = kernel::interleave(functionals);
    let tiles = table.map(2, |scenarios, rows| {
        let mut results = vec![[0.0; ORDER]; scenarios.len()];
        kernel::project(rows, &functionals, &mut results);
        results
    });
    tiles.concat()
}

impl Sensitivities {
    pub fn new(distribution: &LossDistribution, measure: Measure) -> Self {
        let weights = &distribution.constituents.scenarios.weights;
        let level = distribution.model().tail();
        let Some(solved) = &distribution.solved else {
            return Self {
                measure,
                functional: Functional::default(),
                rows: Default::default(),
                rows_by_level: Vec::new(),
                atom: OnceLock::new(),
            };
        };
        let grid = &solved.transforms.grid;
        let functional = Functional::of_measure(grid, &grid.filter, solved.solution.cut, level, measure);
        // A lattice keeps only the mean and variance of its small names' shift.
        let orders = if grid.step.is_some() { 2 } else { ORDER };
        let functionals = std::array::from_fn(|j| {
            let scale = if j < orders { j as f64 + 1.0 } else { 0.0 };
            functional
                .terms
                .iter()
                .zip(&grid.divisors)
                .map(|(term, d)| term * d.powi(j as i32) * scale)
                .collect()
        });
        let mut by_scenario = project(distribution.table(solved), functionals);
        for (values, weight) in by_scenario.iter_mut().zip(weights) {
            values[0] += functional.constant;
            *values = values.map(|value| weight * value);
        }
        let rows = std::array::from_fn(|j| by_scenario.iter().map(|values| values[j]).collect());
        let levels = &distribution.constituents.scenarios.levels;
        let rows_by_level = levels.iter().map(|levels| levels.add_up(&by_scenario)).collect();
        Self { measure, rows, rows_by_level, functional, atom: OnceLock::new() }
    }

    /// By scenario, or by this segment's levels.
    pub(super) fn rows_of(&self, levels_of: Option<u16>) -> &[Vec<f64>; ORDER] {
        levels_of.map_or(&self.rows, |segment| &self.rows_by_level[usize::from(segment)])
    }

    /// What each of a cell's power sums contributes.
    pub fn of_cell(&self, scenarios: &FactorScenarios, cell: Cell) -> PowerSums {
        if self.functional.terms.is_empty() {
            // VaR is zero, so every loss is in the tail.
            let mut slopes = PowerSums::default();
            if self.measure == Measure::Es {
                *slopes.at_mut(0, 0) = scenarios.model.cell_mean_pd(cell) / scenarios.model.tail();
            }
            return slopes;
        }
        let rows = self.rows_of(scenarios.levels_of(cell));
        let CellChances { chances, cycle } = scenarios.cell_chances(cell);
        let Some(cycle) = cycle else { return kernel::correlate(rows, &chances) };
        let mut rows = rows.clone();
        scale_orders(&mut rows, &cycle);
        kernel::correlate(&rows, &chances)
    }

    /// The derivative for a new name. Where the loss has an atom at VaR, the tail takes the atom's outcomes in
    /// which the new name defaults before any others.
    pub fn per_unit(&self, distribution: &LossDistribution, pds: &[f32], mean_pd: f64) -> f64 {
        let level = distribution.model().tail();
        let over = |weights: &[f64]| kernel::weigh(weights, pds);
        let Some(solved) = &distribution.solved else {
            let atom = self.atom.get_or_init(|| {
                no_loss(&distribution.constituents.scenarios, &distribution.constituents.small)
            });
            let weights = &distribution.constituents.scenarios.weights;
            let beyond = weights.iter().sum::<f64>() - atom.iter().sum::<f64>();
            let with_others = (over(weights) - over(atom)).clamp(0.0, mean_pd);
            let alone = mean_pd - with_others;
            let room = (level - beyond).max(0.0);
            return match self.measure {
                Measure::Es => ((with_others + alone.min(room)) / level).min(1.0),
                Measure::Var => f64::from(alone > room * (1.0 + 1e-9)),
            };
        };
        let mut slope = over(&self.rows[0]);
        if let (Some(step), Measure::Es) = (solved.transforms.grid.step, self.measure) {
            let atom = self.atom.get_or_init(|| {
                let grid = &solved.transforms.grid;
                let density = Functional::density(grid, &grid.filter, solved.solution.cut.threshold);
                let projected =
                    project(distribution.table(solved), std::array::from_fn(|_| density.terms.clone()));
                projected
                    .iter()
                    .zip(&distribution.constituents.scenarios.weights)
                    .map(|(values, weight)| weight * values[0] * step)
                    .collect()
            });
            let joint = over(atom);
            let room = (level - solved.solution.cut.beyond).max(0.0);
            slope += (joint.min(room) - joint * room / (solved.solution.cut.density * step)) / level;
        }
        if distribution.model().is_poisson() || distribution.model().has_cyclical_lgd() {
            slope.max(0.0)
        } else {
            slope.clamp(0.0, 1.0)
        }
    }

    /// The row and the constant that turn a name's `Σ π·p·M / (1 + p·g)` into its contribution.
    pub fn for_large(&self, large: &LargeName) -> (Vec<Pack>, f64) {
        let row: Vec<Complex64> =
            large.slope().iter().zip(&self.functional.terms).map(|(slope, term)| slope * term).collect();
        (
            kernel::pack(&row),
            self.functional.constant * large.name.severity.mean * large.block_pds.iter().sum::<f64>(),
        )
    }

    pub(super) fn of_large(
        &self,
        distribution: &LossDistribution,
        solved: &SolvedTransform,
        groups: &[&LargeGroup],
    ) -> Vec<f64> {
        let scenarios = &distribution.constituents.scenarios;
        if !scenarios.levels.is_empty() {
            let share = |LargeGroup { large, .. }: &LargeGroup| {
                let (row, constant) = self.for_large(large);
                kernel::dot(
                    &distribution.given_default(solved, large.name.risk.class, &large.pds, Some(large)),
                    &row,
                ) + constant
            };
            return groups.iter().copied().map(share).collect();
        }
        let weights = &scenarios.weights;
        let poisson = distribution.model().is_poisson();

        let table = distribution.table(solved);
        let mut shares = Vec::with_capacity(groups.len());
        // A chunk's functionals stay in the cache beside a tile.
        for groups in groups.chunks((4096 / table.width).max(16)) {
            let (functionals, constants): (Vec<_>, Vec<_>) =
                groups.iter().map(|group| self.for_large(&group.large)).unzip();
            let tiles = table.map(2 * groups.len(), |scenarios, rows| {
                let mut sum = vec![Pack::ZERO; table.width];
                let mut tilted = vec![0.0; scenarios.len()];
                let share = |(LargeGroup { large, .. }, functional): (&&LargeGroup, &Vec<Pack>)| {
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
