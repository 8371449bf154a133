//! Rating migrations within one scenario, as in CreditMetrics: the asset value that decides a default also decides,
//! by further thresholds, the rating at the end of the year.
//!
//! ```text
//! P(state j or worse | y) = p(y; c_j)        c_j = the chance of state j or worse, from the matrix's row
//! ```
//!
//! `p(y; PD)` is the dependence model's PD given the factor `y`.

use hashbrown::HashMap;
use indexmap::IndexMap;
use rand::RngExt;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::defaults::SimulatedYear;
use crate::model::{Cell, ConditionalPd, Migration, Model};
use crate::normal;
use crate::portfolio::{Money, Positions, Status};

/// A value for each state of the matrix, and last for default.
pub type ByState = SmallVec<[f64; 12]>;

/// The obligors beyond these, by exposure, migrate by their mean given the factors. Their own noise is negligible.
const DRAWN: usize = 2000;

/// For one segment and rating: the chance of ending in each state or below it, given the factors.
pub struct Thresholds {
    segment: u16,
    curves: Vec<ConditionalPd>,
}

impl Thresholds {
    /// The PD is the model's, and the survivors migrate as the matrix's do. Without one, default is the only state.
    pub fn new(model: &Model, segment: u16, rating: u16) -> Self {
        let cell = Cell::rated(segment, rating);
        let row =
            model.valued_migration().and_then(|migration| Some(&migration.rows[migration.state(rating)?]));
        let alive = row.map_or(&[][..], |row| &row[..row.len() - 1]);
        let pd = model.cell_pd(cell);
        let below = |state: usize| alive[state..].iter().sum::<f64>();
        let share = |state: usize| if below(0) > 0.0 { below(state) / below(0) } else { 1.0 };
        let curves = (0..alive.len())
            .map(|state| model.threshold_curve(segment, pd, (pd + (1.0 - pd) * share(state)).min(1.0)));
        Self { segment, curves: curves.chain([model.cell_curve(cell)]).collect() }
    }

    fn chances_by(&self, at: impl Fn(ConditionalPd) -> f64) -> ByState {
        let mut chances: ByState = self.curves.iter().map(|curve| at(*curve)).collect();
        for state in 1..chances.len() {
            chances[state - 1] = (chances[state - 1] - chances[state]).max(0.0);
        }
        chances
    }

    pub fn chances(&self, scenario: &SimulatedYear) -> ByState {
        self.chances_by(|curve| scenario.chance(self.segment, curve))
    }

    /// Over all years.
    pub fn mean_chances(&self, model: &Model) -> ByState {
        let given = |curve: ConditionalPd, scale: f64| {
            normal::nodes(128)
                .map(|(y, weight)| weight * curve.at(model.factor(self.segment, y), scale))
                .sum::<f64>()
        };
        self.chances_by(|curve| {
            model.scales().iter().map(|(scale, weight)| weight * given(curve, *scale)).sum()
        })
    }
}

struct MigratingClass {
    thresholds: Thresholds,
    state: usize,
    /// Each obligor that is drawn, with its loss in each state.
    drawn: Vec<(u32, ByState)>,
    /// The others' losses, summed.
    rest: ByState,
}

pub struct Migrator {
    classes: Vec<MigratingClass>,
    /// Each drawn obligor's class and place.
    places: HashMap<u32, (usize, usize)>,
}

impl Migrator {
    pub fn new(model: &Model, migration: &Migration, positions: &Positions) -> Self {
        let mut held: Vec<_> = positions
            .iter()
            .zip(0..)
            .filter(|(p, _)| p.status == Status::Performing && p.amounts.exposure > Money::ZERO)
            .collect();
        held.sort_by_key(|(position, _)| std::cmp::Reverse(position.amounts.exposure));
        let mut classes = IndexMap::new();
        let mut places = HashMap::new();
        for (rank, (position, obligor)) in held.into_iter().enumerate() {
            let Some((segment, rating)) = position.segment.zip(position.grade) else { continue };
            let Some(state) = migration.state(rating) else { continue };
            let entry = classes.entry((segment, rating));
            let index: usize = entry.index();
            let losses: ByState = migration.losses(state, &position.amounts).collect();
            let class = entry.or_insert_with(|| MigratingClass {
                thresholds: Thresholds::new(model, segment, rating),
                drawn: Vec::new(),
                rest: smallvec::smallvec![0.0; losses.len()],
                state,
            });
            if rank < DRAWN {
                places.insert(obligor, (index, class.drawn.len()));
                class.drawn.push((obligor, losses));
            } else {
                for (sum, loss) in class.rest.iter_mut().zip(losses) {
                    *sum += loss;
                }
            }
        }
        Self { classes: classes.into_values().collect(), places }
    }

    pub fn is_drawn(&self, obligor: u32) -> bool {
        self.places.contains_key(&obligor)
    }

    pub fn cost(&self) -> f64 {
        (self.places.len() / 2 + 10 * self.classes.len()) as f64
    }

    /// `lose` hears of each change of value, with its segment and, if it was drawn, its obligor.
    pub fn run(
        &self,
        scenario: &mut SimulatedYear,
        defaulted: &[u32],
        mut lose: impl FnMut(u16, Option<u32>, f64),
    ) {
        let mut gone: Vec<(usize, usize)> =
            defaulted.iter().filter_map(|obligor| self.places.get(obligor).copied()).collect();
        gone.sort_unstable();
        let mut gone = gone.into_iter().peekable();
        let seed = scenario.rng.random::<u64>();
        for (index, class) in self.classes.iter().enumerate() {
            let chances = class.thresholds.chances(scenario);
            let segment = class.thresholds.segment;
            lose(segment, None, chances.iter().zip(&class.rest).map(|(chance, loss)| chance * loss).sum());
            let alive = &chances[..class.rest.len()];
            let all = alive.iter().sum::<f64>();
            let above = alive[..class.state].iter().sum::<f64>();
            for (place, (obligor, losses)) in class.drawn.iter().enumerate() {
                let mut left = all * (xxh3_64_with_seed(&obligor.to_le_bytes(), seed) >> 11) as f64
                    / (1u64 << 53) as f64;
                if gone.next_if_eq(&(index, place)).is_some()
                    || (above..above + alive[class.state]).contains(&left)
                {
                    continue;
                }
                let is_reached = |chance: &f64| {
                    left -= chance;
                    left < 0.0
                };
                lose(
                    segment,
                    Some(*obligor),
                    losses[alive.iter().position(is_reached).unwrap_or(class.state)],
                );
            }
        }
    }
}
