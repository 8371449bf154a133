//! VaR and ES of weighted draws, with their intervals.
//!
//! ```text
//! VaR = the least x with (1/n)·Σ wᵢ·[Lᵢ > x] ≤ α        ES = VaR + (1/n)·Σ wᵢ·(Lᵢ − VaR)⁺ / α
//! ```
//!
//! `Lᵢ` is a draw's loss and `wᵢ` its weight. `α` is one less the confidence, called `level` here.

use rayon::prelude::*;

use crate::estimate::Estimate;
use crate::model::Measure;

/// Intervals hold the true figure 95 times in 100.
const Z: f64 = 1.96;

#[derive(Debug, Clone, Copy)]
pub struct Draw {
    pub index: u32,
    pub loss: f64,
    /// The likelihood ratio, whose mean is 1.
    pub weight: f64,
}

/// A draw that a mean is taken over, and its weight in that mean.
#[derive(Debug, Clone, Copy)]
pub struct WeightedOutcome {
    pub index: u32,
    pub weight: f64,
}

pub struct SampleMean {
    pub value: f64,
    /// Half of its interval.
    pub error: f64,
}

pub fn sample_mean(values: impl ExactSizeIterator<Item = f64>) -> SampleMean {
    let count = values.len() as f64;
    let mut sum = 0.0;
    let mut squares = 0.0;
    for value in values {
        sum += value;
        squares += value * value;
    }
    SampleMean { value: sum / count, error: Z * (squares - sum * sum / count).max(0.0).sqrt() / count }
}

pub struct SampledTail {
    pub var: Estimate,
    pub es: Estimate,
    pub var_interval: (f64, f64),
}

impl SampledTail {
    /// Sorts the draws, the worst first.
    pub fn new(draws: &mut [Draw], level: f64) -> Self {
        draws.par_sort_unstable_by(|a, b| b.loss.total_cmp(&a.loss).then(a.index.cmp(&b.index)));
        let count = draws.len() as f64;
        let quantile = |level: f64| {
            let mut beyond = 0.0;
            let passes = |draw: &&Draw| {
                beyond += draw.weight / count;
                beyond > level
            };
            draws.iter().find(passes).or(draws.last()).map_or(0.0, |draw| draw.loss)
        };
        let mean =
            |value: &dyn Fn(&Draw) -> f64| sample_mean(draws.iter().map(|draw| draw.weight * value(draw)));
        let var = quantile(level);
        let excess = mean(&|draw| (draw.loss - var).max(0.0));
        // With an atom at VaR, the probabilities on its two sides have their own errors.
        let above = mean(&|draw| f64::from(draw.loss > var));
        let at_least = mean(&|draw| f64::from(draw.loss >= var));
        let low = quantile(level + at_least.error.min(level));
        let high = quantile(level - above.error);
        Self {
            var: Estimate { value: var, sampling: (var - low).max(high - var), grid: 0.0 },
            es: Estimate { value: var + excess.value / level, sampling: excess.error / level, grid: 0.0 },
            var_interval: (low, high),
        }
    }

    pub fn measure(&self, measure: Measure) -> Estimate {
        if measure == Measure::Var { self.var } else { self.es }
    }

    /// The scenarios that the measure averages over, with weights that add up to 1.
    pub fn outcomes(&self, draws: &[Draw], measure: Measure, level: f64) -> Vec<WeightedOutcome> {
        let var = self.var.value;
        let mass =
            |keep: &dyn Fn(f64) -> bool| draws.iter().filter(|d| keep(d.loss)).map(|d| d.weight).sum::<f64>();
        let at_var = ((level * draws.len() as f64 - mass(&|loss| loss > var)) / mass(&|loss| loss == var))
            .clamp(0.0, 1.0);
        let share = |loss: f64| match measure {
            Measure::Es if loss == var => at_var,
            Measure::Es => f64::from(loss > var),
            Measure::Var => f64::from((loss - var).abs() <= 0.02 * var.abs()),
        };
        let mut outcomes: Vec<WeightedOutcome> = draws
            .iter()
            .map(|draw| WeightedOutcome { index: draw.index, weight: draw.weight * share(draw.loss) })
            .filter(|outcome| outcome.weight > 0.0)
            .collect();
        let total: f64 = outcomes.iter().map(|outcome| outcome.weight).sum();
        for outcome in &mut outcomes {
            outcome.weight /= total;
        }
        outcomes
    }
}

pub fn weighted_variance(draws: &[Draw]) -> f64 {
    let mean = |value: &dyn Fn(f64) -> f64| {
        draws.iter().map(|draw| draw.weight * value(draw.loss)).sum::<f64>() / draws.len() as f64
    };
    let centre = mean(&|loss| loss) / mean(&|_| 1.0);
    mean(&|loss| (loss - centre).powi(2))
}
