//! The frequencies `z_k = (−A + 2πik) / T` at which the transform is kept.
//!
//! A *smooth* grid fades the high frequencies out with a filter. It needs few of them, and serves books whose
//! loss has no large atoms near VaR. A *lattice* grid splits every loss between the two nearest multiples of a
//! step `h = T / (2K − 1)`, keeping its mean. The inversion is then an exact discrete Fourier transform, so
//! lumpy books cause no ringing.

use std::f64::consts::TAU;

use num_complex::Complex64;

use super::kernel;
use super::kernel::{Affine, Exponent, LANES, Pack};
use crate::model::Severity;
use crate::transform::terms::{ORDER, SizeBand};

/// `A`. Aliasing falls as `e^{−A}`, while ringing and rounding grow as `e^{A·x/T}`.
const SMOOTH_DAMPING: f64 = 8.0;
const LATTICE_DAMPING: f64 = 12.0;
/// A name is small on a smooth grid while `|z|·w` stays below this, and on a lattice while `w/h` does.
const SMOOTH_SMALL: f64 = 1.8;
const LATTICE_SMALL: f64 = 0.75;
/// The lowest and highest VaR that a grid can give, as shares of its range of losses.
const SMOOTH_SERVED: (f64, f64) = (0.22, 0.66);
const LATTICE_SERVED: (f64, f64) = (0.25, 0.88);
/// Narrower filters, as shares of the frequencies. What they change shows the filter's own error.
const CHECK_WIDTHS: [f64; 2] = [0.8, 0.62];
/// Beyond this many ranges a loss is damped to nothing.
const DAMPED_RANGES: f64 = 4.0;

#[derive(Debug)]
pub struct Grid {
    /// `T`
    pub range: f64,
    /// The part of it that losses have. The rest keeps gains, which wrap round to its top, away from them.
    loss_range: f64,
    /// On a lattice, `e^{zh} − 1`.
    step_growth: Vec<Pack>,
    /// `h`, on a lattice.
    pub step: Option<f64>,
    /// Names from this band up are large.
    pub large: SizeBand,
    pub damping: f64,
    /// What divides a transform to integrate it: `z`, or `(e^{zh} − 1)/h` on a lattice.
    pub divisors: Vec<Complex64>,
    pub reciprocals: Vec<Complex64>,
    /// `c_k`, with the `2/T` of the inversion.
    pub filter: Vec<f64>,
    /// The narrower filters, as multiples of `filter`.
    pub checks: Vec<Vec<f64>>,
    pub basis: Vec<[Pack; ORDER]>,
}

/// A loss as the grid sees it.
pub struct LossOnGrid {
    /// `E[e^{zw}] − 1`
    pub growth: Vec<Complex64>,
    /// `E[w·e^{zw}]`, unless the loss is fixed.
    pub slope: Option<Vec<Complex64>>,
    /// The variance that the lattice adds, in steps squared.
    pub jitter: f64,
}

/// One value that a name's loss takes on the grid.
struct LossPoint {
    at: f64,
    mass: f64,
    /// The mass times the true loss, which a lattice has moved to `at`.
    weighted_loss: f64,
}

impl Grid {
    /// VaR lies at 0.4 of it.
    pub fn smooth_range(var: f64) -> f64 {
        2.5 * var
    }

    /// `gain` is the most that the book can be taken to gain in a year.
    pub fn smooth(var: f64, frequencies: usize, gain: f64) -> Self {
        let loss_range = Self::smooth_range(var);
        Self {
            loss_range,
            ..Self::new(loss_range.max(SMOOTH_SERVED.1 * loss_range + gain), frequencies, None)
        }
    }

    /// The range that a lattice needs, for this range of losses.
    pub fn lattice_range(loss_range: f64, gain: f64) -> f64 {
        loss_range.max(LATTICE_SERVED.1 * loss_range + gain)
    }

    pub fn lattice(step: f64, at_least: usize, gain: f64) -> Self {
        let frequencies = at_least.next_multiple_of(LANES).max(4 * LANES);
        let range = step * (2 * frequencies - 1) as f64;
        Self {
            loss_range: range.min((range - gain) / LATTICE_SERVED.1),
            ..Self::new(range, frequencies, Some(step))
        }
    }

