//! Estimates on counts that were drawn from a known model.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Gamma, Poisson, StandardNormal};
use statrs::distribution::{ContinuousCDF, Normal};
use tailwatch_studies::calibrate::{YearCount, fit_grade};

#[test]
fn intervals_hold_the_truth_on_counts_drawn_from_each_model() {
    let normal = Normal::standard();
    let rng = &mut StdRng::seed_from_u64(1);
    let mut held = [0; 3];
    let holds = |interval: Option<(f64, f64)>, truth: f64| {
        i32::from(interval.is_some_and(|(low, high)| (low..high).contains(&truth)))
    };
    for _ in 0..20 {
        let pd = |y: f64| normal.cdf((normal.inverse_cdf(0.02) - 0.1f64.sqrt() * y) / 0.9f64.sqrt());
        let year = |rng: &mut StdRng| {
            let law = rand_distr::Binomial::new(50_000, pd(rng.sample(StandardNormal))).unwrap();
            YearCount { obligors: 50_000, defaults: rng.sample(law) }
        };
        let fit = fit_grade("", &[(); 25].map(|()| year(rng)));
        let year = |rng: &mut StdRng| {
            let law = Poisson::new(40.0 * rng.sample(Gamma::new(2.0, 0.5).unwrap())).unwrap();
            YearCount { obligors: 2000, defaults: rng.sample(law) as u64 }
        };
        let variance = fit_grade("", &[(); 25].map(|()| year(rng))).factor_variance_interval;
        held = [
            held[0] + holds(fit.pd_interval, 0.02),
            held[1] + holds(fit.asset_correlation_interval, 0.1),
            held[2] + holds(variance, 0.5),
        ];
    }
    assert!(held.iter().all(|count| *count >= 16), "{held:?} of 20");
}
