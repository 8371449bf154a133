//! An obligor as the engines see it, and the cells that names are summed in.
//!
//! A cell is a class and one PD: a rating's, or a node of a fixed ladder. A name with its own PD is spread
//! over the four nearest nodes by cubic weights in the PD, which keeps its expected loss exact.

use std::sync::LazyLock;

use smallvec::{SmallVec, smallvec};

use super::mixing::lagrange;
use super::severity::Severity;
use crate::portfolio::TransferRisk;

/// Names of one class and one PD default equally often in every scenario.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RiskClass {
    pub segment: u16,
    pub transfer: Option<TransferRisk>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum PdLevel {
    Rating(u8),
    Node(u8),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell {
    pub class: RiskClass,
    pub level: PdLevel,
}

impl Cell {
    pub fn rated(segment: u16, rating: u16) -> Self {
        Self { class: RiskClass { segment, transfer: None }, level: PdLevel::Rating(rating as u8) }
    }
}

/// The ladder is even in `ln(PD / (1 − PD))`, from `−LOGIT_REACH` to as much above zero, between 0 and 1.
const LOGIT_REACH: f64 = 16.0;
const NODES_PER_UNIT: f64 = 4.0;
const LAST_NODE: usize = 130;

pub(super) static LADDER: LazyLock<[f64; LAST_NODE + 1]> = LazyLock::new(|| {
    std::array::from_fn(|i| match i {
        0 => 0.0,
        LAST_NODE => 1.0,
        _ => 1.0 / (1.0 + (LOGIT_REACH - (i - 1) as f64 / NODES_PER_UNIT).exp()),
    })
});

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct CreditName {
    pub class: RiskClass,
    /// Before transfer risk.
    pub pd: f64,
    /// Set when `pd` is this rating's.
    pub rating: Option<u8>,
    pub severity: Severity,
}

impl CreditName {
    /// A name that defaults when this one does, and loses nothing.
    pub fn without_loss(&self) -> Self {
        Self { severity: Severity::fixed(0.0), ..*self }
    }

    /// The cell whose PD is exactly this name's.
    pub fn own_cell(&self) -> Option<Cell> {
        self.rating.map(|rating| Cell { class: self.class, level: PdLevel::Rating(rating) })
    }

    /// The cells that stand for this name, with weights that add up to 1.
    pub fn cells(&self) -> SmallVec<[(Cell, f64); 4]> {
        if let Some(cell) = self.own_cell() {
            return smallvec![(cell, 1.0)];
        }
        let ladder = &*LADDER;
        let cell = |node: usize| Cell { class: self.class, level: PdLevel::Node(node as u8) };
        let place = ((self.pd / (1.0 - self.pd)).ln() + LOGIT_REACH) * NODES_PER_UNIT + 1.0;
        let below = (place as usize).min(LAST_NODE - 1);
        if !(2..LAST_NODE - 2).contains(&below) {
            let upper = (self.pd - ladder[below]) / (ladder[below + 1] - ladder[below]);
            return smallvec![(cell(below), 1.0 - upper), (cell(below + 1), upper)];
        }
        let weights = lagrange(std::array::from_fn(|i| ladder[below - 1 + i]), self.pd);
        SmallVec::from_buf(std::array::from_fn(|i| (cell(below - 1 + i), weights[i])))
    }
}
