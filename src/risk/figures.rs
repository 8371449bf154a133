//! The risk of a book at one moment. It never changes, so any thread may read it and ask it for more.

use std::sync::{Arc, OnceLock};

use serde::Serialize;

use super::add_on::{AddOn, Part};
use super::allocation::{Allocation, Slopes};
use super::census::{Census, Sums};
use super::effort::Effort;
use super::grid::Grid;
use super::inversion::{self, Estimate, Outside, Solution, Spectrum, Tail};
use super::large::Group;
use super::powers::{ORDER, Powers};
use super::table::Table;
use super::tally::Band;
use super::whatif::Tilts;
use super::{deviation, plan};
use crate::book::{BookView, Positions, Scope};
use crate::model::{Cell, Measure, Model, Name, Scenarios};

/// An add-on whose error is above this share of ES is flagged.
const ADD_ON_TOLERANCE: f64 = 0.01;

/// The names behind the figures.
#[derive(Debug)]
pub(super) struct Parts {
    pub scenarios: Arc<Scenarios>,
    pub small: Vec<(Cell, Powers)>,
    pub large: Vec<Group>,
}

/// Their transform in every scenario.
#[derive(Debug)]
pub(super) struct Spread {
    pub grid: Arc<Grid>,
    pub joint: Arc<Table>,
    granule: f64,
    pub tilts: Tilts,
}

impl Spread {
    pub fn new(grid: Arc<Grid>, joint: Arc<Table>, granule: f64) -> Self {
        Self { grid, joint, granule, tilts: Tilts::default() }
    }
}

/// A solved transform. A book whose VaR is zero needs none.
#[derive(Debug, Clone)]
pub(super) struct Solved {
    pub spread: Arc<Spread>,
    pub spectra: Vec<Spectrum>,
    pub solution: Solution,
    /// Whether the figures come from true losses instead of the lattice's.
    pub sharpened: bool,
    /// The table with a what-if's names in it, made only if contributions are asked for.
    changed: OnceLock<Table>,
}

/// How finely figures were computed.
#[derive(Debug, Clone, PartialEq, Serialize, schemars::JsonSchema)]
pub struct Resolution {
    /// `smooth`, `lattice`, `closed_form` when VaR is zero, or `montecarlo`.
    pub method: &'static str,
    pub scenarios: usize,
    pub frequencies: usize,
    pub large_names: usize,
}

#[derive(Debug)]
pub struct Risk {
    pub var: Estimate,
    pub es: Estimate,
    pub(super) sums: Sums,
    pub(super) effort: &'static Effort,
    pub(super) parts: Arc<Parts>,
    /// What a what-if adds to `parts`.
    pub(super) extra: Vec<Group>,
    pub(super) solved: Option<Solved>,
    /// `var`, `es`, the expected losses and the contributions leave it out. `capital` has it in.
    pub(super) add_on: OnceLock<Arc<AddOn>>,
    /// What a what-if changes in it.
    pub(super) repriced: Part,
    slopes: OnceLock<Arc<Slopes>>,
    allocation: OnceLock<Allocation>,
    std_dev: OnceLock<f64>,
    segment_losses: OnceLock<Vec<f64>>,
}

impl Risk {
    /// A computation from nothing.
    pub fn compute(model: Arc<Model>, positions: &Positions, effort: &'static Effort) -> Self {
        let census = Census::new(model, positions);
        plan::refine(&census, positions, &plan::survey(&census, positions, None), effort).1
    }

    /// The same with the add-on, if the model has one.
    pub fn of_book(
        model: &Arc<Model>,
        book: &BookView,
        effort: &'static Effort,
        now: jiff::Timestamp,
    ) -> Self {
        let add_on = super::montecarlo::add_on(model, book, now)
            .map_or_else(OnceLock::new, |add_on| Arc::new(add_on).into());
        Self { add_on, ..Self::compute(model.clone(), &book.positions, effort) }
    }

    fn new(parts: Arc<Parts>, sums: Sums, effort: &'static Effort, var: Estimate, es: Estimate) -> Self {
        let (extra, solved, add_on, repriced, slopes, allocation, std_dev, segment_losses) =
            Default::default();
        Self {
            var,
            es,
            sums,
            effort,
            parts,
            extra,
            solved,
            add_on,
            repriced,
            slopes,
            allocation,
            std_dev,
            segment_losses,
        }
    }

    /// A book that loses nothing at the confidence level: all of its expected loss lies in the tail. `doubt` is
    /// how far above zero VaR could be.
    pub(super) fn quiet(
        census: &Census,
        scenarios: Arc<Scenarios>,
        effort: &'static Effort,
        doubt: f64,
    ) -> Self {
        let value = census.sums.expected_loss.approx() / census.model.tail();
        let es = Estimate { value, sampling: 0.0, grid: value.min(doubt / census.model.tail()) };
        let parts = Parts { scenarios, small: census.tally.below(Band::TOP).collect(), large: Vec::new() };
        Self::new(
            Arc::new(parts),
            census.sums,
            effort,
            Estimate { value: 0.0, sampling: 0.0, grid: doubt },
            es,
        )
    }

