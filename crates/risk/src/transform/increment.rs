//! What a what-if adds to VaR and ES, and how far that may be off.
//!
//! A lattice splits a loss between two of its points, which makes a small deal a rare large one and overprices it. So where
//! one name changes its loss by `δ`, its defaults are shifted by whole steps `j`, and the measure is interpolated:
//!
//! ```text
//! M_j = M + (e^{z·j·h} − 1)·(1 + g)·B
//! ```
//!
//! That is exact if the book's losses lie on the lattice, since no two outcomes change places between two steps. If they do
//! not, and cluster around VaR, the slope is also read beyond the blur, where defaults and survivals have parted.

use num_complex::Complex64;

use crate::estimate::Estimate;
use crate::model::{CreditName, Measure, Model};
use crate::portfolio::Position;
use crate::transform::figures::{Risk, SERIES_ERROR};
use crate::transform::inversion::{Band, QuoteBasis, Solution, SolvedTransform, solve};
use crate::transform::table::kernel;

/// With fewer outcomes at VaR than this, it moves in jumps that a smooth grid does not show.
const FEW_OUTCOMES: f64 = 100.0;
/// Blurring changes a slope by up to this share of itself, once the blurred band holds as much as the tail.
const BLURRED_SLOPE: f64 = 0.4;

/// An obligor before and after a what-if. It is no name while it can lose nothing.
#[derive(Debug, Clone)]
pub struct NameChange {
    pub old: Option<CreditName>,
    pub new: Option<CreditName>,
}

/// The least and the most that some changes can add to VaR or ES.
#[derive(Debug, Clone, Copy, Default)]
pub struct PossibleRange {
    pub least: f64,
    pub most: f64,
}

impl NameChange {
    pub fn between(model: &Model, before: &Position, after: &Position) -> Self {
        Self { old: model.credit_name(before), new: model.credit_name(after) }
    }

    pub fn is_none(&self) -> bool {
        self.old == self.new
    }

    fn both(&self) -> Option<(&CreditName, &CreditName)> {
        self.old.as_ref().zip(self.new.as_ref())
    }

    pub fn names(&self) -> impl Iterator<Item = &CreditName> {
        self.old.iter().chain(&self.new)
    }

    pub fn is_plain(&self) -> bool {
        self.names().all(|name| name.composite.is_none())
    }

    /// Whether it, and those that it depends on, default in the same years as before, if it was there before and still is.
    pub fn keeps_its_defaults(&self) -> bool {
        self.both().is_none_or(|(old, new)| {
            let circumstances = |name: &CreditName| name.seat().map(|seat| seat.member().circumstances());
            (old.risk.class, old.risk.pd) == (new.risk.class, new.risk.pd)
                && circumstances(old) == circumstances(new)
        })
    }

    pub fn added_loss(&self) -> f64 {
        let loss = |name: &Option<CreditName>| name.as_ref().map_or(0.0, |name| name.severity.mean);
        loss(&self.new) - loss(&self.old)
    }

    /// The loss that comes, goes, or falls in other years.
    fn moved_loss(&self) -> f64 {
        match self.both() {
            Some((old, new)) if !self.keeps_its_defaults() => old.severity.mean.max(new.severity.mean),
            _ => self.added_loss().abs(),
        }
    }

    pub fn has_fixed_losses(&self) -> bool {
        self.names().all(|name| name.severity.is_fixed())
    }

    /// Both measures move by no more than the loss does in any one year.
    fn possible_range(&self, model: &Model) -> PossibleRange {
        let of =
            |name: &Option<CreditName>, amount: fn(&CreditName) -> f64| name.as_ref().map_or(0.0, amount);
        let widest = PossibleRange {
            least: -of(&self.old, CreditName::worst_loss) - of(&self.new, CreditName::best_gain),
            most: of(&self.new, CreditName::worst_loss) + of(&self.old, CreditName::best_gain),
        };
        let Some((old, new)) = self.both().filter(|(old, new)| old.risk.class == new.risk.class) else {
            return widest;
        };
        if !self.is_plain() {
            let moved = self.keeps_its_defaults().then(|| model.most_moved(old, new)).flatten();
            return moved.map_or(widest, |moved| PossibleRange {
                least: widest.least.max(-moved),
                most: widest.most.min(moved),
            });
        }
        if old.risk.pd != new.risk.pd {
            return match (old.severity == new.severity, new.risk.pd > old.risk.pd) {
                (true, true) => PossibleRange { least: 0.0, ..widest },
                (true, false) => PossibleRange { most: 0.0, ..widest },
                (false, _) => widest,
            };
        }
        // A loan that comes or goes takes the mean and the deviation with it, and neither further than the worst loss.
        let added = new.severity.worst - old.severity.worst;
        let range = PossibleRange { least: added.min(0.0), most: added.max(0.0) };
        let moves = [
            new.severity.mean - old.severity.mean,
            new.severity.deviation - old.severity.deviation,
            new.severity.least - old.severity.least,
        ];
        if moves.iter().all(|moved| (range.least..=range.most).contains(moved)) { range } else { widest }
    }
}

