//! The baseline: the crate `loan_ec` with 256 frequencies, one gamma factor and a fixed LGD.

use std::hint::black_box;

use loan_ec::{EconomicCapitalAttributes, Loan, get_liquidity_risk_fn, get_log_lpm_cf};
use old_complex::Complex;
use rayon::iter::ParallelIterator;

use crate::measure::each;

const FREQUENCIES: usize = 256;
const LOWEST: f64 = -1000.0;
const VARIANCE: f64 = 0.4;

/// The seconds that it takes to fold in a loan, and to quote one: each on one thread or on all, whichever is quicker.
pub fn fold_and_quote() -> (f64, f64) {
    let one = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap().install(measure);
    let all = rayon::scope(|_| measure());
    (one.0.min(all.0), one.1.min(all.1))
}

fn measure() -> (f64, f64) {
    let loan =
        |num| Loan { balance: 1.0, pd: 0.01, lgd: 0.45, weight: vec![1.0], r: 0.0, lgd_variance: 0.0, num };
    let domain: Vec<Complex<f64>> = fang_oost::get_u_domain(FREQUENCIES, LOWEST, 0.0).collect();
    let transform =
        get_log_lpm_cf(|u: &Complex<f64>, lgd: f64, _| (-u * lgd).exp(), get_liquidity_risk_fn(0.0, 0.0));
    let mut book = EconomicCapitalAttributes::new(FREQUENCIES, 1);
    let one = loan(1.0);
    book.process_loan(&loan(10_000.0), &domain, &transform);
    let factor = |u: &[Complex<f64>]| (-(1.0 - VARIANCE * u[0]).ln() / VARIANCE).exp();
    let var = |cf: &[Complex<f64>]| {
        let found = cf_dist_utils::get_expected_shortfall_and_value_at_risk_discrete_cf(
            0.001, LOWEST, 0.0, 100, 1e-4, cf,
        );
        found.unwrap().value_at_risk
    };
    let quote = each(100, || {
        black_box(book.experiment_risk_contribution(
            &one,
            &domain,
            &transform,
            0.0,
            0.0,
            factor,
            &[1.0],
            &[VARIANCE],
            var,
        ));
    });
    (each(1000, || book.process_loan(&one, &domain, &transform)), quote)
}
