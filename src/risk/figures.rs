//! The risk of a book at one moment. It never changes, so any thread may read it and ask it for more.

use std::sync::{Arc, OnceLock};

use serde::Serialize;

use super::add_on::{AddOn, AddOnShare};
use super::allocation::{Allocation, Sensitivities};
use super::census::{LossTotals, SizeIndex};
use super::effort::AccuracyTarget;
use super::grid::Grid;
use super::inversion::{self, BlockSums, Estimate, Exceedance, OutsideGrid, Solution};
use super::large::LargeGroup;
use super::powers::{ORDER, PowerSums};
use super::table::TransformTable;
use super::tally::SizeBand;
use super::whatif::QuoteCache;
use super::{deviation, plan};
use crate::book::{BookView, Positions, Scope};
use crate::model::{Cell, CreditName, FactorScenarios, Measure, Model};

/// An add-on whose error is above this share of ES is flagged.
const ADD_ON_TOLERANCE: f64 = 0.01;

/// The names behind the figures.
#[derive(Debug)]
pub(super) struct Constituents {
    pub scenarios: Arc<FactorScenarios>,
    pub small: Vec<(Cell, PowerSums)>,
    pub large: Vec<LargeGroup>,
}

/// Their transform in every scenario.
#[derive(Debug)]
pub(super) struct ScenarioTransforms {
    pub grid: Arc<Grid>,
    pub joint: Arc<TransformTable>,
    granule: f64,
    pub quote_cache: QuoteCache,
}

impl ScenarioTransforms {
    pub fn new(grid: Arc<Grid>, joint: Arc<TransformTable>, granule: f64) -> Self {
        Self { grid, joint, granule, quote_cache: QuoteCache::default() }
    }
}

/// A solved transform. A book whose VaR is zero needs none.
#[derive(Debug, Clone)]
pub(super) struct SolvedTransform {
    pub transforms: Arc<ScenarioTransforms>,
    pub block_sums: Vec<BlockSums>,
    pub solution: Solution,
    /// Whether the figures come from true losses instead of the lattice's.
    pub sharpened: bool,
    /// The table with a what-if's names in it, made only if contributions are asked for.
    changed: OnceLock<TransformTable>,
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
    pub(super) sums: LossTotals,
    pub(super) accuracy: &'static AccuracyTarget,
    pub(super) constituents: Arc<Constituents>,
    /// What a what-if adds to `constituents`.
    pub(super) extra: Vec<LargeGroup>,
    pub(super) solved: Option<SolvedTransform>,
    /// `var`, `es`, the expected losses and the contributions leave it out. `capital` has it in.
    pub(super) add_on: OnceLock<Arc<AddOn>>,
    /// What a what-if changes in it.
    pub(super) repriced: AddOnShare,
    slopes: OnceLock<Arc<Sensitivities>>,
    allocation: OnceLock<Allocation>,
    std_dev: OnceLock<f64>,
    segment_losses: OnceLock<Vec<f64>>,
}

impl Risk {
    /// A computation from nothing.
    pub fn compute(model: Arc<Model>, positions: &Positions, accuracy: &'static AccuracyTarget) -> Self {
        let size_index = SizeIndex::new(model, positions);
        plan::refine(&size_index, positions, &plan::run_pilot(&size_index, positions, None), accuracy).1
    }

    /// The same with the add-on, if the model has one.
    pub fn of_book(
        model: &Arc<Model>,
        book: &BookView,
        accuracy: &'static AccuracyTarget,
        now: jiff::Timestamp,
    ) -> Self {
        let add_on = super::montecarlo::add_on(model, book, now)
            .map_or_else(OnceLock::new, |add_on| Arc::new(add_on).into());
        Self { add_on, ..Self::compute(model.clone(), &book.positions, accuracy) }
    }

