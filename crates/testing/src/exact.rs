//! The loss distribution of whole-number losses, by convolution given one factor. It shares no code with the engines.

use statrs::distribution::{Continuous, ContinuousCDF, Normal};

/// A loss and a PD.
pub type Bond = (usize, f64);

pub struct Exact {
    pub mass: Vec<f64>,
}

pub fn convolve(bonds: impl Iterator<Item = Bond>, size: usize) -> Vec<f64> {
    let mut mass = vec![0.0; size];
    let mut top = 0;
    mass[0] = 1.0;
    for (loss, pd) in bonds {
        for x in (0..=top).rev() {
            mass[x + loss] += mass[x] * pd;
            mass[x] *= 1.0 - pd;
        }
        top += loss;
    }
    mass
}

impl Exact {
    pub fn new(bonds: &[Bond], correlation: f64) -> Self {
        Self::jointly(bonds, correlation, None)
    }

    /// With `with`, the probabilities of each loss together with that bond's default.
    fn jointly(bonds: &[Bond], correlation: f64, with: Option<usize>) -> Self {
        let normal = Normal::standard();
        let size = bonds.iter().map(|bond| bond.0).sum::<usize>() + 1;
        let thresholds: Vec<f64> = bonds.iter().map(|bond| normal.inverse_cdf(bond.1)).collect();
        let mut mass = vec![0.0; size];
        for y in (-200..=200).map(|i| f64::from(i) * 0.04) {
            let pd =
                |i: usize| normal.cdf((thresholds[i] - correlation.sqrt() * y) / (1.0 - correlation).sqrt());
            let given = convolve(
                (0..bonds.len()).map(|i| (bonds[i].0, if with == Some(i) { 1.0 } else { pd(i) })),
                size,
            );
            let weight = normal.pdf(y) * 0.04 * with.map_or(1.0, pd);
            for (sum, p) in mass.iter_mut().zip(given) {
                *sum += weight * p;
            }
        }
        Self { mass }
    }

    fn beyond(&self, x: usize) -> f64 {
        self.mass[x + 1..].iter().sum()
    }

    pub fn var(&self, confidence: f64) -> usize {
        (0..self.mass.len()).find(|x| self.beyond(*x) <= 1.0 - confidence).unwrap()
    }

    pub fn es(&self, confidence: f64) -> f64 {
        let var = self.var(confidence);
        var as f64 + self.mean(|x| (x - var as f64).max(0.0)) / (1.0 - confidence)
    }

    pub fn mean(&self, of: impl Fn(f64) -> f64) -> f64 {
        self.mass.iter().enumerate().map(|(x, p)| p * of(x as f64)).sum()
    }

    /// One bond's contributions to VaR and to ES.
    pub fn contributions(
        &self,
        bonds: &[Bond],
        correlation: f64,
        bond: usize,
        confidence: f64,
    ) -> (f64, f64) {
        let joint = Self::jointly(bonds, correlation, Some(bond));
        let var = self.var(confidence);
        let loss = bonds[bond].0 as f64;
        let at_var = joint.mass[var] / self.mass[var];
        let tail = 1.0 - confidence;
        (loss * at_var, loss * (joint.beyond(var) + at_var * (tail - self.beyond(var))) / tail)
    }
}
