//! The law of a cluster's loss in each of some scenarios, and its transform.
//!
//! It is a tree. A *sum* is over whether one source defaults. A *product* is over the parts that are independent once that is known.
//! A *leaf* is one obligor or one group. It has one luck `u`, which is uniform, and its members' thresholds cut that into stretches
//! with one loss each:
//!
//! ```text
//! T(z) = Σ_stretches length · e^{z·loss}        D_i(z) = E[L_i·e^{zL}]
//! ```
//!
//! A leaf leaves out the stretches that contradict what the sums above it assume, so the sums need no weights of their own.

use std::sync::Arc;

use indexmap::IndexMap;
use smallvec::SmallVec;

use super::borrower::Borrower;
use super::cell::RiskClass;
use super::credit_model::Model;
use super::reading::Reading;
use super::severity::Severity;
use super::switches::{Mask, SwitchStates};
use super::years::{Pds, Years};
use crate::portfolio::Luck;

/// What a member can lose, once it is known which of its guarantors fail.
#[derive(Debug)]
pub(super) struct Losses {
    /// On default. An uncertain LGD's part is left to `uncertain`.
    pub fixed: f64,
    /// A place among the law's severities.
    pub uncertain: Option<usize>,
    /// The parts of the mean loss that move with the cycle, each with its multiple by row.
    pub cyclical: Vec<(f64, Pds)>,
    /// In each state of the migration matrix. Empty if it does not migrate.
    pub by_state: SmallVec<[f64; 8]>,
}

/// A member as one leaf sees it.
#[derive(Debug)]
pub(super) struct LeafMember {
    pub place: usize,
    pub pds: Pds,
    /// The states that it can end in, best first, each with its chance of ending there or lower.
    pub states: Vec<(usize, Pds)>,
    /// What the sums above assume of its default.
    pub is_assumed_to_default: Option<bool>,
    /// For a switch, whether it defaults in each row.
    pub defaults: Option<Mask>,
    /// The chance that it escapes those of its parents that are assumed to default.
    pub escape: f64,
    /// A stop or a switch that takes it with some chance, in the rows where that happens.
    pub threats: Vec<(Mask, f64)>,
    pub losses: Vec<Losses>,
    /// By row, which of those it has. Empty if there is only one.
    pub losses_by_row: Vec<u32>,
}

/// Its children come before it.
#[derive(Debug)]
pub(super) enum Node {
    Leaf(Vec<LeafMember>),
    Sum([usize; 2]),
    Product(Vec<usize>),
}

#[derive(Debug)]
pub struct ClusterLaw {
    /// The last is the root.
    pub(super) nodes: Vec<Node>,
    pub members: usize,
    /// The uncertain losses, whose transforms a spectrum must know.
    pub severities: Vec<Severity>,
}

/// The scenarios that a law is for.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub model: &'a Model,
    pub years: &'a Years,
    pub switches: &'a SwitchStates,
}

struct Builder<'a> {
    rows: Rows<'a>,
    borrowers: &'a [Borrower],
    /// By member and reading, since a member can be in several leaves.
    readings: hashbrown::HashMap<(usize, Reading), Pds>,
    law: ClusterLaw,
}

/// By member: whether it is assumed to default.
type Assumed = [Option<bool>];

impl ClusterLaw {
    /// `borrowers` are in the order of their numbers. A switch that the rows lack is taken never to default.
    pub fn new(rows: Rows, borrowers: &[Borrower]) -> Self {
        let mut groups: IndexMap<Luck, Vec<usize>> = IndexMap::new();
        for (place, borrower) in borrowers.iter().enumerate() {
            groups.entry(borrower.luck).or_default().push(place);
        }
        let law = Self { nodes: Vec::new(), members: borrowers.len(), severities: Vec::new() };
        let mut builder = Builder { rows, borrowers, readings: Default::default(), law };
        builder.product(groups.values().map(Vec::as_slice).collect(), &mut vec![None; borrowers.len()]);
        builder.law
    }

