//! The add-on: the loss with contagion and migration less the loss without them, on the same scenarios.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::ratings::Thresholds;
use super::run::{LossSimulator, Source};
use super::tail::{Draw, SampledTail, mean_and_error};
use super::{SimulationOptions, variance};
use crate::book::BookView;
use crate::model::Model;
use crate::risk::Estimate;
use crate::risk::add_on::{AddOn, AddOnShare, Outlook};

/// Both losses' draws, sorted, each with its tail.
struct Pair {
    with: (SampledTail, Vec<Draw>),
    without: (SampledTail, Vec<Draw>),
    es_error: f64,
}

impl Pair {
    fn new(draws: &[(Draw, f64)], level: f64) -> Self {
        let sorted = |mut draws: Vec<Draw>| (SampledTail::new(&mut draws, level), draws);
        let with = sorted(draws.iter().map(|pair| pair.0).collect());
        let without = sorted(draws.iter().map(|(draw, own)| Draw { loss: *own, ..*draw }).collect());
        let excess = |(draw, own): &(Draw, f64)| {
            draw.weight * ((draw.loss - with.0.var.value).max(0.0) - (own - without.0.var.value).max(0.0))
        };
        Self { es_error: mean_and_error(draws.iter().map(excess)).1 / level, with, without }
    }
}

/// Nothing for a model that has no such effects. The seed is fixed, so the same book gives the same add-on.
pub fn add_on(model: &Model, book: &BookView, now: Timestamp) -> Option<AddOn> {
    if model.simulated_effects().is_empty() {
        return None;
    }
    let run =
        LossSimulator::new(model, book, SimulationOptions { seed: 0, scenarios: None, importance: true });
    let error = |draws: &[(Draw, f64)]| {
        let pair = Pair::new(draws, model.tail());
        pair.es_error / pair.with.0.es.value.abs()
    };
    Some(AddOn { computed: now, ..from_draws(&run, &run.sample(None, &|_, _| {}, error)) })
}

pub(super) fn from_draws(run: &LossSimulator, draws: &[(Draw, f64)]) -> AddOn {
    let (model, book, level) = (run.model, run.book, run.model.tail());
    let Pair { with, without, es_error } = Pair::new(draws, level);
    let [tail, own_tail] = [&with, &without].map(|(tail, draws)| tail.outcomes(draws, model.measure, level));
    // Most outcomes are in both tails, and cancel.
    let mut moved: BTreeMap<u32, f64> = tail.iter().copied().collect();
    own_tail.iter().for_each(|(index, weight)| *moved.entry(*index).or_default() -= weight);
    let moved: Vec<(u32, f64)> = moved.into_iter().filter(|outcome| outcome.1.abs() > 1e-14).collect();

    let ratings = 0..model.catalog.ratings.len() as u16;
    let classes = (0..model.catalog.segments.len() as u16)
        .flat_map(|segment| ratings.clone().map(move |rating| Thresholds::new(model, segment, rating)));
    let classes: Vec<Thresholds> = classes.collect();
    let in_tail = run.chances(&classes, if run.migrator.is_some() { &tail } else { &[] });
    let outlook = |((class, tail), moved): ((&Thresholds, _), super::ByState)| Outlook {
        mean: class.mean_chances(model),
        pd_shift: moved.last().copied().unwrap_or(0.0),
        tail,
    };
    let mut add_on = AddOn {
        outlooks: classes.iter().zip(in_tail).zip(run.chances(&classes, &moved)).map(outlook).collect(),
        scenarios: draws.len(),
        idle_links: run.cascade.idle_links,
        es: Estimate { value: with.0.es.value - without.0.es.value, sampling: es_error, grid: 0.0 },
        var: Estimate {
            value: with.0.var.value - without.0.var.value,
            sampling: with.0.var.error().max(without.0.var.error()),
            grid: 0.0,
        },
        variance: variance(&with.1) - variance(&without.1),
        ..AddOn::default()
    };

    let only = |wanted: bool, outcomes: &[(u32, f64)], source| {
        run.allocate(if wanted { outcomes } else { &[] }, &[source])
    };
    let differing = draws.iter().filter(|(draw, own)| draw.loss != *own);
    let all: Vec<(u32, f64)> =
        differing.map(|(draw, _)| (draw.index, draw.weight / draws.len() as f64)).collect();
    let [mean_infected, infected] =
        [&all, &tail].map(|outcomes| only(run.cascade.size() > 0, outcomes, Source::Contagion));
    let (migrated, shifted) =
        (only(run.migrator.is_some(), &tail, Source::Migration), only(true, &moved, Source::Default));
    let mut parts = Vec::with_capacity(book.positions.len());
    for (place, position) in book.positions.iter().enumerate() {
        let (mut part, infection) = (
            add_on.migrations(model, position),
            AddOnShare { expected_loss: mean_infected[place], contribution: infected[place] },
        );
        if run.migrator.as_ref().is_some_and(|migrator| migrator.is_drawn(place as u32)) {
            part.contribution = migrated[place];
        }
        if infection != AddOnShare::default() {
            add_on.infections.insert(place as u32, infection.times(1.0 / position.amounts.loss.approx()));
        }
        parts.push(part + infection + AddOnShare { expected_loss: 0.0, contribution: shifted[place] });
    }
    // The outcomes near VaR do not average to it exactly. What is left goes to the obligors by their part's size.
    let left = with.0.measure(model.measure).value
        - without.0.measure(model.measure).value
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
    AddOn { obligors: parts, ..add_on }
}
