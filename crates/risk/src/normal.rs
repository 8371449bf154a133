//! The standard normal law, and the root finder and quadrature that the models share.
//!
//! ```text
//! φ(x) = e^{−x²/2} / √(2π)        Φ(x) = erfc(−x/√2) / 2
//! ```

use std::f64::consts::{FRAC_1_SQRT_2, PI, SQRT_2};

pub fn pdf(x: f64) -> f64 {
    (-0.5 * x * x).exp() / (2.0 * PI).sqrt()
}

/// Φ. The `erfc` of statrs is good to 1e-10 only.
pub fn cdf(x: f64) -> f64 {
    0.5 * libm::erfc(-x * FRAC_1_SQRT_2)
}

/// Φ⁻¹, infinite at 0 and 1.
pub fn quantile(p: f64) -> f64 {
    -SQRT_2 * statrs::function::erf::erfc_inv(2.0 * p)
}

/// Nodes and weights for the mean of a smooth function of a standard normal: the trapezoid rule, which
/// converges geometrically here.
pub fn nodes(count: usize) -> impl Iterator<Item = (f64, f64)> + Clone {
    const REACH: f64 = 8.5;
    let step = 2.0 * REACH / count as f64;
    (0..count).map(move |i| (i as f64 + 0.5) * step - REACH).map(move |x| (x, pdf(x) * step))
}

/// The root of a rising `f` in `[low, high]`, or the nearer end if there is none. Chandrupatla's method:
/// inverse quadratic steps where they are safe, bisection elsewhere.
pub fn root(low: f64, high: f64, mut f: impl FnMut(f64) -> f64) -> f64 {
    let mut a = high;
    let mut b = low;
    let mut fa = f(a);
    let mut fb = f(b);
    if fb >= 0.0 || fa <= 0.0 {
        return if fb >= 0.0 { low } else { high };
    }
    let mut t = 0.5;
    for _ in 0..200 {
        let x = a + t * (b - a);
        let fx = f(x);
        let (c, fc) = if (fx > 0.0) == (fa > 0.0) { (a, fa) } else { (b, fb) };
        if (fx > 0.0) != (fa > 0.0) {
            b = a;
            fb = fa;
        }
        a = x;
        fa = fx;
        let margin = (1e-14 * a.abs() + 1e-16 * (high - low)) / (b - a).abs();
        if fa == 0.0 || margin > 0.5 {
            break;
        }
        let xi = (a - b) / (c - b);
        let phi = (fa - fb) / (fc - fb);
        t = if phi * phi < xi && (1.0 - phi).powi(2) < 1.0 - xi {
            fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        } else {
            0.5
        }
        .clamp(margin, 1.0 - margin);
    }
    if fa.abs() < fb.abs() { a } else { b }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_published_values() {
        assert!((quantile(0.999) - 3.090_232_306_167_813).abs() < 1e-13);
        assert!((cdf(-6.0) / 9.865_876_450_376_98e-10 - 1.0).abs() < 1e-12);
        assert!((nodes(64).map(|(x, w)| w * x.powi(4)).sum::<f64>() - 3.0).abs() < 1e-10);
        assert!((root(0.0, 10.0, |x| x * x - 2.0) - SQRT_2).abs() < 1e-13);
    }
}
