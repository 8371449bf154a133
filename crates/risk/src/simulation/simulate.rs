//! Runs a simulation to its figures and contributions.
//!
//! ```text
//! contribution = Σ weight · the obligor's loss        over the draws that the measure averages over
//! ```

use rayon::prelude::*;

use super::allocation::allocate;
use super::options::{MAX_SCENARIOS, SimulationOptions};
use super::sampled_errors::SampledErrors;
use super::simulator::Simulator;
use super::tail::{Draw, SampledTail, sample_mean, weighted_variance};
use crate::balance::balance;
use crate::book::BookView;
use crate::estimate::Estimate;
use crate::model::Model;

const ROUND: usize = 20_000;
/// Without a stated number of scenarios, it stops at this relative error of ES, or after this many random numbers
/// or scenarios.
const GOAL: f64 = 0.002;
const MAX_COST: f64 = 1.5e9;
const MAX_UNASKED: usize = 1_500_000;

#[derive(Debug)]
pub struct Simulation {
    /// The errors are half-widths of 95% intervals. VaR's own interval need not be symmetric.
    pub var: Estimate,
    pub es: Estimate,
    pub var_interval: (f64, f64),
    pub mean: Estimate,
    pub std_dev: f64,
    /// To the configured measure, by obligor.
    pub contributions: Vec<f64>,
    /// Without the error of the measure itself.
    pub contribution_errors: SampledErrors,
    pub scenarios: usize,
}

/// `progress` hears how many scenarios are done, and how many are expected in all.
pub fn simulate(
    model: &Model,
    book: &BookView,
    options: SimulationOptions,
    progress: &dyn Fn(usize, usize),
) -> Simulation {
    let simulator = Simulator::new(model, book, options);
    let level = model.tail();
    let mut draws = sample(&simulator, level, options.scenarios, progress);
    let tail = SampledTail::new(&mut draws, level);
    let outcomes = tail.outcomes(&draws, model.measure, level);
    let mut contributions = allocate(&simulator, &book.positions, &outcomes);
    let most = |position| {
        model
            .credit_name(position)
            .filter(|_| !model.is_poisson())
            .map_or(f64::INFINITY, |name| name.worst_loss())
    };
    balance(
        &mut contributions,
        &book.positions.iter().map(most).collect::<Vec<_>>(),
        tail.measure(model.measure).value,
    );

    let mean = sample_mean(draws.iter().map(|draw| draw.weight * draw.loss));
    Simulation {
        var: tail.var,
        es: tail.es,
        var_interval: tail.var_interval,
        mean: Estimate { value: mean.value, sampling: mean.error, grid: 0.0 },
        std_dev: weighted_variance(&draws).sqrt(),
        contributions,
        contribution_errors: SampledErrors::new(&simulator, &book.positions, &outcomes),
        scenarios: draws.len(),
    }
}

/// Draws `scenarios`, or else until the error of ES is small enough.
fn sample(
    simulator: &Simulator,
    level: f64,
    scenarios: Option<usize>,
    progress: &dyn Fn(usize, usize),
) -> Vec<Draw> {
    let mut draws = Vec::new();
    let mut planned = scenarios.unwrap_or(2 * ROUND).clamp(100, MAX_SCENARIOS);
    loop {
        while draws.len() < planned {
            let indexes = draws.len()..planned.min(draws.len() + ROUND);
            draws.par_extend(
                indexes.into_par_iter().map(|index| simulator.draw(index as u32, &mut |_| {}).draw),
            );
            progress(draws.len(), planned);
        }
        let es = SampledTail::new(&mut draws, level).es;
        let error = es.error() / es.value.abs();
        if scenarios.is_some() || !error.is_finite() {
            return draws;
        }
        let needed = ((planned as f64 * (error / GOAL).powi(2)).min(MAX_COST / simulator.cost()) as usize)
            .min(MAX_UNASKED);
        if needed <= planned {
            return draws;
        }
        planned = (needed + needed / 8).min(MAX_SCENARIOS);
    }
}

/// One simulated year.
pub struct SegmentLosses {
    pub weight: f64,
    /// By segment.
    pub losses: Vec<f32>,
}

/// Up to `most` years, and fewer for a book that is costly to simulate.
pub fn segment_losses(model: &Model, book: &BookView, seed: u64, most: usize) -> Vec<SegmentLosses> {
    let simulator =
        Simulator::new(model, book, SimulationOptions { seed, scenarios: None, importance: true });
    let one = |index: u32| {
        let mut losses = vec![0.0; model.catalog.segments.len()];
        let year = simulator.draw(index, &mut |hit| losses[usize::from(hit.segment)] += hit.amount);
        SegmentLosses {
            weight: year.draw.weight,
            losses: losses.into_iter().map(|loss| loss as f32).collect(),
        }
    };
    (0..most.min((3e8 / simulator.cost()) as usize).max(5000) as u32).into_par_iter().map(one).collect()
}
