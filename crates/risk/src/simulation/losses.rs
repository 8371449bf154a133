//! A book's whole loss, scenario by scenario: its own defaults, contagion, and migrations.
//!
//! ```text
//! L = Σ own defaults + Σ infected defaults + Σ changes in value from migration
//! ```

use std::sync::atomic::{AtomicI64, Ordering};

use rayon::prelude::*;

use super::contagion::Cascade;
use super::defaults::DefaultSimulator;
use super::migrations::{ByState, Migrator, Thresholds};
use super::options::{MAX_SCENARIOS, SimulationOptions};
use super::tail::{Draw, PairedDraw, WeightedOutcome};
use crate::model::Model;
use crate::portfolio::BookView;

const ROUND: usize = 20_000;
/// Without a stated number of scenarios, it stops at this relative error of ES, or after this many random numbers
/// or scenarios.
const GOAL: f64 = 0.002;
const MAX_COST: f64 = 1.5e9;
const MAX_UNASKED: usize = 1_500_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Default,
    Contagion,
    Migration,
}

/// One loss in one scenario. It has no obligor if it is the mean migration of many small ones.
#[derive(Debug, Clone, Copy)]
pub struct SimulatedLoss {
    pub source: Source,
    pub segment: u16,
    pub obligor: Option<u32>,
    pub amount: f64,
}

pub struct LossSimulator<'a> {
    pub model: &'a Model,
    pub book: &'a BookView,
    pub simulator: DefaultSimulator<'a>,
    pub cascade: Cascade,
    pub migrator: Option<Migrator>,
}

impl<'a> LossSimulator<'a> {
    pub fn new(model: &'a Model, book: &'a BookView, options: SimulationOptions) -> Self {
        let cascade = Cascade::new(model, book);
        let simulator =
            DefaultSimulator::new(model, &book.positions, options, &|obligor| cascade.pull(obligor));
        let migrator =
            model.valued_migration().map(|migration| Migrator::new(model, migration, &book.positions));
        Self { model, book, simulator, cascade, migrator }
    }

    /// Draws one year. `hear` is told of each loss in it.
    pub fn draw(&self, index: u32, mut hear: impl FnMut(SimulatedLoss)) -> PairedDraw {
        let mut defaulted = Vec::new();
        let has_effects = self.cascade.size() > 0 || self.migrator.is_some();
        let mut scenario = self.simulator.draw(index, &mut |member, amount| {
            if has_effects {
                defaulted.push(member.obligor);
            }
            hear(SimulatedLoss {
                source: Source::Default,
                segment: member.name.class.segment,
                obligor: Some(member.obligor),
                amount,
            });
        });
        let own = scenario.draw.loss;
        let mut added = 0.0;
        let mut add = |source, segment, obligor, amount| {
            added += amount;
            hear(SimulatedLoss { source, segment, obligor, amount });
        };
        self.cascade.run(&mut scenario, &mut defaulted, |victim, amount| {
            add(Source::Contagion, victim.name.class.segment, Some(victim.obligor), amount);
        });
        if let Some(migrator) = &self.migrator {
            migrator.run(&mut scenario, &defaulted, |segment, obligor, amount| {
                add(Source::Migration, segment, obligor, amount);
            });
        }
        PairedDraw { whole: Draw { loss: own + added, ..scenario.draw }, own_loss: own }
    }

    /// Draws `scenarios`, or else until `error`, which is relative, is small enough.
    pub fn sample(
        &self,
        scenarios: Option<usize>,
        progress: &dyn Fn(usize, usize),
        error: impl Fn(&[PairedDraw]) -> f64,
    ) -> Vec<PairedDraw> {
        let cost = self.simulator.cost()
            + self.cascade.size() as f64 / 10.0
            + self.migrator.as_ref().map_or(0.0, Migrator::cost);
        let mut draws = Vec::new();
        let mut planned = scenarios.unwrap_or(2 * ROUND).clamp(100, MAX_SCENARIOS);
        loop {
            while draws.len() < planned {
                let indexes = draws.len()..planned.min(draws.len() + ROUND);
                draws.par_extend(indexes.into_par_iter().map(|index| self.draw(index as u32, |_| {})));
                progress(draws.len(), planned);
            }
            let error = error(&draws);
            if scenarios.is_some() || !error.is_finite() {
                return draws;
            }
            let needed =
                ((planned as f64 * (error / GOAL).powi(2)).min(MAX_COST / cost) as usize).min(MAX_UNASKED);
            if needed <= planned {
                return draws;
            }
            planned = (needed + needed / 8).min(MAX_SCENARIOS);
        }
    }

    /// Each obligor's weighted loss over the outcomes, from these sources. Whole numbers add up alike in any order.
    pub fn allocate(&self, outcomes: &[WeightedOutcome], sources: &[Source]) -> Vec<f64> {
        const UNITS: f64 = (1u64 << 50) as f64;
        let units: Vec<f64> =
            self.book.positions.iter().map(|position| position.amounts.exposure.approx() / UNITS).collect();
        let sums: Vec<AtomicI64> = units.iter().map(|_| AtomicI64::new(0)).collect();
        outcomes.par_iter().for_each(|WeightedOutcome { index, weight }| {
            self.draw(*index, |hit| {
                if let Some(obligor) = hit.obligor.filter(|_| sources.contains(&hit.source)) {
                    let amount = weight * hit.amount / units[obligor as usize];
                    sums[obligor as usize].fetch_add(amount.round() as i64, Ordering::Relaxed);
                }
            });
        });
        sums.into_iter().zip(units).map(|(sum, unit)| sum.into_inner() as f64 * unit).collect()
    }

    /// Each class's weighted chances over the outcomes.
    pub fn chances(&self, classes: &[Thresholds], outcomes: &[WeightedOutcome]) -> Vec<ByState> {
        let add = |sums: &mut ByState, weight: f64, more: &ByState| {
            sums.resize(more.len().max(sums.len()), 0.0);
            for (sum, chance) in sums.iter_mut().zip(more) {
                *sum += weight * chance;
            }
        };
        let of_some = |outcomes: &[WeightedOutcome]| {
            let mut sums = vec![ByState::new(); classes.len()];
            for WeightedOutcome { index, weight } in outcomes {
                let scenario = self.simulator.economy(*index);
                for (sums, class) in sums.iter_mut().zip(classes) {
                    add(sums, *weight, &class.chances(&scenario));
                }
            }
            sums
        };
        let mut all = vec![ByState::new(); classes.len()];
        for part in outcomes.par_chunks(1024).map(of_some).collect::<Vec<_>>() {
            for (sums, more) in all.iter_mut().zip(&part) {
                add(sums, 1.0, more);
            }
        }
        all
    }
}
