//! Aims the scenarios at the tail of one book.
//!
//! ```text
//! direction = the x with |x| = Φ⁻¹(confidence) + ¼ that makes E[L | x] largest
//! ```
//!
//! `x` is a scenario's independent normals. Pilot runs then move the aim towards the mean of `x` over the tail.

use nalgebra::{DMatrix, DVector};

use crate::model::{Cell, FactorSampler, Model};
use crate::normal;
use crate::transform::terms::PowerSums;

/// Below this the shifted scenarios would miss the far tail that ES averages over.
const MIN_SHIFT: f64 = 1.5;
/// Widening `n` axes by this over `√n` adds about a sixth to the weights' second moment, whatever `n` is.
const GUARD: f64 = 0.3;

pub struct TailAim {
    pub sampler: FactorSampler,
    /// How much the loss varies with each direction, besides the first.
    importance: DMatrix<f64>,
}

impl TailAim {
    /// Points at the factors that give the highest mean loss among those as rare as the confidence level.
    pub fn new(model: &Model, cells: &[(Cell, PowerSums)]) -> Self {
        let loadings = &model.loadings;
        let size = model.loadings.ncols();
        let shift = (normal::quantile(model.confidence) + 0.25).max(MIN_SHIFT);
        let mut sampler =
            FactorSampler { axes: DMatrix::identity(size, size), shift, widths: vec![1.0; size] };
        if size == 0 {
            return Self { sampler, importance: DMatrix::zeros(0, 0) };
        }
        let along = |drivers: &DVector<f64>| (loadings.transpose() * drivers).try_normalize(1e-200);
        let first = DVector::from_fn(size, |i, _| f64::from(i == 0));
        let mut direction = along(&DVector::from_element(loadings.nrows(), -1.0)).unwrap_or(first);
        let mut slopes = DVector::zeros(loadings.nrows());
        for _ in 0..4 {
            slopes = gradient(model, cells, &(loadings * &direction * shift));
            direction = along(&slopes)
                .and_then(|steepest| (steepest * 2.0 + &direction).try_normalize(1e-9))
                .unwrap_or(direction);
        }
        // Segments with no loans still matter a little: they get quotes.
        let slopes = slopes.try_normalize(1e-200).unwrap_or(slopes);
        let weights = DMatrix::from_diagonal(&slopes.map(|slope| slope * slope + 1e-4));
        let importance = loadings.transpose() * weights * loadings;
        sampler.axes = axes(&direction, &importance);
        Self { sampler, importance }
    }

    /// The sampler with its next few axes widened, to find a second tail that the first guess faces away from.
    pub fn scouting(&self) -> FactorSampler {
        let mut sampler = self.sampler.clone();
        for width in sampler.widths.iter_mut().skip(1).take(3) {
            *width = 1.4;
        }
        sampler
    }

    /// Moves the sampler to the mean and covariance of `points` under `weights`, as far as that is more than noise.
    pub fn refit(&mut self, points: &DMatrix<f64>, weights: &[f64]) {
        let weights = DVector::from_iterator(weights.len(), weights.iter().map(|weight| weight.max(0.0)));
        let weights = &weights / weights.sum();
        if !weights.sum().is_finite() {
            return;
        }
        let size = points.nrows();
        if size == 0 {
            return;
        }
        // The squared length that noise alone gives a mean.
        let noise = size as f64 * weights.norm_squared();
        let old = self.sampler.axes.column(0).into_owned();
        let mean = points * &weights;
        let sideways = &mean - &old * old.dot(&mean);
        let mean = &mean - &sideways * (noise / sideways.norm_squared()).min(1.0);
        let direction = mean.try_normalize(0.3).unwrap_or(old);

        let centred =
            DMatrix::from_fn(size, weights.len(), |i, s| (points[(i, s)] - mean[i]) * weights[s].sqrt());
        let covariance = &centred * centred.transpose();
        let across = DMatrix::identity(size, size) - &direction * direction.transpose();
        let mut eigen = (&across * &covariance * &across).symmetric_eigen();
        // Eigenvalues up to the Marchenko–Pastur edge are noise too.
        let edge = 1.05 * (1.0 + noise.sqrt()).powi(2);
        eigen.eigenvalues.apply(|value| *value = if *value > edge { *value - 1.0 } else { 0.0 });
        let wider = eigen.recompose();

        self.sampler.axes = axes(&direction, &(&wider * 100.0 + &self.importance));
        self.sampler.shift = mean.norm().max(MIN_SHIFT);
        self.sampler.widths =
            self.sampler.axes.column_iter().map(|axis| axis.dot(&(&wider * axis))).map(widened).collect();
        self.sampler.widths[0] = widened(direction.dot(&(covariance * &direction)) - 1.0);
    }
}

/// The sampler with all its other axes a little wider. A small segment's contribution comes from years in which its own
/// factor is bad too, and a few such scenarios would otherwise carry all its weight.
pub fn guarded(mut sampler: FactorSampler) -> FactorSampler {
    let others = sampler.widths.len().saturating_sub(1) as f64;
    for width in sampler.widths.iter_mut().skip(1) {
        *width = width.max(1.0 + GUARD / others.sqrt());
    }
    sampler
}

fn widened(extra_variance: f64) -> f64 {
    if extra_variance < 0.05 { 1.0 } else { (1.0 + extra_variance).sqrt() }
}

/// For each segment, how fast its mean loss grows with its factor, in a year as bad for it as the sampler aims at.
pub fn segment_slopes(model: &Model, cells: &[(Cell, PowerSums)], sampler: &FactorSampler) -> Vec<f64> {
    let slopes = gradient(model, cells, &DVector::from_element(model.loadings.nrows(), -sampler.shift));
    slopes.iter().take(model.catalog.segments.len()).map(|slope| slope.abs()).collect()
}

/// The slope of the mean loss in each driver. The steps are wide because a mixture's variance moves in jumps.
fn gradient(model: &Model, cells: &[(Cell, PowerSums)], drivers: &DVector<f64>) -> DVector<f64> {
    let last = drivers.len() - 1;
    let mut slopes = DVector::zeros(drivers.len());
    for (cell, powers) in cells {
        let loss = |moved: usize, step: f64| {
            let driver = |place: usize| drivers[place] + if place == moved { step } else { 0.0 };
            powers.loss()
                * model.cell_rate(*cell, |segment| driver(segment.into()), model.scale(driver(last)))
        };
        let own = usize::from(cell.class.segment);
        let of_guarantor =
            cell.given.map(|given| usize::from(given.class.segment)).filter(|other| *other != own);
        for moved in [own, last].into_iter().chain(of_guarantor) {
            slopes[moved] += 0.5 * (loss(moved, 1.0) - loss(moved, -1.0));
        }
    }
    slopes
}

/// Orthonormal columns: `first`, then the others in order of `importance`.
fn axes(first: &DVector<f64>, importance: &DMatrix<f64>) -> DMatrix<f64> {
    let size = first.len();
    let along = first * first.transpose();
    let across = DMatrix::identity(size, size) - &along;
    let eigen = (&across * importance * &across + along * (2.0 * importance.trace() + 1.0)).symmetric_eigen();
    let mut order: Vec<usize> = (0..size).collect();
    order.sort_by(|a, b| eigen.eigenvalues[*b].total_cmp(&eigen.eigenvalues[*a]));
    DMatrix::from_fn(size, size, |i, j| if j == 0 { first[i] } else { eigen.eigenvectors[(i, order[j])] })
}
