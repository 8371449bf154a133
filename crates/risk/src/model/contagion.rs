//! Contagion: one obligor's default brings down another with some probability, and so on down the chain.
//!
//! Each link fires by itself, whatever the factors are. So an obligor defaults exactly if one of the random set `R` defaults by itself,
//! where `R` has the obligor and all from whom a chain of fired links leads to it:
//!
//! ```text
//! P(it survives | the factors) = E_R[Π_{u ∈ R} (1 − p_u)]
//! ```

use hashbrown::HashMap;
use indexmap::IndexMap;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::borrower::Borrower;
use super::credit_model::Model;
use super::reading::Reading;
use super::stake::Stake;
use super::years::Pds;
use crate::portfolio::{Credit, Infection, Member, Party};

/// Up to this many sets `R` are listed. If there are more, this many are drawn.
const MAX_LISTED_SETS: usize = 256;
const DRAWN_SETS: usize = 16_384;

/// For each link upstream of a party, about the chance that a default at its start comes down to the party through it.
pub(super) fn reach_to(party: &Party) -> Vec<(&Infection, f64)> {
    let mut reach_from: HashMap<u32, f64> = HashMap::from([(party.obligor, 1.0)]);
    let through = |link: &Infection| {
        let reach = link.probability * reach_from.get(&link.to).copied().unwrap_or(0.0);
        let known = reach_from.entry(link.from).or_insert(0.0);
        *known = (*known + reach).min(1.0);
        reach
    };
    let upstream = || party.upstream().iter().filter(|link| link.from != party.obligor);
    upstream().zip(upstream().map(through)).collect()
}

/// Some parties, and all that are upstream of them.
struct Network {
    /// The parties come first.
    credits: IndexMap<u32, Credit>,
    parties: usize,
    /// By place: the place at the start of each link that ends there, and its probability.
    incoming: Vec<Vec<(usize, f64)>>,
}

/// A set `R` in the making: its places, and how many links of the one at `next` have been tried.
#[derive(Clone)]
struct Reached {
    places: Vec<usize>,
    next: usize,
    tried: usize,
    chance: f64,
}

impl Network {
    /// `beside` is in it too, but no link leads to it for its own sake.
    fn new(parties: &[&Party], beside: Option<&Party>) -> Self {
        let mut credits: IndexMap<u32, Credit> =
            parties.iter().map(|party| (party.obligor, party.credit)).collect();
        let count = credits.len();
        let links: IndexMap<(u32, u32), &Infection> = parties
            .iter()
            .flat_map(|party| party.upstream())
            .map(|link| ((link.from, link.to), link))
            .collect();
        credits.extend(links.values().map(|link| (link.from, link.from_credit)));
        credits.extend(beside.map(|party| (party.obligor, party.credit)));
        let mut incoming = vec![Vec::new(); credits.len()];
        for link in links.values() {
            if let Some((from, to)) = credits.get_index_of(&link.from).zip(credits.get_index_of(&link.to)) {
                incoming[to].push((from, link.probability));
            }
        }
        Self { credits, parties: count, incoming }
    }

    fn start(&self) -> Reached {
        Reached { places: (0..self.parties).collect(), next: 0, tried: 0, chance: 1.0 }
    }

    /// The next link that could add to the set.
    fn next_link(&self, set: &mut Reached) -> Option<(usize, f64)> {
        loop {
            match self.incoming[*set.places.get(set.next)?].get(set.tried) {
                None => (set.next, set.tried) = (set.next + 1, 0),
                Some(link) => {
                    set.tried += 1;
                    if !set.places.contains(&link.0) {
                        return Some(*link);
                    }
                }
            }
        }
    }

    /// Nothing if there are too many.
    fn list_sets(&self) -> Option<Vec<Reached>> {
        let mut open = vec![self.start()];
        let mut sets = Vec::new();
        while let Some(mut set) = open.pop() {
            while let Some((from, probability)) = self.next_link(&mut set) {
                if probability < 1.0 {
                    open.push(Reached { chance: set.chance * (1.0 - probability), ..set.clone() });
                }
                set.places.push(from);
                set.chance *= probability;
            }
            sets.push(set);
            if sets.len() + open.len() > MAX_LISTED_SETS {
                return None;
            }
        }
        Some(sets)
    }

    fn draw_set(&self, rng: &mut Xoshiro256PlusPlus) -> Vec<usize> {
        let mut set = self.start();
        while let Some((from, probability)) = self.next_link(&mut set) {
            if rng.random_bool(probability) {
                set.places.push(from);
            }
        }
        set.places
    }
}

