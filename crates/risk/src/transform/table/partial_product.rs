//! The product of some names' terms: of one segment's at each of its levels, or of all the book's in each scenario.
//!
//! ```text
//! M(z) = exp(Σ_j κ_j·zʲ) · Π (1 + p·g(z))
//! ```
//!
//! The cumulants `κ` sum the small names, and the product is over the large ones. A change adds to the first, or
//! multiplies or divides the second.

use std::ops::Range;

use super::grid::Grid;
use super::kernel;
use super::kernel::{Exponent, LargeTerm, Pack, RowFactors};
use super::large_cluster::ClusterGroup;
use super::large_name::LargeGroup;
use super::transform_table::TransformTable;
use crate::model::{CellChances, Levels};
use crate::transform::terms::{ORDER, PowerSums};

/// Its methods take the `levels` that its rows are at, or nothing if it has a row for each scenario.
#[derive(Debug)]
pub struct PartialProduct {
    /// By order and row.
    cumulants: [Vec<f64>; ORDER],
    large: TransformTable,
    /// By row, the part of the large names' certain losses that a lattice has left out of `large`.
    shifts: Vec<f64>,
}

impl PartialProduct {
    /// Of no names. `ones` has the shape that it is to have.
    pub fn new(ones: TransformTable) -> Self {
        Self {
            cumulants: std::array::from_fn(|_| vec![0.0; ones.rows()]),
            shifts: vec![0.0; ones.rows()],
            large: ones,
        }
    }

    /// The small names' mean loss in each row.
    pub fn small_losses(&self) -> &[f64] {
        &self.cumulants[0]
    }

    pub fn clear_small(&mut self) {
        for row in &mut self.cumulants {
            row.fill(0.0);
        }
    }

    pub fn clear_large(&mut self) {
        self.large.packs.fill(Pack::ONE);
        self.shifts.fill(0.0);
    }

    /// Each cell comes with its chances in this product's rows.
    pub fn add_small(&mut self, cells: &[(CellChances, PowerSums)]) {
        let steady = cells.iter().filter(|(cell, _)| cell.cycle.is_none());
        kernel::cumulate(
            &mut self.cumulants,
            &steady.map(|(cell, powers)| (&*cell.chances, *powers)).collect::<Vec<_>>(),
        );
        for (CellChances { chances, cycle }, powers) in cells {
            let Some(cycle) = cycle else { continue };
            let mut own = std::array::from_fn(|_| vec![0.0; chances.len()]);
            kernel::cumulate(&mut own, &[(chances, *powers)]);
            scale_orders(&mut own, cycle);
            for (sums, own) in self.cumulants.iter_mut().zip(&own) {
                sums.iter_mut().zip(own).for_each(|(sum, own)| *sum += own);
            }
        }
    }

    pub fn multiply_clusters(&mut self, groups: &[ClusterGroup], grid: &Grid) {
        if !groups.is_empty() {
            self.large.multiply_clusters(groups, grid, &mut self.shifts);
        }
    }

    pub fn multiply(&mut self, groups: &[LargeGroup], levels: Option<&Levels>, is_poisson: bool) {
        let Some(levels) = levels else { return self.large.multiply(groups, is_poisson) };
        let pds: Vec<Vec<f32>> = groups.iter().map(|group| levels.pick(&group.large.pds)).collect();
        let terms: Vec<LargeTerm> = groups
            .iter()
            .zip(&pds)
            .map(|(group, pds)| LargeTerm { pds, growth: &group.large.growth, count: group.count })
            .collect();
        kernel::multiply(&mut self.large.packs, self.large.width, &terms, is_poisson);
    }

    /// Writes `M` for these rows to `written`. Returns their sum under `weights`, which has one for each of them.
    pub fn write(&self, grid: &Grid, rows: Range<usize>, weights: &[f64], written: &mut [Pack]) -> Vec<Pack> {
        let width = self.large.width;
        let exponent = |row: usize| {
            let mut cumulants: [f64; ORDER] = std::array::from_fn(|order| self.cumulants[order][row]);
            cumulants[0] += self.shifts[row];
            grid.exponent(cumulants)
        };
        let small: Vec<Exponent> = rows.clone().map(exponent).collect();
        let large = &self.large.packs[rows.start * width..rows.end * width];
        let mut sum = vec![Pack::ZERO; width];
        kernel::combine(&RowFactors { large, small: &small, basis: &grid.basis, weights }, written, &mut sum);
        sum
    }
}

/// Multiplies the values of each order by that power of their row's scale, as scaling a loss does to its cumulants.
pub fn scale_orders(by_order: &mut [Vec<f64>; ORDER], scales: &[f32]) {
    let mut powers = vec![1.0; scales.len()];
    for values in by_order {
        for ((value, power), scale) in values.iter_mut().zip(&mut powers).zip(scales) {
            *power *= f64::from(*scale);
            *value *= *power;
        }
    }
}
