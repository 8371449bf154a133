//! Obligors whose losses depend on each other's defaults, even once the factors are given.
//!
//! A *source* is an obligor that others depend on: a guarantor, or the start of a contagion link. A *cluster* is all obligors that
//! share a group or a source, directly or through others. A source that would make a cluster too large is a *switch* instead: the
//! scenarios say whether it defaults, so it joins no dependant's cluster.
//!
//! Each member's position holds the whole cluster, so a position alone still says all that an engine needs.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use super::amounts::Amounts;
use super::catalog::TransferRisk;
use super::tranche::Tranches;

/// Whose luck decides an obligor's year, besides the factors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Luck {
    /// Its own, by its number.
    Own(u32),
    /// That of the topmost group that it is in.
    Group(u32),
}

/// What decides whether a performing obligor defaults by itself. The fields are those of its position.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Credit {
    pub segment: u16,
    pub transfer: Option<TransferRisk>,
    pub pd: f64,
    pub own_pd: bool,
    pub grade: Option<u16>,
    pub luck: Luck,
}

/// A contagion link between two performing obligors.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Infection {
    pub from: u32,
    pub from_credit: Credit,
    pub is_from_switch: bool,
    pub to: u32,
    pub probability: f64,
}

/// A performing obligor, as far as its default goes.
#[derive(Debug, Clone, PartialEq)]
pub struct Party {
    pub obligor: u32,
    pub credit: Credit,
    pub is_switch: bool,
    /// Every link that is on a chain to it, the nearest first.
    pub upstream: Option<Arc<[Infection]>>,
}

impl Party {
    pub fn upstream(&self) -> &[Infection] {
        self.upstream.as_deref().unwrap_or_default()
    }

    /// The links that end at it.
    pub fn incoming(&self) -> impl Iterator<Item = &Infection> {
        self.upstream().iter().take_while(|link| link.to == self.obligor)
    }
}

#[derive(Debug, Clone)]
pub struct Member {
    pub party: Party,
    pub amounts: Amounts,
    pub tranches: Tranches,
    /// Those that cover something, in the order of their numbers.
    pub guarantors: Vec<Party>,
}

impl Member {
    /// The same for two states of one obligor if it, and those that it depends on, default in the same years.
    pub fn circumstances(&self) -> u64 {
        let mut hasher = Xxh3::new();
        self.hash_circumstances(&mut hasher);
        hasher.finish()
    }

    fn hash_circumstances(&self, hasher: &mut Xxh3) {
        let credit = |credit: &Credit| {
            (credit.segment, credit.transfer, credit.pd.to_bits(), credit.own_pd, credit.grade, credit.luck)
        };
        self.guarantors.len().hash(hasher);
        for party in self.guarantors.iter().chain([&self.party]) {
            (party.obligor, credit(&party.credit), party.is_switch, party.upstream().len()).hash(hasher);
            for link in party.upstream() {
                (
                    link.from,
                    credit(&link.from_credit),
                    link.is_from_switch,
                    link.to,
                    link.probability.to_bits(),
                )
                    .hash(hasher);
            }
        }
    }

    fn hash_into(&self, hasher: &mut Xxh3, with_terms: bool) {
        let counted = |term| with_terms.then_some(term);
        self.hash_circumstances(hasher);
        let Amounts { exposure, loss, deviation, uncertain_exposure, uncertain_loss, term, loans, .. } =
            self.amounts;
        ([exposure, loss, deviation, uncertain_exposure, uncertain_loss], counted(term), loans).hash(hasher);
        for tranche in self.tranches.iter() {
            let terms = &tranche.terms;
            let security = terms.security.map(|security| (security.kind, security.cover.to_bits()));
            (
                tranche.guarantor,
                tranche.exposure,
                counted(tranche.term),
                terms.lgd.to_bits(),
                terms.lgd_sd.to_bits(),
                security,
            )
                .hash(hasher);
        }
    }
}

/// What one model makes of a cluster as a whole.
#[derive(Debug)]
pub struct Appraisal {
    /// Of the model.
    pub digest: u64,
    /// The loss that decides whether the cluster is small.
    pub size: f64,
    /// Whether it needs a term of its own, however small it is.
    pub is_always_large: bool,
    /// By member: its covariance with the cluster's loss that its own terms leave out, over the variance of its default.
    pub shared_variances: Vec<f64>,
}

#[derive(Debug)]
pub struct Cluster {
    /// In the order of their numbers.
    pub members: Vec<Member>,
    /// Of all that a figure depends on.
    pub digest: u128,
    /// Kept for each model that has asked, since every member needs it.
    pub appraisals: Mutex<Vec<Arc<Appraisal>>>,
}

impl Cluster {
    /// `with_terms` says whether any figure depends on the years that loans have left.
    pub fn new(members: Vec<Member>, with_terms: bool) -> Arc<Self> {
        let mut hasher = Xxh3::new();
        for member in &members {
            member.hash_into(&mut hasher, with_terms);
        }
        Arc::new(Self { members, digest: hasher.digest128(), appraisals: Mutex::default() })
    }
}

/// An obligor's place in its cluster.
#[derive(Debug, Clone)]
pub struct Seat {
    pub cluster: Arc<Cluster>,
    pub place: u32,
}

impl Seat {
    pub fn member(&self) -> &Member {
        &self.cluster.members[self.place as usize]
    }
}

impl PartialEq for Seat {
    fn eq(&self, other: &Self) -> bool {
        (self.cluster.digest, self.place) == (other.cluster.digest, other.place)
    }
}
