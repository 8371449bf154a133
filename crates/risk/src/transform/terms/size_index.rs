//! All of a book's names, arranged so that planning costs work only for the largest.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::cell_sums::{CellSums, SizeBand};
use crate::model::{CreditName, Model};
use crate::portfolio::{Money, Position, Positions};

/// Exact sums over all names.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct LossTotals {
    pub expected_loss: Money,
    pub worst_loss: Money,
    /// The names whose loss is not fixed.
    pub random: i32,
}

impl LossTotals {
    pub fn add(&mut self, model: &Model, name: &CreditName, sign: i32) {
        self.expected_loss += Money::from_f64(name.severity.mean * model.mean_pd(name)) * sign;
        self.random += sign * i32::from(!name.severity.is_fixed());
        self.worst_loss += Money::from_f64(name.severity.worst) * sign;
    }
}

#[derive(Debug, Clone)]
pub struct SizeIndex {
    pub(crate) model: Arc<Model>,
    pub(crate) cell_sums: CellSums,
    pub(crate) sums: LossTotals,
    /// The obligors in each band.
    members: BTreeMap<SizeBand, Vec<u32>>,
    /// Each obligor's place among its band's members.
    places: Vec<u32>,
}

impl SizeIndex {
    pub fn new(model: Arc<Model>, positions: &Positions) -> Self {
        let (cell_sums, sums, members) = Default::default();
        let mut size_index = Self { model, cell_sums, sums, members, places: vec![0; positions.len()] };
        for (position, obligor) in positions.iter().zip(0..) {
            if let Some(name) = size_index.model.credit_name(position) {
                size_index.add(obligor, &name, 1);
            }
        }
        size_index
    }

    /// Adds a name, or with a `sign` of -1 takes it out.
    pub(crate) fn add(&mut self, obligor: u32, name: &CreditName, sign: i32) {
        self.cell_sums.add(name, sign.into(), self.model.is_poisson());
        self.sums.add(&self.model, name, sign);
        let members = self.members.entry(SizeBand::of_name(name)).or_default();
        if sign > 0 {
            self.places.resize(self.places.len().max(obligor as usize + 1), 0);
            self.places[obligor as usize] = members.len() as u32;
            members.push(obligor);
        } else {
            let place = self.places[obligor as usize];
            members.swap_remove(place as usize);
            if let Some(moved) = members.get(place as usize) {
                self.places[*moved as usize] = place;
            }
        }
    }

    /// The obligors in `band` or above.
    pub(crate) fn members_from(&self, band: SizeBand) -> impl Iterator<Item = u32> {
        self.members.range(band..).flat_map(|(_, members)| members).copied()
    }

    pub(crate) fn names_from(
        &self,
        band: SizeBand,
        positions: &Positions,
    ) -> impl Iterator<Item = CreditName> {
        let name = |position: &Position| self.model.credit_name(position);
        self.members_from(band).filter_map(move |obligor| name(&positions[obligor as usize]))
    }
}
