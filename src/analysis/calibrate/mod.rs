//! Estimates of the model's inputs from history. Intervals are at 95%.

mod defaults;
mod economy;
mod history;
mod likelihood;
mod transitions;

use serde::Serialize;

pub use defaults::{GradeFit, fit_grade};
pub use economy::{Economy, Series, regress};
pub use history::{History, RatingState, Treatment};
pub use transitions::{Durations, Matrix};

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Interval {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}
