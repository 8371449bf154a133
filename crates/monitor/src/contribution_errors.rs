//! The error beside each contribution of a report.

use hashbrown::HashMap;
use rayon::prelude::*;
use tailwatch_risk::book::BookView;
use tailwatch_risk::estimate::ContributionError;
use tailwatch_risk::model::Measure;
use tailwatch_risk::portfolio::{Position, Positions, Scope, ScopeKey};
use tailwatch_risk::simulation::Simulation;
use tailwatch_risk::transform::Risk;

/// Of one engine's contributions.
pub enum ContributionErrors<'a> {
    Transform { risk: &'a Risk, parts: PartErrors },
    Simulated { simulation: &'a Simulation, measure: Measure },
}

/// The obligors' errors, summed by segment and by rating.
#[derive(Default)]
pub struct PartErrors {
    by_key: HashMap<ScopeKey, ContributionError>,
    whole: ContributionError,
}

impl PartErrors {
    fn of(risk: &Risk, positions: &[&Position]) -> Self {
        let mut parts = Self::default();
        for position in positions {
            let Some(name) = risk.model().credit_name(position) else { continue };
            let error = risk.contribution_error(&name);
            parts.whole.add(&error);
            for (scope, member) in [(Scope::Segment, position.segment), (Scope::Rating, position.rating)] {
                if let Some(member) = member {
                    parts.by_key.entry(ScopeKey::new(scope, member.into())).or_default().add(&error);
                }
            }
        }
        parts
    }
}

impl<'a> ContributionErrors<'a> {
    /// It visits every one of `positions`, which are those that `risk` is of.
    pub fn of_transform(risk: &'a Risk, positions: &Positions) -> Self {
        let all: Vec<&Position> = positions.iter().collect();
        // Forced here, because it uses the pool itself and a worker must not wait for it.
        risk.prepare_contribution_errors();
        // Fixed chunks, so that the sums do not depend on the threads.
        let of_chunks: Vec<PartErrors> =
            all.par_chunks(4096).map(|chunk| PartErrors::of(risk, chunk)).collect();
        let mut parts = PartErrors::default();
        for of_chunk in of_chunks {
            parts.whole.add(&of_chunk.whole);
            for (key, error) in of_chunk.by_key {
                parts.by_key.entry(key).or_default().add(&error);
            }
        }
        Self::Transform { risk, parts }
    }

    /// Without that visit, and so without errors for segments and ratings.
    pub fn of_obligors(risk: &'a Risk) -> Self {
        Self::Transform { risk, parts: PartErrors::default() }
    }

    /// Of a customer, a segment or a rating, whose contribution is `contribution`.
    pub fn of(&self, book: &BookView, key: ScopeKey, contribution: f64) -> f64 {
        let facilities = if key.scope == Scope::Obligor { book.facilities_of(key.member) } else { &[] };
        // The part of an error that goes with the contribution's size is counted once, for the customer.
        let of_facilities =
            facilities.iter().map(|facility| self.of_one(book, ScopeKey::obligor(*facility), 0.0));
        self.of_one(book, key, contribution) + of_facilities.sum::<f64>()
    }

    fn of_one(&self, book: &BookView, key: ScopeKey, contribution: f64) -> f64 {
        match self {
            Self::Transform { risk, parts } => {
                if key.scope == Scope::Obligor {
                    let name = risk.model().credit_name(&book.positions[key.member as usize]);
                    // The truth lies between nothing and the name's worst loss.
                    name.map_or(0.0, |name| {
                        risk.contribution_error(&name).value().min(risk.most(&name) + name.best_gain())
                    })
                } else {
                    parts.by_key.get(&key).map_or(0.0, |error| error.within(&parts.whole).value())
                }
            }
            Self::Simulated { simulation, measure } => {
                let whole = if *measure == Measure::Var { simulation.var } else { simulation.es };
                simulation.contribution_errors.of(key) + whole.error() * share(contribution, whole.value)
            }
        }
    }
}

fn share(part: f64, whole: f64) -> f64 {
    if whole == 0.0 { 0.0 } else { (part / whole).abs() }
}
