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
use crate::model::{Cell, CreditName, FactorScenarios, Model};
use crate::transform::table::kernel::{self, LargeTerm};
use crate::transform::table::{Grid, LargeGroup, LargeKey, LargeName, Pack, TransformTable};
use crate::transform::terms::PowerSums;

/// The names behind the figures.
#[derive(Debug)]
pub struct Constituents {
    pub scenarios: Arc<FactorScenarios>,
    pub small: Vec<(Cell, PowerSums)>,
    pub large: Vec<LargeGroup>,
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
    pub extra: Vec<LargeGroup>,
    /// Nothing if VaR is zero.
    pub solved: Option<SolvedTransform>,
}

impl LossDistribution {
    pub fn model(&self) -> &Arc<Model> {
        &self.constituents.scenarios.model
    }

    /// The most that a name can contribute.
    pub fn most(&self, name: &CreditName) -> f64 {
        if self.model().is_poisson() { f64::INFINITY } else { name.severity.worst }
    }

    pub(crate) fn groups(&self) -> impl Iterator<Item = &LargeGroup> {
        self.constituents.large.iter().chain(&self.extra)
    }

    /// `Σ π·p·M / (1 + p'·g')`, for the PDs `p` of a name in this segment. `p'` and `g'` are those of the name `without`.
    pub(crate) fn given_default(
        &self,
        solved: &SolvedTransform,
        segment: u16,
        pds: &[f32],
        without: Option<&LargeName>,
    ) -> Vec<Pack> {
        let scenarios = &self.constituents.scenarios;
        let table = self.table(solved);
        let without = without.filter(|_| !self.model().is_poisson());
        let mut sum = vec![Pack::ZERO; table.width];
        let is_of_one_segment = without.is_none_or(|large| large.name.class.segment == segment);
        let Some(levels) = scenarios.levels.get(usize::from(segment)).filter(|_| is_of_one_segment) else {
            let tilted: Vec<f64> =
                scenarios.weights.iter().zip(pds).map(|(weight, pd)| weight * f64::from(*pd)).collect();
            kernel::accumulate(&table.packs, &tilted, without.map(|name| name.term(0, 1)), &mut sum);
            return sum;
        };
        let rows = &solved.by_level.get_or_init(|| table.sums_by_level(scenarios))[usize::from(segment)];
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
        solved.changed.get_or_init(|| {
            let mut table = TransformTable::clone(&solved.transforms.joint);
            table.multiply(&self.extra, self.model().is_poisson());
            table
        })
    }
}

/// `π·P(L = 0 | s)`
pub fn no_loss(scenarios: &FactorScenarios, cells: &[(Cell, PowerSums)]) -> Vec<f64> {
    let mut logs = vec![0.0; scenarios.count()];
    for ((_, powers), pds) in cells.iter().zip(scenarios.cells_pds(cells.iter().map(|(cell, _)| *cell))) {
        for (log, pd) in logs.iter_mut().zip(pds.iter().copied().map(f64::from)) {
            *log += powers.names() * if scenarios.model.is_poisson() { -pd } else { (-pd).ln_1p() };
        }
    }
    logs.iter().zip(&scenarios.weights).map(|(log, weight)| weight * log.min(0.0).exp()).collect()
}
