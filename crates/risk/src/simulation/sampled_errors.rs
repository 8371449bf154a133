//! The errors of simulated contributions, from their spread between blocks of the draws.

use hashbrown::HashMap;

use super::allocation::allocate;
use super::simulator::Simulator;
use super::tail::WeightedOutcome;
use crate::estimate::{BLOCKS, COVERAGE};
use crate::portfolio::{Position, Positions, Scope, ScopeKey};

/// For obligors, segments and ratings.
#[derive(Debug, Default)]
pub struct SampledErrors {
    obligors: Vec<f32>,
    parts: HashMap<ScopeKey, f64>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Moments {
    sum: f64,
    squares: f64,
}

impl Moments {
    fn add(&mut self, value: f64) {
        self.sum += value;
        self.squares += value * value;
    }

    /// Of the sum.
    fn error(self) -> f64 {
        let blocks = BLOCKS as f64;
        COVERAGE * ((blocks * self.squares - self.sum * self.sum).max(0.0) / (blocks - 1.0)).sqrt()
    }
}

impl SampledErrors {
    pub(super) fn new(simulator: &Simulator, positions: &Positions, outcomes: &[WeightedOutcome]) -> Self {
        let mut obligors = vec![Moments::default(); positions.len()];
        let mut parts: HashMap<ScopeKey, Moments> = HashMap::new();
        for block in 0..BLOCKS as u32 {
            let shares = allocate(simulator, positions, &in_block(outcomes, block));
            let mut sums: HashMap<ScopeKey, f64> = HashMap::new();
            for ((moments, share), position) in obligors.iter_mut().zip(shares).zip(positions) {
                moments.add(share);
                for (scope, member) in [(Scope::Segment, position.segment), (Scope::Rating, position.rating)]
                {
                    if let Some(member) = member {
                        *sums.entry(ScopeKey::new(scope, member.into())).or_default() += share;
                    }
                }
            }
            for (key, sum) in sums {
                parts.entry(key).or_default().add(sum);
            }
        }
        // A name that no draw saw default has no spread. So each is allowed three more defaults, at a typical weight.
        let weights = || outcomes.iter().map(|outcome| outcome.weight);
        let typical = weights().map(|weight| weight * weight).sum::<f64>()
            / weights().sum::<f64>().max(f64::MIN_POSITIVE);
        let unseen = (3.0 * typical).min(1.0);
        let of_obligor = |(moments, position): (Moments, &Position)| {
            let loss = if position.is_performing() && position.expected_loss(&position.amounts) != 0.0 {
                position.amounts.loss.approx()
            } else {
                0.0
            };
            moments.error().hypot(unseen * loss) as f32
        };
        Self {
            obligors: obligors.into_iter().zip(positions).map(of_obligor).collect(),
            parts: parts.into_iter().map(|(key, moments)| (key, moments.error())).collect(),
        }
    }

    pub fn of(&self, key: ScopeKey) -> f64 {
        match key.scope {
            Scope::Obligor => self.obligors.get(key.member as usize).copied().map_or(0.0, f64::from),
            _ => self.parts.get(&key).copied().unwrap_or(0.0),
        }
    }
}

/// A block's outcomes. A tail's weights add up to 1 whatever is drawn, so each block gets an equal share of that.
fn in_block(outcomes: &[WeightedOutcome], block: u32) -> Vec<WeightedOutcome> {
    let mut own: Vec<WeightedOutcome> =
        outcomes.iter().copied().filter(|outcome| outcome.index % BLOCKS as u32 == block).collect();
    let total: f64 = own.iter().map(|outcome| outcome.weight).sum();
    for outcome in &mut own {
        outcome.weight /= total * BLOCKS as f64;
    }
    own
}
