//! Runs a simulation to its figures and contributions.
//!
//! ```text
//! contribution = Σ weight · the obligor's loss        over the draws that the measure averages over
//! ```

use rayon::prelude::*;

use super::add_on::AddOn;
use super::losses::{LossSimulator, Source};
use super::options::SimulationOptions;
use super::paired::add_on_from_draws;
use super::sampled_errors::{SampledErrors, Term};
use super::tail::{Draw, PairedDraw, SampledTail, weighted_variance};
use crate::balance::balance;
use crate::estimate::Estimate;
use crate::model::Model;
use crate::portfolio::{BookView, ScopeKey};

#[derive(Debug)]
pub struct Simulation {
    /// The errors are half-widths of 95% intervals. VaR's own interval need not be symmetric.
    pub var: Estimate,
    pub es: Estimate,
    pub var_interval: (f64, f64),
    pub std_dev: f64,
    /// To the configured measure, by obligor.
    pub contributions: Vec<f64>,
    /// Without the errors of the add-on, and of the measure itself.
    pub contribution_errors: SampledErrors,
    pub scenarios: usize,
    /// The part of the above that contagion and migration make.
    pub add_on: Option<AddOn>,
}

/// `progress` hears how many scenarios are done, and how many are expected in all.
pub fn simulate(
    model: &Model,
    book: &BookView,
    options: SimulationOptions,
    progress: &dyn Fn(usize, usize),
) -> Simulation {
    let run = LossSimulator::new(model, book, options);
    let level = model.tail();
    let whole = |draws: &[PairedDraw]| draws.iter().map(|draw| draw.whole).collect::<Vec<_>>();
    let draws = run.sample(options.scenarios, progress, |draws| {
        let es = SampledTail::new(&mut whole(draws), level).es;
        es.error() / es.value.abs()
    });

    let mut own: Vec<Draw> = draws.iter().map(PairedDraw::own).collect();
    let tail = SampledTail::new(&mut own, level);
    let outcomes = tail.outcomes(&own, model.measure, level);
    let mut contributions = run.allocate(&outcomes, &[Source::Default]);
    let contribution_errors =
        SampledErrors::new(&run, &[Term { outcomes: &outcomes, sources: &[Source::Default] }]);
    let mut bounds = vec![f64::INFINITY; contributions.len()];
    for member in run.simulator.members().filter(|_| !model.is_poisson()) {
        bounds[member.obligor as usize] = member.name.severity.worst;
    }
    balance(&mut contributions, &bounds, tail.measure(model.measure).value);

    let add_on = (!model.simulated_effects().is_empty()).then(|| add_on_from_draws(&run, &draws));
    if let Some(add_on) = &add_on {
        for (share, obligor) in contributions.iter_mut().zip(0..) {
            *share += add_on.of(ScopeKey::obligor(obligor)).contribution;
        }
    }
    let mut draws = whole(&draws);
    let SampledTail { var, es, var_interval } = SampledTail::new(&mut draws, level);
    Simulation {
        var,
        es,
        var_interval,
        std_dev: weighted_variance(&draws).sqrt(),
        contributions,
        contribution_errors,
        scenarios: draws.len(),
        add_on,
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
    let run = LossSimulator::new(model, book, SimulationOptions { seed, scenarios: None, importance: true });
    let one = |index: u32| {
        let mut losses = vec![0.0; model.catalog.segments.len()];
        let draw = run.draw(index, |hit| losses[usize::from(hit.segment)] += hit.amount);
        SegmentLosses {
            weight: draw.whole.weight,
            losses: losses.into_iter().map(|loss| loss as f32).collect(),
        }
    };
    (0..most.min((3e8 / run.simulator.cost()) as usize).max(5000) as u32).into_par_iter().map(one).collect()
}
