//! What each name, segment and new loan contributes to the measure.
//!
//! ```text
//! contribution = Euler share × measure / Σ Euler shares
//! ```
//!
//! The scaling removes the grid's small error from the sum, so that the contributions add up exactly.

use super::risk::Risk;
use crate::model::{Cell, CreditName, Measure};
use crate::transform::inversion::Exceedance;
use crate::transform::table::large_key;
use crate::transform::terms::{CellSums, ORDER, PowerSums, SizeBand};

impl Risk {
    /// The most that a name can contribute.
    pub fn most(&self, name: &CreditName) -> f64 {
        self.distribution.most(name)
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
            allocation.large.get(&large_key(name))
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
            None => self.slopes().of_cell(&self.distribution.constituents.scenarios, cell).dot(powers),
        }
    }

    /// The contribution of the small names in these sums.
    pub fn small_contribution(&self, cell_sums: &CellSums) -> f64 {
        cell_sums.below(self.large_band()).map(|(cell, powers)| self.in_cell(cell, &powers)).sum::<f64>()
            * self.scale()
    }

    /// Whether the name's contribution is computed by itself, and is in no `small_contribution`.
    pub fn is_large(&self, name: &CreditName) -> bool {
        SizeBand::of_name(name) >= self.large_band()
    }

    pub(crate) fn large_band(&self) -> SizeBand {
        self.distribution.solved.as_ref().map_or(SizeBand::TOP, |solved| solved.transforms.grid.large)
    }

    /// What one more unit of loss given default adds to the measure, for a new name like this one.
    pub fn per_unit(&self, name: &CreditName) -> f64 {
        self.slopes().per_unit(
            &self.distribution,
            &self.distribution.constituents.scenarios.name_pds(name),
            self.model().mean_pd(name),
        )
    }

    /// The same for a cell.
    pub fn cell_per_unit(&self, cell: Cell) -> f64 {
        self.slopes().per_unit(
            &self.distribution,
            &self.distribution.constituents.scenarios.cell_pds(cell),
            self.model().cell_mean_pd(cell),
        )
    }

    /// The `b_j` of `Σ b_j·wʲ`, which a new name with the loss `w` adds to the measure, and the `w` up to which that holds.
    pub fn size_curve(&self, cell: Cell) -> Option<([f64; ORDER], f64)> {
        let solved = self.distribution.solved.as_ref()?;
        let grid = &solved.transforms.grid;
        let solution = &solved.solution;
        let mut curve = self.slopes().of_cell(&self.distribution.constituents.scenarios, cell).size_curve();
        // The slopes hold VaR where it is. The name moves it by `v·w`, which adds to the second order.
        if grid.step.is_none() && self.model().measure == Measure::Es {
            let hazard = solution.density / self.model().tail();
            curve[1] -= 2.0 * curve[1].powi(2) / hazard;
        } else if grid.step.is_none() {
            let tail = Exceedance::new(grid, &solved.block_sums);
            let x = solution.threshold;
            let nudge = 1e-3 * grid.range;
            let bend = (tail.at(x + nudge) - 2.0 * tail.at(x) + tail.at(x - nudge)) / (nudge * nudge);
            curve[1] += curve[0] * (0.5 * curve[0] * bend / solution.density - 2.0 * curve[1]);
        }
        Some((curve, grid.large.floor()))
    }
}