    fn new(range: f64, frequencies: usize, step: Option<f64>) -> Self {
        let damping = if step.is_some() { LATTICE_DAMPING } else { SMOOTH_DAMPING };
        let z: Vec<Complex64> =
            (0..frequencies).map(|k| Complex64::new(-damping, TAU * k as f64) / range).collect();
        let fade = |k: usize, width: f64| -30.0 * (k as f64 / (width * frequencies as f64)).powi(8);
        let weight = |k| if k == 0 { 1.0 } else { 2.0 } / range * if step.is_some() { 1.0 } else { fade(k, 1.0).exp() };
        let check = |width: &f64| (0..frequencies).map(|k| (fade(k, *width) - fade(k, 1.0)).exp()).collect();
        let each =
            |function: &dyn Fn(Complex64) -> Complex64| z.iter().copied().map(function).collect::<Vec<_>>();
        let basis = std::array::from_fn(|j| match (step, j) {
            (None, _) => each(&|z| z.powi(j as i32 + 1)),
            (Some(h), 0) => each(&|z| z * h),
            (Some(h), 1) => each(&|z| (z * h).exp() - 1.0),
            (Some(h), 2) => each(&|z| (-z * h).exp() - 1.0),
            (Some(_), _) => each(&|_| Complex64::ZERO),
        });
        let divisors = each(&|z| step.map_or(z, |h| ((z * h).exp() - 1.0) / h));
        Self {
            large: SizeBand::of(step.map_or(SMOOTH_SMALL / z[frequencies - 1].norm(), |h| LATTICE_SMALL * h)),
            reciprocals: divisors.iter().map(Complex64::inv).collect(),
            filter: (0..frequencies).map(weight).collect(),
            checks: if step.is_some() { Vec::new() } else { CHECK_WIDTHS.iter().map(check).collect() },
            step_growth: kernel::pack(&basis[1]),
            basis: kernel::interleave(basis),
            loss_range: range,
            range,
            step,
            damping,
            divisors,
        }
    }

    pub fn frequencies(&self) -> usize {
        self.filter.len()
    }

    /// The packs in a row.
    pub fn width(&self) -> usize {
        self.basis.len()
    }

    /// The lowest and highest VaR that the grid can give.
    pub fn served(&self) -> (f64, f64) {
        let (low, high) = if self.step.is_some() { LATTICE_SERVED } else { SMOOTH_SERVED };
        (low * self.loss_range, high * self.loss_range)
    }

    /// The share of a probability that aliasing and rounding can add to it.
    pub fn aliasing(&self) -> f64 {
        3.0 * (-self.damping).exp()
    }

    /// On a lattice, the filter that adds noise to the loss. Its variance is in steps squared.
    pub fn blurred_filter(&self, variance: f64) -> Vec<f64> {
        let points = (2 * self.frequencies() - 1) as f64;
        let blurred =
            |(k, weight): (usize, &f64)| weight * (variance * ((TAU * k as f64 / points).cos() - 1.0)).exp();
        self.filter.iter().enumerate().map(blurred).collect()
    }

    pub fn is_near_edge(&self, var: f64) -> bool {
        let (low, high) = self.served();
        var < 1.2 * low || var > 0.87 * high
    }

    /// `e^{z_0·x}` and the rotation that takes each frequency's `e^{z_k·x}` to the next.
    pub fn rotation(&self, x: f64) -> (f64, Complex64) {
        ((-self.damping * x / self.range).exp(), Complex64::cis(TAU * x / self.range))
    }

    /// `e^{z_k·x}` for every frequency.
    pub fn wave(&self, x: f64) -> impl Iterator<Item = Complex64> + use<> {
        let (size, turn) = self.rotation(x.min(40.0 * self.range));
        std::iter::successors(Some(size.into()), move |value| Some(value * turn)).take(self.frequencies())
    }

