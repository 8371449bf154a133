//! How many different outcomes make up the loss near VaR. With few, what holds at VaR itself is not what holds around it.
//!
//! ```text
//! outcomes = width / (2·√π·σ · Π same)        same = max(Π (1 − 2·v), 1 / √(1 + 4·π·Σ v))        v = p·(1 − p)
//! ```
//!
//! `same` is the chance that two bad years have equally many defaults of one size, for the PDs `p` that the names of that size have
//! in such a year. `σ` is the deviation of its loss.

use std::f64::consts::PI;
use std::sync::Arc;

use indexmap::IndexMap;

use crate::model::Severity;

/// With this many outcomes at VaR, which of them a name defaults in no longer matters.
const COUNTLESS: f64 = 1e9;

/// The gaps between outcomes that a grid blurs.
#[derive(Debug, Clone, Default)]
pub struct Granule {
    /// Zero on a lattice.
    pub size: f64,
    /// Nearly all losses are multiples of `size`. Otherwise any unit that they have is finer than it.
    pub is_unit: bool,
    /// Nothing if they are countless.
    pub outcomes: Option<Arc<OutcomesAtVar>>,
}

/// The names that have one fixed loss.
#[derive(Debug, Clone, Copy, Default)]
pub struct SizeClass {
    /// The variance of their number of defaults in a bad year.
    pub defaults: f64,
    /// The logarithm of the chance that the same of them default in two such years.
    log_same_names: f64,
}

/// The defaults of a typical bad year.
#[derive(Debug, Default)]
pub struct BadYear {
    /// By the bits of the loss.
    pub by_size: IndexMap<u64, SizeClass>,
    /// The variance of the number of defaults whose loss is uncertain.
    pub uncertain_defaults: f64,
    /// The same for names that are too small to be told apart, and the variance of their loss.
    pub fine_defaults: f64,
    pub fine_variance: f64,
    variance: f64,
}

impl BadYear {
    /// `defaults` is the variance of the name's number of defaults.
    pub fn add(&mut self, severity: &Severity, defaults: f64) {
        self.variance += severity.mean.powi(2) * defaults;
        if severity.is_fixed() {
            let class = self.by_size.entry(severity.mean.to_bits()).or_default();
            class.defaults += defaults;
            class.log_same_names += (-2.0 * defaults.min(0.25)).ln_1p();
        } else {
            self.uncertain_defaults += defaults;
        }
    }

    /// Losses within `width` of each other count as one.
    pub fn outcomes_within(self, width: f64) -> Option<Arc<OutcomesAtVar>> {
        let log_same =
            |class: &SizeClass| class.log_same_names.max(-0.5 * (4.0 * PI * class.defaults).ln_1p());
        let other_defaults = self.uncertain_defaults + self.fine_defaults;
        let log_same_year = self.by_size.values().map(log_same).sum::<f64>() - 2.0 * other_defaults;
        let spread = 2.0 * (PI * (self.variance + self.fine_variance).max(0.0)).sqrt();
        let count = (width / spread).min(1.0) * (-log_same_year).exp();
        // Among names of one size, the loss says how many have defaulted.
        let has_one_size = self.by_size.len() == 1 && other_defaults == 0.0;
        (count < COUNTLESS && !has_one_size).then(|| Arc::new(OutcomesAtVar { count, by_size: self.by_size }))
    }
}

#[derive(Debug)]
pub struct OutcomesAtVar {
    pub count: f64,
    by_size: IndexMap<u64, SizeClass>,
}

impl OutcomesAtVar {
    /// For a name that defaults in this share of the outcomes around VaR: the deviation of its share in those at VaR itself.
    /// The more names have its size, the less it matters how many of them default.
    pub fn deviation_of_share(&self, severity: &Severity, share: f64) -> f64 {
        let own = share * (1.0 - share);
        let of_its_size = self.by_size.get(&severity.mean.to_bits()).map_or(0.0, |class| class.defaults);
        if own == 0.0 { 0.0 } else { own / (own.max(of_its_size) * self.count).sqrt() }
    }
}
