//! The full recomputation: a job that runs elsewhere on a snapshot, and the swap when it is done.

use std::sync::Arc;

use hashbrown::HashSet;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::machine::{Monitor, StepOutput};
use super::setup::MonitorSetup;
use super::triggers::Reason;
use crate::book::{BookView, Position, Positions, Scope};
use crate::limits::{Attribution, Cause};
use crate::model::Model;
use crate::risk::montecarlo::{self, SimulationOptions};
use crate::risk::{Engine, Estimate, Risk};

const KEPT: usize = 100;

/// The record of one run. Its figures are those of its snapshot.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Recomputation {
    pub reason: Reason,
    #[schemars(with = "String")]
    pub started: Timestamp,
    pub duration_seconds: f64,
    /// The events that had been applied.
    pub events: u64,
    /// The live measure over the full one, less 1.
    pub drift: f64,
    pub live_measure: f64,
    pub full_measure: f64,
}

/// The simulation's opinion of a full computation.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct Audit {
    #[schemars(with = "String")]
    pub started: Timestamp,
    pub scenarios: usize,
    /// The transform's ES over the simulation's, less 1.
    pub disagreement: f64,
    /// The disagreement that the two engines' errors allow.
    pub allowed: f64,
}

/// A job that is out, and the obligors that have changed since its snapshot.
#[derive(Debug)]
pub(super) struct Running {
    pub touched: HashSet<u32>,
    /// The models changed meanwhile, so its result is of no use.
    pub outdated: bool,
}

#[derive(Debug)]
pub struct RecomputeJob {
    setup: MonitorSetup,
    book: BookView,
    record: Recomputation,
    audit: bool,
}

#[derive(Debug)]
pub struct Recomputed {
    positions: Positions,
    engine: Engine,
    stresses: Vec<Engine>,
    record: Recomputation,
}

/// A simulation to run after a job's result has been handed over.
pub struct AuditJob {
    model: Arc<Model>,
    book: BookView,
    es: Estimate,
    started: Timestamp,
}

impl RecomputeJob {
    pub fn run(self) -> (Recomputed, Option<AuditJob>) {
        let Self { setup, book, mut record, audit } = self;
        let (engine, full) = Engine::with_full(setup.model.clone(), &book, record.started);
        let add_on = engine.risk().add_on();
        record.full_measure = full.measure().value + engine.risk().added(Scope::Portfolio, 0).contribution;
        record.drift = relative(record.live_measure, record.full_measure);
        let es = add_on.map_or(full.es, |add_on| full.es + add_on.es);
        let audit =
            audit.then(|| AuditJob { model: setup.model, book: book.clone(), es, started: record.started });
        let stresses =
            setup.stresses.into_iter().map(|(_, model)| Engine::new(model, &book, record.started)).collect();
        (Recomputed { positions: book.positions, engine, stresses, record }, audit)
    }
}

impl Recomputed {
    /// Follows the book to a later snapshot, so that little is left for the swap to do on the event path.
    pub fn catch_up(&mut self, book: &BookView) {
        if !Arc::ptr_eq(&book.catalog, &self.engine.risk().model().catalog) {
            return;
        }
        let pair = |(obligor, after): (usize, &Position)| {
            (obligor as u32, self.positions.get(obligor).copied().unwrap_or_default(), *after)
        };
        let changes: Vec<_> = book
            .positions
            .iter()
            .enumerate()
            .map(pair)
            .filter(|(_, before, after)| before != after)
            .collect();
        for engine in self.stresses.iter_mut().chain([&mut self.engine]) {
            changes.iter().for_each(|(obligor, before, after)| engine.apply(*obligor, before, after));
            engine.evaluate(&book.positions);
        }
        self.positions = book.positions.clone();
    }
}

impl AuditJob {
    pub fn run(self) -> Audit {
        let options =
            SimulationOptions { seed: self.started.as_second() as u64, scenarios: None, importance: true };
        let simulated = montecarlo::simulate(&self.model, &self.book, options, &|_, _| {});
        // Twice a 95% interval, so that a daily audit raises a false alarm less than once in decades.
        let allowed =
            relative(simulated.es.value + 2.0 * simulated.es.error() + self.es.error(), simulated.es.value);
        Audit {
            started: self.started,
            scenarios: simulated.scenarios,
            disagreement: relative(self.es.value, simulated.es.value),
            allowed,
        }
    }
}

fn relative(value: f64, reference: f64) -> f64 {
    if reference > 0.0 { value / reference - 1.0 } else { f64::from(value > 0.0) }
}

impl Monitor {
    pub fn request_recomputation(&mut self, now: Timestamp) {
        self.triggers.demand(Reason::Request, now);
    }

    /// A job to run, if one is due and none is out. With `at_once` it does not wait for a burst of triggers to end.
    pub fn next_job(&mut self, at_once: bool, now: Timestamp) -> Option<RecomputeJob> {
        let (risk, settings): (&Risk, _) = (self.engine.risk(), &self.setup.recompute);
        if self.running.is_some() {
            return None;
        }
        self.triggers.test(settings, risk, now);
        let reason = self.triggers.due(settings, at_once, now)?;
        let audit = self.triggers.audit_is_due(settings, now);
        if audit {
            self.triggers.last_audit = now;
        }
        self.triggers.restart(self.book.view().totals.portfolio.exposure.approx(), risk, now);
        self.running = Some(Running { touched: HashSet::new(), outdated: false });
        let record = Recomputation {
            reason,
            started: now,
            duration_seconds: 0.0,
            events: self.durable.counters.events.applied,
            drift: 0.0,
            live_measure: risk.measure().value + risk.added(Scope::Portfolio, 0).contribution,
            full_measure: 0.0,
        };
        Some(RecomputeJob { setup: self.setup.clone(), book: self.book.view().clone(), record, audit })
    }

    /// Swaps in a job's engines, after giving them what has arrived since its snapshot.
    pub fn finish(&mut self, done: Recomputed, duration_seconds: f64, now: Timestamp) -> StepOutput {
        let Recomputed { positions, mut engine, mut stresses, record } = done;
        let Some(running) = self.running.take().filter(|running| !running.outdated) else {
            return StepOutput::default();
        };
        self.triggers.was_accurate = engine.risk().is_accurate();
        self.triggers.last_finished = Some(now);
        let mut touched: Vec<u32> = running.touched.into_iter().collect();
        touched.sort_unstable();
        for obligor in touched {
            let before = positions.get(obligor as usize).copied().unwrap_or_default();
            let after = &self.book.view().positions[obligor as usize];
            stresses.iter_mut().chain([&mut engine]).for_each(|engine| engine.apply(obligor, &before, after));
        }
        engine.regrids += self.engine.regrids;
        self.engine = engine;
        self.adopt_stresses(stresses, &positions, record.started);
        *self.durable.counters.recomputations.entry(record.reason).or_default() += 1;
        crate::recent::push(
            &mut self.durable.recomputations,
            Recomputation { duration_seconds, ..record },
            KEPT,
        );
        let attribution = Attribution::without_event(Cause::Recomputation);
        self.settle(&attribution, now);
        // The others are checked when they next catch up.
        for index in 0..self.stresses.len() {
            if self.stresses[index].0.is_current() {
                self.check_stress(index, &attribution, now);
            }
        }
        self.announce(None, now);
        self.take_output()
    }
}
