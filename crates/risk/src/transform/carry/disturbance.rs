//! How much the changes since an anchor have reshaped the tail, as one amount of loss.
//!
//! ```text
//! D = ‖m₁ − mean‖₂ + θ·‖m₁ − mean‖₄² + θ·‖m₂‖₂ + θ²·‖m₃‖₂ + lumps        m_j = Σ_cells p · (change of Σ E[wʲ] / j!)
//! ```
//!
//! `p` is a cell's PD in a scenario, the norms are over the years at VaR, and `θ` is the tail's sharpness. A change that adds the
//! same to every such year only moves the tail, so the mean is taken out.
//!
//! The norms need a pass over the scenarios. Between two passes, the triangle inequality bounds them cell by cell.

use super::tail::{CellAtVar, Tail};
use crate::transform::table::kernel;

/// A bound on the terms of `D`.
#[derive(Debug, Clone, Copy, Default)]
struct Norms {
    /// The sum of the three 2-norms.
    near: f64,
    /// The 4-norm.
    far: f64,
}

impl Norms {
    fn of_cell(cell: &CellAtVar, sharpness: f64, [first, second, third]: [f64; 3]) -> Self {
        let shape = sharpness * (second.abs() + sharpness * third.abs());
        Self {
            near: first.abs() * cell.deviation + shape * (cell.mean + cell.deviation),
            far: first.abs() * cell.far_deviation,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Disturbance {
    /// `m_j` in each scenario, as of the last pass.
    by_scenario: [Vec<f64>; 3],
    /// The changes since then, by the cell's place in the tail.
    pending: Vec<[f64; 3]>,
    is_tight: bool,
    norms: Norms,
    pub lumps: f64,
}

impl Disturbance {
    /// Adds `weight` times the first moments of some names in the cell at this place.
    pub fn add(&mut self, tail: &Tail, place: usize, weight: f64, moments: [f64; 3]) {
        let Some(sharpness) = tail.sharpness else { return };
        self.pending.resize(self.pending.len().max(place + 1), [0.0; 3]);
        let pending = &mut self.pending[place];
        let before = Norms::of_cell(&tail.cells[place], sharpness, *pending);
        for (sum, moment) in pending.iter_mut().zip(moments) {
            *sum += weight * moment;
        }
        let after = Norms::of_cell(&tail.cells[place], sharpness, *pending);
        self.norms.near += after.near - before.near;
        self.norms.far += after.far - before.far;
        self.is_tight = false;
    }

    pub fn size(&self, sharpness: f64) -> f64 {
        (self.norms.near + sharpness * self.norms.far.powi(2) + self.lumps).max(0.0)
    }

    /// Makes a pass. Returns whether anything had changed since the last.
    pub fn tighten(&mut self, tail: &Tail) -> bool {
        let Some(sharpness) = tail.sharpness.filter(|_| !self.is_tight && !self.pending.is_empty()) else {
            return false;
        };
        self.is_tight = true;
        for (order, sums) in self.by_scenario.iter_mut().enumerate() {
            sums.resize(tail.weights.len(), 0.0);
            for (cell, pending) in
                tail.cells.iter().zip(&self.pending).filter(|(_, pending)| pending[order] != 0.0)
            {
                kernel::add_scaled(sums, pending[order], cell.rates(tail.scenarios()));
            }
        }
        self.pending.fill([0.0; 3]);

        let [first, second, third] = &self.by_scenario;
        let mean: f64 = tail.weights.iter().zip(first).map(|(weight, value)| weight * value).sum();
        let mut sums = [0.0; 4];
        for (weight, (first, (second, third))) in
            tail.weights.iter().zip(first.iter().zip(second.iter().zip(third)))
        {
            let square = (first - mean).powi(2);
            for (sum, term) in sums.iter_mut().zip([square, square * square, second * second, third * third])
            {
                *sum += weight * term;
            }
        }
        let [of_first, of_square, of_second, of_third] = sums.map(f64::sqrt);
        self.norms =
            Norms { near: of_first + sharpness * (of_second + sharpness * of_third), far: of_square.sqrt() };
        true
    }
}
