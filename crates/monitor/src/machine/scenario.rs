//! The book's risk under one model. The base case and each stress scenario are kept in the same way.

use std::sync::Arc;

use jiff::Timestamp;
use tailwatch_risk::model::Model;
use tailwatch_risk::portfolio::{BookView, Position, Positions};
use tailwatch_risk::transform::{Engine, Risk};

use super::record::Origin;
use super::setup::MonitorSetup;
use crate::book::Stamp;
use crate::limits::Cause;
use crate::pricing::ScenarioFigures;

/// What one event did to one obligor.
#[derive(Debug, Clone)]
pub struct EventEffect {
    pub stamp: Stamp,
    pub origin: Option<Origin>,
    pub obligor: u32,
    pub cause: Cause,
    /// The change in capital, to first order.
    pub estimate: f64,
}

#[derive(Debug)]
pub struct Scenario {
    engine: Engine,
    /// When the figures were last brought up to the book.
    computed: Timestamp,
    /// The positions that the figures are of, if they may lag the book. Holding these makes every later change copy
    /// part of them, so the base case does without.
    computed_on: Option<Positions>,
    /// The events that a change of a limit's state at the next check could be put down to.
    pub effects: Vec<EventEffect>,
}

impl Scenario {
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn risk(&self) -> &Arc<Risk> {
        self.engine.risk()
    }

    pub fn computed(&self) -> Timestamp {
        self.computed
    }

    /// Whether no change has been applied since the last refresh.
    pub fn is_current(&self) -> bool {
        self.engine.is_current()
    }

    /// Brings the figures up to `positions`, all of whose changes must have been applied.
    pub fn refresh(&mut self, positions: &Positions, now: Timestamp) {
        self.engine.evaluate(positions);
        self.computed = now;
        if let Some(kept) = &mut self.computed_on {
            kept.clone_from(positions);
        }
    }

    pub fn figures(&self, book: &BookView) -> ScenarioFigures {
        let positions = self.computed_on.as_ref().unwrap_or(&book.positions).clone();
        ScenarioFigures { risk: self.risk().clone(), positions, computed: self.computed }
    }

    /// Keeps only the events that raised and lowered capital most, of its own and of `more`.
    fn keep_strongest_effects(&mut self, more: &[EventEffect]) {
        let all = || self.effects.iter().chain(more);
        let by_estimate = |a: &&EventEffect, b: &&EventEffect| a.estimate.total_cmp(&b.estimate);
        let strongest = [all().min_by(by_estimate), all().max_by(by_estimate)];
        self.effects = strongest.into_iter().flatten().cloned().collect();
    }
}

#[derive(Debug)]
pub struct Scenarios {
    /// It is refreshed after every batch.
    pub base: Scenario,
    /// In the config's order. They are refreshed in turn.
    pub stresses: Vec<Scenario>,
}

impl Scenarios {
    pub fn new(setup: &MonitorSetup, book: &BookView, now: Timestamp) -> Self {
        let scenario = |model: &Arc<Model>, computed_on| Scenario {
            engine: Engine::new(model.clone(), book, now),
            computed: now,
            computed_on,
            effects: Vec::new(),
        };
        Self {
            base: scenario(&setup.model, None),
            stresses: setup
                .stresses
                .iter()
                .map(|stress| scenario(&stress.model, Some(book.positions.clone())))
                .collect(),
        }
    }

    /// Notes a change in every engine. The figures stay as they were until a refresh.
    pub fn apply(&mut self, obligor: u32, before: &Position, after: &Position) {
        self.base.engine.apply(obligor, before, after);
        for stress in &mut self.stresses {
            stress.engine.apply(obligor, before, after);
        }
    }

    /// Takes the engines of a recomputation. Their figures are of `positions`, as of `computed`.
    pub fn replace_engines(
        &mut self,
        mut base: Engine,
        stresses: Vec<Engine>,
        positions: &Positions,
        computed: Timestamp,
    ) {
        base.regrids += self.base.engine.regrids;
        self.base.engine = base;
        for (stress, engine) in self.stresses.iter_mut().zip(stresses) {
            stress.engine = engine;
            stress.computed = computed;
            stress.computed_on = Some(positions.clone());
        }
    }

    /// Hands the base case's events on to the stress scenarios, which will be checked later.
    pub fn pass_effects_to_stresses(&mut self) {
        for stress in &mut self.stresses {
            stress.keep_strongest_effects(&self.base.effects);
        }
        self.base.effects.clear();
    }

    /// The index of the stress scenario that has been behind the book for longest.
    pub fn stalest_stress(&self) -> Option<usize> {
        let behind = self.stresses.iter().enumerate().filter(|(_, stress)| !stress.is_current());
        behind.min_by_key(|(_, stress)| stress.computed).map(|(index, _)| index)
    }
}
