//! A cell's chance in each of some scenarios, with their stops and switches.

use super::cell::{Cell, DefaultRisk, Outcome, PdLevel, RiskClass};
use super::cluster_law::Rows;
use super::curves::overlap;
use super::reading::Reading;
use super::years::Pds;

#[derive(Debug, Clone)]
pub struct CellChances {
    pub chances: Pds,
    /// What the cell's losses are multiplied by, if their LGD is cyclical.
    pub cycle: Option<Pds>,
}

impl CellChances {
    /// What a unit of loss in the cell loses on average.
    pub fn rates(self) -> Pds {
        match self.cycle {
            Some(cycle) => paired(&self.chances, &cycle, |chance, cycle| chance * cycle),
            None => self.chances,
        }
    }
}

fn paired(one: &[f32], other: &[f32], combine: impl Fn(f32, f32) -> f32) -> Pds {
    one.iter().zip(other).map(|(one, other)| combine(*one, *other)).collect()
}

impl Rows<'_> {
    /// A chance of something at least as bad as default, once a stop may have taken the name.
    fn after_stop(&self, class: RiskClass, own: Pds) -> Pds {
        let Some((stopped, transfer)) =
            class.transfer.and_then(|transfer| Some((self.switches.stop(transfer.country)?, transfer)))
        else {
            return own;
        };
        let through = self.model.catalog.pass_through(transfer) as f32;
        let in_row = |(own, is_stopped): (&f32, &bool)| {
            if *is_stopped { 1.0 - (1.0 - own) * (1.0 - through) } else { *own }
        };
        own.iter().zip(stopped.iter()).map(in_row).collect()
    }

    fn at_level(&self, class: RiskClass, level: PdLevel, reading: Reading) -> Pds {
        self.after_stop(class, self.years.at_level(self.model, class.segment, level, reading))
    }

    /// A certain default would make a factor of the transform zero, and it could not be divided out. So none is quite certain.
    pub fn pds(&self, risk: &DefaultRisk) -> Pds {
        let pds = self.after_stop(risk.class, self.years.of(self.model, risk, Reading::Default));
        if self.model.is_poisson() || pds.iter().fold(0.0, |most: f32, pd| most.max(*pd)) < 1.0 {
            return pds;
        }
        pds.iter().map(|pd| pd.min(1f32.next_down())).collect()
    }

    pub fn cell_chances(&self, cell: Cell) -> CellChances {
        let read = |reading| self.at_level(cell.class, cell.level, reading);
        let migration = |from, to| self.model.migration_bounds(from, to).map(read);
        let length = |[low, high]: [Pds; 2]| paired(&low, &high, |low, high| (high - low).max(0.0));
        // The stretch of the name's luck. Nothing stands for zero.
        let (low, high) = match cell.outcome {
            Outcome::Default | Outcome::SharedDefault | Outcome::CyclicalDefault { .. } => {
                (None, read(Reading::Default))
            }
            Outcome::Migration { from, to } => {
                let [low, high] = migration(from, to);
                (Some(low), high)
            }
            Outcome::Either { from, one, other } => {
                let other =
                    other.map_or_else(|| read(Reading::Default), |other| length(migration(from, other)));
                (None, paired(&length(migration(from, one)), &other, |one, other| one * other))
            }
        };
        let chances = match (cell.given, low) {
            (None, None) => high,
            (None, Some(low)) => length([low, high]),
            (Some(given), low) => {
                let other: Pds = match given.switch.map(|switch| self.switches.defaults(switch)) {
                    None => self.at_level(given.class, given.level, Reading::Default),
                    Some(defaults) => {
                        (0..high.len()).map(|row| f32::from(defaults.is_some_and(|mask| mask[row]))).collect()
                    }
                };
                let in_row = |row: usize| {
                    let low = low.as_ref().map_or(0.0, |low| low[row]);
                    overlap(low.into(), high[row].into(), other[row].into(), given.shares_luck) as f32
                };
                (0..high.len()).map(in_row).collect()
            }
        };
        let cycle = match cell.outcome {
            Outcome::CyclicalDefault { lgd_node } => Some(self.years.at_level(
                self.model,
                cell.class.segment,
                cell.level,
                Reading::Cycle { lgd_node },
            )),
            _ => None,
        };
        CellChances { chances, cycle }
    }
}
