//! Weighted scenarios of the factors, concentrated where losses are large.
//!
//! With one factor they are quadrature nodes. With more they are scrambled Sobol points: the first
//! coordinate lies along the direction in which losses grow and is drawn from `¼·N(0,1) + ¾·N(μ,σ²)`. The
//! plain quarter catches a large name failing in a normal year.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::cell::{Cell, DefaultRisk, RiskClass};
use super::cell_chances::CellChances;
use super::cluster_law::Rows;
use super::credit_model::Model;
use super::levels::{Levels, rounded_drivers};
use super::reading::Reading;
use super::switches::{Circuit, LossGuess, Points, SwitchStates};
use super::years::{MIN_SCENARIOS, Pds, Years, uniform};
use crate::normal;
use crate::normal::{cdf, pdf};
use crate::portfolio::Party;

const PLAIN_SHARE: f64 = 0.25;
/// Every aligned run of 2ⁿ Sobol points is an even sample by itself, so the runs' spread shows the error.
const SOBOL_BLOCKS: usize = crate::estimate::BLOCKS;
/// With more segments, joining their levels in each scenario costs more than the levels save.
const MAX_ROUNDED_SEGMENTS: usize = 32;

/// Where switches thin the points out, there are this many for each scenario. One factor needs far fewer.
const POINTS_PER_SCENARIO: usize = 2;
const SCENARIOS_PER_NODE: usize = 8;
const MIN_NODES: usize = 512;
/// The same where no point needs thinning out.
const SCENARIOS_PER_EXACT_NODE: usize = 32;
const MIN_EXACT_NODES: usize = 128;

/// Where scenarios are drawn from, in the space of the model's independent normals.
#[derive(Debug, Clone)]
pub struct FactorSampler {
    /// Orthonormal columns, in order of importance.
    pub axes: DMatrix<f64>,
    /// The mean along the first axis.
    pub shift: f64,
    /// The deviation along each axis, never below 1.
    pub widths: Vec<f64>,
}

impl FactorSampler {
    pub const MAX_SCENARIOS: usize = 65_536;

    /// Whether its points are quadrature nodes, or just one.
    pub fn is_exact(&self) -> bool {
        self.axes.ncols() <= 1
    }

    /// `count` points in the axes' coordinates, one a column, and their weights.
    fn points(&self, count: usize, blocks: usize) -> (DMatrix<f64>, Vec<f64>) {
        let size = self.axes.ncols();
        if self.is_exact() && size == 1 {
            // The nodes are dealt out to the blocks in turn, so each is a rule of its own.
            let (x, weights): (Vec<f64>, _) =
                (0..blocks).flat_map(|block| normal::nodes(count).skip(block).step_by(blocks)).unzip();
            return (DMatrix::from_vec(1, count, x), weights);
        }
        let mut weights = vec![1.0 / count as f64; count];
        let points = DMatrix::from_fn(size, count, |axis, s| {
            let u = uniform(s, axis);
            let width = self.widths[axis];
            let (x, density) = if axis == 0 {
                let plain = normal::quantile(u);
                let tilted = self.shift + width * normal::quantile(u);
                let gap =
                    |x: f64| PLAIN_SHARE * cdf(x) + (1.0 - PLAIN_SHARE) * cdf((x - self.shift) / width) - u;
                let x = normal::root(plain.min(tilted), plain.max(tilted), gap);
                (x, PLAIN_SHARE * pdf(x) + (1.0 - PLAIN_SHARE) * pdf((x - self.shift) / width) / width)
            } else if width == 1.0 {
                return normal::quantile(u);
            } else {
                let z = normal::quantile(u);
                (z * width, pdf(z) / width)
            };
            weights[s] *= pdf(x) / density;
            x
        });
        (points, weights)
    }
}

/// What scenarios must know of a book.
pub struct Switching<'a> {
    /// See `CreditName::switches`.
    pub parties: &'a BTreeMap<u32, Party>,
    /// For the years that it is given, in which no switch is thrown.
    pub guess: &'a (dyn Fn(Rows) -> LossGuess + Sync),
}

