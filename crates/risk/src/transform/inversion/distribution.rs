//! A loss distribution as the transform engine holds it: the names, their transform in each scenario, and its solution.
//!
//! ```text
//! M_s(z) = Π (1 + p·g(z))        M(z) = Σ_s π_s·M_s(z)
//! ```
//!
//! The product is over the names. `p` is a name's PD in the scenario `s`, whose weight is `π_s`, and `g(z) = E[e^{zw}] − 1`
//! for its loss `w`.

use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::grain::Granule;
use super::solve::{BlockSums, Solution};
use crate::model::{Cell, CreditName, FactorScenarios, Model, RiskClass};
use crate::transform::table::kernel::{self, LargeTerm};
use crate::transform::table::{
    ClusterGroup, ClusterKey, Grid, LargeCluster, LargeGroup, LargeKey, LargeName, MemberSlopes, Pack,
    TransformTable, cluster_of,
};
use crate::transform::terms::PowerSums;

/// The terms that multiply the table.
#[derive(Debug, Clone, Default)]
pub struct LargeTerms {
    pub names: Vec<LargeGroup>,
    pub clusters: Vec<ClusterGroup>,
}

impl LargeTerms {
    pub fn is_empty(&self) -> bool {
        self.names.is_empty() && self.clusters.is_empty()
    }

    /// Of each group.
    pub fn counts(&self) -> impl Iterator<Item = i32> {
        self.names.iter().map(|group| group.count).chain(self.clusters.iter().map(|group| group.count))
    }

    /// About how many passes over the table they cost.
    pub fn cost(&self, is_on_lattice: bool) -> usize {
        self.names.len() + self.clusters.iter().map(|group| group.cluster.cost(is_on_lattice)).sum::<usize>()
    }

    /// The sum of something that each cluster has in each of its rows.
    pub fn over_cluster_rows(&self, count: fn(&LargeCluster) -> usize) -> f64 {
        self.clusters.iter().map(|group| (count(&group.cluster) * group.cluster.rows()) as f64).sum()
    }

    /// `Σ π·E[L]`
    pub fn mean_in_block(&self, block: usize) -> f64 {
        let of_name = |LargeGroup { large, count }: &LargeGroup| {
            f64::from(*count) * large.name.severity.mean * large.block_pds[block]
        };
        let of_cluster =
            |ClusterGroup { cluster, count }: &ClusterGroup| f64::from(*count) * cluster.block_means[block];
        self.names.iter().map(of_name).chain(self.clusters.iter().map(of_cluster)).sum()
    }

    /// `table` has a row for each scenario.
    pub fn multiplied_into(
        &self,
        table: &TransformTable,
        scenarios: &FactorScenarios,
        grid: &Grid,
    ) -> TransformTable {
        let mut table = table.clone();
        table.multiply(&self.names, scenarios.model.is_poisson());
        table.multiply_any_clusters(&self.clusters, scenarios, grid);
        table
    }
}

/// The names behind the figures.
#[derive(Debug)]
pub struct Constituents {
    pub scenarios: Arc<FactorScenarios>,
    pub small: Vec<(Cell, PowerSums)>,
    pub large: LargeTerms,
}

/// Their transform in every scenario.
#[derive(Debug)]
pub struct ScenarioTransforms {
    pub grid: Arc<Grid>,
    pub joint: Arc<TransformTable>,
    /// The small names' mean loss in each scenario.
    pub small_losses: Vec<f64>,
    pub granule: Granule,
    pub quote_cache: QuoteCache,
}

impl ScenarioTransforms {
    pub fn new(
        grid: Arc<Grid>,
        joint: Arc<TransformTable>,
        small_losses: Vec<f64>,
        granule: Granule,
    ) -> Self {
        Self { grid, joint, small_losses, granule, quote_cache: QuoteCache::default() }
    }
}

/// A solved transform. A book whose VaR is zero needs none.
#[derive(Debug)]
pub struct SolvedTransform {
    pub transforms: Arc<ScenarioTransforms>,
    pub block_sums: Vec<BlockSums>,
    pub solution: Solution,
    /// Whether the figures come from true losses instead of the lattice's.
    pub sharpened: bool,
    /// The variance that a lattice adds to a loss near VaR, in steps squared.
    pub jitter: f64,
    /// The table with a what-if's names in it, made only if contributions are asked for.
    pub changed: OnceLock<TransformTable>,
    /// `TransformTable::sums_by_level`, made when a large name first needs it.
    pub by_level: OnceLock<Vec<TransformTable>>,
    /// By scenario, whether its loss can reach VaR at all.
    pub reaches_var: OnceLock<Vec<bool>>,
    /// By block, for the clusters whose slopes are costly to work out again.
    pub cluster_slopes: Mutex<HashMap<ClusterKey, Arc<Vec<MemberSlopes>>>>,
}

