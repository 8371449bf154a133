//! Basel IRB capital for the performing book.
//!
//! ```text
//! capital = Σ K·exposure        risk-weighted assets = 12.5 · capital
//! ```
//!
//! `K` is the risk crate's Basel formula for each obligor.

use rayon::prelude::*;
use schemars::JsonSchema;
use serde::Serialize;
use tailwatch_risk::model::Model;
use tailwatch_risk::portfolio::Position;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, JsonSchema)]
pub struct Regulatory {
    /// Risk-weighted assets: 12.5 times `capital`.
    pub rwa: f64,
    pub capital: f64,
}

impl Regulatory {
    pub fn of(model: &Model, performing: &[(u32, &Position)]) -> Self {
        let of_one = |(_, position): &(u32, &Position)| {
            let rate = |segment| model.regulatory_capital(segment, position.pd, position.amounts.maturity());
            position.amounts.loss.approx() * position.segment.map_or(0.0, rate)
        };
        // Fixed chunks, so that the sum does not depend on the threads.
        let sums: Vec<f64> =
            performing.par_chunks(4096).map(|chunk| chunk.iter().map(of_one).sum()).collect();
        let capital = sums.iter().fold(0.0, |total, sum| total + sum);
        Self { rwa: 12.5 * capital, capital }
    }
}