    pub(super) fn solved(
        parts: Arc<Parts>,
        spread: Arc<Spread>,
        extra: Vec<Group>,
        spectra: Vec<Spectrum>,
        sums: Sums,
        effort: &'static Effort,
    ) -> Result<Self, Outside> {
        let (model, grid) = (parts.scenarios.model.clone(), spread.grid.clone());
        let jitter = if grid.step.is_some() { jitter(&parts, &extra) } else { 0.0 };
        let solution = inversion::solve(&grid, &spectra, model.tail(), jitter)?;
        let sharpened = jitter > 0.0 && parts.large.len() <= effort.sharpen_up_to && effort.sharpen_up_to > 0;
        let mut risk = Self::new(parts, sums, effort, solution.var, solution.es);
        risk.var.grid += 0.5 * spread.granule;
        risk.extra = extra;
        risk.solved = Some(Solved { spread, spectra, solution, sharpened, changed: OnceLock::new() });
        if sharpened {
            risk.sharpen();
        }
        if !model.is_poisson() {
            risk.es.value = risk.es.value.min(sums.worst_loss.approx());
            risk.var.value = risk.var.value.min(sums.worst_loss.approx());
        }
        risk.es.value = risk.es.value.max(risk.var.value);
        Ok(risk)
    }

    /// Keeps the lattice's choice of which outcomes are in the tail, but values them at their true losses.
    /// That is exact where outcomes lie further apart than the lattice blurs them.
    fn sharpen(&mut self) {
        for measure in [Measure::Var, Measure::Es] {
            let slopes = Slopes::new(self, measure);
            let allocation = Allocation::new(self, &slopes);
            let figure = if measure == Measure::Var { &mut self.var } else { &mut self.es };
            figure.value =
                allocation.total.clamp(figure.value - 3.0 * figure.grid, figure.value + 3.0 * figure.grid);
            if measure == self.model().measure {
                (self.slopes, self.allocation) = (Arc::new(slopes).into(), allocation.into());
            }
        }
    }

    pub fn model(&self) -> &Arc<Model> {
        &self.parts.scenarios.model
    }

    pub fn expected_loss(&self) -> f64 {
        self.sums.expected_loss.to_f64()
    }

    /// With the add-on's.
    pub fn whole_expected_loss(&self) -> f64 {
        self.expected_loss() + (self.added(Scope::Portfolio, 0) + self.repriced).expected_loss
    }

    pub fn segment_expected_loss(&self, segment: u16) -> f64 {
        let sum = || {
            let (model, mut sums) = (self.model(), vec![0.0; self.model().catalog.segments.len()]);
            for (cell, powers) in &self.parts.small {
                sums[usize::from(cell.class.segment)] += powers.loss() * model.cell_mean_pd(*cell);
            }
            for (large, count) in self.groups() {
                sums[usize::from(large.name.class.segment)] +=
                    f64::from(*count) * large.name.severity.mean * model.mean_pd(&large.name);
            }
            sums
        };
        self.segment_losses.get_or_init(sum)[usize::from(segment)]
    }

    /// Whether it came from another book's figures, on their grid.
    pub fn is_what_if(&self) -> bool {
        !self.extra.is_empty()
    }

    /// The configured measure.
    pub fn measure(&self) -> Estimate {
        if self.model().measure == Measure::Var { self.var } else { self.es }
    }

    pub fn capital(&self) -> f64 {
        self.measure().value - self.expected_loss()
            + (self.added(Scope::Portfolio, 0) + self.repriced).capital()
    }

    pub fn add_on(&self) -> Option<&Arc<AddOn>> {
        self.add_on.get()
    }

    /// One key's share of the add-on.
    pub fn added(&self, scope: Scope, member: u32) -> Part {
        self.add_on().map_or_else(Part::default, |add_on| add_on.of((scope, member)))
    }

    /// What a what-if changed in the add-on, to first order.
    pub fn repriced(&self) -> Part {
        self.repriced
    }

    pub fn std_dev(&self) -> f64 {
        *self.std_dev.get_or_init(|| deviation::std_dev(&self.parts, &self.extra))
    }

    /// Whether both errors are within the tolerance that the computation aimed at.
    pub fn is_accurate(&self) -> bool {
        let is_sound = |add_on: &Arc<AddOn>| {
            add_on.es.error() <= ADD_ON_TOLERANCE * (self.es.value + add_on.es.value).abs()
        };
        self.excess(Estimate::error) <= 1.0 && self.add_on().is_none_or(is_sound)
    }

    pub(super) fn excess(&self, part: impl Fn(&Estimate) -> f64) -> f64 {
        self.effort.excess(&self.var, &self.es, part)
    }

    pub fn is_near_edge(&self) -> bool {
        self.solved.as_ref().is_some_and(|solved| solved.spread.grid.is_near_edge(self.var.value))
    }