/// The `B` of `what_if.rs` for one name.
#[derive(Debug)]
pub struct QuoteBasis {
    pub without: Arc<LargeName>,
    /// `B`, by block.
    pub sums: Vec<Vec<Pack>>,
}

#[derive(Debug, Default)]
pub struct QuoteCache {
    pub by_name: Mutex<HashMap<LargeKey, Arc<QuoteBasis>>>,
}

#[derive(Debug)]
pub struct LossDistribution {
    pub constituents: Arc<Constituents>,
    /// The names that a what-if adds to the constituents, or takes out.
    pub extra: LargeTerms,
    /// Nothing if VaR is zero.
    pub solved: Option<SolvedTransform>,
}

impl LossDistribution {
    pub fn model(&self) -> &Arc<Model> {
        &self.constituents.scenarios.model
    }

    /// The most that a name can contribute.
    pub fn most(&self, name: &CreditName) -> f64 {
        if self.model().is_poisson() { f64::INFINITY } else { name.worst_loss() }
    }

    pub(crate) fn groups(&self) -> impl Iterator<Item = &LargeGroup> {
        self.constituents.large.names.iter().chain(&self.extra.names)
    }

    pub(crate) fn clusters(&self) -> impl Iterator<Item = &ClusterGroup> {
        self.constituents.large.clusters.iter().chain(&self.extra.clusters)
    }

    /// See `table::cluster_of`. Nothing if there is no table.
    pub(crate) fn cluster_of(&self, name: &CreditName) -> Option<(ClusterKey, usize)> {
        cluster_of(name, &self.solved.as_ref()?.transforms.grid)
    }

    /// `Σ π·M` over the scenarios at each of a segment's levels.
    pub(crate) fn by_level<'a>(&self, solved: &'a SolvedTransform, segment: u16) -> &'a TransformTable {
        &solved.by_level.get_or_init(|| self.table(solved).sums_by_level(&self.constituents.scenarios))
            [usize::from(segment)]
    }

    /// `Σ π·p·M / (1 + p'·g')`, for the PDs `p` of a name in this class. `p'` and `g'` are those of the name `without`.
    pub(crate) fn given_default(
        &self,
        solved: &SolvedTransform,
        class: RiskClass,
        pds: &[f32],
        without: Option<&LargeName>,
    ) -> Vec<Pack> {
        let scenarios = &self.constituents.scenarios;
        let table = self.table(solved);
        let without = without.filter(|_| !self.model().is_poisson());
        let mut sum = vec![Pack::ZERO; table.width];
        let is_of_one_segment = without.is_none_or(|large| large.name.risk.class == class);
        let Some(segment) = scenarios.levels_of_class(class).filter(|_| is_of_one_segment) else {
            let tilted: Vec<f64> =
                scenarios.weights.iter().zip(pds).map(|(weight, pd)| weight * f64::from(*pd)).collect();
            kernel::accumulate(&table.packs, &tilted, without.map(|name| name.term(0, 1)), &mut sum);
            return sum;
        };
        let levels = &scenarios.levels[usize::from(segment)];
        let rows = self.by_level(solved, segment);
        let tilted: Vec<f64> =
            levels.examples.iter().map(|scenario| f64::from(pds[*scenario as usize])).collect();
        let own_pds = without.map(|name| levels.pick(&name.pds));
        let term = without.zip(own_pds.as_deref()).map(|(name, pds)| LargeTerm {
            pds,
            growth: &name.growth,
            count: 1,
        });
        kernel::accumulate(&rows.packs, &tilted, term, &mut sum);
        sum
    }

    pub(crate) fn table<'a>(&self, solved: &'a SolvedTransform) -> &'a TransformTable {
        if self.extra.is_empty() {
            return &solved.transforms.joint;
        }
        let ScenarioTransforms { joint, grid, .. } = &*solved.transforms;
        solved.changed.get_or_init(|| self.extra.multiplied_into(joint, &self.constituents.scenarios, grid))
    }
}

/// `π·P(L = 0 | s)`. It is exact for plain names, and takes any other's pieces to be independent.
pub fn no_loss(scenarios: &FactorScenarios, cells: &[(Cell, PowerSums)]) -> Vec<f64> {
    let mut logs = vec![0.0; scenarios.count()];
    scenarios.prepare(cells.iter().map(|(cell, _)| *cell));
    for (cell, powers) in cells.iter().filter(|(_, powers)| powers.names() != 0.0) {
        for (log, pd) in logs.iter_mut().zip(scenarios.cell_rates(*cell).iter().copied().map(f64::from)) {
            *log += powers.names()
                * if scenarios.model.is_poisson() { -pd } else { (-pd.min(1.0 - 1e-7)).ln_1p() };
        }
    }
    logs.iter().zip(&scenarios.weights).map(|(log, weight)| weight * log.min(0.0).exp()).collect()
}
