//! Finds an obligor's cluster, and decides which sources are switches. Both depend only on the book as it stands.
//!
//! A source with many dependants is a *hub*, and always a switch. What the other ties hold together is one cluster, unless it is
//! *tangled*: then all its sources are switches too. No search goes further than it takes to tell.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use indexmap::IndexSet;

use super::relations::{counted_group, guarantors};
use super::view::BookView;
use crate::portfolio::{Cluster, Credit, Infection, Luck, Member, Party, Position, Status};

/// A source with more is a hub.
pub(super) const MAX_DEPENDANTS: usize = 32;
/// A cluster's term sums over its sources' defaults, so each can double its cost.
const MAX_SOURCES: usize = 6;
/// A borrower's further guarantors cover nothing.
const MAX_GUARANTORS: usize = 64;

pub(super) struct Clustering<'a> {
    book: &'a BookView,
    are_tangled: HashMap<u32, bool>,
    parties: HashMap<u32, Option<Party>>,
}

impl BookView {
    fn is_performing(&self, obligor: u32) -> bool {
        self.positions.get(obligor as usize).is_some_and(|position| position.status == Status::Performing)
    }

    /// The topmost group of a performing obligor, if its members default together.
    pub fn shared_luck(&self, position: &Position) -> Option<u32> {
        counted_group(position)
            .filter(|group| self.model.has_groups_together() && !self.relations.is_oversized(*group))
    }

    /// The known obligors at the start of the contagion links that end at this one, each with its link's probability.
    pub fn linked_to(&self, obligor: u32) -> Vec<(u32, f64)> {
        let links = &self.model.links;
        if links.is_empty() {
            return Vec::new();
        }
        let id = self.obligors.name(obligor);
        links.ending_at(&id).filter_map(|link| Some((self.obligor(&link.from)?, link.probability))).collect()
    }

    /// The same for the links that start at it.
    pub fn linked_from(&self, obligor: u32) -> impl Iterator<Item = (u32, f64)> {
        let links = &self.model.links;
        let starting = (!links.is_empty()).then(|| links.starting_at(&self.obligors.name(obligor)));
        starting.into_iter().flatten().filter_map(|link| Some((self.obligor(&link.to)?, link.probability)))
    }

    /// Those of its guarantors that cover something, in order.
    pub fn covering(&self, obligor: u32) -> Vec<u32> {
        let covers = |guarantor: &u32| {
            *guarantor != self.customer_of(obligor)
                && self.is_performing(*guarantor)
                && !self.model.is_poisson()
        };
        let mut found: Vec<u32> = guarantors(&self.positions[obligor as usize]).filter(covers).collect();
        found.dedup();
        found.truncate(MAX_GUARANTORS);
        found
    }

    /// The performing obligors that this one depends on.
    pub(super) fn sources(&self, obligor: u32) -> Vec<u32> {
        let mut sources = self.covering(obligor);
        sources.extend(
            self.linked_to(obligor)
                .into_iter()
                .map(|(from, _)| from)
                .filter(|from| self.is_performing(*from)),
        );
        sources
    }

    /// Those that name this one as their guarantor, or that a link leads to from it, whatever their status.
    pub(super) fn dependants(&self, obligor: u32) -> impl Iterator<Item = u32> {
        let is_guarantor = !self.model.is_poisson()
            && self.positions[obligor as usize].indirect_exposure > Default::default();
        let borrowers = is_guarantor.then(|| self.relations.borrowers(obligor));
        borrowers.into_iter().flatten().chain(self.linked_from(obligor).map(|(to, _)| to))
    }

    fn is_source(&self, obligor: u32) -> bool {
        self.dependants(obligor).next().is_some()
    }

    fn is_hub(&self, obligor: u32) -> bool {
        self.dependants(obligor).nth(MAX_DEPENDANTS).is_some()
    }

    /// Visits the performing obligors that groups and sources tie to `first`, but for those tied only through a source that
    /// `is_cut`. It stops early once `goes_on` says no to one. Returns those that it has met.
    fn explore(
        &self,
        first: u32,
        is_cut: &mut dyn FnMut(u32) -> bool,
        goes_on: &mut dyn FnMut(u32) -> bool,
    ) -> IndexSet<u32> {
        let mut met = IndexSet::from([first]);
        let mut groups = HashSet::new();
        let mut next = 0;
        while let Some(&obligor) = met.get_index(next)
            && goes_on(obligor)
        {
            next += 1;
            if let Some(group) =
                self.shared_luck(&self.positions[obligor as usize]).filter(|group| groups.insert(*group))
            {
                met.extend(
                    self.relations
                        .members(group)
                        .filter(|mate| counted_group(&self.positions[*mate as usize]) == Some(group)),
                );
            }
            met.extend(self.sources(obligor).into_iter().filter(|source| !is_cut(*source)));
            if self.is_source(obligor) && !is_cut(obligor) {
                met.extend(self.dependants(obligor).filter(|dependant| self.is_performing(*dependant)));
            }
        }
        met
    }

