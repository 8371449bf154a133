//! The figures of a slightly different book, on the same scenarios and grid so that their errors cancel.
//!
//! When one name changes its loss and keeps its PD,
//!
//! ```text
//! M' = M + (g' − g)·B        B = Σ_s π·p·M_s / (1 + p·g)
//! ```
//!
//! and `B` is kept, so that the next such quote costs work in the frequencies only. A new name has `g = 0`.

use std::sync::Arc;

use crate::estimate::Estimate;
use crate::model::{CreditName, Measure};
use crate::portfolio::{Change, Position, Positions};
use crate::transform::figures::Risk;
use crate::transform::increment::{Increments, NameChange, PossibleRange, Resizing, on_one_grid};
use crate::transform::inversion::{QuoteBasis, SolvedTransform};
use crate::transform::table::{LargeGroup, LargeName, Pack, by_block, kernel, large_key, terms};

/// The most memory that one snapshot spends on kept `B`s, in packs (32 MiB).
const MAX_CACHED_PACKS: usize = 1 << 18;

/// An obligor's position before and after.
#[derive(Debug, Clone, Copy)]
pub struct PositionChange {
    /// Its number, unless it is new.
    pub obligor: Option<u32>,
    pub before: Position,
    pub after: Position,
}

impl PositionChange {
    /// The changes as the engine takes them, from `positions`, which may be older than those that they began from.
    pub fn from_changes(changes: &[Change], positions: &Positions) -> Vec<Self> {
        let of_change = |change: &Change| {
            let before = positions.get(change.obligor as usize).copied();
            Self {
                obligor: before.map(|_| change.obligor),
                before: before.unwrap_or_default(),
                after: change.after.position,
            }
        };
        changes.iter().map(of_change).collect()
    }
}

/// A book's figures after some changes.
pub struct WhatIf {
    pub after: Risk,
    /// What the changes add to the measure. Its error is far smaller than that of either figure.
    pub increment: Estimate,
}

impl Risk {
    /// The risk of `positions` after the changes, and what they add to the measure. This must be the risk of
    /// `positions`. Where the grid cannot serve the new book, it is computed anew.
    pub fn what_if(&self, positions: &Positions, changes: &[PositionChange]) -> WhatIf {
        let (mut after, mut increment) = self.with_changes(positions, changes);
        if let Some(add_on) = self.add_on() {
            let price = |change: &PositionChange, position: &Position| {
                add_on.price(self.model(), change.obligor, position)
            };
            after.repriced = changes.iter().fold(self.repriced, |sum, change| {
                sum + price(change, &change.after) - price(change, &change.before)
            });
            after.add_on = Some(add_on.clone());
            increment.value += after.repriced.contribution;
        }
        WhatIf { after, increment }
    }

    fn with_changes(&self, positions: &Positions, changes: &[PositionChange]) -> (Self, Estimate) {
        let model = self.model();
        let name_change = |change: &PositionChange| NameChange::between(model, &change.before, &change.after);
        let names: Vec<NameChange> =
            changes.iter().map(name_change).filter(|change| !change.is_none()).collect();
        let (mut after, increments) = self.on_this_grid(&names).unwrap_or_else(|| {
            let mut changed = positions.clone();
            for change in changes {
                match change.obligor {
                    Some(obligor) => changed[obligor as usize] = change.after,
                    None => changed.push(change.after),
                }
            }
            let after = Self::compute(model.clone(), &changed, self.accuracy.for_figures_alone());
            let increments = Increments::between_unrelated(self, &after);
            (after, increments)
        });
        let range = PossibleRange::of(&names, model.is_poisson());
        let [var, es] = [increments.var, increments.es].map(|increment| range.confine(increment));
        // Limits are checked on the same figures that are quoted.
        after.var.value = self.var.value + var.value;
        after.es.value = self.es.value + es.value;
        (after, if model.measure == Measure::Var { var } else { es })
    }

    /// The derivative of the measure in the loss of a name that is in the book, without allocating to all others.
    pub fn per_unit_of_known(&self, name: &CreditName) -> f64 {
        let Some(solved) = self.distribution.solved.as_ref().filter(|_| self.distribution.extra.is_empty())
        else {
            return self.contribution(name) / name.severity.mean;
        };
        let quote_basis = self.quote_basis(solved, *name);
        let (row, constant) = self.slopes().for_large(&quote_basis.without);
        let contribution = quote_basis.sums.iter().map(|sum| kernel::dot(sum, &row)).sum::<f64>() + constant;
        contribution.clamp(0.0, self.most(name)) / name.severity.mean
    }

