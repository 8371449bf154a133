//! A function of `z` as its value and its first derivatives at zero. For a transform those are `1`, `E[L]`, `E[L²]` and so on.

use super::cluster_law::ClusterLaw;
use super::cluster_transform::Spectrum;
use super::severity::Severity;

const MOST: usize = 6;
const BINOMIALS: [[f64; MOST]; MOST] = [
    [1.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    [1.0, 1.0, 0.0, 0.0, 0.0, 0.0],
    [1.0, 2.0, 1.0, 0.0, 0.0, 0.0],
    [1.0, 3.0, 3.0, 1.0, 0.0, 0.0],
    [1.0, 4.0, 6.0, 4.0, 1.0, 0.0],
    [1.0, 5.0, 10.0, 10.0, 5.0, 1.0],
];

/// `N` counts the value too, and is at most six.
pub struct Moments<const N: usize> {
    wave: [[f64; N]; 1],
    uncertain: Vec<[[[f64; N]; 1]; 2]>,
}

impl<const N: usize> Moments<N> {
    pub fn of(law: &ClusterLaw) -> Self {
        let of_severity = |severity: &Severity| {
            let moments: [f64; N] = severity.moments();
            let transform = std::array::from_fn(|order| if order == 0 { 1.0 } else { moments[order - 1] });
            [[transform], [moments]]
        };
        Self { wave: [[0.0; N]], uncertain: law.severities.iter().map(of_severity).collect() }
    }

    /// `1 / function`, or zero where that is zero.
    pub fn reciprocal(function: &[f64; N]) -> [f64; N] {
        let mut found = [0.0; N];
        if function[0] > 0.0 {
            found[0] = function[0].recip();
            for order in 1..N {
                let earlier: f64 =
                    (0..order).map(|i| BINOMIALS[order][i] * found[i] * function[order - i]).sum();
                found[order] = -earlier * found[0];
            }
        }
        found
    }
}

impl<const N: usize> Spectrum for Moments<N> {
    type Value = [f64; N];
    const ZERO: Self::Value = [0.0; N];
    const ONE: Self::Value = {
        let mut one = [0.0; N];
        one[0] = 1.0;
        one
    };

    #[inline(always)]
    fn width(&self) -> usize {
        1
    }

    #[inline(always)]
    fn wave(&mut self, loss: f64) -> &[Self::Value] {
        let mut power = 1.0;
        for value in &mut self.wave[0] {
            *value = power;
            power *= loss;
        }
        &self.wave
    }

    fn uncertain(&self, place: usize) -> [&[Self::Value]; 2] {
        let [transform, slope] = &self.uncertain[place];
        [transform, slope]
    }

    #[inline(always)]
    fn add(sum: &mut [Self::Value], weight: f64, row: &[Self::Value]) {
        for (sum, value) in sum[0].iter_mut().zip(&row[0]) {
            *sum += weight * value;
        }
    }

    /// By Leibniz's rule.
    #[inline(always)]
    fn multiply(product: &mut [Self::Value], row: &[Self::Value]) {
        let [one, other] = [product[0], row[0]];
        for order in 0..N {
            product[0][order] = 0.0;
            for i in 0..=order {
                product[0][order] += BINOMIALS[order][i] * one[i] * other[order - i];
            }
        }
    }

    #[inline(always)]
    fn add_product(sum: &mut [Self::Value], weight: f64, one: &[Self::Value], other: &[Self::Value]) {
        let mut product = [one[0]];
        Self::multiply(&mut product, other);
        Self::add(sum, weight, &product);
    }
}
