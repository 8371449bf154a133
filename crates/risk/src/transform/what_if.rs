//! The figures of a slightly different book, on the same scenarios and grid so that their errors cancel.
//!
//! When one name changes its loss and keeps its PD,
//!
//! ```text
//! M' = M + (g' − g)·B        B = Σ_s π·p·M_s / (1 + p·g)
//! ```
//!
//! and `B` is kept, so that the next such quote costs work in the frequencies only. A new name has `g = 0`.

use indexmap::IndexMap;
use std::sync::Arc;

use crate::estimate::Estimate;
use crate::model::{CreditName, Measure};
use crate::portfolio::{Change, Position, Positions};
use crate::transform::figures::Risk;
use crate::transform::increment::{Increments, NameChange, PossibleRange, Resizing, on_one_grid};
use crate::transform::inversion::{ClusterShares, LargeTerms, QuoteBasis, SolvedTransform};
use crate::transform::table::{
    ClusterGroup, ClusterKey, LargeCluster, LargeGroup, LargeName, Pack, TransformTable, by_block, kernel,
    large_key, terms,
};

/// The most memory that one snapshot spends on kept `B`s, in packs (32 MiB).
const MAX_CACHED_PACKS: usize = 1 << 18;

/// An obligor's position before and after.
#[derive(Debug, Clone)]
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
            let before = positions.get(change.obligor as usize).cloned();
            Self {
                obligor: before.as_ref().map(|_| change.obligor),
                before: before.unwrap_or_default(),
                after: change.after.position.clone(),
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
        let model = self.model();
        let name_change = |change: &PositionChange| NameChange::between(model, &change.before, &change.after);
        let names: Vec<NameChange> =
            changes.iter().map(name_change).filter(|change| !change.is_none()).collect();
        let (mut after, increments) = self.on_this_grid(&names).unwrap_or_else(|| {
            let mut changed = positions.clone();
            for change in changes {
                match change.obligor {
                    Some(obligor) => changed[obligor as usize] = change.after.clone(),
                    None => changed.push(change.after.clone()),
                }
            }
            let after = Self::compute(model.clone(), &changed, self.accuracy.for_figures_alone());
            let increments = Increments::between_unrelated(self, &after);
            (after, increments)
        });
        let range = PossibleRange::of(&names, model);
        let [var, es] = [increments.var, increments.es].map(|increment| range.confine(increment));
        // Limits are checked on the same figures that are quoted.
        after.var.value = self.var.value + var.value;
        after.es.value = self.es.value + es.value;
        WhatIf { after, increment: if model.measure == Measure::Var { var } else { es } }
    }

    /// The change in the measure that today's derivatives give. The old name must be in the book.
    pub fn first_order(&self, change: &NameChange) -> f64 {
        let of = |name: &Option<CreditName>| {
            name.as_ref().map_or(0.0, |name| name.severity.mean * self.per_unit(name))
        };
        let is_resized = |old: &CreditName| {
            // A top-up keeps the derivative only if it is like the loans that are there.
            change.keeps_its_defaults()
                && (change.is_plain()
                    || change.new.as_ref().is_none_or(|new| {
                        let rate = |name: &CreditName| self.model().expected_loss(name) / name.severity.mean;
                        (rate(new) - rate(old)).abs() <= 1e-6 * rate(old).abs()
                    }))
        };
        match &change.old {
            Some(old) if is_resized(old) && change.added_loss() == 0.0 => 0.0,
            Some(old) if is_resized(old) => change.added_loss() * self.per_unit_of_known(old),
            // A name that changes its PD or its ties has no Euler derivative: both ends are priced per unit.
            _ => of(&change.new) - of(&change.old),
        }
    }

    /// The derivative of the measure in the loss of a name that is in the book, without allocating to all others.
    fn per_unit_of_known(&self, name: &CreditName) -> f64 {
        let Some(solved) = self.distribution.solved.as_ref().filter(|_| self.distribution.extra.is_empty())
        else {
            return self.contribution(name) / name.severity.mean;
        };
        if let Some((key, place)) = self.distribution.cluster_of(name) {
            let cluster = self.large_cluster(solved, key, name);
            let share = ClusterShares {
                distribution: &self.distribution,
                solved,
                slopes: self.slopes(),
                cluster: &cluster,
            }
            .shares()[place];
            return share.clamp(-name.best_gain(), self.most(name)) / name.severity.mean;
        }
        let quote_basis = self.quote_basis(solved, name.clone());
        let (row, constant) = self.slopes().for_large(&quote_basis.without);
        let contribution = quote_basis.sums.iter().map(|sum| kernel::dot(sum, &row)).sum::<f64>() + constant;
        contribution.clamp(0.0, self.most(name)) / name.severity.mean
    }

    fn on_this_grid(&self, names: &[NameChange]) -> Option<(Self, Increments)> {
        let model = self.model();
        let solved = self.distribution.solved.as_ref().filter(|_| self.distribution.extra.is_empty())?;
        let scenarios = &self.distribution.constituents.scenarios;
        let mut switches =
            names.iter().filter_map(|change| change.new.as_ref()).flat_map(CreditName::switches);
        if !switches.all(|party| scenarios.serves(party)) {
            return None;
        }
        let mut block_sums = solved.block_sums.clone();
        let has_no_cluster =
            |change: &NameChange| change.names().all(|name| self.distribution.cluster_of(name).is_none());
        let sole_resizing = match names {
            [change] if has_no_cluster(change) && change.keeps_its_defaults() && !model.is_poisson() => {
                Some(change)
            }
            _ => None,
        };
        let extra = match sole_resizing {
            Some(NameChange { old, new: Some(new) }) => {
                let quote_basis = self.quote_basis(solved, old.clone().unwrap_or(new.without_loss()));
                let resized = quote_basis.without.resized(new.clone(), &solved.transforms.grid);
                let mut names = vec![LargeGroup { large: Arc::new(resized), count: 1 }];
                if old.is_some() {
                    names.push(LargeGroup { large: quote_basis.without.clone(), count: -1 });
                }
                for (block_sum, sum) in block_sums.iter_mut().zip(&quote_basis.sums) {
                    for LargeGroup { large, count } in &names {
                        kernel::add_product(&mut block_sum.transform, f64::from(*count), &large.growth, sum);
                    }
                }
                LargeTerms { names, clusters: Vec::new() }
            }
            _ => {
                let extra = self.terms_of(solved, names);
                for (block_sum, sum) in block_sums.iter_mut().zip(self.multiplied(solved, &extra)) {
                    block_sum.transform = sum;
                }
                extra
            }
        };
        let mut sums = self.sums.clone();
        for (name, sign) in names.iter().flat_map(signed_names) {
            sums.add(model, name, sign);
        }
        for (block, block_sum) in block_sums.iter_mut().enumerate() {
            block_sum.mean += extra.mean_in_block(block);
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

    /// The one that the table has, if it does.
    fn large_cluster(
        &self,
        solved: &SolvedTransform,
        key: ClusterKey,
        name: &CreditName,
    ) -> Arc<LargeCluster> {
        let known = self.distribution.clusters().find(|group| group.cluster.key == key);
        known.map_or_else(
            || {
                Arc::new(LargeCluster::new(
                    key,
                    name,
                    &self.distribution.constituents.scenarios,
                    &solved.transforms.grid,
                ))
            },
            |group| group.cluster.clone(),
        )
    }

    /// The terms that come, and with negative counts those that go.
    fn terms_of(&self, solved: &SolvedTransform, changes: &[NameChange]) -> LargeTerms {
        let mut names = Vec::new();
        let mut clusters: IndexMap<ClusterKey, ClusterGroup> = IndexMap::new();
        for (name, count) in changes.iter().flat_map(signed_names) {
            let Some((key, _)) = self.distribution.cluster_of(name) else {
                let large = LargeName::new(
                    name.clone(),
                    &self.distribution.constituents.scenarios,
                    &solved.transforms.grid,
                );
                names.push(LargeGroup { large: Arc::new(large), count });
                continue;
            };
            let group = clusters
                .entry(key)
                .or_insert_with(|| ClusterGroup { cluster: self.large_cluster(solved, key, name), count: 0 });
            // All members of a cluster change together, and it counts once.
            group.count = if name.seat().is_some() { count } else { group.count + count };
        }
        LargeTerms { names, clusters: clusters.into_values().filter(|group| group.count != 0).collect() }
    }

    fn resized_on_lattice(&self, solved: &SolvedTransform, change: &NameChange) -> Option<Increments> {
        solved.transforms.grid.step?;
        let basis = self
            .quote_basis(solved, change.old.clone().or(change.new.as_ref().map(CreditName::without_loss))?);
        Resizing { solved, basis: &basis, change, model: self.model() }.increments()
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
                    (without.name.severity.mean > 0.0 && !self.model().is_poisson())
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

    /// `Σ π·M` by block, with the terms multiplied in.
    fn multiplied(&self, solved: &SolvedTransform, extra: &LargeTerms) -> Vec<Vec<Pack>> {
        let scenarios = &self.distribution.constituents.scenarios;
        let joint = &solved.transforms.joint;
        let with_clusters = (!extra.clusters.is_empty()).then(|| {
            let mut table = TransformTable::clone(joint);
            table.multiply_any_clusters(&extra.clusters, scenarios, &solved.transforms.grid);
            table
        });
        let tiles = with_clusters.as_ref().unwrap_or(joint).map(extra.names.len(), |rows, packs| {
            let mut packs = packs.to_vec();
            let mut sum = vec![Pack::ZERO; joint.width];
            kernel::multiply(
                &mut packs,
                joint.width,
                &terms(&extra.names, rows.start),
                self.model().is_poisson(),
            );
            kernel::accumulate(&packs, &scenarios.weights[rows], None, &mut sum);
            sum
        });
        by_block(&tiles, scenarios.blocks)
    }
}

/// The old name with -1, and the new one with 1.
fn signed_names(change: &NameChange) -> impl Iterator<Item = (&CreditName, i32)> {
    change.old.iter().map(|name| (name, -1)).chain(change.new.iter().map(|name| (name, 1)))
}
