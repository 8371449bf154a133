//! The full recomputation: a job that runs on another thread, on a snapshot of the book.

use std::sync::Arc;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tailwatch_risk::estimate::Estimate;
use tailwatch_risk::model::Model;
use tailwatch_risk::portfolio::{BookView, Position, Positions, Scope};
use tailwatch_risk::simulation::{SimulationOptions, simulate};
use tailwatch_risk::transform::Engine;

use super::setup::MonitorSetup;
use super::triggers::Reason;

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

#[derive(Debug)]
pub struct RecomputeJob {
    pub(super) setup: MonitorSetup,
    pub(super) book: BookView,
    pub(super) record: Recomputation,
    pub(super) with_audit: bool,
}

/// New engines, ready to replace the live ones.
#[derive(Debug)]
pub struct Recomputed {
    /// The book that the engines have reached.
    pub(super) positions: Positions,
    pub(super) engine: Engine,
    pub(super) stresses: Vec<Engine>,
    pub(super) record: Recomputation,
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
        let Self { setup, book, mut record, with_audit } = self;
        let (engine, full) = Engine::with_full(setup.model.clone(), &book, record.started);
        let add_on = engine.risk().add_on();
        record.full_measure = full.measure().value + engine.risk().added(Scope::Portfolio, 0).contribution;
        record.drift = relative(record.live_measure, record.full_measure);
        let es = add_on.map_or(full.es, |add_on| full.es + add_on.es);
        let audit = with_audit.then(|| AuditJob {
            model: setup.model,
            book: book.clone(),
            es,
            started: record.started,
        });
        let stresses = setup
            .stresses
            .into_iter()
            .map(|stress| Engine::new(stress.model, &book, record.started))
            .collect();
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
            for (obligor, before, after) in &changes {
                engine.apply(*obligor, before, after);
            }
            engine.evaluate(&book.positions);
        }
        self.positions = book.positions.clone();
    }
}

impl AuditJob {
    pub fn run(self) -> Audit {
        let options =
            SimulationOptions { seed: self.started.as_second() as u64, scenarios: None, importance: true };
        let simulated = simulate(&self.model, &self.book, options, &|_, _| {});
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
