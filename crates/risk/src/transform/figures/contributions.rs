//! What each name, segment and new loan contributes to the measure.
//!
//! ```text
//! contribution = Euler share × measure / Σ Euler shares
//! ```
//!
//! The scaling removes the grid's small error from the sum, so that the contributions add up exactly.

use super::risk::Risk;
use crate::estimate::{ContributionError, Estimate};
use crate::model::{Cell, CreditName, Measure};
use crate::transform::inversion::Exceedance;
use crate::transform::table::{LargeGroup, large_key};
use crate::transform::terms::{CellSums, ORDER, PowerSums, SizeBand};

/// What cutting off the small names' series and interpolating their PDs leave out, as a share of a contribution.
pub const SERIES_ERROR: f64 = 3e-4;

/// A name, a cell or a segment matters from this share of the measure.
const MATERIAL_SHARE: f64 = 0.001;

impl Risk {
    /// The most that a name can contribute.
    pub fn most(&self, name: &CreditName) -> f64 {
        self.distribution.most(name)
    }

    pub(crate) fn scale(&self) -> f64 {
        let total = self.allocation().total;
        if total > 0.0 { self.measure().value / total } else { 0.0 }
    }

    /// The error that every contribution has, as a share of itself: that of the measure, of scaling them to it, and of the series.
    pub fn least_contribution_error(&self) -> f64 {
        let measure = self.measure();
        SERIES_ERROR
            + if measure.value > 0.0 {
                measure.error() / measure.value + (self.scale() - 1.0).abs()
            } else {
                0.0
            }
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
        own.map_or_else(|| self.part_in_sums(name), |raw| raw * self.scale()).clamp(0.0, self.most(name))
    }

    /// What a small name adds to `small_contribution`. For one that a what-if has taken out, it can be more than its loss.
    pub fn part_in_sums(&self, name: &CreditName) -> f64 {
        let powers = PowerSums::of(&name.severity, self.model().is_poisson());
        name.cells().iter().map(|(cell, weight)| weight * self.in_cell(*cell, &powers)).sum::<f64>()
            * self.scale()
    }

    /// Does the work that the first contribution and its error would.
    pub fn prepare_contribution_errors(&self) {
        self.slopes();
        self.allocation();
        self.allocation_errors();
    }

    /// How far the contribution of a name that is in the book may be from the model's true one. The first call costs as much
    /// as the allocation itself.
    pub fn contribution_error(&self, name: &CreditName) -> ContributionError {
        let mut error = self
            .allocation_errors()
            .map_or_else(ContributionError::default, |errors| errors.of_name(&self.distribution, name));
        let measure = self.measure();
        if measure.value > 0.0 {
            // Under ES the blocks have the sampling error already. VaR's can be a jump that no block makes.
            let is_sampled = self.model().measure == Measure::Es && self.distribution.solved.is_some();
            let shared = if is_sampled { measure.grid } else { measure.error() };
            error.other += self.contribution(name)
                * (shared / measure.value + (self.scale() - 1.0).abs() + SERIES_ERROR);
        } else {
            error.other += measure.error().min(self.most(name));
        }
        if self.model().measure == Measure::Var
            && let Some(outcomes) = self.outcomes_at_var()
        {
            // Of few outcomes, the share in which the name defaults is a matter of luck.
            let loss = name.severity.mean;
            let share = (self.contribution(name) / loss).min(1.0);
            let luck = 2.0 * outcomes.deviation_of_share(&name.severity, share);
            error.reordering = error.reordering.max(loss * luck.min(share.max(1.0 - share)));
        }
        error
    }

    /// The largest error among the segments, the cells and the large names that matter, as a share of their contribution.
    pub(crate) fn worst_contribution_error(&self) -> Estimate {
        let Some(errors) = self.allocation_errors() else { return Estimate::default() };
        let mut segments = vec![ContributionError::default(); self.model().catalog.segments.len()];
        let mut all = Vec::new();
        for (cell, powers) in &self.distribution.constituents.small {
            let error = errors.of_cell(*cell, powers.loss());
            segments[usize::from(cell.class.segment)].add(&error);
            all.push(error.around(self.in_cell(*cell, powers)));
        }
        for LargeGroup { large, count } in self.distribution.groups() {
            let error = self.contribution_error(&large.name);
            segments[usize::from(large.name.class.segment)].add(&error.times(f64::from(*count)));
            all.push(error.around(self.contribution(&large.name)));
        }
        let mut whole = ContributionError::default();
        for error in &segments {
            whole.add(error);
        }
        for (error, contribution) in segments.iter().zip(self.segment_contributions()) {
            all.push(error.within(&whole).around(contribution));
        }
        let material =
            all.into_iter().filter(|estimate| estimate.value > MATERIAL_SHARE * self.measure().value);
        material
            .map(|estimate| estimate.times(1.0 / estimate.value))
            .max_by(|a, b| a.error().total_cmp(&b.error()))
            .unwrap_or_default()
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
            let hazard = solution.cut.density / self.model().tail();
            curve[1] -= 2.0 * curve[1].powi(2) / hazard;
        } else if grid.step.is_none() {
            let tail = Exceedance::new(grid, &solved.block_sums);
            let x = solution.cut.threshold;
            let nudge = 1e-3 * grid.range;
            let bend = (tail.at(x + nudge) - 2.0 * tail.at(x) + tail.at(x - nudge)) / (nudge * nudge);
            curve[1] += curve[0] * (0.5 * curve[0] * bend / solution.cut.density - 2.0 * curve[1]);
        }
        Some((curve, grid.large.floor()))
    }
}
