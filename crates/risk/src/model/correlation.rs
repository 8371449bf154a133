//! The correlation between segments' factors: read from the settings, checked, and factorised.
//!
//! ```text
//! C = B·R·Bᵀ        C = A·Aᵀ, so that y = A·x for independent standard normal x
//! ```
//!
//! `R` is the correlation between the named factors, and a row of `B` is one segment's mix of them, scaled to variance 1.

use indexmap::{IndexMap, IndexSet};
use nalgebra::{DMatrix, DVector};

use super::settings::{CorrelationMatrix, FactorCorrelation, SegmentSettings};
use crate::setting::{SettingError, require, suggestion};

const PATH: &[&str] = &["model", "factor_correlation"];
/// Eigenvalues within this of zero are rounding.
const ROUNDING: f64 = 1e-9;

/// A stress on one segment's factor, or on one named factor.
pub struct FactorShift {
    /// That factor as a weighted sum of the named ones.
    pub mix: DVector<f64>,
    pub mean: f64,
}

/// Named factors, and each segment as a mix of them.
#[derive(Debug, Clone)]
pub struct Factors {
    pub names: IndexSet<String>,
    pub correlation: DMatrix<f64>,
    /// Segments by factors, scaled so that each segment's factor has variance 1.
    pub mixes: DMatrix<f64>,
    /// The variance of each segment's loadings before that scaling.
    pub explained: Vec<f64>,
}

impl Factors {
    pub fn new(
        given: &FactorCorrelation,
        segments: &IndexMap<String, SegmentSettings>,
    ) -> Result<Self, SettingError> {
        let weights = |(name, segment): (&String, &SegmentSettings)| {
            if segment.loadings.is_empty() {
                IndexMap::from([(name.clone(), 1.0)])
            } else {
                segment.loadings.clone()
            }
        };
        let weights: Vec<IndexMap<String, f64>> = segments.iter().map(weights).collect();
        let used: IndexSet<String> = weights.iter().flat_map(|mix| mix.keys().cloned()).collect();
        require(used.len() <= 500, &["segments"], "at most 500 factors are allowed")?;
        let (names, correlation) = match given {
            FactorCorrelation::Uniform(r) => {
                require((-1.0..=1.0).contains(r), PATH, format!("a correlation is from -1 to 1, not {r}"))?;
                let size = used.len();
                (used, DMatrix::from_fn(size, size, |i, j| if i == j { 1.0 } else { *r }))
            }
            FactorCorrelation::Matrix(table) => read_matrix(table, &used)?,
        };
        let smallest = correlation.symmetric_eigenvalues().min();
        let message =
            format!("the matrix is not positive semi-definite: its smallest eigenvalue is {smallest:.6}");
        require(smallest >= -ROUNDING, PATH, message)?;

        let mut mixes =
            DMatrix::from_fn(segments.len(), names.len(), |i, j| *weights[i].get(&names[j]).unwrap_or(&0.0));
        let explained: Vec<f64> =
            (&mixes * &correlation * mixes.transpose()).diagonal().iter().copied().collect();
        for ((name, variance), mut row) in segments.keys().zip(&explained).zip(mixes.row_iter_mut()) {
            let usable = variance.is_finite() && *variance > ROUNDING;
            require(usable, &["segments", name, "loadings"], "must be numbers that do not cancel out")?;
            row /= variance.sqrt();
        }
        Ok(Self { names, correlation, mixes, explained })
    }

    pub fn between_segments(&self) -> DMatrix<f64> {
        &self.mixes * &self.correlation * self.mixes.transpose()
    }

    /// The mean of every segment's factor, given the means of some segments' or named factors.
    pub fn follow(&self, shifted: &[FactorShift]) -> Option<DVector<f64>> {
        let rows = DMatrix::from_fn(shifted.len(), self.names.len(), |i, j| shifted[i].mix[j]);
        let targets = DVector::from_iterator(shifted.len(), shifted.iter().map(|shift| shift.mean));
        let towards = &self.correlation * rows.transpose();
        let means = &towards * (&rows * &towards).pseudo_inverse(ROUNDING).ok()? * &targets;
        ((rows * &means - targets).amax() < 1e-6).then(|| &self.mixes * means)
    }
}

fn read_matrix(
    table: &CorrelationMatrix,
    used: &IndexSet<String>,
) -> Result<(IndexSet<String>, DMatrix<f64>), SettingError> {
    let names: IndexSet<String> = table.segments.iter().cloned().collect();
    let size = names.len();
    require(size == table.segments.len() && size <= 500, PATH, "the names must differ, and be at most 500")?;
    if let Some(name) = used.difference(&names).next() {
        let hint = suggestion(name, names.difference(used).map(String::as_str));
        return Err(SettingError::new(PATH, format!("`{name}` has no row in the matrix{hint}")));
    }
    let rows = &table.matrix;
    require(rows.len() == size, PATH, format!("the matrix has {} rows for {size} names", rows.len()))?;
    for (i, row) in rows.iter().enumerate() {
        let path = ["model", "factor_correlation", "matrix", &i.to_string()];
        require(row.len() == size, &path, format!("the row has {} entries for {size} names", row.len()))?;
        require(row.iter().all(|r| (-1.0..=1.0).contains(r)), &path, "a correlation is from -1 to 1")?;
        require((row[i] - 1.0).abs() < ROUNDING, &path, "the diagonal must be 1")?;
        for j in 0..i {
            let message = format!(
                "not symmetric: {} with {} is both {} and {}",
                names[i], names[j], row[j], rows[j][i]
            );
            require((row[j] - rows[j][i]).abs() < ROUNDING, &path, message)?;
        }
    }
    Ok((names, DMatrix::from_fn(size, size, |i, j| rows[i][j])))
}

/// A matrix `L` with `L·Lᵀ = covariance` and as few columns as its rank.
pub fn square_root(covariance: DMatrix<f64>) -> DMatrix<f64> {
    let eigen = covariance.symmetric_eigen();
    let mut kept: Vec<usize> =
        (0..eigen.eigenvalues.len()).filter(|i| eigen.eigenvalues[*i] > ROUNDING).collect();
    kept.sort_by(|a, b| eigen.eigenvalues[*b].total_cmp(&eigen.eigenvalues[*a]));
    let entry = |i, j: usize| eigen.eigenvectors[(i, kept[j])] * eigen.eigenvalues[kept[j]].sqrt();
    DMatrix::from_fn(eigen.eigenvalues.len(), kept.len(), entry)
}
