//! Each obligor's part in some simulated years.

use std::sync::atomic::{AtomicI64, Ordering};

use rayon::prelude::*;

use super::simulator::Simulator;
use super::tail::WeightedOutcome;
use crate::portfolio::Positions;

/// Each obligor's weighted loss over the outcomes. Whole numbers add up alike in any order.
pub fn allocate(simulator: &Simulator, positions: &Positions, outcomes: &[WeightedOutcome]) -> Vec<f64> {
    const UNITS: f64 = (1u64 << 50) as f64;
    let units: Vec<f64> =
        positions.iter().map(|position| position.amounts.exposure.approx() / UNITS).collect();
    let sums: Vec<AtomicI64> = units.iter().map(|_| AtomicI64::new(0)).collect();
    outcomes.par_iter().for_each(|WeightedOutcome { index, weight }| {
        simulator.draw(*index, &mut |loss| {
            let amount = weight * loss.amount / units[loss.obligor as usize];
            sums[loss.obligor as usize].fetch_add(amount.round() as i64, Ordering::Relaxed);
        });
    });
    sums.into_iter().zip(units).map(|(sum, unit)| sum.into_inner() as f64 * unit).collect()
}
