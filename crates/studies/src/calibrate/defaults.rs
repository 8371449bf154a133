//! A grade's PD and correlation from yearly counts of obligors `n` and defaults `d`.
//!
//! ```text
//! one factor     L = Π_t E[p(Y)ᵈ·(1 − p(Y))ⁿ⁻ᵈ]        p(y) = Φ((Φ⁻¹(PD) − √ρ·y) / √(1−ρ))
//! CreditRisk+    d is Poisson with the mean n·PD·G, and G is gamma with mean 1: a negative binomial
//! ```

use serde::Serialize;
use tailwatch_risk::normal::{cdf, root};

use super::likelihood::maximise;

const MIN_YEARS: usize = 3;
const MAX_CORRELATION: f64 = 0.9;
/// The upper bound for a grade without defaults takes them to be correlated by this much.
const CAUTIOUS_CORRELATION: f64 = 0.12;

#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct GradeFit {
    pub name: String,
    pub years: usize,
    pub obligors: u64,
    pub defaults: u64,
    /// The mean of the yearly rates.
    pub mean_default_rate: Option<f64>,
    pub pd: Option<f64>,
    pub pd_interval: Option<(f64, f64)>,
    pub pd_is_upper_bound: bool,
    pub asset_correlation: Option<f64>,
    pub asset_correlation_interval: Option<(f64, f64)>,
    pub factor_variance: Option<f64>,
    pub factor_variance_interval: Option<(f64, f64)>,
    /// Why a figure is missing, or how to read one.
    pub note: Option<String>,
}

/// `ln Φ`, by its leading term where Φ itself would vanish.
fn log_cdf(x: f64) -> f64 {
    if x > -35.0 { cdf(x).ln() } else { -0.5 * x * x - (-x).ln() - 0.918_938_533_204_672_7 }
}

/// One year's log-likelihood. With many obligors the integrand is a narrow peak, so the nodes are put under it.
fn one_factor(threshold: f64, correlation: f64, year: YearCount) -> f64 {
    const REACH: f64 = 40.0;
    const NODES: u32 = 64;
    let obligors = year.obligors as f64;
    let defaults = year.defaults as f64;
    let log = |y: f64| {
        let z = (threshold - correlation.sqrt() * y) / (1.0 - correlation).sqrt();
        defaults * log_cdf(z) + (obligors - defaults) * log_cdf(-z) - 0.5 * y * y
    };
    let rough = |gap: f64, within: f64| if gap.abs() < within { 0.0 } else { gap };
    let mode = root(-REACH, REACH, |y| rough((log(y - 1e-5) - log(y + 1e-5)) / 2e-5, 0.1));
    let top = log(mode);
    let fall = |y: f64| rough((top - log(y)).max(0.0).sqrt() - 5.5, 0.2);
    let low = root(mode - REACH, mode, |y| -fall(y));
    let high = root(mode, mode + REACH, fall);
    let step = (high - low) / f64::from(NODES);
    let area: f64 = (0..NODES).map(|i| (log(low + (f64::from(i) + 0.5) * step) - top).exp() * step).sum();
    top + (area / std::f64::consts::TAU.sqrt()).ln()
}

fn negative_binomial(pd: f64, variance: f64, year: YearCount) -> f64 {
    let defaults = year.defaults as f64;
    let mean = year.obligors as f64 * pd;
    if variance == 0.0 {
        return defaults * mean.ln() - mean;
    }
    let shape = 1.0 / variance;
    // The difference of two huge log-gammas would lose the digits that matter near a variance of zero.
    let rising = match defaults {
        ..1000.0 => (0..defaults as u32).map(|k| (f64::from(k) * variance).ln_1p()).sum(),
        _ => libm::lgamma(defaults + shape) - libm::lgamma(shape) + defaults * variance.ln(),
    };
    rising + defaults * mean.ln() - (defaults + shape) * (mean * variance).ln_1p()
}

/// One grade in one year.
#[derive(Debug, Clone, Copy)]
pub struct YearCount {
    /// At the start of the year.
    pub obligors: u64,
    pub defaults: u64,
}

impl YearCount {
    fn default_rate(&self) -> f64 {
        self.defaults as f64 / self.obligors as f64
    }
}

pub fn fit_grade(name: &str, counts: &[YearCount]) -> GradeFit {
    let years: Vec<YearCount> = counts.iter().copied().filter(|year| year.obligors > 0).collect();
    let obligors: u64 = counts.iter().map(|year| year.obligors).sum();
    let defaults: u64 = counts.iter().map(|year| year.defaults).sum();
    let mean_default_rate =
        (obligors > 0).then(|| years.iter().map(YearCount::default_rate).sum::<f64>() / years.len() as f64);
    let fit = GradeFit {
        name: name.into(),
        years: years.len(),
        obligors,
        defaults,
        mean_default_rate,
        ..GradeFit::default()
    };
    let gaussian = |threshold: f64, correlation: f64| {
        years.iter().map(|year| one_factor(threshold, correlation, *year)).sum::<f64>()
    };
    if obligors > 0 && defaults == 0 {
        let pd = cdf(root(-8.0, 4.0, |threshold| 0.05f64.ln() - gaussian(threshold, CAUTIOUS_CORRELATION)));
        let note = format!(
            "no defaults: the PD is the 95% upper bound at an asset correlation of {CAUTIOUS_CORRELATION}"
        );
        return GradeFit {
            pd: Some(pd),
            pd_interval: Some((0.0, pd)),
            pd_is_upper_bound: true,
            note: Some(note),
            ..fit
        };
    } else if years.len() < MIN_YEARS {
        return GradeFit {
            note: Some(format!("too little data: a fit needs {MIN_YEARS} years with obligors")),
            ..fit
        };
    }
    let Some([threshold, correlation]) = maximise([-6.0..3.0, 0.0..MAX_CORRELATION], gaussian) else {
        return GradeFit {
            note: Some(
                "the fit does not converge: the likelihood still rises at the edge of its range".into(),
            ),
            ..fit
        };
    };
    let gamma = maximise([-20.0..1.0, 0.0..20.0], |log_pd, variance| {
        years.iter().map(|year| negative_binomial(log_pd.exp(), variance, *year)).sum()
    });
    let note = if gamma.is_none() {
        Some("the fit of the factor variance does not converge")
    } else if correlation.value == 0.0 {
        Some("the correlation lies on the boundary, 0; see its interval")
    } else {
        None
    };
    GradeFit {
        pd: Some(cdf(threshold.value)),
        pd_interval: Some((cdf(threshold.low), cdf(threshold.high))),
        asset_correlation: Some(correlation.value),
        asset_correlation_interval: Some((correlation.low, correlation.high)),
        factor_variance: gamma.map(|[_, variance]| variance.value),
        factor_variance_interval: gamma.map(|[_, variance]| (variance.low, variance.high)),
        note: note.map(String::from),
        ..fit
    }
}