    fn on_this_grid(&self, names: &[NameChange]) -> Option<(Self, Increments)> {
        let model = self.model();
        let solved = self.distribution.solved.as_ref().filter(|_| self.distribution.extra.is_empty())?;
        let mut block_sums = solved.block_sums.clone();
        let sole_resizing = match names {
            [change] if change.keeps_its_defaults() && !model.is_poisson() => Some(*change),
            _ => None,
        };
        let extra = match sole_resizing {
            Some(NameChange { old, new: Some(new) }) => {
                let quote_basis = self.quote_basis(solved, old.unwrap_or(new.without_loss()));
                let resized = quote_basis.without.resized(new, &solved.transforms.grid);
                let mut extra = vec![LargeGroup { large: Arc::new(resized), count: 1 }];
                if old.is_some() {
                    extra.push(LargeGroup { large: quote_basis.without.clone(), count: -1 });
                }
                for (block_sum, sum) in block_sums.iter_mut().zip(&quote_basis.sums) {
                    for LargeGroup { large, count } in &extra {
                        kernel::add_product(&mut block_sum.transform, f64::from(*count), &large.growth, sum);
                    }
                }
                extra
            }
            _ => {
                let group = |name: CreditName, count: i32| {
                    let large = LargeName::new(
                        name,
                        &self.distribution.constituents.scenarios,
                        &solved.transforms.grid,
                    );
                    LargeGroup { large: Arc::new(large), count }
                };
                let mut extra = Vec::new();
                for NameChange { old, new } in names {
                    if let Some(old) = old {
                        extra.push(group(*old, -1));
                    }
                    if let Some(new) = new {
                        extra.push(group(*new, 1));
                    }
                }
                for (block_sum, sum) in block_sums.iter_mut().zip(self.multiplied(solved, &extra)) {
                    block_sum.transform = sum;
                }
                extra
            }
        };
        let mut sums = self.sums;
        for LargeGroup { large, count } in &extra {
            sums.add(model, &large.name, *count);
            for (block_sum, pd) in block_sums.iter_mut().zip(&large.block_pds) {
                block_sum.mean += f64::from(*count) * large.name.severity.mean * pd;
            }
        }

        let mut after = Self::solved(
            self.distribution.constituents.clone(),
            solved.transforms.clone(),
            extra,
            block_sums,
            sums,
            self.accuracy,
        )
        .ok()?;
        if let Some(increments) = sole_resizing.and_then(|change| self.resized_on_lattice(solved, change)) {
            after.var.grid = self.var.grid + increments.var.grid;
            after.es.grid = self.es.grid + increments.es.grid;
            return Some((after, increments));
        }
        if after.excess(|e| e.grid) > (2.0 * self.excess(|e| e.grid)).max(1.0) {
            return None;
        }
        let increments = on_one_grid(self, &after, names)?;
        Some((after, increments))
    }

    fn resized_on_lattice(&self, solved: &SolvedTransform, change: NameChange) -> Option<Increments> {
        solved.transforms.grid.step?;
        let basis =
            self.quote_basis(solved, change.old.or(change.new.as_ref().map(CreditName::without_loss))?);
        Resizing { solved, basis: &basis, change, level: self.model().tail() }.increments()
    }

    fn quote_basis(&self, solved: &SolvedTransform, name: CreditName) -> Arc<QuoteBasis> {
        let scenarios = &self.distribution.constituents.scenarios;
        let transforms = &solved.transforms;
        let key = large_key(&name);
        let known = transforms.quote_cache.by_name.lock().get(&key).cloned();
        known.unwrap_or_else(|| {
            let without = Arc::new(LargeName::new(name, scenarios, &transforms.grid));
            let tiles = transforms.joint.map(1, |rows, packs| {
                let tilted: Vec<f64> =
                    rows.clone().map(|s| scenarios.weights[s] * f64::from(without.pds[s])).collect();
                let mut sum = vec![Pack::ZERO; transforms.joint.width];
                kernel::accumulate(
                    packs,
                    &tilted,
                    (name.severity.mean > 0.0 && !self.model().is_poisson())
                        .then(|| without.term(rows.start, 1)),
                    &mut sum,
                );
                sum
            });
            let quote_basis = Arc::new(QuoteBasis { without, sums: by_block(&tiles, scenarios.blocks) });
            let mut kept = transforms.quote_cache.by_name.lock();
            if kept.len() * (scenarios.blocks * transforms.joint.width + scenarios.count() / 32)
                > MAX_CACHED_PACKS
            {
                kept.clear();
            }
            kept.insert(key, quote_basis.clone());
            quote_basis
        })
    }

    /// `Σ π·M` by block, with the groups multiplied in.
    fn multiplied(&self, solved: &SolvedTransform, groups: &[LargeGroup]) -> Vec<Vec<Pack>> {
        let scenarios = &self.distribution.constituents.scenarios;
        let joint = &solved.transforms.joint;
        let tiles = joint.map(groups.len(), |rows, packs| {
            let mut packs = packs.to_vec();
            let mut sum = vec![Pack::ZERO; joint.width];
            kernel::multiply(&mut packs, joint.width, &terms(groups, rows.start), self.model().is_poisson());
            kernel::accumulate(&packs, &scenarios.weights[rows], None, &mut sum);
            sum
        });
        by_block(&tiles, scenarios.blocks)
    }
}
