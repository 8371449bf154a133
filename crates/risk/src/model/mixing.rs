//! Positive random variables written as functions of a standard normal `u`: the variance that fattens
//! tails, and CreditRisk+'s gamma factors.
//!
//! ```text
//! W(u) = F⁻¹(Φ(u))        for the variable's distribution function F
//! ```

use statrs::function::gamma::{gamma_lr, gamma_ur};

use crate::normal;
use crate::normal::{cdf, root};

const REACH: f64 = 10.0;
const STEPS_PER_UNIT: f64 = 16.0;
/// Logarithms are searched for in this range. Anything smaller acts as zero.
const LOG_RANGE: (f64, f64) = (-200.0, 30.0);

#[derive(Debug, Clone)]
pub enum PositiveVariable {
    /// The logarithm at evenly spaced `u`, interpolated by cubics.
    Table(Vec<f64>),
    /// In rising order of value.
    Steps(Vec<Step>),
}

#[derive(Debug, Clone, Copy)]
pub struct Step {
    value: f64,
    probability: f64,
}

impl PositiveVariable {
    /// From the probabilities below and above a value. The smaller one is used, to keep its digits.
    fn tabulate(below: impl Fn(f64) -> f64, above: impl Fn(f64) -> f64) -> Self {
        let log_at = |u: f64| {
            let gap = |x: f64| if u < 0.0 { below(x) - cdf(u) } else { cdf(-u) - above(x) };
            root(LOG_RANGE.0, LOG_RANGE.1, |log| gap(log.exp()))
        };
        Self::Table(
            (0..=(2.0 * REACH * STEPS_PER_UNIT) as u32)
                .map(|i| log_at(f64::from(i) / STEPS_PER_UNIT - REACH))
                .collect(),
        )
    }

    /// Gamma with mean 1. The quantile of statrs is wrong far out, and its CDF is zero below 1e-15.
    pub fn gamma(variance: f64) -> Self {
        let shape = 1.0 / variance;
        let below = |x: f64| match x * shape {
            y if y < 1e-12 => (shape * y.ln() - libm::lgamma(shape + 1.0)).exp(),
            y => gamma_lr(shape, y),
        };
        Self::tabulate(below, |x| if x * shape < 1e-12 { 1.0 - below(x) } else { gamma_ur(shape, x * shape) })
    }

    /// Student t's variance: the reciprocal of a χ² over its degrees of freedom.
    pub fn student(dof: f64) -> Self {
        match Self::gamma(2.0 / dof) {
            Self::Table(logs) => Self::Table(logs.iter().rev().map(|log| -log).collect()),
            steps => steps,
        }
    }

    /// Inverse Gaussian with mean 1.
    pub fn inverse_gaussian(shape: f64) -> Self {
        let mirrored = move |x: f64| (2.0 * shape + cdf(-(shape / x).sqrt() * (x + 1.0)).ln()).exp();
        let direct = move |x: f64| (shape / x).sqrt() * (x - 1.0);
        Self::tabulate(|x| cdf(direct(x)) + mirrored(x), |x| cdf(-direct(x)) - mirrored(x))
    }

    pub fn discrete(values: &[f64], weights: &[f64]) -> Self {
        let mut steps: Vec<Step> =
            values.iter().zip(weights).map(|(&value, &probability)| Step { value, probability }).collect();
        steps.sort_by(|a, b| a.value.total_cmp(&b.value));
        Self::Steps(steps)
    }

    /// The quantile at `Φ(u)`.
    pub fn at(&self, u: f64) -> f64 {
        match self {
            Self::Table(logs) => {
                let place = (u.clamp(-REACH, REACH) + REACH) * STEPS_PER_UNIT;
                let first = (place as usize).clamp(1, logs.len() - 3) - 1;
                let weights = lagrange([0.0, 1.0, 2.0, 3.0], place - first as f64);
                weights.iter().zip(&logs[first..]).map(|(weight, log)| weight * log).sum::<f64>().exp()
            }
            Self::Steps(steps) => {
                let mut left = cdf(u);
                for step in steps {
                    left -= step.probability;
                    if left <= 0.0 {
                        return step.value;
                    }
                }
                steps.last().map_or(1.0, |step| step.value)
            }
        }
    }

    /// Values and weights for taking means.
    pub fn nodes(&self) -> Vec<(f64, f64)> {
        match self {
            Self::Table(_) => normal::nodes(96).map(|(u, weight)| (self.at(u), weight)).collect(),
            Self::Steps(steps) => steps.iter().map(|step| (step.value, step.probability)).collect(),
        }
    }
}

/// The weights of the cubic through four nodes, at `x`.
pub fn lagrange(nodes: [f64; 4], x: f64) -> [f64; 4] {
    let [a, b, c, d] = nodes;
    let xa = x - a;
    let xb = x - b;
    let xc = x - c;
    let xd = x - d;
    [
        xb * xc * xd / ((a - b) * (a - c) * (a - d)),
        xa * xc * xd / ((b - a) * (b - c) * (b - d)),
        xa * xb * xd / ((c - a) * (c - b) * (c - d)),
        xa * xb * xc / ((d - a) * (d - b) * (d - c)),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moments(law: &PositiveVariable) -> (f64, f64) {
        let moment = |n| law.nodes().iter().map(|(x, weight)| weight * x.powi(n)).sum::<f64>();
        (moment(1), moment(2) - moment(1).powi(2))
    }

    #[test]
    fn tables_have_their_laws_moments() {
        let laws = [
            (PositiveVariable::gamma(0.25), 1.0, 0.25),
            (PositiveVariable::gamma(4.0), 1.0, 4.0),
            (PositiveVariable::inverse_gaussian(0.5), 1.0, 2.0),
            (PositiveVariable::student(10.0), 1.25, 200.0 / 384.0),
        ];
        for (law, mean, variance) in laws {
            let (found_mean, found_variance) = moments(&law);
            assert!((found_mean / mean - 1.0).abs() < 1e-5, "{found_mean}");
            assert!((found_variance / variance - 1.0).abs() < 1e-4, "{found_variance}");
        }
    }
}
