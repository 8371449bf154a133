//! From the transform to VaR and ES, with their errors.
//!
//! ```text
//! inv[F](x)   = Re Σ_k c_k·F(z_k)·e^{−z_k·x}
//! P(L > x)    = inv[H](x)                H = (M − Σπ) / d
//! E[(L − x)⁺] = inv[(H − m) / d](x)      m = Σ π_s·E[L|s]
//! ```
//!
//! `d` is the grid's divisor. `Σπ` and `m` are the scenarios' own, so that their errors cancel.

use num_complex::Complex64;
use smallvec::SmallVec;

use crate::estimate::{COVERAGE, Estimate};
use crate::normal::root;
use crate::transform::table::{Grid, Pack, kernel};

/// The filter's error, as a multiple of what the narrower filters change.
const CHECK_MARGIN: f64 = 1.5;

/// Weighted sums over one block of scenarios.
#[derive(Debug, Clone)]
pub struct BlockSums {
    /// `Σ π·M`
    pub transform: Vec<Pack>,
    /// `Σ π`
    pub mass: f64,
    /// `Σ π·E[L|s]`
    pub mean: f64,
}

/// VaR lies outside what the grid serves.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum OutsideGrid {
    Above,
    /// With a rough VaR, or an upper bound on it.
    Below(f64),
}

/// One figure as each block of scenarios, and each narrower filter, would have it.
#[derive(Debug, Clone, Default)]
pub struct ErrorVariants {
    blocks: SmallVec<[f64; 8]>,
    /// As changes to the figure.
    filters: SmallVec<[f64; 2]>,
}

/// The error of the mean of a figure's values in each block of scenarios.
pub fn sampling_error(blocks: &[f64]) -> f64 {
    let count = blocks.len() as f64;
    let mean = blocks.iter().sum::<f64>() / count;
    match blocks {
        [] | [_] => 0.0,
        [even, odd] => 0.5 * (even - odd).abs(),
        all => {
            COVERAGE * (all.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / (count * (count - 1.0))).sqrt()
        }
    }
}

impl ErrorVariants {
    fn sampling_error(&self) -> f64 {
        sampling_error(&self.blocks)
    }

    fn filter_error(&self) -> f64 {
        CHECK_MARGIN * self.filters.iter().fold(0.0, |most: f64, change| most.max(change.abs()))
    }

    /// The error of a difference between two figures on the same scenarios and grid: most of theirs cancels.
    pub fn error_against(&self, base: &Self) -> f64 {
        let blocks = self.blocks.iter().zip(&base.blocks).map(|(a, b)| a - b).collect();
        let difference =
            Self { blocks, filters: self.filters.iter().zip(&base.filters).map(|(a, b)| a - b).collect() };
        difference.sampling_error() + difference.filter_error()
    }
}

/// Where the tail is cut off.
#[derive(Debug, Clone, Copy)]
pub struct TailCut {
    /// VaR, or its point on the lattice.
    pub threshold: f64,
    /// `P(L > threshold)`
    pub beyond: f64,
    /// At the threshold. On a lattice, the probability there over the step.
    pub density: f64,
}

#[derive(Debug, Clone)]
pub struct Solution {
    pub var: Estimate,
    pub es: Estimate,
    pub cut: TailCut,
    /// The error of `P(L > VaR)`.
    pub doubt: f64,
    /// Whether that probability equals the level so nearly that no more scenarios could say on which outcome VaR is.
    pub is_tied: bool,
    pub var_variants: ErrorVariants,
    pub es_variants: ErrorVariants,
}

/// `P(L > x)` as a function of `x`.
pub struct Exceedance<'a> {
    grid: &'a Grid,
    /// `c_k·H(z_k)`
    terms: Vec<Complex64>,
}

impl<'a> Exceedance<'a> {
    pub fn new(grid: &'a Grid, block_sums: &[BlockSums]) -> Self {
        Self::weighted(grid, &grid.filter, block_sums.iter().map(|block| (1.0, block)))
    }