#[derive(Debug)]
pub struct FactorScenarios {
    pub model: Arc<Model>,
    pub weights: Vec<f64>,
    /// The scenarios fall into this many equal runs, each a whole sample.
    pub blocks: usize,
    /// By segment. Empty unless the factors are rounded.
    pub levels: Vec<Levels>,
    /// How many were asked for. There are fewer if fewer are exact.
    pub asked: usize,
    years: Years,
    switches: SwitchStates,
    /// Those that the switches were drawn for.
    parties: BTreeMap<u32, Party>,
    pub centre: Centre,
}

impl FactorScenarios {
    pub fn need_switches(model: &Model, parties: &BTreeMap<u32, Party>) -> bool {
        !Circuit::new(model, parties).is_empty()
    }

    /// `count` is a power of two. With `steps`, each segment's factor is rounded to a step of at most its own, if that leaves fewer
    /// levels than scenarios. Each scenario's independent normals come with them, as a column.
    pub fn new(
        model: Arc<Model>,
        sampler: &FactorSampler,
        count: usize,
        switching: &Switching,
        steps: Option<&[f64]>,
    ) -> (Self, DMatrix<f64>) {
        let size = sampler.axes.ncols();
        let circuit = Circuit::new(&model, switching.parties);
        let asked = count.clamp(SOBOL_BLOCKS * MIN_SCENARIOS, FactorSampler::MAX_SCENARIOS);
        // With one factor and few switches, every node can have every state.
        let exact_nodes = circuit.states().filter(|_| size == 1).and_then(|states| {
            let nodes = (asked / states.max(SCENARIOS_PER_EXACT_NODE)).max(MIN_EXACT_NODES);
            (nodes * states <= asked).then_some(nodes)
        });
        let (asked, points, blocks) = match (circuit.is_empty(), size, exact_nodes) {
            (true, 0, _) => (MIN_SCENARIOS, MIN_SCENARIOS, 1),
            (true, 1, _) => (count.max(2 * MIN_SCENARIOS), count.max(2 * MIN_SCENARIOS), 2),
            (true, _, _) => (asked, asked, SOBOL_BLOCKS),
            (false, _, Some(nodes)) => (asked, nodes, 2),
            (false, 0, None) => (asked, SOBOL_BLOCKS, SOBOL_BLOCKS),
            (false, 1, None) => (asked, (asked / SCENARIOS_PER_NODE).max(MIN_NODES), SOBOL_BLOCKS),
            (false, _, None) => {
                (asked, (POINTS_PER_SCENARIO * asked).min(FactorSampler::MAX_SCENARIOS), SOBOL_BLOCKS)
            }
        };
        let (points, mut weights) = sampler.points(points, blocks);
        let mut points = &sampler.axes * points;
        let segments = model.catalog.segments.len();

        let has_mixing_variable = model.loadings.row(segments).iter().any(|loading| *loading != 0.0);
        let can_gain = !sampler.is_exact() && !has_mixing_variable && segments <= MAX_ROUNDED_SEGMENTS;
        let rounded = steps
            .filter(|_| can_gain)
            .and_then(|steps| rounded_drivers(&model.loadings, &points, steps))
            .map(|drivers| Years::new(&model, &drivers))
            .filter(|years| Levels::of_each_segment(years).iter().map(Levels::count).sum::<usize>() <= asked);
        let is_rounded = rounded.is_some();
        let mut years = rounded.unwrap_or_else(|| Years::new(&model, &(&model.loadings * &points)));

        let mut switches = SwitchStates::default();
        if !circuit.is_empty() {
            let guess = (switching.guess)(Rows { model: &model, years: &years, switches: &switches });
            let picked;
            (picked, weights, switches) = circuit.draw(
                &model,
                &Points { years: &years, weights: &weights, blocks },
                &guess,
                asked / blocks,
            );
            years = years.picked(&picked);
            points = DMatrix::from_fn(size, picked.len(), |axis, row| points[(axis, picked[row] as usize)]);
        }
        let centre = Centre::of(&model, sampler);
        let levels = if is_rounded { Levels::of_each_segment(&years) } else { Vec::new() };
        (
            Self {
                model,
                weights,
                blocks,
                levels,
                asked,
                years,
                switches,
                parties: switching.parties.clone(),
                centre,
            },
            points,
        )
    }

