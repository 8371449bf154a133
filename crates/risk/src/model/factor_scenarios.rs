//! Weighted scenarios of the factors, concentrated where losses are large.
//!
//! With one factor they are quadrature nodes. With more they are scrambled Sobol points: the first
//! coordinate lies along the direction in which losses grow and is drawn from `¼·N(0,1) + ¾·N(μ,σ²)`. The
//! plain quarter catches a large name failing in a normal year.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use nalgebra::DMatrix;
use parking_lot::RwLock;
use rayon::prelude::*;

use super::credit_model::Model;
use super::credit_name::{Cell, CreditName, RiskClass};
use super::dependence::ConditionalPd;
use super::levels::{Levels, rounded_drivers};
use crate::normal;
use crate::normal::{cdf, pdf};

const PLAIN_SHARE: f64 = 0.25;
/// Every aligned run of 2ⁿ Sobol points is an even sample by itself, so the runs' spread shows the error.
const SOBOL_BLOCKS: usize = crate::estimate::BLOCKS;
/// The kernels take scenarios eight at a time.
const MIN_SCENARIOS: usize = 8;
/// With more segments, joining their levels in each scenario costs more than the levels save.
const MAX_ROUNDED_SEGMENTS: usize = 32;

/// A PD in each scenario. Single precision is far finer than the sampling, and halves the memory.
pub type Pds = Arc<[f32]>;

/// Where scenarios are drawn from, in the space of the model's independent normals.
#[derive(Debug, Clone)]
pub struct FactorSampler {
    /// Orthonormal columns, in order of importance.
    pub axes: DMatrix<f64>,
    /// The mean along the first axis.
    pub shift: f64,
    /// The deviation along each axis, never below 1.
    pub widths: Vec<f64>,
    /// How often each country is drawn as stopped.
    pub stop_rates: Vec<f64>,
}

impl FactorSampler {
    pub const MAX_SCENARIOS: usize = 65_536;

    /// Whether its scenarios are quadrature nodes, or just one.
    pub fn is_exact(&self) -> bool {
        self.axes.ncols() <= 1 && self.stop_rates.iter().all(|rate| *rate == 0.0)
    }

