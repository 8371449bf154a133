//! The error beside each contribution of a report.

use hashbrown::HashMap;
use rayon::prelude::*;
use tailwatch_risk::estimate::ContributionError;
use tailwatch_risk::model::Measure;
use tailwatch_risk::portfolio::{BookView, Position, Positions, Scope, ScopeKey};
use tailwatch_risk::simulation::{AddOn, Simulation};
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
                let own = if key.scope == Scope::Obligor {
                    let name = risk.model().credit_name(&book.positions[key.member as usize]);
                    // The truth lies between nothing and the name's worst loss.
                    name.map_or(0.0, |name| risk.contribution_error(&name).value().min(risk.most(&name)))
                } else {
                    parts.by_key.get(&key).map_or(0.0, |error| error.within(&parts.whole).value())
                };
                let whole = risk.measure().value + risk.added(Scope::Portfolio, 0).contribution;
                own + risk.add_on().map_or(0.0, |add_on| {
                    of_add_on(add_on, risk.model().measure, key, share(contribution, whole))
                })
            }
            Self::Simulated { simulation, measure } => {
                let whole = if *measure == Measure::Var { simulation.var } else { simulation.es };
                let added =
                    simulation.add_on.as_ref().map_or(0.0, |add_on| add_on.contribution_errors.of(key));
                simulation.contribution_errors.of(key).hypot(added)
                    + whole.error() * share(contribution, whole.value)
            }
        }
    }
}

/// The key has its `share` of the error of the add-on as a whole, besides that of how it is split.
fn of_add_on(add_on: &AddOn, measure: Measure, key: ScopeKey, share: f64) -> f64 {
    let whole = if measure == Measure::Var { add_on.var } else { add_on.es };
    add_on.contribution_errors.of(key) + whole.error() * share
}

fn share(part: f64, whole: f64) -> f64 {
    if whole == 0.0 { 0.0 } else { (part / whole).abs() }
}
