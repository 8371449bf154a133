//! The Euler shares of a large cluster's members.
//!
//! They come from the members' series where its last terms show that it holds. Otherwise they come from the cluster's whole
//! transform, in all scenarios but the *settled* ones. There the tail says nothing of the cluster's loss, which is certain or never
//! counts, so a member's mean loss serves.

use std::ops::Range;
use std::sync::Arc;

use super::distribution::{LossDistribution, SolvedTransform};
use super::euler::{Functional, Sensitivities};
use crate::model::{FactorScenarios, Measure};
use crate::transform::table::{LargeCluster, MemberSlopes, TransformTable, WeightedRow, kernel};
use crate::transform::terms::{FACTORIALS, ORDER};

/// A series holds if its last two terms are within this share of its sum.
const LAST_TERMS: f64 = 2e-3;
/// A member's share counts as no smaller than this part of its cluster's.
const LEAST_PART: f64 = 0.01;
/// All scenarios that never count have less than this share of the tail together.
const NEGLIGIBLE_TAIL: f64 = 1e-7;
/// One name's slopes are worth their memory from this many operations.
const KEPT_FROM: usize = 4;

#[derive(Clone, Copy)]
pub struct ClusterShares<'a> {
    pub distribution: &'a LossDistribution,
    pub solved: &'a SolvedTransform,
    pub slopes: &'a Sensitivities,
    pub cluster: &'a LargeCluster,
}

impl ClusterShares<'_> {
    fn scenarios(&self) -> &FactorScenarios {
        &self.distribution.constituents.scenarios
    }

    /// By member.
    pub fn shares(&self) -> Vec<f64> {
        self.by_series().unwrap_or_else(|| {
            let unsettled = match self.cluster.levels_of {
                Some(segment) => {
                    let sums = self.distribution.by_level(self.solved, segment);
                    Arc::new(vec![self.by_level(0..self.scenarios().count(), sums)])
                }
                None => self.unsettled_by_block(),
            };
            let functional = &self.slopes.functional;
            let terms = kernel::pack(&functional.terms);
            let share = |member: usize| {
                unsettled.iter().map(|some| some.read(member, &terms, functional.constant)).sum::<f64>()
                    + kernel::weigh(&self.slopes.rows[0], &self.settled_means(member)) * self.cluster.size
            };
            (0..self.cluster.members()).map(share).collect()
        })
    }

    /// Nothing where it does not hold. A lattice has no slopes for its higher orders.
    pub fn by_series(&self) -> Option<Vec<f64>> {
        if self.solved.transforms.grid.step.is_some() {
            return None;
        }
        let rows = self.slopes.rows_of(self.cluster.levels_of);
        let series = self.cluster.series();
        let terms_of = |member: usize| -> [f64; ORDER] {
            std::array::from_fn(|order| {
                kernel::weigh(&rows[order], series.cumulants(member, order))
                    * series.unit.powi(order as i32 + 1)
                    / FACTORIALS[order]
            })
        };
        let terms: Vec<[f64; ORDER]> = (0..self.cluster.members()).map(terms_of).collect();
        let shares: Vec<f64> = terms.iter().map(|terms| terms.iter().sum()).collect();
        let least = LEAST_PART * shares.iter().sum::<f64>();
        let holds = |(terms, share): (&[f64; ORDER], &f64)| {
            terms[ORDER - 2].abs() + terms[ORDER - 1].abs() <= LAST_TERMS * share.abs().max(least)
        };
        terms.iter().zip(&shares).all(holds).then_some(shares)
    }

    /// By scenario.
    fn reaches_var(&self) -> &[bool] {
        self.solved.reaches_var.get_or_init(|| {
            let grid = &self.solved.transforms.grid;
            let table = self.distribution.table(self.solved);
            let weights = &self.scenarios().weights;
            let mut reaches = vec![false; weights.len()];
            for measure in [Measure::Es, Measure::Var] {
                let level = self.distribution.model().tail();
                let Functional { terms, constant } =
                    Functional::of_measure(grid, &grid.filter, self.solved.solution.cut, level, measure);
                let terms = kernel::pack(&terms);
                for (scenario, reaches) in reaches.iter_mut().enumerate() {
                    let share = weights[scenario] * (kernel::dot(table.row(scenario), &terms) + constant);
                    *reaches |= share.abs() * weights.len() as f64 >= NEGLIGIBLE_TAIL;
                }
            }
            reaches
        })
    }

    fn is_settled(&self, scenario: usize) -> bool {
        let [mean, variance] = self.cluster.moments(self.scenarios(), scenario);
        self.cluster.levels_of.is_none() && (variance <= 1e-12 * mean * mean || !self.reaches_var()[scenario])
    }

    /// By scenario, in units of the cluster's size.
    pub fn means(&self, member: usize) -> Vec<f32> {
        let scenarios = self.scenarios();
        let by_row = self.cluster.series().cumulants(member, 0);
        (0..scenarios.count()).map(|scenario| by_row[self.cluster.row_of(scenarios, scenario)]).collect()
    }

    /// The same, with zero in the scenarios that are not settled.
    pub fn settled_means(&self, member: usize) -> Vec<f32> {
        let in_scenario = |(scenario, mean)| if self.is_settled(scenario) { mean } else { 0.0 };
        self.means(member).into_iter().enumerate().map(in_scenario).collect()
    }

    /// For a cluster whose rows are the scenarios.
    pub fn unsettled_by_block(&self) -> Arc<Vec<MemberSlopes>> {
        if let Some(known) = self.solved.cluster_slopes.lock().get(&self.cluster.key) {
            return known.clone();
        }
        let scenarios = self.scenarios();
        let table = self.distribution.table(self.solved);
        let weighted = |row: usize| {
            let weight = scenarios.weights[row];
            WeightedRow { row, chance: weight, scale: weight, joint: table.row(row) }
        };
        let of_block = |block: usize| {
            let rows = scenarios.block(block).filter(|row| !self.is_settled(*row));
            self.cluster.slopes(&self.solved.transforms.grid, rows.map(weighted))
        };
        let slopes = Arc::new((0..scenarios.blocks).map(of_block).collect::<Vec<_>>());
        if self.cluster.members() > 1 || self.cluster.operations() >= KEPT_FROM {
            self.solved.cluster_slopes.lock().insert(self.cluster.key, slopes.clone());
        }
        slopes
    }

    /// For one whose rows are levels, over some scenarios. `sums` has their `Σ π·M` at each level.
    pub fn by_level(&self, some: Range<usize>, sums: &TransformTable) -> MemberSlopes {
        let scenarios = self.scenarios();
        let mut chances = vec![0.0; sums.rows()];
        for scenario in some {
            chances[self.cluster.row_of(scenarios, scenario)] += scenarios.weights[scenario];
        }
        let weighted = |(row, chance)| WeightedRow { row, chance, scale: 1.0, joint: sums.row(row) };
        self.cluster.slopes(&self.solved.transforms.grid, chances.into_iter().enumerate().map(weighted))
    }
}
