//! Estimates of the model's inputs from history. Intervals are at 95%.

mod defaults;
mod economy;
mod history;
mod interval;
mod likelihood;
mod transitions;

pub use defaults::{GradeFit, YearCount, fit_grade};
pub use economy::{DefaultRate, Economy, Series, regress};
pub use history::{History, RatingState, Treatment};
pub use interval::Interval;
pub use transitions::{Durations, Matrix};
