//! What each PD is worth in some years, and the years that a model chooses by itself.

use nalgebra::DMatrix;
use parking_lot::RwLock;

use super::cell::{Cell, DefaultRisk, PdLevel, RiskClass};
use super::credit_model::Model;
use super::reading::Reading;
use super::years::{ModelYears, Pds, Years, uniform};
use crate::normal;

impl Years {
    /// `drivers` has a column for each year.
    pub(super) fn new(model: &Model, drivers: &DMatrix<f64>) -> Self {
        let segments = model.catalog.segments.len();
        let of_segment = |segment: usize| {
            drivers.row(segment).iter().map(|driver| model.factor(segment as u16, *driver) as f32).collect()
        };
        Self {
            factors: (0..segments).map(of_segment).collect(),
            scales: drivers.row(segments).iter().map(|driver| model.scale(*driver)).collect(),
            kept: RwLock::default(),
        }
    }

    /// Before any transfer stop.
    pub(super) fn at_level(&self, model: &Model, segment: u16, level: PdLevel, reading: Reading) -> Pds {
        let known = self.kept.read().get(&(segment, level, reading)).cloned();
        known.unwrap_or_else(|| {
            let cell = Cell::plain(RiskClass { segment, transfer: None }, level);
            let values = self.along(segment, model.level_curve(cell, reading));
            self.kept.write().insert((segment, level, reading), values.clone());
            values
        })
    }

    /// The same for any PD.
    pub(super) fn of(&self, model: &Model, risk: &DefaultRisk, reading: Reading) -> Pds {
        let segment = risk.class.segment;
        match risk.rating {
            Some(rating) => self.at_level(model, segment, PdLevel::Rating(rating), reading),
            None => self.along(segment, model.read_curve(segment, risk.pd, reading)),
        }
    }
}

impl Model {
    pub(super) fn all_years(&self) -> &ModelYears {
        self.all_years.get_or_init(|| ModelYears::all(self))
    }

    pub(super) fn bad_years(&self) -> &ModelYears {
        self.bad_years.get_or_init(|| ModelYears::bad(self))
    }
}

impl ModelYears {
    /// For means over all years.
    pub fn all(model: &Model) -> Self {
        const NODES: usize = 160;
        const POINTS: usize = 4096;
        const SHIFT: f64 = 2.0;
        let size = model.loadings.ncols();
        if size <= 1 {
            let (nodes, weights): (Vec<f64>, Vec<f64>) = normal::nodes(NODES).unzip();
            let points = DMatrix::from_fn(size, NODES, |_, year| nodes[year]);
            return Self { years: Years::new(model, &(&model.loadings * points)), weights };
        }
        // Half of them are shifted towards bad years, in which most defaults fall.
        let shift = model.all_factors_down() * SHIFT;
        let points = DMatrix::from_fn(size, POINTS, |axis, year| {
            normal::quantile(uniform(year, axis)) + if year < POINTS / 2 { 0.0 } else { shift[axis] }
        });
        let weight =
            |year: usize| 2.0 / (1.0 + (shift.dot(&points.column(year)) - 0.5 * SHIFT * SHIFT).exp());
        let total: f64 = (0..POINTS).map(weight).sum();
        let weights = (0..POINTS).map(|year| weight(year) / total).collect();
        Self { years: Years::new(model, &(&model.loadings * points)), weights }
    }

    /// A few that are as bad as the confidence says, and differ in which segments they hit.
    pub fn bad(model: &Model) -> Self {
        const PAIRS: usize = 4;
        let size = model.loadings.ncols();
        let down = model.all_factors_down();
        let mut points = DMatrix::from_fn(size, 2 * PAIRS, |axis, year| {
            // Signs in place of normal draws give so few years the right variance.
            let sign = if uniform(year / 2, axis) < 0.5 { -1.0 } else { 1.0 };
            if year % 2 == 0 { sign } else { -sign }
        });
        for mut point in points.column_iter_mut() {
            let along = normal::quantile(model.confidence) - down.dot(&point);
            point += &down * along;
        }
        Self {
            years: Years::new(model, &(&model.loadings * points)),
            weights: vec![0.5 / PAIRS as f64; 2 * PAIRS],
        }
    }
}