    /// `count` points in the axes' coordinates, one a column, and their weights.
    fn points(&self, count: usize) -> (DMatrix<f64>, Vec<f64>) {
        let size = self.axes.ncols();
        if self.is_exact() && size == 1 {
            // Odd nodes go in one half and even in the other: each is a rule of its own.
            let nodes = || normal::nodes(count);
            let (x, weights): (Vec<f64>, _) = nodes().step_by(2).chain(nodes().skip(1).step_by(2)).unzip();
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

fn uniform(point: usize, dimension: usize) -> f64 {
    let dimension = dimension as u32;
    let dimensions = sobol_burley::NUM_DIMENSIONS;
    // The points have 23 bits. Half a step moves them off zero.
    f64::from(sobol_burley::sample(point as u32, dimension % dimensions, dimension / dimensions))
        + 0.5f64.powi(24)
}

#[derive(Debug)]
pub struct FactorScenarios {
    pub model: Arc<Model>,
    pub weights: Vec<f64>,
    /// The scenarios fall into this many equal runs, each a whole sample.
    pub blocks: usize,
    /// By country: whether it is stopped in each scenario.
    pub stops: Vec<Vec<bool>>,
    /// By segment. Empty unless the factors are rounded.
    pub levels: Vec<Levels>,
    /// By segment.
    factors: Vec<Vec<f32>>,
    scales: Vec<f64>,
    /// The drivers at the sampler's centre.
    centre: Vec<f64>,
    cells: RwLock<HashMap<Cell, Pds>>,
}

impl FactorScenarios {
    /// `count` is a power of two.
    pub fn new(model: Arc<Model>, sampler: FactorSampler, count: usize) -> Self {
        let (scenarios, _points) = Self::with_points(model, sampler, count);
        scenarios
    }

    /// The same, with each scenario's independent normals as a column.
    pub fn with_points(model: Arc<Model>, sampler: FactorSampler, count: usize) -> (Self, DMatrix<f64>) {
        let size = sampler.axes.ncols();
        let (count, blocks) = match (sampler.is_exact(), size) {
            (true, 0) => (MIN_SCENARIOS, 1),
            (true, _) => (count.max(2 * MIN_SCENARIOS), 2),
            (false, _) => {
                (count.clamp(SOBOL_BLOCKS * MIN_SCENARIOS, FactorSampler::MAX_SCENARIOS), SOBOL_BLOCKS)
            }
        };
        let (points, mut weights) = sampler.points(count);
        let points = &sampler.axes * points;
        let drivers = &model.loadings * &points;
        let segments = model.catalog.segments.len();

        let mut stops = Vec::new();
        for (index, (rate, country)) in sampler.stop_rates.iter().zip(&model.catalog.countries).enumerate() {
            let stopped: Vec<bool> = (0..count).map(|s| uniform(s, size + index) < *rate).collect();
            let odds = [(1.0 - country.transfer_pd) / (1.0 - rate), country.transfer_pd / rate];
            for (weight, stopped) in weights.iter_mut().zip(&stopped) {
                *weight *= odds[usize::from(*stopped)];
            }
            stops.push(stopped);
        }
        let centre = match size {
            0 => vec![0.0; segments + 1],
            _ => (&model.loadings * sampler.axes.column(0) * sampler.shift).iter().copied().collect(),
        };
        let scenarios = Self {
            factors: factors_at(&model, &drivers),
            levels: Vec::new(),
            scales: drivers.row(segments).iter().map(|driver| model.scale(*driver)).collect(),
            cells: RwLock::default(),
            model,
            weights,
            blocks,
            stops,
            centre,
        };
        (scenarios, points)
    }

    /// The same with each segment's factor rounded to a step of at most `steps`, if that leaves fewer levels than scenarios.
    pub fn rounded(model: Arc<Model>, sampler: FactorSampler, count: usize, steps: &[f64]) -> Self {
        let has_mixing_variable = model.loadings.row(steps.len()).iter().any(|loading| *loading != 0.0);
        let can_gain = !sampler.is_exact()
            && !has_mixing_variable
            && steps.len() <= MAX_ROUNDED_SEGMENTS
            && !model.loadings.is_empty();
        let (scenarios, points) = Self::with_points(model, sampler, count);
        let model = &scenarios.model;
        let Some(drivers) = can_gain.then(|| rounded_drivers(&model.loadings, &points, steps)).flatten()
        else {
            return scenarios;
        };

        let factors = factors_at(model, &drivers);
        let levels: Vec<Levels> =
            factors.iter().map(|factors| Levels::find(factors, &scenarios.stops)).collect();
        if levels.iter().map(Levels::count).sum::<usize>() > scenarios.count() {
            return scenarios;
        }
        Self { factors, levels, ..scenarios }
    }

    pub fn count(&self) -> usize {
        self.weights.len()
    }

    pub fn block(&self, index: usize) -> Range<usize> {
        let length = self.count() / self.blocks;
        index * length..(index + 1) * length
    }

    pub fn cell_pds(&self, cell: Cell) -> Pds {
        let known = self.cells.read().get(&cell).cloned();
        known.unwrap_or_else(|| {
            let pds = self.pds(cell.class, self.model.cell_curve(cell));
            self.cells.write().insert(cell, pds.clone());
            pds
        })
    }

    /// The same for many cells. If many are new, they are computed in parallel.
    pub fn cells_pds(&self, cells: impl Iterator<Item = Cell> + Clone) -> Vec<Pds> {
        let new: Vec<Cell> = cells.clone().filter(|cell| !self.cells.read().contains_key(cell)).collect();
        new.par_iter().with_min_len(8).for_each(|cell| drop(self.cell_pds(*cell)));
        cells.map(|cell| self.cell_pds(cell)).collect()
    }

    pub fn name_pds(&self, name: &CreditName) -> Pds {
        name.own_cell()
            .map_or_else(|| self.pds(name.class, self.model.name_curve(name)), |cell| self.cell_pds(cell))
    }

    fn pds(&self, class: RiskClass, curve: ConditionalPd) -> Pds {
        // A certain default would make a factor of the transform zero, and it could not be divided out.
        let most = if self.model.is_poisson() { f32::MAX } else { 1f32.next_down() };
        let stop =
            class.transfer.map(|t| (&self.stops[usize::from(t.country)], self.model.catalog.pass_through(t)));
        let factors = &self.factors[usize::from(class.segment)];
        let at = |s: usize| {
            let own = curve.at(f64::from(factors[s]), self.scales[s]);
            let pd = stop
                .filter(|(stopped, _)| stopped[s])
                .map_or(own, |(_, through)| own + (1.0 - own) * through);
            if pd < 1e-30 { 0.0 } else { (pd as f32).min(most) }
        };
        let Some(levels) = self.levels.get(usize::from(class.segment)) else {
            return (0..self.count()).map(at).collect();
        };
        let by_level: Vec<f32> = levels.examples.iter().map(|scenario| at(*scenario as usize)).collect();
        levels.spread(&by_level).collect()
    }

    /// The curve's PD in a typical bad year.
    pub fn central_pd(&self, segment: u16, curve: ConditionalPd) -> f64 {
        let factor = self.model.factor(segment, self.centre[usize::from(segment)]);
        curve.at(factor, self.model.scale(self.centre[self.factors.len()]))
    }
}

/// By segment and scenario.
fn factors_at(model: &Model, drivers: &DMatrix<f64>) -> Vec<Vec<f32>> {
    let of_segment = |segment: usize| {
        drivers.row(segment).iter().map(|driver| model.factor(segment as u16, *driver) as f32).collect()
    };
    (0..model.catalog.segments.len()).map(of_segment).collect()
}
