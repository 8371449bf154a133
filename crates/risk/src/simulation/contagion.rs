//! Contagion within one scenario. Each link of an obligor that defaults is tried once.
//!
//! ```text
//! P(b is infected | the set D has defaulted) = 1 − Π (1 − q_ab)        over a in D, for the link's probability q_ab
//! ```

use indexmap::IndexMap;
use rand::RngExt;

use super::defaults::{SimulatedName, SimulatedYear};
use crate::model::Model;
use crate::portfolio::{Amounts, BookView, Money, Position, Status};

struct Node {
    /// What it loses, even if it cannot default by itself.
    victim: Option<SimulatedName>,
    /// Set for one without loans, whose own default is not drawn with the book's.
    outsider: Option<SimulatedName>,
    /// Each dependant's place, and the chance that it follows.
    links: Vec<(usize, f64)>,
}

pub struct Cascade {
    nodes: IndexMap<u32, Node, hashbrown::DefaultHashBuilder>,
    /// The links that do nothing, because an end is unknown, in default, or lacks a segment or rating.
    pub idle_links: usize,
}

impl Cascade {
    pub fn new(model: &Model, book: &BookView) -> Self {
        let mut cascade = Self { nodes: IndexMap::default(), idle_links: 0 };
        let find = |id: &str| {
            book.obligor(id).filter(|number| book.positions[*number as usize].status == Status::Performing)
        };
        let node = |obligor: u32| {
            let position = book.positions[obligor as usize];
            let member = |position: Position| {
                model.credit_name(&position).map(|name| SimulatedName::new(model, obligor, name))
            };
            let unit =
                Amounts { exposure: Money::from_f64(1.0), loss: Money::from_f64(1.0), ..Amounts::default() };
            let outsider = member(Position { amounts: unit, ..position })
                .filter(|_| model.credit_name(&position).is_none());
            Node {
                victim: member(Position { pd: 0.5, own_pd: true, ..position }),
                outsider,
                links: Vec::new(),
            }
        };
        for link in &model.definition.contagion {
            let Some((from, to)) = find(&link.from).zip(find(&link.to)) else {
                cascade.idle_links += 1;
                continue;
            };
            let [from, to] = [from, to].map(|obligor| {
                let entry = cascade.nodes.entry(obligor);
                let place = entry.index();
                entry.or_insert_with(|| node(obligor));
                place
            });
            cascade.nodes[from].links.push((to, link.probability));
        }
        cascade
    }

    pub fn size(&self) -> usize {
        self.nodes.len()
    }

    /// The mean loss of an obligor's direct dependants when it defaults.
    pub fn pull(&self, obligor: u32) -> f64 {
        let loss = |(to, chance): &(usize, f64)| {
            chance * self.nodes[*to].victim.as_ref().map_or(0.0, |victim| victim.name.severity.mean)
        };
        self.nodes.get(&obligor).map_or(0.0, |node| node.links.iter().map(loss).sum())
    }

    /// Adds those who follow to `defaulted`. `lose` hears of each.
    pub fn run(
        &self,
        scenario: &mut SimulatedYear,
        defaulted: &mut Vec<u32>,
        mut lose: impl FnMut(&SimulatedName, f64),
    ) {
        let mut falling: Vec<usize> =
            defaulted.iter().filter_map(|obligor| self.nodes.get_index_of(obligor)).collect();
        for (place, outsider) in
            self.nodes.values().enumerate().filter_map(|(place, node)| Some((place, node.outsider.as_ref()?)))
        {
            let pd = scenario.chance(outsider.name.class.segment, outsider.curve);
            if scenario.rng.random::<f64>() < pd {
                falling.push(place);
            }
        }
        let mut fallen = vec![false; if falling.is_empty() { 0 } else { self.nodes.len() }];
        for place in &falling {
            fallen[*place] = true;
        }
        while let Some(place) = falling.pop() {
            for (to, chance) in &self.nodes[place].links {
                if scenario.rng.random::<f64>() < *chance && !std::mem::replace(&mut fallen[*to], true) {
                    falling.push(*to);
                    if let Some(victim) = &self.nodes[*to].victim {
                        defaulted.push(victim.obligor);
                        lose(victim, victim.loss(&mut scenario.rng));
                    }
                }
            }
        }
    }
}
