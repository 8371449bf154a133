//! The transform of a book on fixed scenarios and a fixed grid. Each evaluation folds in only the cells and the large names that
//! differ from the last.
//!
//! Where the factors are rounded, each segment has a product of its own with a row for each level, and a scenario's transform is
//! the product of those. Otherwise one product has all names, and a row for each scenario.

use std::sync::Arc;

use hashbrown::DefaultHashBuilder;
use indexmap::IndexMap;
use rayon::prelude::*;

use crate::model::{Cell, CreditName, FactorScenarios, Pds};
use crate::portfolio::Positions;
use crate::transform::accuracy::AccuracyTarget;
use crate::transform::figures::Risk;
use crate::transform::inversion::{BlockSums, Constituents, Granule, OutsideGrid, ScenarioTransforms};
use crate::transform::table::{
    Grid, LargeGroup, LargeKey, LargeName, Pack, PartialProduct, SegmentRows, TransformTable, by_block,
    kernel, large_key,
};
use crate::transform::terms::{PowerSums, SizeIndex};

/// Tables that readers may still hold are reused once they let go, up to this many.
const SPARE_TABLES: usize = 3;

type OrderedMap<K, V> = IndexMap<K, V, DefaultHashBuilder>;

#[derive(Debug)]
pub struct RunningTransform {
    pub scenarios: Arc<FactorScenarios>,
    pub grid: Arc<Grid>,
    pub granule: Granule,
    /// The names as they stand in `products`.
    small: OrderedMap<Cell, PowerSums>,
    large: OrderedMap<LargeKey, LargeGroup>,
    /// One for each segment, or one for all.
    products: Vec<PartialProduct>,
    /// Each segment's transform by level. It is dropped when the segment changes.
    written: Vec<Option<TransformTable>>,
    spare: Vec<Arc<TransformTable>>,
}

impl RunningTransform {
    /// It has no names until its first evaluation. A lattice needs scenarios that are not rounded.
    pub fn new(scenarios: Arc<FactorScenarios>, grid: Arc<Grid>, granule: Granule) -> Self {
        let mut tables: Vec<TransformTable> = scenarios
            .levels
            .iter()
            .map(|levels| TransformTable::by_level(Pack::ONE, levels, grid.width()))
            .collect();
        if tables.is_empty() {
            tables.push(TransformTable::filled(Pack::ONE, &scenarios, grid.width()));
        }
        Self {
            small: OrderedMap::default(),
            large: OrderedMap::default(),
            written: vec![None; tables.len()],
            products: tables.into_iter().map(PartialProduct::new).collect(),
            spare: Vec::new(),
            scenarios,
            grid,
            granule,
        }
    }

    /// Sorts things by the product that their segment is in.
    fn by_product<T>(&self, things: impl Iterator<Item = (u16, T)>) -> Vec<Vec<T>> {
        let mut sorted: Vec<Vec<T>> = self.products.iter().map(|_| Vec::new()).collect();
        for (segment, thing) in things {
            sorted[if self.scenarios.levels.is_empty() { 0 } else { usize::from(segment) }].push(thing);
        }
        sorted
    }

    fn fold_small(&mut self, size_index: &SizeIndex) {
        let mut before =
            std::mem::replace(&mut self.small, size_index.cell_sums.below(self.grid.large).collect());
        let mut changes = Vec::new();
        for (cell, now) in &self.small {
            let old = before.swap_remove(cell).unwrap_or_default();
            if old != *now {
                changes.push((*cell, now.less(&old)));
            }
        }
        changes.extend(before.iter().map(|(cell, gone)| (*cell, PowerSums::default().less(gone))));

        let pds: Vec<Pds> = self.scenarios.cells_pds(changes.iter().map(|(cell, _)| *cell));
        let changes = self.by_product(
            changes.into_iter().zip(pds).map(|((cell, change), pds)| (cell.class.segment, (pds, change))),
        );
        let cells_left = self.by_product(self.small.keys().map(|cell| (cell.class.segment, ())));
        for (index, changes) in changes.iter().enumerate().filter(|(_, changes)| !changes.is_empty()) {
            self.written[index] = None;
            if cells_left[index].is_empty() {
                self.products[index].clear_small();
            } else {
                self.products[index].add_small(changes, self.scenarios.levels.get(index));
            }
        }
    }

    /// Brings `large` up to the book. Returns the names that have come, and with negative counts those that have gone.
    fn follow_large(&mut self, size_index: &SizeIndex, positions: &Positions) -> Vec<LargeGroup> {
        let mut counted: OrderedMap<LargeKey, (CreditName, i32)> =
            OrderedMap::with_capacity_and_hasher(self.large.len(), Default::default());
        for name in size_index.names_from(self.grid.large, positions) {
            let (_, count) = counted.entry(large_key(&name)).or_insert((name, 0));
            *count += 1;
        }
        let unknown: Vec<CreditName> = counted
            .iter()
            .filter(|(key, _)| !self.large.contains_key(*key))
            .map(|(_, (name, _))| *name)
            .collect();
        let prepare = |name: &CreditName| Arc::new(LargeName::new(*name, &self.scenarios, &self.grid));
        for large in unknown.par_iter().with_min_len(1024).map(prepare).collect::<Vec<_>>() {
            self.large.insert(large_key(&large.name), LargeGroup { large, count: 0 });
        }

        let mut changes = Vec::new();
        self.large.retain(|key, group| {
            let count = counted.get(key).map_or(0, |(_, count)| *count);
            if count != group.count {
                changes.push(LargeGroup { large: group.large.clone(), count: count - group.count });
                group.count = count;
            }
            count > 0
        });
        changes
    }

