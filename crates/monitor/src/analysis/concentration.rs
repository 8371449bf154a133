//! How unevenly exposure is spread over obligors.
//!
//! ```text
//! HHI = Σ sᵢ²        Gini = Σ (2i − 1)·sᵢ / n − 1
//! ```
//!
//! `sᵢ` is the share of the exposure that the `i`th smallest of `n` obligors has.

use rayon::prelude::*;
use schemars::JsonSchema;
use serde::Serialize;

/// The points of the Lorenz curve after its origin.
const LORENZ_POINTS: usize = 20;

/// Over the performing obligors that have exposure. All is zero for an empty book.
#[derive(Debug, Clone, Default, PartialEq, Serialize, JsonSchema)]
pub struct Concentration {
    /// The sum of squared shares.
    pub hhi: f64,
    /// `Σ (2i − 1)·s_i / n − 1` over the shares in rising order.
    pub gini: f64,
    /// The shares of the largest 1, 10 and 100.
    pub top_1: f64,
    pub top_10: f64,
    pub top_100: f64,
    /// The share of exposure held by the smallest 5%, 10% … 100% of obligors.
    pub lorenz: Vec<f64>,
}

impl Concentration {
    pub fn of(mut exposures: Vec<f64>) -> Self {
        exposures.retain(|exposure| *exposure > 0.0);
        if exposures.is_empty() {
            return Self::default();
        }
        exposures.par_sort_unstable_by(f64::total_cmp);
        let count = exposures.len();
        let total = exposures.iter().sum::<f64>();
        let top = |n: usize| exposures.iter().rev().take(n).sum::<f64>() / total;
        let mut lorenz = Vec::new();
        let mut summed_obligors = 0;
        let mut summed_exposure = 0.0;
        for point in 1..=LORENZ_POINTS {
            let whole = count * point / LORENZ_POINTS;
            let part = (count * point % LORENZ_POINTS) as f64 / LORENZ_POINTS as f64;
            summed_exposure += exposures[summed_obligors..whole].iter().sum::<f64>();
            summed_obligors = whole;
            lorenz.push((summed_exposure + part * exposures.get(whole).unwrap_or(&0.0)) / total);
        }
        let ranked: f64 =
            exposures.iter().enumerate().map(|(i, exposure)| (2 * i + 1) as f64 * exposure).sum();
        Self {
            lorenz,
            hhi: exposures.iter().map(|exposure| (exposure / total).powi(2)).sum(),
            gini: (ranked / (count as f64 * total) - 1.0).max(0.0),
            top_1: top(1),
            top_10: top(10),
            top_100: top(100),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_definitions() {
        let exposures = vec![50.0, 10.0, 0.0, 30.0, 10.0];
        let found = Concentration::of(exposures);
        // Gini as half the mean absolute difference over the mean: 280 / (2 · 16 · 25).
        assert!((found.gini - 0.35).abs() < 1e-12 && (found.hhi - 0.36).abs() < 1e-12);
        assert_eq!((found.top_1, found.top_10), (0.5, 1.0));
        assert_eq!((found.lorenz[9], found.lorenz[14], found.lorenz[19]), (0.2, 0.5, 1.0));
    }
}
