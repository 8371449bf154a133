//! All of a book's names, arranged so that planning costs work only for the largest.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::tally::{Band, Tally};
use crate::book::{Money, Position, Positions};
use crate::model::{Cell, Model, Name};

/// Exact sums over all names.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Sums {
    pub expected_loss: Money,
    pub worst_loss: Money,
    /// The names whose loss is not fixed.
    pub random: i32,
}

impl Sums {
    pub fn add(&mut self, model: &Model, name: &Name, sign: i32) {
        self.expected_loss += Money::from_f64(name.severity.mean * model.mean_pd(name)) * sign;
        self.random += sign * i32::from(!name.severity.is_fixed());
        self.worst_loss += Money::from_f64(name.severity.worst) * sign;
    }
}

#[derive(Debug, Clone)]
pub struct Census {
    pub(super) model: Arc<Model>,
    pub(super) tally: Tally,
    pub(super) sums: Sums,
    /// The obligors in each band.
    members: BTreeMap<Band, Vec<u32>>,
    /// Each obligor's place among its band's members.
    places: Vec<u32>,
}

impl Census {
    pub fn new(model: Arc<Model>, positions: &Positions) -> Self {
        let (tally, sums, members) = Default::default();
        let mut census = Self { model, tally, sums, members, places: vec![0; positions.len()] };
        for (position, obligor) in positions.iter().zip(0..) {
            if let Some(name) = census.model.name(position) {
                census.add(obligor, &name, 1, |_, _| {});
            }
        }
        census
    }

    /// Adds a name, or with a `sign` of -1 takes it out.
    pub(super) fn add(&mut self, obligor: u32, name: &Name, sign: i32, touch: impl FnMut(Cell, Band)) {
        self.tally.add(name, sign.into(), self.model.is_poisson(), touch);
        self.sums.add(&self.model, name, sign);
        let members = self.members.entry(Band::of_name(name)).or_default();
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
    pub(super) fn members_from(&self, band: Band) -> impl Iterator<Item = u32> {
        self.members.range(band..).flat_map(|(_, members)| members).copied()
    }

    pub(super) fn names_from(&self, band: Band, positions: &Positions) -> impl Iterator<Item = Name> {
        let name = |position: &Position| self.model.name(position);
        self.members_from(band).filter_map(move |obligor| name(&positions[obligor as usize]))
    }
}