    /// With another filter, and a weight for each block.
    pub fn weighted<'b>(
        grid: &'a Grid,
        filter: &[f64],
        blocks: impl Iterator<Item = (f64, &'b BlockSums)>,
    ) -> Self {
        let mut terms = vec![Complex64::ZERO; grid.frequencies()];
        for (weight, block) in blocks {
            for (sum, value) in terms.iter_mut().zip(kernel::unpack(&block.transform)) {
                *sum += (value - block.mass) * weight;
            }
        }
        for (term, (c, r)) in terms.iter_mut().zip(filter.iter().zip(&grid.reciprocals)) {
            *term *= r * c;
        }
        Self { grid, terms }
    }

    pub fn cut(&self, level: f64) -> TailCut {
        let threshold = self.quantile(level, false);
        let beyond = self.at(threshold);
        let nudge = self.grid.step.unwrap_or(1e-6 * self.grid.range);
        let density = ((self.at(threshold - nudge) - beyond) / nudge).max(1e-3 * level / self.grid.range);
        TailCut { threshold, beyond, density }
    }

    /// On a lattice, `x` must be one of its points.
    pub fn at(&self, x: f64) -> f64 {
        let (size, turn) = self.grid.rotation(-x);
        // Horner's rule on the even and the odd terms at once, which halves the chain of dependent steps.
        let twice = turn * turn;
        let step = |(even, odd): (Complex64, Complex64), pair: &[Complex64; 2]| {
            (even * twice + pair[0], odd * twice + pair[1])
        };
        let (pairs, _) = self.terms.as_chunks::<2>();
        let (even, odd) = pairs.iter().rev().fold(Default::default(), step);
        size * (even + odd * turn).re
    }

    /// The smallest `x` up to the grid's highest with `P(L > x) ≤ level`. With `between`, a lattice point's
    /// probability is spread over its step.
    fn quantile(&self, level: f64, between: bool) -> f64 {
        let (low, high) = self.grid.served();
        let Some(step) = self.grid.step else { return root(low, high, |x| level - self.at(x)) };
        let mut under = -1.0;
        let mut over = (high / step).floor();
        while over - under > 1.0 {
            let middle = (0.5 * (under + over)).floor();
            // A probability equal to the level, as round PDs can give, must not be lost to aliasing.
            if self.at(middle * step) <= level * (1.0 + self.grid.aliasing()) {
                over = middle;
            } else {
                under = middle;
            }
        }
        if !between || under < 0.0 {
            return over * step;
        }
        let before = self.at(under * step);
        let after = self.at(over * step);
        (under + 0.5 + ((before - level) / (before - after)).clamp(0.0, 1.0)) * step
    }
}

/// What some scenarios add to the two figures that are read off the transform at the threshold.
#[derive(Debug, Clone, Copy, Default)]
struct TailSums {
    /// `P(L > threshold)`
    beyond: f64,
    /// `E[(L − threshold)⁺]`
    excess: f64,
}

impl TailSums {
    fn plus(self, other: Self) -> Self {
        Self { beyond: self.beyond + other.beyond, excess: self.excess + other.excess }
    }
}

