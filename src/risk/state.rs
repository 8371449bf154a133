//! The transform of a book on fixed scenarios and a fixed grid, kept up to date name by name.

use std::sync::Arc;

use hashbrown::DefaultHashBuilder;
use indexmap::{IndexMap, IndexSet};
use rayon::prelude::*;

use super::census::Census;
use super::effort::Effort;
use super::figures::{Parts, Risk, Spread};
use super::grid::Grid;
use super::inversion::{Outside, Spectrum};
use super::kernel::{self, Exponent, Factors, Pack};
use super::large::{self, Group, Large};
use super::powers::{ORDER, Powers};
use super::table::{Table, by_block};
use super::tally::Band;
use crate::book::Positions;
use crate::model::{Cell, Name, Pds, Scenarios};

/// Tables that readers may still hold are reused once they let go, up to this many.
const SPARE_TABLES: usize = 3;

#[derive(Debug)]
pub struct State {
    pub scenarios: Arc<Scenarios>,
    pub grid: Arc<Grid>,
    /// The unit that nearly all losses are multiples of, if a smooth grid blurs one.
    granule: f64,
    /// The small names as they stand in `cumulants`, which is by order and scenario.
    small: IndexMap<Cell, Powers, DefaultHashBuilder>,
    cumulants: [Vec<f64>; ORDER],
    /// The large names as they stand in `product`.
    large: IndexMap<large::Key, Group, DefaultHashBuilder>,
    product: Table,
    /// What has changed since the last evaluation.
    dirty: IndexSet<Cell, DefaultHashBuilder>,
    pending: IndexMap<large::Key, (Name, i32), DefaultHashBuilder>,
    spare: Vec<Arc<Table>>,
}

impl State {
    pub fn new(
        census: &Census,
        positions: &Positions,
        scenarios: Arc<Scenarios>,
        grid: Grid,
        granule: f64,
    ) -> Self {
        let mut state = Self {
            small: IndexMap::default(),
            cumulants: std::array::from_fn(|_| vec![0.0; scenarios.count()]),
            large: IndexMap::default(),
            product: Table::filled(Pack::ONE, &scenarios, grid.width()),
            dirty: census.tally.below(grid.large).map(|(cell, _)| cell).collect(),
            pending: IndexMap::default(),
            spare: Vec::new(),
            grid: Arc::new(grid),
            scenarios,
            granule,
        };
        census.names_from(state.grid.large, positions).for_each(|name| state.note_name(&name, 1));
        state
    }

    /// Notes that the census changed in this cell and band.
    pub fn note_cell(&mut self, cell: Cell, band: Band) {
        if band < self.grid.large {
            self.dirty.insert(cell);
        }
    }

    /// Notes that a name came, or with a `sign` of -1 went.
    pub fn note_name(&mut self, name: &Name, sign: i32) {
        if Band::of_name(name) >= self.grid.large {
            self.pending.entry(large::key(name)).or_insert((*name, 0)).1 += sign;
        }
    }

    fn fold_small(&mut self, census: &Census) {
        let mut changes = Vec::new();
        for cell in self.dirty.drain(..) {
            let now = census.tally.cell_below(cell, self.grid.large);
            let before = if now == Powers::default() {
                self.small.swap_remove(&cell)
            } else {
                self.small.insert(cell, now)
            };
            let mut change = now;
            change.add(-1.0, &before.unwrap_or_default());
            changes.push((cell, change));
        }
        if self.small.is_empty() {
            self.cumulants.iter_mut().for_each(|row| row.fill(0.0));
            return;
        }
        let pds: Vec<Pds> = self.scenarios.cells_pds(changes.iter().map(|change| change.0));
        let cells: Vec<(&[f32], Powers)> =
            pds.iter().zip(changes).map(|(pds, change)| (&**pds, change.1)).collect();
        kernel::cumulate(&mut self.cumulants, &cells);
    }

    fn fold_large(&mut self) {
        let pending: Vec<_> = self.pending.drain(..).filter(|(_, (_, count))| *count != 0).collect();
        let group = |(key, (name, count)): &(large::Key, (Name, i32))| {
            let known = self.large.get(key).map(|group| group.0.clone());
            (known.unwrap_or_else(|| Arc::new(Large::new(*name, &self.scenarios, &self.grid))), *count)
        };
        let mut changes: Vec<Group> = pending.par_iter().with_min_len(32).map(group).collect();
        for ((key, _), (large, count)) in pending.iter().zip(&changes) {
            let held = self.large.entry(*key).or_insert((large.clone(), 0));
            held.1 += count;
            if held.1 == 0 {
                self.large.swap_remove(key);
            }
        }
        // Starting again is cheaper once divisions outnumber the names that are left.
        let divisions: usize = changes.iter().map(|(_, count)| count.min(&0).unsigned_abs() as usize).sum();
        if 2 * divisions > self.large.len() {
            self.product.packs.fill(Pack::ONE);
            changes = self.large.values().cloned().collect();
        }
        self.product.multiply(&changes, self.scenarios.model.is_poisson());
    }

    /// Folds in what has changed and solves. The work depends on the changes, never on the size of the book.
    pub fn evaluate(&mut self, census: &Census, effort: &'static Effort) -> Result<Risk, Outside> {
        self.fold_small(census);
        self.fold_large();
        let (scenarios, grid) = (&self.scenarios, &self.grid);
        let width = grid.width();
        let mut joint = match self.spare.iter().position(|table| Arc::strong_count(table) == 1) {
            Some(free) => self.spare.swap_remove(free),
            None => Arc::new(Table::filled(Pack::ZERO, scenarios, width)),
        };
        let tiles = Arc::make_mut(&mut joint).map_mut(8, |rows, joint| {
            let exponent = |s: usize| grid.exponent(std::array::from_fn(|j| self.cumulants[j][s]));
            let small: Vec<Exponent> = rows.clone().map(exponent).collect();
            let large = &self.product.packs[rows.start * width..rows.end * width];
            let mut sum = vec![Pack::ZERO; width];
            kernel::combine(
                &Factors { large, small: &small, basis: &grid.basis, weights: &scenarios.weights[rows] },
                joint,
                &mut sum,
            );
            sum
        });
        if self.spare.len() == SPARE_TABLES {
            self.spare.remove(0);
        }
        self.spare.push(joint.clone());

        let spectrum = |(b, transform): (usize, Vec<Pack>)| {
            let small: f64 = scenarios.block(b).map(|s| scenarios.weights[s] * self.cumulants[0][s]).sum();
            let of_group =
                |(large, count): &Group| f64::from(*count) * large.name.severity.mean * large.block_pds[b];
            let mean = small + self.large.values().map(of_group).sum::<f64>();
            Spectrum { transform, mass: scenarios.weights[scenarios.block(b)].iter().sum(), mean }
        };
        let spectra = by_block(&tiles, scenarios.blocks).into_iter().enumerate().map(spectrum).collect();
        let parts = Parts {
            scenarios: scenarios.clone(),
            small: self.small.iter().map(|(cell, powers)| (*cell, *powers)).collect(),
            large: self.large.values().cloned().collect(),
        };
        let spread = Spread::new(grid.clone(), joint, self.granule);
        Risk::solved(Arc::new(parts), Arc::new(spread), Vec::new(), spectra, census.sums, effort)
    }
}