    pub fn resolution(&self) -> Resolution {
        let grid = self.solved.as_ref().map(|solved| &solved.spread.grid);
        Resolution {
            method: grid.map_or("closed_form", |grid| if grid.step.is_some() { "lattice" } else { "smooth" }),
            scenarios: grid.map_or(0, |_| self.parts.scenarios.count()),
            frequencies: grid.map_or(0, |grid| grid.frequencies()),
            large_names: self.parts.large.iter().map(|group| group.1 as usize).sum(),
        }
    }

    /// Up to `points` pairs of a loss and the probability of exceeding it, over the range that the grid resolves.
    pub fn exceedance(&self, points: u32) -> Vec<(f64, f64)> {
        let Some(solved) = &self.solved else { return Vec::new() };
        let grid = &solved.spread.grid;
        let tail = Tail::new(grid, &solved.spectra);
        // A smooth grid blurs the jump at zero over a few wavelengths.
        let low = if grid.step.is_some() { 0.0 } else { 2.0 * grid.range / grid.frequencies() as f64 };
        let point = |i: u32| {
            let x = low + (grid.served().1 - low) * f64::from(i) / f64::from(points - 1);
            let x = grid.step.map_or(x, |step| (x / step).floor() * step);
            (x, tail.at(x).clamp(0.0, 1.0))
        };
        let mut curve: Vec<(f64, f64)> = (0..points).map(point).collect();
        curve.dedup();
        curve
    }

    pub(super) fn groups(&self) -> impl Iterator<Item = &Group> {
        self.parts.large.iter().chain(&self.extra)
    }

    pub(super) fn table<'a>(&self, solved: &'a Solved) -> &'a Table {
        if self.extra.is_empty() {
            return &solved.spread.joint;
        }
        solved.changed.get_or_init(|| {
            let mut table = Table::clone(&solved.spread.joint);
            table.multiply(&self.extra, self.model().is_poisson());
            table
        })
    }

    pub(super) fn slopes(&self) -> &Slopes {
        self.slopes.get_or_init(|| Slopes::new(self, self.model().measure).into())
    }

    /// A copy with these contributions.
    pub(super) fn allocated(&self, allocation: Allocation) -> Self {
        Self {
            solved: self.solved.clone(),
            add_on: self.add_on.clone(),
            slopes: self.slopes.clone(),
            allocation: allocation.into(),
            ..Self::new(self.parts.clone(), self.sums, self.effort, self.var, self.es)
        }
    }

    /// The Euler shares. The first call makes one pass over the table for each large name.
    pub fn allocation(&self) -> &Allocation {
        self.allocation.get_or_init(|| Allocation::new(self, self.slopes()))
    }

    /// What one more unit of loss given default adds to the measure, for a new name like this one.
    pub fn per_unit(&self, name: &Name) -> f64 {
        self.slopes().per_unit(self, &self.parts.scenarios.name_pds(name), self.model().mean_pd(name))
    }

    /// The same for a cell.
    pub fn cell_per_unit(&self, cell: Cell) -> f64 {
        self.slopes().per_unit(self, &self.parts.scenarios.cell_pds(cell), self.model().cell_mean_pd(cell))
    }

    /// The `b_j` of `Σ b_j·wʲ`, which a new name with the loss `w` adds to the measure, and the `w` up to which that holds.
    pub fn size_curve(&self, cell: Cell) -> Option<([f64; ORDER], f64)> {
        let solved = self.solved.as_ref()?;
        let (grid, solution) = (&solved.spread.grid, &solved.solution);
        let mut curve = self.slopes().of_cell(&self.parts.scenarios, cell).size_curve();
        // The slopes hold VaR where it is. The name moves it by `v·w`, which adds to the second order.
        if grid.step.is_none() && self.model().measure == Measure::Es {
            let hazard = solution.density / self.model().tail();
            curve[1] -= 2.0 * curve[1].powi(2) / hazard;
        } else if grid.step.is_none() {
            let (tail, x, nudge) = (Tail::new(grid, &solved.spectra), solution.threshold, 1e-3 * grid.range);
            let bend = (tail.at(x + nudge) - 2.0 * tail.at(x) + tail.at(x - nudge)) / (nudge * nudge);
            curve[1] += curve[0] * (0.5 * curve[0] * bend / solution.density - 2.0 * curve[1]);
        }
        Some((curve, grid.large.floor()))
    }
}

/// The variance that a lattice adds to a loss near VaR, in steps squared: that of the names that default in a
/// typical bad year, of three more, and of the small names' shift.
fn jitter(parts: &Parts, extra: &[Group]) -> f64 {
    let (mut all, mut typical, mut most) = (0.0, 0.0, 0.0f64);
    for (large, count) in parts.large.iter().chain(extra).filter(|group| group.1 > 0) {
        all += f64::from(*count) * large.jitter;
        typical += f64::from(*count) * large.jitter * large.central_pd;
        most = most.max(large.jitter);
    }
    f64::min(all, typical + 3.0 * most) + if parts.small.is_empty() { 0.0 } else { 0.25 }
}