    /// Every link between performing obligors that is on a chain to this one, the nearest first.
    fn chains_to(&self, obligor: u32) -> Vec<(u32, u32, f64)> {
        let mut met = IndexSet::from([obligor]);
        let mut links = Vec::new();
        let mut next = 0;
        while let Some(&to) = met.get_index(next) {
            next += 1;
            for (from, probability) in
                self.linked_to(to).into_iter().filter(|(from, _)| self.is_performing(*from))
            {
                links.push((from, to, probability));
                met.insert(from);
            }
        }
        links
    }
}

impl<'a> Clustering<'a> {
    pub fn new(book: &'a BookView) -> Self {
        Self { book, are_tangled: HashMap::new(), parties: HashMap::new() }
    }

    /// The obligor must be performing.
    pub fn is_switch(&mut self, obligor: u32) -> bool {
        self.book.is_source(obligor) && (self.book.is_hub(obligor) || self.is_tangled(obligor))
    }

    /// Too many sources tangle, and so does a ring of links. So does a link into a hub, since the scenarios must then say who
    /// infects it.
    fn is_tangled(&mut self, first: u32) -> bool {
        if let Some(known) = self.are_tangled.get(&first) {
            return *known;
        }
        let book = self.book;
        let mut sources = 0;
        let mut is_tangled = false;
        let met = book.explore(first, &mut |source| book.is_hub(source), &mut |obligor| {
            if book.is_source(obligor) {
                let chains = book.chains_to(obligor);
                if book.is_hub(obligor) {
                    is_tangled = !chains.is_empty();
                } else {
                    sources += 1;
                    is_tangled = sources > MAX_SOURCES || chains.iter().any(|(from, _, _)| *from == obligor);
                }
            }
            !is_tangled
        });
        self.are_tangled.extend(met.into_iter().map(|obligor| (obligor, is_tangled)));
        is_tangled
    }

    fn credit(&self, obligor: u32) -> Option<Credit> {
        let position = self.book.positions.get(obligor as usize)?;
        position.credit(self.book.shared_luck(position).map_or(Luck::Own(obligor), Luck::Group))
    }

    /// Nothing unless the obligor is performing.
    pub fn party(&mut self, obligor: u32) -> Option<Party> {
        if let Some(known) = self.parties.get(&obligor) {
            return known.clone();
        }
        let party = self.credit(obligor).map(|credit| {
            let chains = self.book.chains_to(obligor);
            let infection = |(from, to, probability)| {
                Some(Infection {
                    from,
                    from_credit: self.credit(from)?,
                    is_from_switch: self.is_switch(from),
                    to,
                    probability,
                })
            };
            let upstream: Vec<Infection> = chains.into_iter().filter_map(infection).collect();
            let upstream = (!upstream.is_empty()).then(|| upstream.into());
            Party { obligor, credit, is_switch: self.is_switch(obligor), upstream }
        });
        // Only a source is asked for more than once.
        if self.book.is_source(obligor) {
            self.parties.insert(obligor, party.clone());
        }
        party
    }

    /// Nothing for an obligor that is not performing, or is tied to no other.
    pub fn cluster(&mut self, obligor: u32) -> Option<Arc<Cluster>> {
        let book = self.book;
        if !book.is_performing(obligor) {
            return None;
        }
        let mut met = book.explore(obligor, &mut |source| self.is_switch(source), &mut |_| true);
        if met.len() == 1 && !book.is_source(obligor) && book.sources(obligor).is_empty() {
            return None;
        }
        met.sort_unstable();
        let member = |obligor: u32| {
            let position = &book.positions[obligor as usize];
            Some(Member {
                party: self.party(obligor)?,
                amounts: position.amounts,
                tranches: position.tranches.clone(),
                guarantors: book
                    .covering(obligor)
                    .into_iter()
                    .filter_map(|guarantor| self.party(guarantor))
                    .collect(),
            })
        };
        Some(Cluster::new(
            met.into_iter().filter_map(member).collect(),
            book.model.valued_migration().is_some(),
        ))
    }
}
