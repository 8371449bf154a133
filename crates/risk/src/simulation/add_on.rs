//! What contagion and migration add to the transform engine's figures. It is simulated now and then, and held
//! between, so it has an age.

use std::ops::{Add, Sub};

use hashbrown::HashMap;
use jiff::Timestamp;

use super::migrations::ByState;
use super::sampled_errors::SampledErrors;
use crate::estimate::Estimate;
use crate::model::Model;
use crate::portfolio::{Amounts, Change, Position, Scope, ScopeKey, Status};

/// Somebody's share of an add-on.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct AddOnShare {
    pub expected_loss: f64,
    pub contribution: f64,
}

impl std::iter::Sum for AddOnShare {
    fn sum<I: Iterator<Item = Self>>(shares: I) -> Self {
        shares.fold(Self::default(), |sum, share| Self {
            expected_loss: sum.expected_loss + share.expected_loss,
            contribution: sum.contribution + share.contribution,
        })
    }
}

impl AddOnShare {
    pub fn capital(self) -> f64 {
        self.contribution - self.expected_loss
    }

    pub fn times(self, factor: f64) -> Self {
        Self { expected_loss: self.expected_loss * factor, contribution: self.contribution * factor }
    }
}

impl Add for AddOnShare {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            expected_loss: self.expected_loss + other.expected_loss,
            contribution: self.contribution + other.contribution,
        }
    }
}

impl Sub for AddOnShare {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self + other.times(-1.0)
    }
}

/// What a small loan in one segment and rating can expect.
#[derive(Debug, Clone, Default)]
pub(crate) struct Outlook {
    /// The chance of ending in each state: over all years, and over the outcomes that define the measure.
    pub mean: ByState,
    pub tail: ByState,
    /// How much likelier default is in those outcomes than in the ones without the effects.
    pub pd_shift: f64,
}

#[derive(Debug, Default)]
pub struct AddOn {
    pub computed: Timestamp,
    pub scenarios: usize,
    pub idle_links: usize,
    pub var: Estimate,
    pub es: Estimate,
    pub variance: f64,
    pub contribution_errors: SampledErrors,
    pub(crate) obligors: Vec<AddOnShare>,
    /// The obligors whose capital it raises, those that it raises most first.
    pub(crate) by_capital: Vec<u32>,
    /// Of every key above the obligor.
    pub(crate) keys: HashMap<ScopeKey, AddOnShare>,
    /// By segment and then rating.
    pub(crate) outlooks: Vec<Outlook>,
    /// What contagion costs a dependant, for each unit of its loss on default.
    pub(crate) infections: HashMap<u32, AddOnShare>,
}

impl AddOn {
    pub fn of(&self, key: ScopeKey) -> AddOnShare {
        if key.scope == Scope::Obligor { self.obligors.get(key.member as usize) } else { self.keys.get(&key) }
            .copied()
            .unwrap_or_default()
    }

    /// The obligors to whose capital it adds `amount` or more.
    pub fn obligors_above(&self, amount: f64) -> impl Iterator<Item = u32> {
        self.by_capital
            .iter()
            .copied()
            .take_while(move |obligor| self.obligors[*obligor as usize].capital() >= amount)
    }

    fn outlook(&self, model: &Model, position: &Position) -> Option<&Outlook> {
        let place =
            usize::from(position.segment?) * model.catalog.ratings.len() + usize::from(position.grade?);
        self.outlooks.get(place).filter(|_| position.status == Status::Performing)
    }

    /// A position's share from its class's migrations alone.
    pub(crate) fn migrations(&self, model: &Model, position: &Position) -> AddOnShare {
        let found = || {
            let migration = model.valued_migration()?;
            let outlook = self.outlook(model, position)?;
            let losses = migration.losses(migration.state(position.grade?)?, &position.amounts);
            let part = |(loss, (mean, tail)): (f64, (&f64, &f64))| AddOnShare {
                expected_loss: loss * mean,
                contribution: loss * tail,
            };
            losses.zip(outlook.mean.iter().zip(&outlook.tail)).map(part).reduce(Add::add)
        };
        found().unwrap_or_default()
    }

    /// What a position would get, to first order.
    pub fn price(&self, model: &Model, obligor: Option<u32>, position: &Position) -> AddOnShare {
        let loss = if position.status == Status::Performing { position.amounts.loss.approx() } else { 0.0 };
        let shift = AddOnShare {
            expected_loss: 0.0,
            contribution: self.outlook(model, position).map_or(0.0, |outlook| outlook.pd_shift),
        };
        let infection =
            obligor.and_then(|obligor| self.infections.get(&obligor).copied()).unwrap_or_default();
        self.migrations(model, position) + (shift + infection).times(loss)
    }

    /// A key's share after a what-if's changes.
    pub fn after(&self, model: &Model, key: ScopeKey, changes: &[Change]) -> AddOnShare {
        let mut part = self.of(key);
        for (change, (holding, sign)) in changes
            .iter()
            .flat_map(|change| [(&change.before, -1.0), (&change.after, 1.0)].map(|side| (change, side)))
        {
            let mut count = |own: ScopeKey, amounts: &Amounts| {
                if own == key {
                    part = part
                        + self
                            .price(
                                model,
                                Some(change.obligor),
                                &Position { amounts: *amounts, ..holding.position },
                            )
                            .times(sign);
                }
            };
            count(ScopeKey::obligor(change.obligor), &holding.position.amounts);
            holding.for_each_key(count);
        }
        part
    }
}
