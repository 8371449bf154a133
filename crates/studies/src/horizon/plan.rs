//! What a projection over several years is asked to assume.

use serde::Serialize;

pub const MAX_YEARS: usize = 50;

/// Pfister's four loss processes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Process {
    /// Ratings stay, no loan matures, and defaults are not replaced
    RunOff,
    /// Each default is replaced by an equal loan at the start of the next year
    Replacement,
    /// As run-off, but each loan leaves after the year of its maturity
    Maturities,
    /// As run-off, with ratings that move by [migration]
    Migration,
}

#[derive(Debug, Clone, Copy)]
pub struct HorizonPlan {
    pub years: usize,
    pub discount_rate: f64,
    /// Without one, migration if there is a matrix, and otherwise run-off.
    pub process: Option<Process>,
    pub independent: bool,
    pub cost_rate: f64,
}
