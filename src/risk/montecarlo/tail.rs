//! VaR and ES of weighted draws, with their intervals.

use rayon::prelude::*;

use crate::model::Measure;
use crate::risk::Estimate;

/// Intervals hold the true figure 95 times in 100.
const Z: f64 = 1.96;

#[derive(Debug, Clone, Copy)]
pub struct Draw {
    pub index: u32,
    pub loss: f64,
    /// The likelihood ratio, whose mean is 1.
    pub weight: f64,
}

/// The mean of the values, and half of its interval.
pub fn mean_and_error(values: impl ExactSizeIterator<Item = f64>) -> (f64, f64) {
    let count = values.len() as f64;
    let (sum, squares) = values.fold((0.0, 0.0), |sums, x| (sums.0 + x, sums.1 + x * x));
    (sum / count, Z * (squares - sum * sum / count).max(0.0).sqrt() / count)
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
        let mean_and_error =
            |value: &dyn Fn(&Draw) -> f64| mean_and_error(draws.iter().map(|draw| draw.weight * value(draw)));
        let var = quantile(level);
        let (excess, excess_error) = mean_and_error(&|draw| (draw.loss - var).max(0.0));
        // With an atom at VaR, the probabilities on its two sides have their own errors.
        let (above, at_least) =
            (mean_and_error(&|d| f64::from(d.loss > var)).1, mean_and_error(&|d| f64::from(d.loss >= var)).1);
        let var_interval = (quantile(level + at_least.min(level)), quantile(level - above));
        Self {
            var: Estimate {
                value: var,
                sampling: (var - var_interval.0).max(var_interval.1 - var),
                grid: 0.0,
            },
            es: Estimate { value: var + excess / level, sampling: excess_error / level, grid: 0.0 },
            var_interval,
        }
    }

    pub fn measure(&self, measure: Measure) -> Estimate {
        if measure == Measure::Var { self.var } else { self.es }
    }

    /// The scenarios that the measure averages over, with weights that add up to 1.
    pub fn outcomes(&self, draws: &[Draw], measure: Measure, level: f64) -> Vec<(u32, f64)> {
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
        let kept: Vec<_> =
            draws.iter().map(|d| (d.index, d.weight * share(d.loss))).filter(|kept| kept.1 > 0.0).collect();
        let total: f64 = kept.iter().map(|kept| kept.1).sum();
        kept.into_iter().map(|(index, weight)| (index, weight / total)).collect()
    }
}
