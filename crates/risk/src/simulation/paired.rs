//! The add-on: the loss with contagion and migration less the loss without them, on the same scenarios.
//!
//! ```text
//! add-on = measure(L with them) − measure(L without them)
//! ```

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::add_on::{AddOn, AddOnShare, Outlook};
use super::losses::{LossSimulator, Source};
use super::migrations::ByState;
use super::migrations::Thresholds;
use super::options::SimulationOptions;
use super::sampled_errors::{SampledErrors, Term};
use super::tail::{Draw, PairedDraw, SampledTail, WeightedOutcome, sample_mean, weighted_variance};
use crate::estimate::Estimate;
use crate::model::Model;
use crate::portfolio::BookView;

/// Draws, the worst first, and their tail.
struct SortedDraws {
    draws: Vec<Draw>,
    tail: SampledTail,
}

impl SortedDraws {
    fn new(mut draws: Vec<Draw>, level: f64) -> Self {
        Self { tail: SampledTail::new(&mut draws, level), draws }
    }
}

/// The loss with contagion and migration, and without.
struct PairedTails {
    with: SortedDraws,
    without: SortedDraws,
    /// The error of the difference between their ES.
    es_error: f64,
}

impl PairedTails {
    fn new(draws: &[PairedDraw], level: f64) -> Self {
        let with = SortedDraws::new(draws.iter().map(|draw| draw.whole).collect(), level);
        let without = SortedDraws::new(draws.iter().map(PairedDraw::own).collect(), level);
        let added_excess = |draw: &PairedDraw| {
            let whole_excess = (draw.whole.loss - with.tail.var.value).max(0.0);
            let own_excess = (draw.own_loss - without.tail.var.value).max(0.0);
            draw.whole.weight * (whole_excess - own_excess)
        };
        Self { es_error: sample_mean(draws.iter().map(added_excess)).error / level, with, without }
    }
}

/// Nothing for a model that has no such effects. The seed is fixed, so the same book gives the same add-on.
pub fn simulate_add_on(model: &Model, book: &BookView, now: Timestamp) -> Option<AddOn> {
    if model.simulated_effects().is_empty() {
        return None;
    }
    let run =
        LossSimulator::new(model, book, SimulationOptions { seed: 0, scenarios: None, importance: true });
    let error = |draws: &[PairedDraw]| {
        let pair = PairedTails::new(draws, model.tail());
        pair.es_error / pair.with.tail.es.value.abs()
    };
    Some(AddOn { computed: now, ..add_on_from_draws(&run, &run.sample(None, &|_, _| {}, error)) })
}

pub(crate) fn add_on_from_draws(run: &LossSimulator, draws: &[PairedDraw]) -> AddOn {
    let model = run.model;
    let book = run.book;
    let level = run.model.tail();
    let PairedTails { with, without, es_error } = PairedTails::new(draws, level);
    let tail = with.tail.outcomes(&with.draws, model.measure, level);
    // Most outcomes are in both tails, and cancel.
    let mut moved: BTreeMap<u32, f64> = tail.iter().map(|outcome| (outcome.index, outcome.weight)).collect();
    for outcome in without.tail.outcomes(&without.draws, model.measure, level) {
        *moved.entry(outcome.index).or_default() -= outcome.weight;
    }
    let moved: Vec<WeightedOutcome> = moved
        .into_iter()
        .map(|(index, weight)| WeightedOutcome { index, weight })
        .filter(|outcome| outcome.weight.abs() > 1e-14)
        .collect();

    let ratings = 0..model.catalog.ratings.len() as u16;
    let classes = (0..model.catalog.segments.len() as u16)
        .flat_map(|segment| ratings.clone().map(move |rating| Thresholds::new(model, segment, rating)));
    let classes: Vec<Thresholds> = classes.collect();
    let in_tail = run.chances(&classes, if run.migrator.is_some() { &tail } else { &[] });
    let outlook = |((class, tail), moved): ((&Thresholds, _), ByState)| Outlook {
        mean: class.mean_chances(model),
        pd_shift: moved.last().copied().unwrap_or(0.0),
        tail,
    };
    let mut add_on = AddOn {
        outlooks: classes.iter().zip(in_tail).zip(run.chances(&classes, &moved)).map(outlook).collect(),
        scenarios: draws.len(),
        idle_links: run.cascade.idle_links,
        es: Estimate { value: with.tail.es.value - without.tail.es.value, sampling: es_error, grid: 0.0 },
        var: Estimate {
            value: with.tail.var.value - without.tail.var.value,
            sampling: with.tail.var.error().max(without.tail.var.error()),
            grid: 0.0,
        },
        variance: weighted_variance(&with.draws) - weighted_variance(&without.draws),
        ..AddOn::default()
    };

    let only = |wanted: bool, outcomes: &[WeightedOutcome], source| {
        run.allocate(if wanted { outcomes } else { &[] }, &[source])
    };
    let differing = draws.iter().filter(|draw| draw.whole.loss != draw.own_loss);
    let all: Vec<WeightedOutcome> = differing
        .map(|draw| WeightedOutcome {
            index: draw.whole.index,
            weight: draw.whole.weight / draws.len() as f64,
        })
        .collect();
    let [mean_infected, infected] =
        [&all, &tail].map(|outcomes| only(run.cascade.size() > 0, outcomes, Source::Contagion));
    let migrated = only(run.migrator.is_some(), &tail, Source::Migration);
    let shifted = only(true, &moved, Source::Default);
    let terms = [
        Term { outcomes: &tail, sources: &[Source::Contagion, Source::Migration] },
        Term { outcomes: &moved, sources: &[Source::Default] },
    ];
    add_on.contribution_errors = SampledErrors::new(run, &terms);
    let mut parts = Vec::with_capacity(book.positions.len());
    for (place, position) in book.positions.iter().enumerate() {
        let mut part = add_on.migrations(model, position);
        let infection = AddOnShare { expected_loss: mean_infected[place], contribution: infected[place] };
        if run.migrator.as_ref().is_some_and(|migrator| migrator.is_drawn(place as u32)) {
            part.contribution = migrated[place];
        }
        if infection != AddOnShare::default() {
            add_on.infections.insert(place as u32, infection.times(1.0 / position.amounts.loss.approx()));
        }
        parts.push(part + infection + AddOnShare { expected_loss: 0.0, contribution: shifted[place] });
    }
    // The outcomes near VaR do not average to it exactly. What is left goes to the obligors by their part's size.
    let left = with.tail.measure(model.measure).value
        - without.tail.measure(model.measure).value
        - parts.iter().map(|part| part.contribution).sum::<f64>();
    let size: f64 = parts.iter().map(|part| part.contribution.abs()).sum();
    for (part, obligor) in parts.iter_mut().zip(0..).filter(|(part, _)| **part != AddOnShare::default()) {
        part.contribution += if size > 0.0 { left * part.contribution.abs() / size } else { 0.0 };
        let holding = book.holding(obligor);
        holding.for_each_key(|key, amounts| {
            let sum = add_on.keys.entry(key).or_default();
            *sum = *sum + part.times(amounts.exposure.approx() / holding.position.amounts.exposure.approx());
        });
    }
    let capital = |obligor: &u32| parts[*obligor as usize].capital();
    let mut by_capital: Vec<u32> = (0..parts.len() as u32).filter(|obligor| capital(obligor) > 0.0).collect();
    by_capital.sort_by(|a, b| capital(b).total_cmp(&capital(a)));
    AddOn { obligors: parts, by_capital, ..add_on }
}