    fn fold_large(&mut self, size_index: &SizeIndex, positions: &Positions) {
        let with_segment = |group: &LargeGroup| (group.large.name.class.segment, group.clone());
        let changes = self.follow_large(size_index, positions);
        if changes.is_empty() {
            return;
        }
        let changes = self.by_product(changes.iter().map(with_segment));
        let held = self.by_product(self.large.values().map(with_segment));
        for (index, (changes, held)) in
            changes.iter().zip(&held).enumerate().filter(|(_, (changes, _))| !changes.is_empty())
        {
            self.written[index] = None;
            let product = &mut self.products[index];
            // Starting again is cheaper once divisions outnumber the names that are left.
            let divisions: usize =
                changes.iter().map(|change| change.count.min(0).unsigned_abs() as usize).sum();
            let starts_again = 2 * divisions > held.len();
            if starts_again {
                product.clear_large();
            }
            product.multiply(
                if starts_again { held } else { changes },
                self.scenarios.levels.get(index),
                self.scenarios.model.is_poisson(),
            );
        }
    }

    /// Writes every scenario's transform to `joint`. Returns `Σ π·M` for each of its tiles.
    fn write(&mut self, joint: &mut TransformTable) -> Vec<Vec<Pack>> {
        let Self { scenarios, grid, products, written, .. } = self;
        if scenarios.levels.is_empty() {
            return joint.map_mut(8, |rows, joint| {
                products[0].write(grid, rows.clone(), &scenarios.weights[rows], joint)
            });
        }
        let mut segments = Vec::new();
        for ((product, written), levels) in products.iter().zip(written).zip(&scenarios.levels) {
            let table = written.get_or_insert_with(|| {
                let mut table = TransformTable::by_level(Pack::ZERO, levels, grid.width());
                product.write(grid, 0..levels.count(), &vec![0.0; levels.count()], &mut table.packs);
                table
            });
            segments.push((&table.packs, &levels.of_scenario));
        }
        joint.map_mut(segments.len(), |rows, joint| {
            let segments: Vec<SegmentRows> = segments
                .iter()
                .map(|(by_level, levels)| SegmentRows { by_level, levels: &levels[rows.clone()] })
                .collect();
            let mut sum = vec![Pack::ZERO; grid.width()];
            kernel::join(&segments, &scenarios.weights[rows], joint, &mut sum);
            sum
        })
    }

    /// The small names' mean loss in each scenario.
    fn small_losses(&self) -> Vec<f64> {
        if self.scenarios.levels.is_empty() {
            return self.products[0].small_losses().to_vec();
        }
        let mut losses = vec![0.0; self.scenarios.count()];
        for (product, levels) in self.products.iter().zip(&self.scenarios.levels) {
            for (sum, loss) in losses.iter_mut().zip(levels.spread(product.small_losses())) {
                *sum += loss;
            }
        }
        losses
    }

    /// Folds in what has changed and solves. The work depends on the cells and the large names, never on the size of the book.
    pub fn evaluate(
        &mut self,
        size_index: &SizeIndex,
        positions: &Positions,
        accuracy: &'static AccuracyTarget,
    ) -> Result<Risk, OutsideGrid> {
        self.fold_small(size_index);
        self.fold_large(size_index, positions);

        let mut joint = match self.spare.iter().position(|table| Arc::strong_count(table) == 1) {
            Some(free) => self.spare.swap_remove(free),
            None => Arc::new(TransformTable::filled(Pack::ZERO, &self.scenarios, self.grid.width())),
        };
        let tiles = self.write(Arc::make_mut(&mut joint));
        if self.spare.len() == SPARE_TABLES {
            self.spare.remove(0);
        }
        self.spare.push(joint.clone());

        let scenarios = &self.scenarios;
        let small_losses = self.small_losses();
        let block_sum = |(b, transform): (usize, Vec<Pack>)| {
            let small: f64 = scenarios.block(b).map(|s| scenarios.weights[s] * small_losses[s]).sum();
            let of_group = |LargeGroup { large, count }: &LargeGroup| {
                f64::from(*count) * large.name.severity.mean * large.block_pds[b]
            };
            let mean = small + self.large.values().map(of_group).sum::<f64>();
            BlockSums { transform, mass: scenarios.weights[scenarios.block(b)].iter().sum(), mean }
        };
        let block_sums = by_block(&tiles, scenarios.blocks).into_iter().enumerate().map(block_sum).collect();
        let constituents = Constituents {
            scenarios: scenarios.clone(),
            small: self.small.iter().map(|(cell, powers)| (*cell, *powers)).collect(),
            large: self.large.values().cloned().collect(),
        };
        let transforms =
            ScenarioTransforms::new(self.grid.clone(), joint, small_losses, self.granule.clone());
        Risk::solved(
            Arc::new(constituents),
            Arc::new(transforms),
            Vec::new(),
            block_sums,
            size_index.sums,
            accuracy,
        )
    }
}
