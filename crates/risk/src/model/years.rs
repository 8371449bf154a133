//! Some years of the economy. `model_years` says what a model makes of them.

use std::sync::Arc;

use hashbrown::HashMap;

use parking_lot::RwLock;

use super::cell::PdLevel;
use super::reading::{Curve, Reading};

/// The kernels take scenarios eight at a time.
pub(super) const MIN_SCENARIOS: usize = 8;

/// A value for each year. Single precision is far finer than the sampling, and halves the memory.
pub type Pds = Arc<[f32]>;

#[derive(Debug)]
pub struct Years {
    /// By segment and year, as curves take them.
    pub(super) factors: Vec<Vec<f32>>,
    pub(super) scales: Vec<f64>,
    pub(super) kept: RwLock<HashMap<(u16, PdLevel, Reading), Pds>>,
}

impl Years {
    /// These years, in this order.
    pub(super) fn picked(&self, years: &[u32]) -> Self {
        Self {
            factors: self
                .factors
                .iter()
                .map(|factors| years.iter().map(|year| factors[*year as usize]).collect())
                .collect(),
            scales: years.iter().map(|year| self.scales[*year as usize]).collect(),
            kept: RwLock::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.scales.len()
    }

    pub(super) fn along(&self, segment: u16, curve: Curve) -> Pds {
        let at = |(factor, scale): (&f32, &f64)| {
            let value = curve.at(f64::from(*factor), *scale);
            if value < 1e-30 { 0.0 } else { value as f32 }
        };
        self.factors[usize::from(segment)].iter().zip(&self.scales).map(at).collect()
    }

    pub(super) fn has(&self, segment: u16, level: PdLevel, reading: Reading) -> bool {
        self.kept.read().contains_key(&(segment, level, reading))
    }
}

/// The coordinate of a scrambled Sobol point.
pub(super) fn uniform(point: usize, dimension: usize) -> f64 {
    let dimension = dimension as u32;
    let dimensions = sobol_burley::NUM_DIMENSIONS;
    // The points have 23 bits. Half a step moves them off zero.
    f64::from(sobol_burley::sample(point as u32, dimension % dimensions, dimension / dimensions))
        + 0.5f64.powi(24)
}

/// Years that depend on the model alone, for figures that must not depend on any book's scenarios.
#[derive(Debug)]
pub(super) struct ModelYears {
    pub years: Years,
    pub weights: Vec<f64>,
}
