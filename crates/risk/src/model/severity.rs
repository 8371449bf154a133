//! An obligor's loss on default. Its loans with a fixed LGD lose `least`, and the others share one beta variable.
//!
//! ```text
//! w = least + exposure · Beta(a, b)        a = m·k        b = (1 − m)·k        k = m·(1 − m) / s² − 1
//! ```
//!
//! `exposure` is that of the others, and `m` and `s` are the mean and the standard deviation of their LGD.

use statrs::function::beta::beta_reg;

use crate::normal;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Severity {
    pub mean: f64,
    pub deviation: f64,
    /// The smallest and the largest possible loss. For a fixed one, both are the mean.
    pub least: f64,
    pub worst: f64,
}

/// The part of the law up to some loss `x`.
struct PartialSums {
    /// `P(w ≤ x)`
    mass: f64,
    /// `E[w; w ≤ x]`
    loss: f64,
}

impl Severity {
    pub fn new(exposure: f64, mean: f64, deviation: f64) -> Self {
        // At the bound the law is two points and its shapes are zero.
        let deviation = deviation.min(0.9999 * (mean * (exposure - mean)).max(0.0).sqrt());
        if deviation > 1e-9 * mean {
            Self { mean, deviation, least: 0.0, worst: exposure }
        } else {
            Self::fixed(mean)
        }
    }

    pub fn fixed(loss: f64) -> Self {
        Self { mean: loss, deviation: 0.0, least: loss, worst: loss }
    }

    /// With a fixed loss on top.
    pub fn plus(self, loss: f64) -> Self {
        Self { mean: self.mean + loss, least: self.least + loss, worst: self.worst + loss, ..self }
    }

    pub fn is_fixed(&self) -> bool {
        self.deviation == 0.0
    }

    /// The beta law's two shapes. Only for a loss that is not fixed.
    pub fn shapes(&self) -> (f64, f64) {
        let Self { mean, deviation, worst, .. } = self.plus(-self.least);
        let share = mean / worst;
        let sum = mean * (worst - mean) / deviation.powi(2) - 1.0;
        (share * sum, (1.0 - share) * sum)
    }

    /// `E[w], E[w²], …`
    pub fn moments<const N: usize>(&self) -> [f64; N] {
        let (a, b) = if self.is_fixed() { (1.0, 0.0) } else { self.shapes() };
        let mut moment = 1.0;
        let above_least: [f64; N] = std::array::from_fn(|j| {
            moment *= (self.worst - self.least) * (a + j as f64) / (a + b + j as f64);
            moment
        });
        if self.least == 0.0 {
            return above_least;
        }
        // The binomial theorem, by Horner's rule in `least`.
        std::array::from_fn(|j| {
            let mut binomial = 1.0;
            let mut sum = 1.0;
            for (i, moment) in above_least.iter().enumerate().take(j + 1) {
                binomial *= (j + 1 - i) as f64 / (i + 1) as f64;
                sum = sum * self.least + binomial * moment;
            }
            sum
        })
    }

    /// The size that decides how fast a series in this loss converges: `√(E[w⁶] / E[w⁴])`.
    pub fn reach(&self) -> f64 {
        if self.is_fixed() {
            return self.mean;
        }
        let [_, _, _, fourth, _, sixth] = self.moments();
        (sixth / fourth).sqrt()
    }

    /// The law as pairs of loss and probability, no further apart than `spacing` up to `limit`. Each pair is
    /// a bin's exact mass at its exact mean, so the mean is kept.
    pub fn atoms(&self, spacing: f64, limit: f64) -> Vec<(f64, f64)> {
        const MIN_BINS: f64 = 96.0;
        if !self.is_fixed() && self.least > 0.0 {
            let above_least = self.plus(-self.least).atoms(spacing, limit - self.least);
            return above_least.into_iter().map(|(loss, mass)| (self.least + loss, mass)).collect();
        }
        let low = (self.mean - 40.0 * self.deviation).max(0.0);
        let high = (self.mean + 40.0 * self.deviation).min(self.worst).min(limit);
        if self.is_fixed() || high <= low {
            return vec![(self.mean, 1.0)];
        }
        let bins = ((high - low) / spacing).ceil().max(MIN_BINS);
        let edges = (1..=bins as u32).map(|i| self.below(low + (high - low) * f64::from(i) / bins));
        let mut atoms = Vec::new();
        let mut previous = PartialSums { mass: 0.0, loss: 0.0 };
        for edge in edges.chain([PartialSums { mass: 1.0, loss: self.mean }]) {
            let mass = edge.mass - previous.mass;
            if mass > 1e-11 {
                atoms.push((((edge.loss - previous.loss) / mass).clamp(0.0, self.worst), mass));
                previous = edge;
            }
        }
        atoms
    }

    /// Only where `least` is zero.
    fn below(&self, x: f64) -> PartialSums {
        let (a, b) = self.shapes();
        if a.min(b) > 2000.0 {
            // The continued fraction stops converging, and the law is normal by now.
            let z = (x - self.mean) / self.deviation;
            return PartialSums {
                mass: normal::cdf(z),
                loss: self.mean * normal::cdf(z) - self.deviation * normal::pdf(z),
            };
        }
        let share = (x / self.worst).clamp(0.0, 1.0);
        PartialSums { mass: beta_reg(a, b, share), loss: self.mean * beta_reg(a + 1.0, b, share) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn atoms_keep_mass_mean_and_variance() {
        for (mean, deviation) in [(45.0, 25.0), (1.0, 5.0), (50.0, 49.0), (60.0, 2.0)] {
            let severity = Severity::new(100.0, mean, deviation);
            let moment = |n| severity.atoms(0.1, 1e9).iter().map(|(x, p)| p * x.powi(n)).sum::<f64>();
            assert!((moment(0) - 1.0).abs() < 1e-9 && (moment(1) / mean - 1.0).abs() < 1e-8);
            assert!(((moment(2) - mean * mean).sqrt() / deviation - 1.0).abs() < 1e-3);
            assert!((severity.moments::<2>()[1] - mean * mean - deviation * deviation).abs() < 1e-8);
        }
    }

    #[test]
    fn a_fixed_part_moves_every_moment_as_it_moves_the_atoms() {
        let severity = Severity::new(100.0, 45.0, 25.0).plus(300.0);
        let atoms = severity.atoms(0.01, 1e9);
        assert!(atoms.iter().all(|(loss, _)| (300.0..=400.0).contains(loss)));
        for (moment, power) in severity.moments::<6>().into_iter().zip(1..) {
            let summed: f64 = atoms.iter().map(|(loss, mass)| mass * loss.powi(power)).sum();
            assert!((moment / summed - 1.0).abs() < 1e-6, "{power}");
        }
    }
}