    pub fn count(&self) -> usize {
        self.weights.len()
    }

    pub fn block(&self, index: usize) -> Range<usize> {
        let length = self.count() / self.blocks;
        index * length..(index + 1) * length
    }

    /// Whether they have the switches that this party needs, as it is now.
    pub fn serves(&self, party: &Party) -> bool {
        self.parties.get(&party.obligor) == Some(party)
    }

    /// A row for each scenario, or for each of one segment's levels.
    pub fn rows(&self, levels_of: Option<u16>) -> Rows<'_> {
        let years = levels_of.map_or(&self.years, |segment| &self.levels[usize::from(segment)].years);
        Rows { model: &self.model, years, switches: &self.switches }
    }

    /// The segment whose levels say all about the cell, if there is one.
    pub fn levels_of(&self, cell: Cell) -> Option<u16> {
        (!self.levels.is_empty() && cell.is_of_one_factor()).then_some(cell.class.segment)
    }

    /// The same for a plain name.
    pub fn levels_of_class(&self, class: RiskClass) -> Option<u16> {
        (!self.levels.is_empty() && class.transfer.is_none()).then_some(class.segment)
    }

    /// Makes the next look at these cells quick. If many are new, they are computed in parallel.
    pub fn prepare(&self, cells: impl Iterator<Item = Cell>) {
        let years = |cell: &Cell| self.rows(self.levels_of(*cell)).years;
        let new: Vec<Cell> = cells
            .filter(|cell| {
                self.levels_of(*cell).is_none()
                    && !years(cell).has(cell.class.segment, cell.level, Reading::Default)
            })
            .collect();
        new.par_iter().with_min_len(8).for_each(|cell| drop(self.rows(None).cell_chances(*cell)));
    }

    /// In the rows of [`Self::levels_of`].
    pub fn cell_chances(&self, cell: Cell) -> CellChances {
        self.rows(self.levels_of(cell)).cell_chances(cell)
    }

    fn by_scenario(&self, levels_of: Option<u16>, values: Pds) -> Pds {
        levels_of.map_or_else(
            || values.clone(),
            |segment| self.levels[usize::from(segment)].spread(&values).collect(),
        )
    }

    /// What a unit of loss in the cell loses on average in each scenario.
    pub fn cell_rates(&self, cell: Cell) -> Pds {
        // A plain cell's are kept.
        let levels_of = self.levels_of(cell).filter(|_| !cell.is_plain());
        self.by_scenario(levels_of, self.rows(levels_of).cell_chances(cell).rates())
    }

    /// In each scenario.
    pub fn pds(&self, risk: &DefaultRisk) -> Pds {
        // A rating's are kept, and shared by all its names.
        let levels_of = self.levels_of_class(risk.class).filter(|_| risk.rating.is_none());
        self.by_scenario(levels_of, self.rows(levels_of).pds(risk))
    }
}

/// A typical bad year: the one that a sampler aims at.
#[derive(Debug)]
pub struct Centre {
    drivers: Vec<f64>,
    scale: f64,
}

impl Centre {
    pub fn of(model: &Model, sampler: &FactorSampler) -> Self {
        let drivers: Vec<f64> = match sampler.axes.ncols() {
            0 => vec![0.0; model.loadings.nrows()],
            _ => (&model.loadings * sampler.axes.column(0) * sampler.shift).iter().copied().collect(),
        };
        Self { scale: model.scale(drivers[drivers.len() - 1]), drivers }
    }

    pub fn rate(&self, model: &Model, cell: Cell) -> f64 {
        model.cell_rate(cell, |segment| self.drivers[usize::from(segment)], self.scale)
    }

    pub fn pd(&self, model: &Model, risk: &DefaultRisk) -> f64 {
        let segment = risk.class.segment;
        model.risk_curve(risk).at(model.factor(segment, self.drivers[usize::from(segment)]), self.scale)
    }
}
