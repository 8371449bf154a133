//! A plain name too large for a series. It multiplies the table by its own factor, `1 + p·g(z)`.
//!
//! `p` is its PD in a scenario, and `g(z) = E[e^{zw}] − 1` for its loss `w`. The code calls `g` the growth.

use std::sync::Arc;

use num_complex::Complex64;
use smallvec::SmallVec;

use super::grid::Grid;
use super::kernel;
use super::kernel::{LargeTerm, Pack};
use crate::model::{CreditName, FactorScenarios, Pds, RiskClass};

/// Names with equal keys are interchangeable, and are handled once.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct LargeKey {
    class: RiskClass,
    /// The bits of the PD and of the severity.
    figures: [u64; 5],
}

pub fn large_key(name: &CreditName) -> LargeKey {
    let severity = &name.severity;
    let figures =
        [name.risk.pd, severity.mean, severity.deviation, severity.least, severity.worst].map(f64::to_bits);
    LargeKey { class: name.risk.class, figures }
}

#[derive(Debug)]
pub struct LargeName {
    pub name: CreditName,
    pub pds: Pds,
    pub growth: Vec<Pack>,
    slope: Option<Vec<Complex64>>,
    /// `Σ π·p` in each block of scenarios.
    pub block_pds: SmallVec<[f64; 8]>,
    pub jitter: f64,
    /// In a typical bad year.
    pub central_pd: f64,
}

/// Large names that are alike.
#[derive(Debug, Clone)]
pub struct LargeGroup {
    pub large: Arc<LargeName>,
    /// A what-if takes a name out with a negative count.
    pub count: i32,
}

impl LargeName {
    pub fn new(name: CreditName, scenarios: &FactorScenarios, grid: &Grid) -> Self {
        let pds = scenarios.pds(&name.risk);
        let in_block =
            |block| kernel::weigh(&scenarios.weights[scenarios.block(block)], &pds[scenarios.block(block)]);
        let block_pds = (0..scenarios.blocks).map(in_block).collect();
        let central_pd = scenarios.centre.pd(&scenarios.model, &name.risk);
        Self::with_pds(name, pds, block_pds, central_pd, grid)
    }

    /// A name that defaults when this one does, with another loss.
    pub fn resized(&self, name: CreditName, grid: &Grid) -> Self {
        Self::with_pds(name, self.pds.clone(), self.block_pds.clone(), self.central_pd, grid)
    }

    fn with_pds(
        name: CreditName,
        pds: Pds,
        block_pds: SmallVec<[f64; 8]>,
        central_pd: f64,
        grid: &Grid,
    ) -> Self {
        let transform = grid.transform(&name.severity);
        let growth = kernel::pack(&transform.growth);
        Self { name, pds, growth, slope: transform.slope, block_pds, jitter: transform.jitter, central_pd }
    }

    /// The name in the rows from `first` on.
    pub fn term(&self, first: usize, count: i32) -> LargeTerm<'_> {
        LargeTerm { pds: &self.pds[first..], growth: &self.growth, count }
    }

    /// `E[w·e^{zw}]`
    pub fn slope(&self) -> Vec<Complex64> {
        let fixed =
            || kernel::unpack(&self.growth).iter().map(|g| (g + 1.0) * self.name.severity.mean).collect();
        self.slope.clone().unwrap_or_else(fixed)
    }
}
