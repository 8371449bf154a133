//! What an obligor's loans can lose under one model, split by who guarantees them.

use smallvec::SmallVec;

use super::cell::{DefaultRisk, lgd_nodes};
use super::credit_model::Model;
use super::severity::Severity;
use super::stake::Stake;
use crate::portfolio::{Amounts, Luck, Member, Party, Security, Tranche, Tranches};

/// What one guarantor covers.
#[derive(Debug, Clone)]
pub struct Cover {
    pub guarantor: u32,
    pub risk: DefaultRisk,
    pub is_switch: bool,
    pub shares_luck: bool,
    pub stake: Stake,
}

/// A contagion link that ends at a borrower.
#[derive(Debug, Clone, Copy)]
pub struct Parent {
    pub obligor: u32,
    pub is_switch: bool,
    pub probability: f64,
}

/// A member of a cluster under one model.
#[derive(Debug, Clone)]
pub struct Borrower {
    pub obligor: u32,
    pub risk: DefaultRisk,
    pub luck: Luck,
    /// Its row of the migration matrix, if migrations count as losses.
    pub state: Option<u8>,
    pub is_switch: bool,
    pub parents: Vec<Parent>,
    /// What nobody covers.
    pub uncovered: Stake,
    pub covers: Vec<Cover>,
}

impl Borrower {
    /// One that depends on nobody, and does not migrate.
    pub fn plain(risk: DefaultRisk, severity: &Severity) -> Self {
        Self {
            obligor: 0,
            risk,
            luck: Luck::Own(0),
            state: None,
            is_switch: false,
            parents: Vec::new(),
            uncovered: Stake::losing(severity),
            covers: Vec::new(),
        }
    }

    /// What is at stake once the guarantors have failed whose places in `covers` are the bits of `failed`.
    pub fn stake(&self, failed: u64) -> Stake {
        let mut stake = self.uncovered.clone();
        for (_, cover) in self.covers.iter().enumerate().filter(|(place, _)| failed >> place & 1 == 1) {
            stake.add(&cover.stake, 1.0);
        }
        stake
    }

    pub fn whole_stake(&self) -> Stake {
        self.stake(u64::MAX)
    }
}

impl Model {
    /// `is_stressed` says whether the collateral has its value under this model's stress, or its own.
    fn tranche_stake(&self, tranche: &Tranche, is_stressed: bool) -> Stake {
        let mut terms = tranche.terms;
        if let Some(Security { kind, cover }) = terms.security.as_mut().filter(|_| is_stressed) {
            *cover *= self.collateral_multiplier(*kind);
        }
        let shares = terms.shares(&self.catalog);
        let exposure = tranche.exposure.approx();
        Stake {
            exposure,
            loss: exposure * shares.loss,
            deviation: exposure * shares.deviation,
            uncertain_exposure: exposure * shares.uncertain_exposure,
            uncertain_loss: exposure * shares.uncertain_loss,
            term: tranche.term.approx(),
            by_lgd_node: SmallVec::new(),
        }
    }

    /// A tranche's mean LGD under this model's stress.
    pub fn tranche_lgd(&self, segment: u16, tranche: &Tranche) -> f64 {
        let mut stake = self.tranche_stake(tranche, true);
        stake.multiply_lgd(self.lgd_multiplier(segment));
        stake.loss / stake.exposure
    }

    /// Splits an obligor's loans into what none of `guarantors` covers, and what each does.
    pub fn stakes(
        &self,
        segment: u16,
        amounts: &Amounts,
        tranches: &Tranches,
        guarantors: &[u32],
    ) -> (Stake, Vec<Stake>) {
        let lgd_multiplier = self.lgd_multiplier(segment);
        let mut uncovered = Stake::of(amounts);
        let mut covered = vec![Stake::default(); guarantors.len()];
        // The uncovered tranches whose loss is worked out anew.
        let mut revalued = Stake::default();
        for tranche in tranches.iter() {
            let place = tranche.guarantor.and_then(|guarantor| guarantors.binary_search(&guarantor).ok());
            if place.is_none() && !self.has_cyclical_lgd() && self.collateral_multipliers.is_empty() {
                continue;
            }
            uncovered.add(&self.tranche_stake(tranche, false), -1.0);
            let mut stake = self.tranche_stake(tranche, true);
            stake.multiply_lgd(lgd_multiplier);
            if self.has_cyclical_lgd() && stake.loss > 0.0 {
                stake.by_lgd_node.extend(
                    lgd_nodes(stake.loss / stake.exposure).map(|(node, weight)| (node, weight * stake.loss)),
                );
            }
            place.map_or(&mut revalued, |place| &mut covered[place]).add(&stake, 1.0);
        }
        uncovered.multiply_lgd(lgd_multiplier);
        if revalued.exposure > 0.0 {
            uncovered.add(&revalued, 1.0);
        }
        (uncovered, covered)
    }

    pub fn borrower(&self, member: &Member) -> Borrower {
        let Party { obligor, credit, is_switch, .. } = member.party;
        let numbers: SmallVec<[u32; 2]> = member.guarantors.iter().map(|party| party.obligor).collect();
        let (uncovered, covered) = self.stakes(credit.segment, &member.amounts, &member.tranches, &numbers);
        let cover = |(party, stake): (&Party, Stake)| Cover {
            guarantor: party.obligor,
            risk: self.default_risk(&party.credit),
            is_switch: party.is_switch,
            shares_luck: party.credit.luck == credit.luck,
            stake,
        };
        let parents = member.party.incoming().map(|link| Parent {
            obligor: link.from,
            is_switch: link.is_from_switch,
            probability: link.probability,
        });
        Borrower {
            obligor,
            risk: self.default_risk(&credit),
            luck: credit.luck,
            state: self.migration_state(&credit),
            is_switch,
            parents: parents.collect(),
            uncovered,
            covers: member.guarantors.iter().zip(covered).map(cover).collect(),
        }
    }
}
