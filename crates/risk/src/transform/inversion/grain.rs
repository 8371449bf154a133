//! How many different outcomes make up the loss near VaR. With few, what holds at VaR itself is not what holds around it.
//!
//! ```text
//! outcomes = width / (2·√π·σ · Π (p² + (1 − p)²))
//! ```
//!
//! The product is the chance that two bad years have the same defaults, for the names' PDs `p` in such a year. `σ` is the
//! deviation of its loss.

use super::distribution::Constituents;
use crate::transform::table::LargeGroup;

pub fn outcomes_within(constituents: &Constituents, width: f64) -> f64 {
    let scenarios = &constituents.scenarios;
    let mut log_same = 0.0;
    let mut variance = 0.0;
    for LargeGroup { large, count } in &constituents.large {
        let pd = large.central_pd.min(1.0);
        // Two random losses are never the same.
        let both_default = if large.name.severity.is_fixed() { pd * pd } else { 0.0 };
        log_same += f64::from(*count) * (both_default + (1.0 - pd).powi(2)).ln();
        variance += f64::from(*count) * large.name.severity.mean.powi(2) * pd * (1.0 - pd);
    }
    for (cell, powers) in &constituents.small {
        let pd = scenarios.central_pd(cell.class.segment, scenarios.model.cell_curve(*cell)).min(1.0);
        log_same += powers.names() * (pd * pd + (1.0 - pd).powi(2)).ln();
        variance += powers.own_variance(pd, pd * pd);
    }
    let spread = 2.0 * (std::f64::consts::PI * variance.max(0.0)).sqrt();
    (width / spread).min(1.0) * (-log_same).exp()
}
