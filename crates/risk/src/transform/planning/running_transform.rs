//! The transform of a book on fixed scenarios and a fixed grid, kept up to date name by name.
//!
//! ```text
//! M_s(z) = exp(Σ_j κ_j[s]·zʲ) · Π (1 + p_s·g(z))
//! ```
//!
//! The cumulants `κ` sum the small names, and the product is over the large ones. A change adds to the first, or
//! multiplies or divides the second.

use std::sync::Arc;

use hashbrown::DefaultHashBuilder;
use indexmap::{IndexMap, IndexSet};
use rayon::prelude::*;

use crate::model::{Cell, CreditName, FactorScenarios, Pds};
use crate::portfolio::Positions;
use crate::transform::accuracy::AccuracyTarget;
use crate::transform::figures::Risk;
use crate::transform::inversion::{BlockSums, Constituents, Granule, OutsideGrid, ScenarioTransforms};
use crate::transform::table::{
    Exponent, Grid, LargeGroup, LargeKey, LargeName, Pack, RowFactors, TransformTable, by_block, kernel,
    large_key,
};
use crate::transform::terms::{ORDER, PowerSums, SizeBand, SizeIndex};

/// Tables that readers may still hold are reused once they let go, up to this many.
const SPARE_TABLES: usize = 3;

/// Large names that are alike, and have come or gone since the last evaluation.
#[derive(Debug)]
struct PendingNames {
    name: CreditName,
    net_count: i32,
}

#[derive(Debug)]
pub struct RunningTransform {
    pub scenarios: Arc<FactorScenarios>,
    pub grid: Arc<Grid>,

    granule: Granule,
    /// The small names as they stand in `cumulants`, which is by order and scenario.
    small: IndexMap<Cell, PowerSums, DefaultHashBuilder>,
    cumulants: [Vec<f64>; ORDER],
    /// The large names as they stand in `product`.
    large: IndexMap<LargeKey, LargeGroup, DefaultHashBuilder>,
    product: TransformTable,
    /// What has changed since the last evaluation.
    dirty: IndexSet<Cell, DefaultHashBuilder>,
    pending: IndexMap<LargeKey, PendingNames, DefaultHashBuilder>,
    spare: Vec<Arc<TransformTable>>,
}

impl RunningTransform {
    pub fn new(
        size_index: &SizeIndex,
        positions: &Positions,
        scenarios: Arc<FactorScenarios>,
        grid: Grid,
        granule: Granule,
    ) -> Self {
        let mut transform = Self {
            small: IndexMap::default(),
            cumulants: std::array::from_fn(|_| vec![0.0; scenarios.count()]),
            large: IndexMap::default(),
            product: TransformTable::filled(Pack::ONE, &scenarios, grid.width()),
            dirty: size_index.cell_sums.below(grid.large).map(|(cell, _)| cell).collect(),
            pending: IndexMap::default(),
            spare: Vec::new(),
            grid: Arc::new(grid),
            scenarios,
            granule,
        };
        for name in size_index.names_from(transform.grid.large, positions) {
            transform.note_name(&name, 1);
        }
        transform
    }

    /// Notes that the sums changed in this cell and band.
    pub fn note_cell(&mut self, cell: Cell, band: SizeBand) {
        if band < self.grid.large {
            self.dirty.insert(cell);
        }
    }

    /// Notes that a name came, or with a `sign` of -1 went.
    pub fn note_name(&mut self, name: &CreditName, sign: i32) {
        if SizeBand::of_name(name) >= self.grid.large {
            self.pending
                .entry(large_key(name))
                .or_insert(PendingNames { name: *name, net_count: 0 })
                .net_count += sign;
        }
    }

    fn fold_small(&mut self, size_index: &SizeIndex) {
        let mut changes = Vec::new();
        for cell in self.dirty.drain(..) {
            let now = size_index.cell_sums.cell_below(cell, self.grid.large);
            let before = if now == PowerSums::default() {
                self.small.swap_remove(&cell)
            } else {
                self.small.insert(cell, now)
            };
            let mut change = now;
            change.add(-1.0, &before.unwrap_or_default());
            changes.push((cell, change));
        }
        if self.small.is_empty() {
            for row in &mut self.cumulants {
                row.fill(0.0);
            }
            return;
        }
        let pds: Vec<Pds> = self.scenarios.cells_pds(changes.iter().map(|(cell, _)| *cell));
        let cells: Vec<(&[f32], PowerSums)> =
            pds.iter().zip(changes).map(|(pds, (_, change))| (&**pds, change)).collect();
        kernel::cumulate(&mut self.cumulants, &cells);
    }

    fn fold_large(&mut self) {
        let pending: Vec<_> = self.pending.drain(..).filter(|(_, names)| names.net_count != 0).collect();
        let as_group = |(key, names): &(LargeKey, PendingNames)| {
            let large = match self.large.get(key) {
                Some(known) => known.large.clone(),
                None => Arc::new(LargeName::new(names.name, &self.scenarios, &self.grid)),
            };
            LargeGroup { large, count: names.net_count }
        };
        let mut changes: Vec<LargeGroup> = pending.par_iter().with_min_len(32).map(as_group).collect();
        for ((key, _), change) in pending.iter().zip(&changes) {
            let held = self.large.entry(*key).or_insert(LargeGroup { large: change.large.clone(), count: 0 });
            held.count += change.count;
            if held.count == 0 {
                self.large.swap_remove(key);
            }
        }
        // Starting again is cheaper once divisions outnumber the names that are left.
        let divisions: usize = changes.iter().map(|change| change.count.min(0).unsigned_abs() as usize).sum();
        if 2 * divisions > self.large.len() {
            self.product.packs.fill(Pack::ONE);
            changes = self.large.values().cloned().collect();
        }
        self.product.multiply(&changes, self.scenarios.model.is_poisson());
    }

    /// Folds in what has changed and solves. The work depends on the changes, never on the size of the book.
    pub fn evaluate(
        &mut self,
        size_index: &SizeIndex,
        accuracy: &'static AccuracyTarget,
    ) -> Result<Risk, OutsideGrid> {
        self.fold_small(size_index);
        self.fold_large();
        let scenarios = &self.scenarios;
        let grid = &self.grid;
        let width = grid.width();
        let mut joint = match self.spare.iter().position(|table| Arc::strong_count(table) == 1) {
            Some(free) => self.spare.swap_remove(free),
            None => Arc::new(TransformTable::filled(Pack::ZERO, scenarios, width)),
        };
        let tiles = Arc::make_mut(&mut joint).map_mut(8, |rows, joint| {
            let exponent = |s: usize| grid.exponent(std::array::from_fn(|j| self.cumulants[j][s]));
            let small: Vec<Exponent> = rows.clone().map(exponent).collect();
            let large = &self.product.packs[rows.start * width..rows.end * width];
            let mut sum = vec![Pack::ZERO; width];
            kernel::combine(
                &RowFactors { large, small: &small, basis: &grid.basis, weights: &scenarios.weights[rows] },
                joint,
                &mut sum,
            );
            sum
        });
        if self.spare.len() == SPARE_TABLES {
            self.spare.remove(0);
        }
        self.spare.push(joint.clone());

        let block_sum = |(b, transform): (usize, Vec<Pack>)| {
            let small: f64 = scenarios.block(b).map(|s| scenarios.weights[s] * self.cumulants[0][s]).sum();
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
        let transforms = ScenarioTransforms::new(grid.clone(), joint, self.granule.clone());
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