impl PossibleRange {
    pub fn of(changes: &[NameChange], model: &Model) -> Self {
        let mut sum = Self::default();
        for range in changes.iter().map(|change| change.possible_range(model)) {
            sum.least += range.least;
            sum.most += range.most;
        }
        if model.is_poisson() {
            // A name can then default any number of times.
            let unbounded = |end: f64| if end == 0.0 { 0.0 } else { end * f64::INFINITY };
            return Self { least: unbounded(sum.least), most: unbounded(sum.most) };
        }
        sum
    }

    pub fn confine(self, increment: Estimate) -> Estimate {
        let value = increment.value.clamp(self.least, self.most);
        // The error must reach the figure that booking would show.
        let increment = Estimate {
            grid: increment.grid.max((increment.value - value).abs() - increment.sampling),
            ..increment
        };
        let room = (value - self.least).max(self.most - value);
        let scale = if increment.error() > room { room / increment.error() } else { 1.0 };
        Estimate { value, sampling: scale * increment.sampling, grid: scale * increment.grid }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Increments {
    pub var: Estimate,
    pub es: Estimate,
}

impl Increments {
    pub fn each(of: impl Fn(Measure) -> Estimate) -> Self {
        Self { var: of(Measure::Var), es: of(Measure::Es) }
    }

    /// Between two computations that share nothing.
    pub fn between_unrelated(before: &Risk, after: &Risk) -> Self {
        Self::each(|measure| {
            let old = before.figure(measure);
            let new = after.figure(measure);
            Estimate {
                value: new.value - old.value,
                sampling: old.sampling.hypot(new.sampling),
                grid: old.grid + new.grid,
            }
        })
    }
}

/// Of two solutions on the same scenarios and grid, whose errors mostly cancel. With `has_gaps`, VaR jumps between outcomes
/// that lie far apart, and the two may jump differently.
fn difference(from: &Solution, to: &Solution, measure: Measure, has_gaps: bool) -> Estimate {
    let (value, sampling) = match measure {
        Measure::Es => (to.es.value - from.es.value, to.es_variants.error_against(&from.es_variants)),
        Measure::Var if has_gaps => (to.var.value - from.var.value, from.var.sampling + to.var.sampling),
        Measure::Var => (to.var.value - from.var.value, to.var_variants.error_against(&from.var_variants)),
    };
    Estimate { value, sampling, grid: SERIES_ERROR * value.abs() }
}

fn has_gaps(solved: &SolvedTransform, band: Band) -> bool {
    solved.jitter == 0.0 || band.clustering > 0.5
}

/// From the figures of two books on one grid.
pub fn on_one_grid(before: &Risk, after: &Risk, changes: &[NameChange]) -> Option<Increments> {
    let old = before.distribution.solved.as_ref()?;
    let new = after.distribution.solved.as_ref()?;
    let level = before.model().tail();
    let Some((step, band)) = old.transforms.grid.step.zip(Band::around_var(old, level)) else {
        let granule = &old.transforms.granule;
        let unit = if granule.is_unit { granule.size } else { 0.0 };
        return Some(Increments::each(|measure| {
            let increment = difference(&old.solution, &new.solution, measure, false);
            // VaR moves in whole units, and the outcomes at VaR are a share of the tail that a smooth grid cannot sort.
            let grid = match measure {
                Measure::Var
                    if before.model().measure == Measure::Var
                        && before.outcomes_at_var().is_some_and(|outcomes| outcomes.count < FEW_OUTCOMES) =>
                {
                    unit.max(before.var.grid + after.var.grid)
                }
                Measure::Var => unit,
                Measure::Es => increment.value.abs() * unit * old.solution.cut.density / level,
            };
            Estimate { grid: increment.grid + grid, ..increment }
        }));
    };
    let blur = f64::from(band.width()) * step;
    let unresolved: f64 = changes.iter().map(NameChange::moved_loss).filter(|loss| *loss < blur).sum();
    let has_true_losses = |solved: &SolvedTransform| solved.sharpened || solved.jitter == 0.0;
    let is_sharp = has_true_losses(old) && has_true_losses(new) && unresolved == 0.0;
    Some(Increments::each(|measure| {
        let mut increment = difference(&old.solution, &new.solution, measure, has_gaps(old, band));
        if is_sharp {
            increment.value = after.figure(measure).value - before.figure(measure).value;
        }
        let both = before.figure(measure).grid + after.figure(measure).grid;
        if old.jitter > 0.0 || new.jitter > 0.0 {
            increment.grid += blur_error(increment.value, measure, band, level, both).min(both)
                + band.clustering * unresolved;
        }
        increment
    }))
}

/// What a lattice's blur does to an increment. `figure_error` is what it does to the figures themselves, and for VaR none
/// of that is sure to cancel.
fn blur_error(increment: f64, measure: Measure, band: Band, level: f64, figure_error: f64) -> f64 {
    match measure {
        Measure::Var => figure_error,
        Measure::Es => BLURRED_SLOPE * increment.abs() * (band.mass / level).min(1.0),
    }
}

/// One name's change of its loss, on a lattice.
pub struct Resizing<'a> {
    pub solved: &'a SolvedTransform,
    /// Of the name as it was.
    pub basis: &'a QuoteBasis,
    pub change: &'a NameChange,
    pub model: &'a Model,
}

impl Resizing<'_> {
    /// Nothing where [`on_one_grid`] serves as well, or a shift takes VaR off the grid.
    pub fn increments(&self) -> Option<Increments> {
        let grid = &self.solved.transforms.grid;
        let step = grid.step?;
        let band = Band::around_var(self.solved, self.model.tail())?;
        let steps = self.change.added_loss() / step;
        let old_loss = self.basis.without.name.severity.mean;
        let is_exact = self.solved.jitter == 0.0;
        let is_within_blur = steps.abs() < f64::from(band.width());
        let is_on_grid = old_loss.max(old_loss + steps * step) < grid.range;
        let serves = if self.change.has_fixed_losses() {
            is_within_blur || (is_exact && is_on_grid)
        } else {
            is_within_blur && self.is_whole_loan_within(f64::from(band.width()) * step)
        };
        if !serves {
            return None;
        }

        let has_gaps = has_gaps(self.solved, band);
        let below = steps.floor();
        let [lower, upper] = [self.shifted(below)?, self.shifted(below + 1.0)?];
        let interpolated = |measure| {
            let [lower, upper] =
                [&lower, &upper].map(|shifted| difference(&self.solved.solution, shifted, measure, has_gaps));
            lower.times(below + 1.0 - steps) + upper.times(steps - below)
        };
        if is_exact && self.change.has_fixed_losses() {
            return Some(Increments::each(interpolated));
        }

        // Taking away a name that is itself within the blur undoes what adding it did.
        let is_downwards = steps < 0.0 && old_loss > f64::from(band.width()) * step;
        let clear = f64::from(if is_downwards { -band.width() - 1 } else { band.width() });
        let [near, far] = [self.shifted(clear)?, self.shifted(clear + 1.0)?];
        Some(Increments::each(|measure| {
            let blurred = interpolated(measure);
            let parted = difference(&near, &far, measure, has_gaps).times(steps);
            let mut increment = blurred.times(1.0 - band.clustering) + parted.times(band.clustering);
            increment.grid += (parted.value - blurred.value).abs() * (2.0 * band.clustering).min(1.0);
            increment.grid +=
                blur_error(increment.value, measure, band, self.model.tail(), self.solved.solution.var.grid);
            if !self.change.has_fixed_losses() {
                // The tail takes a random loss's higher values first.
                increment.grid += band.clustering * increment.value.abs();
            }
            increment
        }))
    }

    /// Whether the change is as small as `loss` at its worst too, so that its mean describes it.
    fn is_whole_loan_within(&self, loss: f64) -> bool {
        let PossibleRange { least, most } = self.change.possible_range(self.model);
        most - least < loss && (least == 0.0 || most == 0.0)
    }

    /// With the name's defaults this many whole steps further up.
    fn shifted(&self, steps: f64) -> Option<Solution> {
        if steps == 0.0 {
            return Some(self.solved.solution.clone());
        }
        let grid = &self.solved.transforms.grid;
        let shift = steps * grid.step?;
        let name = &self.basis.without;
        let growth: Vec<Complex64> = grid
            .wave(shift)
            .zip(kernel::unpack(&name.growth))
            .map(|(wave, own)| (wave - 1.0) * (own + 1.0))
            .collect();
        let growth = kernel::pack(&growth);
        let mut block_sums = self.solved.block_sums.clone();
        for ((block, sum), pd) in block_sums.iter_mut().zip(&self.basis.sums).zip(&name.block_pds) {
            kernel::add_product(&mut block.transform, 1.0, &growth, sum);
            block.mean += shift * pd;
        }
        solve(grid, &block_sums, self.model.tail(), self.solved.jitter).ok()
    }
}