    /// How many leaves one outcome of the cluster has, at most.
    pub fn leaves(&self) -> usize {
        self.nodes.iter().filter(|node| matches!(node, Node::Leaf(_))).count().min(self.members)
    }

    /// About how many sums and products of rows its transform takes.
    pub fn operations(&self) -> usize {
        let of_node = |node: &Node| match node {
            Node::Leaf(members) => {
                let stretches = 1 + members.iter().map(|member| member.states.len().max(1)).sum::<usize>();
                let has_own_factor = |member: &&LeafMember| {
                    member.losses.iter().any(|losses| losses.uncertain.is_some())
                        || (members.len() > 1 && (member.escape < 1.0 || !member.threats.is_empty()))
                };
                stretches * (1 + 4 * members.iter().filter(has_own_factor).count())
            }
            Node::Sum(_) => 2,
            Node::Product(children) => children.len(),
        };
        self.nodes.iter().map(of_node).sum()
    }

    /// Whether every loss that any member can have passes the test. An uncertain or a cyclical one passes none.
    pub fn are_all_losses(&self, test: impl Fn(f64) -> bool) -> bool {
        let passes = |losses: &Losses| {
            losses.uncertain.is_none()
                && losses.cyclical.is_empty()
                && test(losses.fixed)
                && losses.by_state.iter().all(|loss| test(*loss))
        };
        self.nodes.iter().all(|node| match node {
            Node::Leaf(members) => members.iter().flat_map(|member| &member.losses).all(passes),
            _ => true,
        })
    }
}