    fn new(
        constituents: Arc<Constituents>,
        sums: LossTotals,
        accuracy: &'static AccuracyTarget,
        var: Estimate,
        es: Estimate,
    ) -> Self {
        let (extra, solved, add_on, repriced, slopes, allocation, std_dev, segment_losses) =
            Default::default();
        Self {
            var,
            es,
            sums,
            accuracy,
            constituents,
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
    pub(super) fn with_zero_var(
        size_index: &SizeIndex,
        scenarios: Arc<FactorScenarios>,
        accuracy: &'static AccuracyTarget,
        doubt: f64,
    ) -> Self {
        let value = size_index.sums.expected_loss.approx() / size_index.model.tail();
        let es = Estimate { value, sampling: 0.0, grid: value.min(doubt / size_index.model.tail()) };
        let constituents = Constituents {
            scenarios,
            small: size_index.cell_sums.below(SizeBand::TOP).collect(),
            large: Vec::new(),
        };
        Self::new(
            Arc::new(constituents),
            size_index.sums,
            accuracy,
            Estimate { value: 0.0, sampling: 0.0, grid: doubt },
            es,
        )
    }

    pub(super) fn solved(
        constituents: Arc<Constituents>,
        transforms: Arc<ScenarioTransforms>,
        extra: Vec<LargeGroup>,
        block_sums: Vec<BlockSums>,
        sums: LossTotals,
        accuracy: &'static AccuracyTarget,
    ) -> Result<Self, OutsideGrid> {
        let (model, grid) = (constituents.scenarios.model.clone(), transforms.grid.clone());
        let jitter = if grid.step.is_some() { jitter(&constituents, &extra) } else { 0.0 };
        let solution = inversion::solve(&grid, &block_sums, model.tail(), jitter)?;
        let sharpened =
            jitter > 0.0 && constituents.large.len() <= accuracy.sharpen_up_to && accuracy.sharpen_up_to > 0;
        let mut risk = Self::new(constituents, sums, accuracy, solution.var, solution.es);
        risk.var.grid += 0.5 * transforms.granule;
        risk.extra = extra;
        risk.solved =
            Some(SolvedTransform { transforms, block_sums, solution, sharpened, changed: OnceLock::new() });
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
            let slopes = Sensitivities::new(self, measure);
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
        &self.constituents.scenarios.model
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
            for (cell, powers) in &self.constituents.small {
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
    pub fn added(&self, scope: Scope, member: u32) -> AddOnShare {
        self.add_on().map_or_else(AddOnShare::default, |add_on| add_on.of((scope, member)))
    }

    /// What a what-if changed in the add-on, to first order.
    pub fn repriced(&self) -> AddOnShare {
        self.repriced
    }

    pub fn std_dev(&self) -> f64 {
        *self.std_dev.get_or_init(|| deviation::std_dev(&self.constituents, &self.extra))
    }

    /// Whether both errors are within the tolerance that the computation aimed at.
    pub fn is_accurate(&self) -> bool {
        let is_sound = |add_on: &Arc<AddOn>| {
            add_on.es.error() <= ADD_ON_TOLERANCE * (self.es.value + add_on.es.value).abs()
        };
        self.excess(Estimate::error) <= 1.0 && self.add_on().is_none_or(is_sound)
    }

    pub(super) fn excess(&self, part: impl Fn(&Estimate) -> f64) -> f64 {
        self.accuracy.excess(&self.var, &self.es, part)
    }

    pub fn is_near_edge(&self) -> bool {
        self.solved.as_ref().is_some_and(|solved| solved.transforms.grid.is_near_edge(self.var.value))
    }

    pub fn resolution(&self) -> Resolution {
        let grid = self.solved.as_ref().map(|solved| &solved.transforms.grid);
        Resolution {
            method: grid.map_or("closed_form", |grid| if grid.step.is_some() { "lattice" } else { "smooth" }),
            scenarios: grid.map_or(0, |_| self.constituents.scenarios.count()),
            frequencies: grid.map_or(0, |grid| grid.frequencies()),
            large_names: self.constituents.large.iter().map(|group| group.1 as usize).sum(),
        }
    }

    /// Up to `points` pairs of a loss and the probability of exceeding it, over the range that the grid resolves.
    pub fn exceedance(&self, points: u32) -> Vec<(f64, f64)> {
        let Some(solved) = &self.solved else { return Vec::new() };
        let grid = &solved.transforms.grid;
        let tail = Exceedance::new(grid, &solved.block_sums);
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

    pub(super) fn groups(&self) -> impl Iterator<Item = &LargeGroup> {
        self.constituents.large.iter().chain(&self.extra)
    }

    pub(super) fn table<'a>(&self, solved: &'a SolvedTransform) -> &'a TransformTable {
        if self.extra.is_empty() {
            return &solved.transforms.joint;
        }
        solved.changed.get_or_init(|| {
            let mut table = TransformTable::clone(&solved.transforms.joint);
            table.multiply(&self.extra, self.model().is_poisson());
            table
        })
    }

    pub(super) fn slopes(&self) -> &Sensitivities {
        self.slopes.get_or_init(|| Sensitivities::new(self, self.model().measure).into())
    }

    /// A copy with these contributions.
    pub(super) fn allocated(&self, allocation: Allocation) -> Self {
        Self {
            solved: self.solved.clone(),
            add_on: self.add_on.clone(),
            slopes: self.slopes.clone(),
            allocation: allocation.into(),
            ..Self::new(self.constituents.clone(), self.sums, self.accuracy, self.var, self.es)
        }
    }

    /// The Euler shares. The first call makes one pass over the table for each large name.
    pub fn allocation(&self) -> &Allocation {
        self.allocation.get_or_init(|| Allocation::new(self, self.slopes()))
    }

    /// What one more unit of loss given default adds to the measure, for a new name like this one.
    pub fn per_unit(&self, name: &CreditName) -> f64 {
        self.slopes().per_unit(self, &self.constituents.scenarios.name_pds(name), self.model().mean_pd(name))
    }

    /// The same for a cell.
    pub fn cell_per_unit(&self, cell: Cell) -> f64 {
        self.slopes().per_unit(
            self,
            &self.constituents.scenarios.cell_pds(cell),
            self.model().cell_mean_pd(cell),
        )
    }

    /// The `b_j` of `Σ b_j·wʲ`, which a new name with the loss `w` adds to the measure, and the `w` up to which that holds.
    pub fn size_curve(&self, cell: Cell) -> Option<([f64; ORDER], f64)> {
        let solved = self.solved.as_ref()?;
        let (grid, solution) = (&solved.transforms.grid, &solved.solution);
        let mut curve = self.slopes().of_cell(&self.constituents.scenarios, cell).size_curve();
        // The slopes hold VaR where it is. The name moves it by `v·w`, which adds to the second order.
        if grid.step.is_none() && self.model().measure == Measure::Es {
            let hazard = solution.density / self.model().tail();
            curve[1] -= 2.0 * curve[1].powi(2) / hazard;
        } else if grid.step.is_none() {
            let (tail, x, nudge) =
                (Exceedance::new(grid, &solved.block_sums), solution.threshold, 1e-3 * grid.range);
            let bend = (tail.at(x + nudge) - 2.0 * tail.at(x) + tail.at(x - nudge)) / (nudge * nudge);
            curve[1] += curve[0] * (0.5 * curve[0] * bend / solution.density - 2.0 * curve[1]);
        }
        Some((curve, grid.large.floor()))
    }
}

/// The variance that a lattice adds to a loss near VaR, in steps squared: that of the names that default in a
/// typical bad year, of three more, and of the small names' shift.
fn jitter(constituents: &Constituents, extra: &[LargeGroup]) -> f64 {
    let (mut all, mut typical, mut most) = (0.0, 0.0, 0.0f64);
    for (large, count) in constituents.large.iter().chain(extra).filter(|group| group.1 > 0) {
        all += f64::from(*count) * large.jitter;
        typical += f64::from(*count) * large.jitter * large.central_pd;
        most = most.max(large.jitter);
    }
    f64::min(all, typical + 3.0 * most) + if constituents.small.is_empty() { 0.0 } else { 0.25 }
}
