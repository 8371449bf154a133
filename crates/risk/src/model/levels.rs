//! Factors that are rounded to a few *levels*, so that the work on one segment is done once for each level, and not once for each
//! scenario.
//!
//! Rounding to steps of `h` adds the variance `h²/12`. That is taken out of the factors beforehand (Sheppard's correction), so
//! their covariance stays the model's.

use indexmap::IndexMap;
use nalgebra::{DMatrix, DVector};

use super::years::Years;

/// The most by which the corrected covariance may miss the model's. Factors that are perfectly correlated have no variance of their
/// own to give up, and miss it unless the steps are fine.
const MAX_COVARIANCE_ERROR: f64 = 1e-4;
/// The kernels take rows eight at a time.
const ROWS_AT_ONCE: usize = 8;

/// The sets of scenarios in which one segment's factor is the same.
#[derive(Debug)]
pub struct Levels {
    pub of_scenario: Vec<u32>,
    /// One scenario at each level. The last is repeated to fill a multiple of eight.
    pub examples: Vec<u32>,
    /// Those scenarios' years.
    pub(super) years: Years,
}

impl Levels {
    pub(super) fn of_each_segment(years: &Years) -> Vec<Self> {
        years.factors.iter().map(|factors| Self::find(factors, years)).collect()
    }

    fn find(factors: &[f32], years: &Years) -> Self {
        let mut examples = IndexMap::new();
        let mut of_scenario = Vec::with_capacity(factors.len());
        for (scenario, factor) in factors.iter().enumerate() {
            let entry = examples.entry(factor.to_bits());
            of_scenario.push(entry.index() as u32);
            entry.or_insert(scenario as u32);
        }
        let mut examples: Vec<u32> = examples.into_values().collect();
        examples.resize(examples.len().next_multiple_of(ROWS_AT_ONCE), examples[examples.len() - 1]);
        Self { years: years.picked(&examples), of_scenario, examples }
    }

    pub fn count(&self) -> usize {
        self.examples.len()
    }

    /// From a value for each scenario to one for each level.
    pub fn pick(&self, by_scenario: &[f32]) -> Vec<f32> {
        self.examples.iter().map(|scenario| by_scenario[*scenario as usize]).collect()
    }

    /// From a value for each level to one for each scenario.
    pub fn spread<T: Copy>(&self, by_level: &[T]) -> impl Iterator<Item = T> {
        self.of_scenario.iter().map(|level| by_level[*level as usize])
    }

    /// Adds up the values of each level's scenarios, for several rows of values at once.
    pub fn add_up<const N: usize>(&self, by_scenario: &[[f64; N]]) -> [Vec<f64>; N] {
        let mut sums = vec![[0.0; N]; self.count()];
        for (level, values) in self.of_scenario.iter().zip(by_scenario) {
            for (sum, value) in sums[*level as usize].iter_mut().zip(values) {
                *sum += value;
            }
        }
        std::array::from_fn(|row| sums.iter().map(|sums| sums[row]).collect())
    }
}

/// The drivers at `points`, each segment's rounded to its step or to a finer one. Nothing if no step keeps their covariance.
pub(super) fn rounded_drivers(
    loadings: &DMatrix<f64>,
    points: &DMatrix<f64>,
    steps: &[f64],
) -> Option<DMatrix<f64>> {
    let inverse = loadings.clone().pseudo_inverse(1e-9).ok()?;
    let covariance = loadings * loadings.transpose();
    for fineness in [1.0, 2.0, 4.0] {
        let step_of = |driver: usize| {
            steps.get(driver).filter(|_| covariance[(driver, driver)] > 0.0).map(|step| step / fineness)
        };
        let added = DVector::from_fn(loadings.nrows(), |driver, _| {
            step_of(driver).map_or(0.0, |step| step * step / 12.0)
        });
        let added = DMatrix::from_diagonal(&added);
        let corrected = loadings - 0.5 * &added * inverse.transpose();
        if (&corrected * corrected.transpose() + added - &covariance).amax() > MAX_COVARIANCE_ERROR {
            continue;
        }
        let mut drivers = corrected * points;
        for (driver, mut row) in drivers.row_iter_mut().enumerate() {
            if let Some(step) = step_of(driver) {
                row.apply(|value| *value = ((*value / step).floor() + 0.5) * step);
            }
        }
        return Some(drivers);
    }
    None
}