impl Builder<'_> {
    fn place_of(&self, obligor: u32) -> Option<usize> {
        self.borrowers.binary_search_by_key(&obligor, |borrower| borrower.obligor).ok()
    }

    /// The members that a group's members depend on, and that nothing is assumed of yet.
    fn open_sources(&self, group: &[usize], assumed: &Assumed) -> Vec<usize> {
        let mut sources = Vec::new();
        for borrower in group.iter().map(|place| &self.borrowers[*place]) {
            sources
                .extend(borrower.covers.iter().filter(|cover| !cover.is_switch).map(|cover| cover.guarantor));
            sources.extend(
                borrower.parents.iter().filter(|parent| !parent.is_switch).map(|parent| parent.obligor),
            );
        }
        sources
            .into_iter()
            .filter_map(|source| self.place_of(source))
            .filter(|place| assumed[*place].is_none())
            .collect()
    }

    fn push(&mut self, node: Node) -> usize {
        self.law.nodes.push(node);
        self.law.nodes.len() - 1
    }

    /// Splits the groups into the parts that no open source joins.
    fn product(&mut self, mut groups: Vec<&[usize]>, assumed: &mut Assumed) -> usize {
        let mut children = Vec::new();
        while let Some(first) = groups.pop() {
            let mut part = vec![first];
            let mut sources = self.open_sources(first, assumed);
            loop {
                let is_joined = |group: &mut &[usize]| {
                    let own = self.open_sources(group, assumed);
                    sources.iter().any(|source| group.contains(source) || own.contains(source))
                        || own.iter().any(|source| part.iter().any(|group| group.contains(source)))
                };
                let joined: Vec<&[usize]> = groups.extract_if(.., is_joined).collect();
                if joined.is_empty() {
                    break;
                }
                sources.extend(joined.iter().flat_map(|group| self.open_sources(group, assumed)));
                part.extend(joined);
            }
            children.push(self.sum(part, &sources, assumed));
        }
        if let [only] = children[..] { only } else { self.push(Node::Product(children)) }
    }

    /// Over the source that most depend on. Without any, the part is one group.
    fn sum(&mut self, part: Vec<&[usize]>, sources: &[usize], assumed: &mut Assumed) -> usize {
        let dependants = |source: &&usize| sources.iter().filter(|other| other == source).count();
        let Some(&source) = sources.iter().max_by_key(dependants) else {
            let members = part[0].iter().map(|place| self.leaf_member(*place, assumed)).collect();
            return self.push(Node::Leaf(members));
        };
        let children = [false, true].map(|defaults| {
            assumed[source] = Some(defaults);
            self.product(part.clone(), assumed)
        });
        assumed[source] = None;
        self.push(Node::Sum(children))
    }

    fn read(&mut self, place: usize, reading: Reading) -> Pds {
        let Rows { model, years, .. } = self.rows;
        let risk = &self.borrowers[place].risk;
        self.readings.entry((place, reading)).or_insert_with(|| years.of(model, risk, reading)).clone()
    }

    fn leaf_member(&mut self, place: usize, assumed: &Assumed) -> LeafMember {
        let Rows { model, switches, years } = self.rows;
        let borrower = &self.borrowers[place];
        let is_assumed_failed =
            |obligor: u32| self.place_of(obligor).is_some_and(|place| assumed[place] == Some(true));

        let RiskClass { transfer, .. } = borrower.risk.class;
        let stop = transfer.and_then(|transfer| {
            Some((switches.stop(transfer.country)?, model.catalog.pass_through(transfer)))
        });
        let mut threats: Vec<(Mask, f64)> =
            stop.into_iter().map(|(mask, chance)| (mask.clone(), chance)).collect();
        let mut escape = 1.0;
        for parent in &borrower.parents {
            if parent.is_switch {
                threats
                    .extend(switches.defaults(parent.obligor).map(|mask| (mask.clone(), parent.probability)));
            } else if is_assumed_failed(parent.obligor) {
                escape *= 1.0 - parent.probability;
            }
        }

        let mut failed = 0;
        let mut by_switch: Vec<(u64, &Mask)> = Vec::new();
        for (bit, cover) in borrower.covers.iter().enumerate() {
            if cover.is_switch {
                by_switch.extend(switches.defaults(cover.guarantor).map(|mask| (1 << bit, mask)));
            } else if is_assumed_failed(cover.guarantor) {
                failed |= 1 << bit;
            }
        }
        let mut failures = vec![failed];
        let failures_in = |row: usize| {
            let failed =
                by_switch.iter().filter(|(_, mask)| mask[row]).fold(failed, |failed, (bit, _)| failed | bit);
            failures.iter().position(|known| *known == failed).unwrap_or_else(|| {
                failures.push(failed);
                failures.len() - 1
            }) as u32
        };
        let losses_by_row =
            (0..if by_switch.is_empty() { 0 } else { years.count() }).map(failures_in).collect();

        let mut states = Vec::new();
        if let Some((migration, from)) = model.valued_migration().zip(borrower.state) {
            for state in migration.reachable(from) {
                states.push((usize::from(state), self.read(place, Reading::AtOrBelow { from, state })));
            }
        }
        LeafMember {
            place,
            pds: self.read(place, Reading::Default),
            states,
            is_assumed_to_default: assumed[place],
            defaults: switches.defaults(borrower.obligor).filter(|_| borrower.is_switch).map(Arc::clone),
            escape,
            threats,
            losses: failures.into_iter().map(|failed| self.losses(place, failed)).collect(),
            losses_by_row,
        }
    }

    fn losses(&mut self, place: usize, failed: u64) -> Losses {
        let borrower = &self.borrowers[place];
        let stake = borrower.stake(failed);
        let severity = stake.severity();
        let severities = &mut self.law.severities;
        let uncertain = (!severity.is_fixed()).then(|| {
            severities.iter().position(|known| *known == severity).unwrap_or_else(|| {
                severities.push(severity);
                severities.len() - 1
            })
        });
        Losses {
            fixed: if severity.is_fixed() { severity.mean } else { 0.0 },
            uncertain,
            by_state: self.rows.model.migration_losses(borrower.state, &stake),
            cyclical: stake
                .by_lgd_node
                .iter()
                .map(|&(lgd_node, loss)| (loss, self.read(place, Reading::Cycle { lgd_node })))
                .collect(),
        }
    }
}
