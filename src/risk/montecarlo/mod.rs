//! The second engine: simulation with importance sampling. It shares the model with the first, and no method.
//! It also carries what the first cannot: contagion, and migration losses.

mod cascade;
mod paired;
mod ratings;
mod run;
mod sampler;
mod tail;

use rayon::prelude::*;

pub use paired::add_on;
pub(super) use ratings::ByState;
pub use sampler::DefaultSimulator;
pub use tail::{Draw, SampledTail};

use self::run::{LossSimulator, Source};
use super::allocation::balance;
use super::{AddOn, Estimate};
use crate::book::{BookView, Scope};
use crate::model::Model;

pub const MAX_SCENARIOS: usize = 50_000_000;

#[derive(Debug, Clone, Copy)]
pub struct SimulationOptions {
    pub seed: u64,
    pub scenarios: Option<usize>,
    /// Off for plain simulation.
    pub importance: bool,
}

#[derive(Debug)]
pub struct Simulation {
    /// The errors are half-widths of 95% intervals. VaR's own interval need not be symmetric.
    pub var: Estimate,
    pub es: Estimate,
    pub var_interval: (f64, f64),
    pub std_dev: f64,
    /// To the configured measure, by obligor.
    pub contributions: Vec<f64>,
    pub scenarios: usize,
    /// The part of the above that contagion and migration make.
    pub add_on: Option<AddOn>,
}

fn variance(draws: &[Draw]) -> f64 {
    let mean = |value: &dyn Fn(f64) -> f64| {
        draws.iter().map(|draw| draw.weight * value(draw.loss)).sum::<f64>() / draws.len() as f64
    };
    let centre = mean(&|loss| loss) / mean(&|_| 1.0);
    mean(&|loss| (loss - centre).powi(2))
}

/// `progress` hears how many scenarios are done, and how many are expected in all.
pub fn simulate(
    model: &Model,
    book: &BookView,
    options: SimulationOptions,
    progress: &dyn Fn(usize, usize),
) -> Simulation {
    let (run, level) = (LossSimulator::new(model, book, options), model.tail());
    let whole = |draws: &[(Draw, f64)]| draws.iter().map(|pair| pair.0).collect::<Vec<_>>();
    let draws = run.sample(options.scenarios, progress, |draws| {
        let es = SampledTail::new(&mut whole(draws), level).es;
        es.error() / es.value.abs()
    });

    let mut own: Vec<Draw> = draws.iter().map(|(draw, own)| Draw { loss: *own, ..*draw }).collect();
    let tail = SampledTail::new(&mut own, level);
    let mut contributions = run.allocate(&tail.outcomes(&own, model.measure, level), &[Source::Default]);
    let mut bounds = vec![f64::INFINITY; contributions.len()];
    run.simulator
        .members()
        .filter(|_| !model.is_poisson())
        .for_each(|member| bounds[member.obligor as usize] = member.name.severity.worst);
    balance(&mut contributions, &bounds, tail.measure(model.measure).value);

    let add_on = (!model.simulated_effects().is_empty()).then(|| paired::from_draws(&run, &draws));
    if let Some(add_on) = &add_on {
        contributions
            .iter_mut()
            .zip(0..)
            .for_each(|(share, obligor)| *share += add_on.of((Scope::Obligor, obligor)).contribution);
    }
    let mut draws = whole(&draws);
    let SampledTail { var, es, var_interval } = SampledTail::new(&mut draws, level);
    Simulation {
        var,
        es,
        var_interval,
        std_dev: variance(&draws).sqrt(),
        contributions,
        scenarios: draws.len(),
        add_on,
    }
}

/// Each scenario's weight, and its loss in each segment.
pub fn segment_losses(model: &Model, book: &BookView, seed: u64, most: usize) -> Vec<(f64, Vec<f32>)> {
    let run = LossSimulator::new(model, book, SimulationOptions { seed, scenarios: None, importance: true });
    let one = |index: u32| {
        let mut losses = vec![0.0; model.catalog.segments.len()];
        let (draw, _) = run.draw(index, |hit| losses[usize::from(hit.segment)] += hit.amount);
        (draw.weight, losses.into_iter().map(|loss| loss as f32).collect())
    };
    (0..most.min((3e8 / run.simulator.cost()) as usize).max(5000) as u32).into_par_iter().map(one).collect()
}