impl Model {
    /// In each of the model's years, the chance that none of the parties defaults. With `spreads`, contagion counts.
    /// `beside` must not default by itself either.
    fn survival(&self, parties: &[&Party], beside: Option<&Party>, spreads: bool) -> Vec<f64> {
        let all = self.all_years();
        let network = Network::new(parties, beside);
        let beside = beside.and_then(|party| network.credits.get_index_of(&party.obligor));
        let completed = |mut places: Vec<usize>| {
            places.extend(beside.filter(|place| !places.contains(place)));
            places
        };
        let pds: Vec<Pds> = network
            .credits
            .values()
            .map(|credit| all.years.of(self, &self.default_risk(credit), Reading::Default))
            .collect();
        let of_set = |places: &[usize], year: usize| {
            // Of those that share their luck, only the weakest matters.
            let is_weakest = |place: &&usize| {
                let is_weaker = |other: &usize| {
                    network.credits[*other].luck == network.credits[**place].luck
                        && (pds[*other][year], *other) > (pds[**place][year], **place)
                };
                matches!(network.credits[**place].luck, crate::portfolio::Luck::Own(_))
                    || !places.iter().any(is_weaker)
            };
            places.iter().filter(is_weakest).map(|place| 1.0 - f64::from(pds[*place][year])).product::<f64>()
        };
        let of_stops = |places: &[usize]| {
            let mut escapes: IndexMap<u8, f64> = IndexMap::new();
            for transfer in places.iter().filter_map(|place| network.credits[*place].transfer) {
                *escapes.entry(transfer.country).or_insert(1.0) *= 1.0 - self.catalog.pass_through(transfer);
            }
            let of_country = |(country, escape): (u8, f64)| {
                1.0 - self.catalog.countries[usize::from(country)].transfer_pd * (1.0 - escape)
            };
            escapes.into_iter().map(of_country).product::<f64>()
        };

        let mut survival = vec![0.0; all.weights.len()];
        if let Some(sets) = if spreads { network.list_sets() } else { Some(vec![network.start()]) } {
            for Reached { places, chance, .. } in sets {
                let places = completed(places);
                let chance = chance * of_stops(&places);
                for (year, sum) in survival.iter_mut().enumerate() {
                    *sum += chance * of_set(&places, year);
                }
            }
            return survival;
        }
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
        let draws = DRAWN_SETS.div_ceil(survival.len());
        for (year, sum) in survival.iter_mut().enumerate() {
            for _ in 0..draws {
                let places = completed(network.draw_set(&mut rng));
                *sum += of_stops(&places) * of_set(&places, year) / draws as f64;
            }
        }
        survival
    }

    /// In each year, what contagion adds to the chance that at least one of the parties defaults.
    fn added_by_contagion(&self, parties: &[&Party]) -> Vec<f64> {
        self.added_beside(parties, None)
    }

    /// The same for that, or for `beside` defaulting by itself.
    fn added_beside(&self, parties: &[&Party], beside: Option<&Party>) -> Vec<f64> {
        self.survival(parties, beside, false)
            .into_iter()
            .zip(self.survival(parties, beside, true))
            .map(|(without, with)| without - with)
            .collect()
    }

    /// In each year, what it adds to the chance that both do.
    fn added_to_both(&self, one: &Party, other: &Party) -> Vec<f64> {
        let [first, second, either] =
            [&[one][..], &[other], &[one, other]].map(|parties| self.added_by_contagion(parties));
        (0..either.len()).map(|year| first[year] + second[year] - either[year]).collect()
    }

    fn mean_over_years(&self, values: impl IntoIterator<Item = f64>) -> f64 {
        self.all_years().weights.iter().zip(values).map(|(weight, value)| weight * value).sum()
    }

    /// A party's chance of default, with transfer risk and contagion.
    pub fn party_pd(&self, party: &Party) -> f64 {
        let added = if party.upstream.is_some() {
            self.mean_over_years(self.added_by_contagion(&[party]))
        } else {
            0.0
        };
        self.mean_pd(&self.default_risk(&party.credit)) + added
    }

    /// The same for both defaulting in one year.
    pub fn joint_party_pd(&self, one: &Party, other: &Party) -> f64 {
        let is_linked = one.upstream.is_some() || other.upstream.is_some();
        let added = if is_linked { self.mean_over_years(self.added_to_both(one, other)) } else { 0.0 };
        self.joint_pd(
            &self.default_risk(&one.credit),
            &self.default_risk(&other.credit),
            one.credit.luck == other.credit.luck,
        ) + added
    }

    /// The chance that `one` defaults for any reason, and `other` without contagion.
    pub fn joint_with_own_default(&self, one: &Party, other: &Party) -> f64 {
        let added = if one.upstream.is_some() {
            self.mean_over_years(self.added_by_contagion(&[one]))
                - self.mean_over_years(self.added_beside(&[one], Some(other)))
        } else {
            0.0
        };
        let [first, second] = [one, other].map(|party| self.default_risk(&party.credit));
        self.joint_pd(&first, &second, one.credit.luck == other.credit.luck) + added
    }

    /// What contagion adds to a member's expected loss. A default that it causes takes the place of a migration.
    pub(super) fn loss_from_contagion(&self, member: &Member, borrower: &Borrower) -> f64 {
        let years = &self.all_years().years;
        let read = |reading| years.of(self, &borrower.risk, reading);
        let loss_over = |stake: &Stake, chances: Vec<f64>| {
            let mut losses = vec![stake.loss; chances.len()];
            for &(lgd_node, loss) in &stake.by_lgd_node {
                for (sum, cycle) in losses.iter_mut().zip(read(Reading::Cycle { lgd_node }).iter()) {
                    *sum += loss * (f64::from(*cycle) - 1.0);
                }
            }
            if let Some((migration, from)) = self.valued_migration().zip(borrower.state) {
                let by_state = self.migration_losses(Some(from), stake);
                let pds = read(Reading::Default);
                for to in migration.reachable(from) {
                    let [low, high] = self.migration_bounds(from, to).map(read);
                    for (year, sum) in losses.iter_mut().enumerate().filter(|(year, _)| pds[*year] < 1.0) {
                        *sum -= by_state[usize::from(to)]
                            * f64::from((high[year] - low[year]) / (1.0 - pds[year]));
                    }
                }
            }
            self.mean_over_years(losses.into_iter().zip(chances).map(|(loss, chance)| loss * chance))
        };
        let covered = member.guarantors.iter().zip(&borrower.covers);
        loss_over(&borrower.uncovered, self.added_by_contagion(&[&member.party]))
            + covered
                .map(|(guarantor, cover)| {
                    loss_over(&cover.stake, self.added_to_both(&member.party, guarantor))
                })
                .sum::<f64>()
    }
}
