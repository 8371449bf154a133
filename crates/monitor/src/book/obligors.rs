//! The obligors' facts, by number.

use hashbrown::HashMap;
use tailwatch_risk::portfolio::Observation;

use super::event::Grade;
use super::fact::Fact;
use smallvec::SmallVec;

#[derive(Debug, Clone, Default)]
pub(super) struct ObligorState {
    pub segment: Fact<u32>,
    pub grade: Fact<Grade<u32>>,
    /// These two can say that the obligor has none.
    pub group: Fact<Option<u32>>,
    pub country: Fact<Option<u32>>,
    pub multinational: Fact<bool>,
    pub defaulted: Fact<bool>,
    pub market: Fact<Box<Observation>>,
    /// A facility's. That has the group, the country and the market data.
    pub customer: Option<u32>,
}

#[derive(Debug, Default)]
pub(super) struct Obligors {
    /// In a whole book, an obligor's place here is its number.
    pub states: Vec<ObligorState>,
    /// In an overlay, the places of the few obligors that its events have named.
    places: Option<HashMap<u32, usize>>,
    /// By customer, the facilities that events have named and no origination has.
    unlent: HashMap<u32, SmallVec<[u32; 4]>>,
}

impl Obligors {
    pub fn only_those_named() -> Self {
        Self { places: Some(HashMap::new()), ..Self::default() }
    }

    /// Makes sure that the obligor has a place. In a whole book it must be known, or be the next new one.
    pub fn admit(&mut self, number: u32) {
        let next = self.states.len();
        let place = match &mut self.places {
            Some(places) => *places.entry(number).or_insert(next),
            None => number as usize,
        };
        if place == next {
            self.states.push(ObligorState::default());
        }
    }

    /// The same for a facility, whose customer must have a place.
    pub fn admit_facility(&mut self, number: u32, customer: u32) {
        self.admit(number);
        if self.get_mut(number).customer.replace(customer).is_none() {
            self.unlent.entry(customer).or_default().push(number);
        }
    }

    pub fn note_lent(&mut self, facility: u32, customer: u32) {
        if let Some(unlent) = self.unlent.get_mut(&customer) {
            unlent.retain(|other| *other != facility);
            if unlent.is_empty() {
                self.unlent.remove(&customer);
            }
        }
    }

    pub fn unlent_facilities(&self, customer: u32) -> &[u32] {
        self.unlent.get(&customer).map_or(&[], SmallVec::as_slice)
    }

    pub fn is_whole_book(&self) -> bool {
        self.places.is_none()
    }

    fn place(&self, number: u32) -> usize {
        self.places.as_ref().map_or(number as usize, |places| places[&number])
    }

    pub fn get(&self, number: u32) -> &ObligorState {
        &self.states[self.place(number)]
    }

    pub fn get_mut(&mut self, number: u32) -> &mut ObligorState {
        let place = self.place(number);
        &mut self.states[place]
    }
}