    /// Writes `e^{z·loss}` for a fixed loss as the grid sees it, which is as [`Self::transform`] has it.
    pub fn write_wave(&self, loss: f64, wave: &mut [Pack]) {
        let (at, upper) = match self.step {
            None => (loss.min(40.0 * self.range), 0.0),
            Some(_) if loss > self.range => return wave.fill(Pack::ZERO),
            Some(step) => {
                let (below, upper) = in_steps(loss, step);
                (below * step, upper)
            }
        };
        let (size, turn) = self.rotation(at);
        kernel::write_wave(wave, size, turn);
        if upper > 0.0 {
            kernel::multiply_row(wave, Affine { constant: 1.0, scale: upper, row: &self.step_growth }, 1);
        }
    }

    /// Whether a lattice moves the loss.
    pub fn splits(&self, loss: f64) -> bool {
        self.step.is_some_and(|step| loss <= self.range && in_steps(loss, step).1 > 0.0)
    }

    pub fn transform(&self, severity: &Severity) -> LossOnGrid {
        let spacing = self.step.unwrap_or(self.range / (24 * self.frequencies()) as f64);
        let mut jitter = 0.0;
        // Each point: where the grid puts it, its probability, and that times the true loss.
        let mut points: Vec<LossPoint> = Vec::new();
        for (loss, mass) in severity.atoms(spacing, DAMPED_RANGES * self.range) {
            let Some(step) = self.step else {
                points.push(LossPoint { at: loss, mass, weighted_loss: mass * loss });
                continue;
            };
            let (below, upper) = in_steps(loss, step);
            let upper = if loss > self.range { 0.0 } else { upper };
            jitter += mass * upper * (1.0 - upper);
            for (x, share) in [(below * step, mass * (1.0 - upper)), ((below + 1.0) * step, mass * upper)] {
                let x = if loss > self.range { loss } else { x };
                match points.iter_mut().rev().take(2).find(|point| point.at == x) {
                    Some(point) => {
                        point.mass += share;
                        point.weighted_loss += share * loss;
                    }
                    None => points.push(LossPoint { at: x, mass: share, weighted_loss: share * loss }),
                }
            }
        }
        let mut growth = vec![-Complex64::ONE; self.frequencies()];
        let mut slope = (!severity.is_fixed()).then(|| vec![Complex64::ZERO; self.frequencies()]);
        // On a lattice, what lies past the range is in the tail wherever it lies, so it counts as infinite.
        for LossPoint { at: x, mass, weighted_loss: loss } in
            points.into_iter().filter(|point| self.step.is_none() || point.at <= self.range)
        {
            for (k, wave) in self.wave(x).enumerate() {
                growth[k] += wave * mass;
                if let Some(slope) = &mut slope {
                    slope[k] += wave * loss;
                }
            }
        }
        LossOnGrid { growth, slope, jitter }
    }

    /// The small names of one scenario, from their cumulants over `j!`.
    ///
    /// On a lattice they become a whole shift, one more step with some chance, and Poisson steps up and down.
    /// That is a true law on the lattice, with their mean and, as far as it has room, their variance and skew.
    pub fn exponent(&self, cumulants: [f64; ORDER]) -> Exponent {
        let ceiling = (-cumulants[0]).max(0.0) * self.damping / self.range;
        let Some(h) = self.step else { return Exponent { weights: cumulants, carry: 0.0, ceiling } };
        let mean = cumulants[0] / h;
        let variance = 2.0 * cumulants[1] / (h * h);
        let room = (variance - 0.25).max(0.0).min(mean.abs());
        let drift = (6.0 * cumulants[2] / (h * h * h)).clamp(-room, room);
        let shift = (mean - drift).floor();
        let carry = mean - drift - shift;
        let rate = (variance - carry * (1.0 - carry)).max(drift.abs());
        Exponent {
            weights: [shift, 0.5 * (rate + drift), 0.5 * (rate - drift), 0.0, 0.0, 0.0],
            carry,
            ceiling,
        }
    }
}

/// The whole steps below a loss, and the share of a step that is left.
fn in_steps(loss: f64, step: f64) -> (f64, f64) {
    let place = loss / step;
    let below = (place + 1e-7).floor();
    (below, if place - below < 1e-7 { 0.0 } else { place - below })
}