/// Solves for the loss that is exceeded with probability `level`. `jitter` is the variance that a lattice has
/// added to a loss near it, in steps squared.
pub fn solve(
    grid: &Grid,
    block_sums: &[BlockSums],
    level: f64,
    jitter: f64,
) -> Result<Solution, OutsideGrid> {
    let tail = Exceedance::new(grid, block_sums);
    let (low, high) = grid.served();
    let step = grid.step.unwrap_or(0.0);
    let top = grid.step.map_or(high, |step| (high / step).floor() * step);
    let cut = tail.cut(level);
    let TailCut { threshold, density, .. } = cut;
    if threshold >= top || threshold.is_nan() {
        return Err(OutsideGrid::Above);
    }
    if threshold <= low {
        return Err(OutsideGrid::Below(threshold));
    }

    let wave: Vec<Complex64> = grid.wave(-threshold).collect();
    let to_tail: Vec<Complex64> =
        (0..wave.len()).map(|k| wave[k] * grid.reciprocals[k] * grid.filter[k]).collect();
    // On a lattice the second sum lands one step on.
    let again: Vec<Complex64> = (0..wave.len()).map(|k| grid.reciprocals[k] + step).collect();
    let read = |scale: Option<&Vec<f64>>| {
        let first: Vec<Complex64> =
            (0..wave.len()).map(|k| to_tail[k] * scale.map_or(1.0, |scale| scale[k])).collect();
        let second: Vec<Complex64> = (0..wave.len()).map(|k| first[k] * again[k]).collect();
        let total = |values: &[Complex64]| values.iter().map(|value| value.re).sum::<f64>();
        let per_mean: f64 = (0..wave.len()).map(|k| (second[k] * grid.divisors[k]).re).sum();
        let first_total = total(&first);
        let second_total = total(&second);
        let first = kernel::pack(&first);
        let second = kernel::pack(&second);
        block_sums.iter().map(move |block| TailSums {
            beyond: kernel::dot(&block.transform, &first) - block.mass * first_total,
            excess: kernel::dot(&block.transform, &second)
                - block.mass * second_total
                - block.mean * per_mean,
        })
    };
    let blocks: SmallVec<[TailSums; 8]> = read(None).collect();
    let TailSums { beyond, excess } = blocks.iter().copied().fold(TailSums::default(), TailSums::plus);
    let count = blocks.len() as f64;
    let narrower: SmallVec<[TailSums; 2]> =
        grid.checks.iter().map(|check| read(Some(check)).fold(TailSums::default(), TailSums::plus)).collect();
    let var_variants = ErrorVariants {
        blocks: blocks.iter().map(|block| block.beyond * count / density).collect(),
        filters: narrower.iter().map(|other| (other.beyond - beyond) / density).collect(),
    };
    let es_variants = ErrorVariants {
        blocks: blocks.iter().map(|block| block.excess * count / level).collect(),
        filters: narrower.iter().map(|other| (other.excess - excess) / level).collect(),
    };

    // VaR is solved again at the ends of the probability's error, because it can jump across a gap.
    let between = jitter > 0.0;
    let var = if between { tail.quantile(level, true) } else { threshold };
    let shift = |other_level: f64| match tail.quantile(other_level, between) {
        // The next outcome lies beyond the grid. By Markov's inequality, VaR is then at most ES.
        other if other >= top => (threshold + excess / level).max(top) - var,
        other => (other - var).abs(),
    };
    let shift_within = |doubt: f64| shift(level + doubt).max(shift(level - doubt));
    let rounding = if grid.step.is_some() { 2.0 * grid.aliasing() * level } else { 0.0 };
    let is_tied = grid.step.is_some()
        && (beyond - level).abs().min((beyond + density * step - level).abs()) <= rounding;
    let doubt = (var_variants.sampling_error() * density).max(rounding);
    let var_sampling = shift_within(doubt);

    let aliasing = (-grid.damping).exp() * excess.abs() / level;
    let (var_grid, es_grid) = if between {
        // Noise of variance σ² adds σ²·f/2 to the excess where the density f is flat, and at most its own reach.
        let peak = density.max((beyond - tail.at(threshold + step)) / step);
        let bias = (0.5 * jitter * step * peak / level).min(3.0 * jitter.sqrt() + 1.0) * step;
        (0.5 * step + bias, bias)
    } else {
        (var_variants.filter_error(), es_variants.filter_error())
    };
    Ok(Solution {
        var: Estimate { value: var, sampling: var_sampling, grid: var_grid },
        es: Estimate {
            value: threshold + excess / level,
            sampling: es_variants.sampling_error(),
            grid: es_grid + aliasing,
        },
        cut,
        doubt,
        is_tied,
        var_variants,
        es_variants,
    })
}
