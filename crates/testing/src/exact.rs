//! The loss distribution of whole-number losses, by convolution given the factors. It shares no code with the engines.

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

/// Bond `i` is in the segment `i % segments`.
#[derive(Debug, Clone, Copy)]
pub struct Factors {
    pub asset_correlation: f64,
    pub segments: usize,
    /// Between any two segments' factors.
    pub factor_correlation: f64,
}

impl From<f64> for Factors {
    fn from(asset_correlation: f64) -> Self {
        Self { asset_correlation, segments: 1, factor_correlation: 1.0 }
    }
}

/// Points of a normal variable from −8 to 8, with their weights.
fn nodes(each_side: i32) -> Vec<(f64, f64)> {
    let spacing = 8.0 / f64::from(each_side);
    (-each_side..=each_side)
        .map(|i| f64::from(i) * spacing)
        .map(|y| (y, Normal::standard().pdf(y) * spacing))
        .collect()
}

fn add_scaled(sum: &mut [f64], weight: f64, masses: &[f64]) {
    for (sum, mass) in sum.iter_mut().zip(masses) {
        *sum += weight * mass;
    }
}

impl Exact {
    pub fn new(bonds: &[Bond], factors: impl Into<Factors>) -> Self {
        Self::jointly(bonds, factors.into(), None)
    }

    /// With `with`, the probabilities of each loss together with that bond's default.
    fn jointly(bonds: &[Bond], factors: Factors, with: Option<usize>) -> Self {
        let Factors { asset_correlation, segments, factor_correlation } = factors;
        let normal = Normal::standard();
        let thresholds: Vec<f64> = bonds.iter().map(|bond| normal.inverse_cdf(bond.1)).collect();
        let (common_nodes, own_nodes) =
            if segments == 1 { (nodes(200), vec![(0.0, 1.0)]) } else { (nodes(24), nodes(24)) };
        let of_segment = |segment: usize, common: f64| {
            let members = || (segment..bonds.len()).step_by(segments);
            let mut mass = vec![0.0; members().map(|i| bonds[i].0).sum::<usize>() + 1];
            for (own, weight) in &own_nodes {
                let factor = factor_correlation.sqrt() * common + (1.0 - factor_correlation).sqrt() * own;
                let pd = |i: usize| {
                    normal.cdf(
                        (thresholds[i] - asset_correlation.sqrt() * factor)
                            / (1.0 - asset_correlation).sqrt(),
                    )
                };
                let given = convolve(
                    members().map(|i| (bonds[i].0, if with == Some(i) { 1.0 } else { pd(i) })),
                    mass.len(),
                );
                add_scaled(
                    &mut mass,
                    weight * with.filter(|i| i % segments == segment).map_or(1.0, pd),
                    &given,
                );
            }
            mass
        };
        let mut mass = vec![0.0; bonds.iter().map(|bond| bond.0).sum::<usize>() + 1];
        for (common, weight) in common_nodes {
            // Given the common factor, the segments are independent.
            let mut given = of_segment(0, common);
            for segment in 1..segments {
                let other = of_segment(segment, common);
                let mut sum = vec![0.0; given.len() + other.len() - 1];
                for (loss, chance) in other.iter().enumerate().filter(|(_, chance)| **chance > 0.0) {
                    add_scaled(&mut sum[loss..], *chance, &given);
                }
                given = sum;
            }
            add_scaled(&mut mass, weight, &given);
        }
        Self { mass }
    }

    fn beyond(&self, x: usize) -> f64 {
        self.mass[x + 1..].iter().sum()
    }

    pub fn var(&self, confidence: f64) -> usize {
        let mut beyond = 0.0;
        let passes = |x: &usize| {
            beyond += self.mass[*x];
            beyond > 1.0 - confidence
        };
        (0..self.mass.len()).rev().find(passes).unwrap_or(0)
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
        factors: impl Into<Factors>,
        bond: usize,
        confidence: f64,
    ) -> (f64, f64) {
        let joint = Self::jointly(bonds, factors.into(), Some(bond));
        let var = self.var(confidence);
        let loss = bonds[bond].0 as f64;
        let at_var = joint.mass[var] / self.mass[var];
        let tail = 1.0 - confidence;
        (loss * at_var, loss * (joint.beyond(var) + at_var * (tail - self.beyond(var))) / tail)
    }
}
