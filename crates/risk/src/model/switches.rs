//! Puts the *switches* into the scenarios: the countries' stops, and the defaults of the sources that many names depend on.
//!
//! Each point of the factors starts as one *path*, and each chance event in turn splits it in two, with the exact weights. Where
//! the budget has room for all paths, the sum over the switches is therefore exact. Otherwise paths are kept in proportion to their
//! *importance*, which is a guess at their part in the tail, and their weights make up for those that are dropped. The guess decides
//! only how small the error is: the figures have no bias, and their error is measured as ever.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use smallvec::{SmallVec, smallvec};

use super::credit_model::Model;
use super::reading::Reading;
use super::years::{MIN_SCENARIOS, Pds, Years};
use crate::portfolio::{Credit, Infection, Party};

/// The share of the rows that go by the tail. The others go by the factors' own sampling, which guards against a poor guess.
const AIMED_SHARE: f64 = 0.7;
/// A path is split while it stands for more than this share of a row.
const SPLIT_ABOVE: f64 = 0.1;
/// The paths in the making are at most this many times the rows.
const MAX_PATHS: usize = 16;
/// A rare switch is thrown in about this share of the guarding rows, if there are few.
const RARE_SHARE: f64 = 0.1;

/// Whether something happens in each row.
pub type Mask = Arc<[bool]>;

#[derive(Debug, Default)]
pub struct SwitchStates {
    /// By country. Nothing for one that is never stopped.
    stops: Vec<Option<Mask>>,
    /// By obligor.
    defaults: HashMap<u32, Mask>,
}

impl SwitchStates {
    pub fn stop(&self, country: u8) -> Option<&Mask> {
        self.stops.get(usize::from(country))?.as_ref()
    }

    pub fn defaults(&self, obligor: u32) -> Option<&Mask> {
        self.defaults.get(&obligor)
    }
}

/// A country's stop, or an obligor's default.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Switch {
    Country(u8),
    Obligor(u32),
}

/// A guess at a book's loss at each point of the factors.
#[derive(Debug, Default)]
pub struct LossGuess {
    pub var: f64,
    /// With no switch thrown.
    pub means: Vec<f64>,
    pub variances: Vec<f64>,
    /// What each adds to the mean.
    pub added: HashMap<Switch, Vec<f32>>,
}

/// The switches that some parties need, with the links between them.
#[derive(Debug)]
pub(super) struct Circuit {
    countries: Vec<u8>,
    obligors: Vec<(u32, Credit)>,
    /// From one place among the obligors to another, with the probability.
    links: Vec<(usize, usize, f64)>,
}

#[derive(Clone)]
struct Path {
    point: u32,
    weight: f64,
    /// What the switches so far add to the mean loss.
    added: f64,
    /// Raises the importance of a path on which a rare switch is thrown.
    boost: f64,
    importance: f64,
    bits: SmallVec<[u64; 2]>,
}

/// What a path's bits say.
#[derive(Clone, Copy)]
enum Fact {
    Stopped(usize),
    FailsByItself(usize),
    Defaults(usize),
    Tried(usize),
}

/// One chance event on one path.
struct Toss {
    chance: f64,
    /// What it adds to the mean loss if it happens.
    added: f64,
}

impl Circuit {
    pub fn new(model: &Model, parties: &BTreeMap<u32, Party>) -> Self {
        let mut obligors = BTreeMap::new();
        let mut links: BTreeMap<(u32, u32), &Infection> = BTreeMap::new();
        for party in parties.values() {
            if party.is_switch {
                obligors.insert(party.obligor, party.credit);
            }
            for link in party.upstream().iter().filter(|link| link.is_from_switch) {
                obligors.insert(link.from, link.from_credit);
                links.insert((link.from, link.to), link);
            }
        }
        let obligors: Vec<(u32, Credit)> = obligors.into_iter().collect();
        let place = |obligor: u32| obligors.binary_search_by_key(&obligor, |(number, _)| *number).ok();
        let links = links
            .values()
            .filter_map(|link| Some((place(link.from)?, place(link.to)?, link.probability)))
            .collect();
        let countries = (0..).zip(&model.catalog.countries).filter(|(_, country)| country.transfer_pd > 0.0);
        Self { countries: countries.map(|(index, _)| index).collect(), obligors, links }
    }

    pub fn is_empty(&self) -> bool {
        self.countries.is_empty() && self.obligors.is_empty()
    }

    /// No point splits into more paths than this, which is a power of two. Nothing if that is vast.
    pub fn states(&self) -> Option<usize> {
        let with_transfer = self
            .obligors
            .iter()
            .filter(|(_, credit)| credit.transfer.is_some_and(|transfer| transfer.multinational))
            .count();
        let tosses = self.countries.len() + self.obligors.len() + with_transfer + self.links.len();
        (tosses < 16).then(|| 1 << tosses)
    }

    fn bit(&self, fact: Fact) -> usize {
        let [countries, obligors] = [self.countries.len(), self.obligors.len()];
        match fact {
            Fact::Stopped(place) => place,
            Fact::FailsByItself(place) => countries + place,
            Fact::Defaults(place) => countries + obligors + place,
            Fact::Tried(place) => countries + 2 * obligors + place,
        }
    }

    fn holds(&self, path: &Path, fact: Fact) -> bool {
        let bit = self.bit(fact);
        path.bits[bit / 64] >> (bit % 64) & 1 == 1
    }

    fn set(&self, path: &mut Path, fact: Fact) {
        let bit = self.bit(fact);
        path.bits[bit / 64] |= 1 << (bit % 64);
    }

    /// Chooses up to `rows` rows for each block of the points. Returns each row's point and weight, and the switches' states. The blocks
    /// are filled to one length, a power of two, with rows that have no weight.
    pub fn draw(
        &self,
        model: &Model,
        points: &Points,
        guess: &LossGuess,
        rows: usize,
    ) -> (Vec<u32>, Vec<f64>, SwitchStates) {
        use rayon::prelude::*;
        let pds: Vec<Pds> = self
            .obligors
            .iter()
            .map(|(_, credit)| points.years.of(model, &model.default_risk(credit), Reading::Default))
            .collect();
        let of_block = |block: usize| Drawing::new(self, model, points, guess, &pds, block, rows).run();
        let mut blocks: Vec<Vec<Path>> = (0..points.blocks).into_par_iter().map(of_block).collect();
        let length = blocks.iter().map(Vec::len).max().unwrap_or(0).next_power_of_two().max(MIN_SCENARIOS);
        for paths in &mut blocks {
            paths.resize(length, Path { weight: 0.0, ..paths[0].clone() });
        }

        let paths = || blocks.iter().flatten();
        let mask = |fact: Fact| paths().map(|path| self.holds(path, fact)).collect::<Mask>();
        let mut stops = vec![None; model.catalog.countries.len()];
        for (place, country) in self.countries.iter().enumerate() {
            stops[usize::from(*country)] = Some(mask(Fact::Stopped(place)));
        }
        let defaults = self
            .obligors
            .iter()
            .enumerate()
            .map(|(place, (obligor, _))| (*obligor, mask(Fact::Defaults(place))))
            .collect();
        (
            paths().map(|path| path.point).collect(),
            paths().map(|path| path.weight).collect(),
            SwitchStates { stops, defaults },
        )
    }
}

/// Weighted points of the factors, in equal blocks.
pub struct Points<'a> {
    pub years: &'a Years,
    pub weights: &'a [f64],
    pub blocks: usize,
}

/// The paths of one block.
struct Drawing<'a> {
    circuit: &'a Circuit,
    model: &'a Model,
    weights: &'a [f64],
    guess: &'a LossGuess,
    /// By the obligor's place.
    pds: &'a [Pds],
    rows: usize,
    /// Whether there are rows for all paths.
    has_room: bool,
    paths: Vec<Path>,
    /// The sums of the two parts of the paths' importance.
    totals: [f64; 2],
    rng: Xoshiro256PlusPlus,
}

impl<'a> Drawing<'a> {
    fn new(
        circuit: &'a Circuit,
        model: &'a Model,
        points: &Points<'a>,
        guess: &'a LossGuess,
        pds: &'a [Pds],
        block: usize,
        rows: usize,
    ) -> Self {
        let length = points.weights.len() / points.blocks;
        let words = circuit.bit(Fact::Tried(circuit.links.len())).div_ceil(64);
        let path = |point: usize| Path {
            point: point as u32,
            weight: points.weights[point],
            added: 0.0,
            boost: 1.0,
            importance: 0.0,
            bits: smallvec![0; words],
        };
        let paths = (block * length..(block + 1) * length).map(path).collect();
        let rng = Xoshiro256PlusPlus::seed_from_u64(block as u64);
        let has_room = circuit.states().is_some_and(|states| states * length <= rows);
        Self {
            circuit,
            model,
            has_room,
            weights: points.weights,
            guess,
            pds,
            rows,
            paths,
            totals: [1.0; 2],
            rng,
        }
    }

    fn added(&self, switch: Switch, point: u32) -> f64 {
        self.guess.added.get(&switch).map_or(0.0, |added| f64::from(added[point as usize]))
    }

    fn run(mut self) -> Vec<Path> {
        let circuit = self.circuit;
        let obligor = |place: usize| Switch::Obligor(circuit.obligors[place].0);
        let mut order: Vec<(Switch, usize)> = (0..circuit.countries.len())
            .map(|place| (Switch::Country(circuit.countries[place]), place))
            .collect();
        order.extend((0..circuit.obligors.len()).map(|place| (obligor(place), place)));
        // The largest come first, while there is most room to split.
        let size =
            |switch: &Switch| self.guess.added.get(switch).map_or(0.0, |added| added.iter().sum::<f32>());
        order.sort_by_cached_key(|(switch, _)| std::cmp::Reverse(size(switch).max(0.0).to_bits()));

        let mut earlier: Vec<usize> = Vec::new();
        for (switch, place) in order {
            if let Switch::Country(country) = switch {
                let chance = self.model.catalog.countries[usize::from(country)].transfer_pd;
                self.toss(
                    |drawing, path| Toss { chance, added: drawing.added(switch, path.point) },
                    &[Fact::Stopped(place)],
                );
                continue;
            }
            let mates: Vec<usize> = earlier
                .iter()
                .copied()
                .filter(|other| circuit.obligors[*other].1.luck == circuit.obligors[place].1.luck)
                .collect();
            let toss = |drawing: &Self, path: &Path| Toss {
                chance: drawing.own_chance(place, &mates, path),
                added: drawing.added(switch, path.point),
            };
            self.toss(toss, &[Fact::FailsByItself(place), Fact::Defaults(place)]);
            earlier.push(place);
        }

        for (place, (_, credit)) in circuit.obligors.iter().enumerate() {
            let Some(transfer) = credit.transfer else { continue };
            let Some(country) = circuit.countries.iter().position(|country| *country == transfer.country)
            else {
                continue;
            };
            let through = self.model.catalog.pass_through(transfer);
            let toss = |drawing: &Self, path: &Path| {
                let is_open = circuit.holds(path, Fact::Stopped(country))
                    && !circuit.holds(path, Fact::Defaults(place));
                Toss {
                    chance: if is_open { through } else { 0.0 },
                    added: drawing.added(obligor(place), path.point),
                }
            };
            self.toss(toss, &[Fact::Defaults(place)]);
        }
        while self.try_links() {}
        self.thin(self.rows);
        self.paths
    }

    /// Its group's earlier members have narrowed down the luck that they share.
    fn own_chance(&self, place: usize, mates: &[usize], path: &Path) -> f64 {
        let pd = |place: usize| f64::from(self.pds[place][path.point as usize]);
        let (mut low, mut high) = (0.0f64, 1.0f64);
        for mate in mates {
            if self.circuit.holds(path, Fact::FailsByItself(*mate)) {
                high = high.min(pd(*mate));
            } else {
                low = low.max(pd(*mate));
            }
        }
        if high > low { ((pd(place) - low) / (high - low)).clamp(0.0, 1.0) } else { 0.0 }
    }

    /// Tries each link once on the paths where its start has defaulted. Returns whether there was any such path.
    fn try_links(&mut self) -> bool {
        let circuit = self.circuit;
        let mut has_tried = false;
        for (place, &(from, to, probability)) in circuit.links.iter().enumerate() {
            let is_open = |path: &Path| {
                circuit.holds(path, Fact::Defaults(from))
                    && !circuit.holds(path, Fact::Defaults(to))
                    && !circuit.holds(path, Fact::Tried(place))
            };
            if self.paths.iter().any(is_open) {
                has_tried = true;
                // The guess has what follows from a default at that default already.
                self.toss(
                    |_, path| Toss { chance: if is_open(path) { probability } else { 0.0 }, added: 0.0 },
                    &[Fact::Defaults(to)],
                );
                for path in self.paths.iter_mut().filter(|path| circuit.holds(path, Fact::Defaults(from))) {
                    circuit.set(path, Fact::Tried(place));
                }
            }
        }
        has_tried
    }

    /// The two parts of a path's importance, for each unit of its weight.
    fn appeal(&self, path: &Path, added: f64, boost: f64) -> [f64; 2] {
        let point = path.point as usize;
        let LossGuess { var, means, variances, .. } = self.guess;
        let deviation = variances[point].max(0.0).sqrt() + 0.03 * var;
        let beyond = means[point] + path.added + added - var;
        // It falls far more slowly than a normal tail, for the sake of large names.
        let in_tail = if beyond > 0.0 {
            0.5 + beyond / (deviation + 0.15 * var)
        } else {
            0.5 / (1.0 + 0.5 * (beyond / deviation).powi(2)).powi(3)
        };
        [in_tail.max(1e-30), path.boost * boost / self.weights[point].max(f64::MIN_POSITIVE)]
    }

    /// As a share of all paths'.
    fn importance(&self, weight: f64, [aimed, guarding]: [f64; 2]) -> f64 {
        weight * (AIMED_SHARE * aimed / self.totals[0] + (1.0 - AIMED_SHARE) * guarding / self.totals[1])
    }

    fn rate_paths(&mut self) {
        let appeals: Vec<[f64; 2]> = self.paths.iter().map(|path| self.appeal(path, 0.0, 1.0)).collect();
        self.totals = [0, 1].map(|part| {
            self.paths.iter().zip(&appeals).map(|(path, appeal)| path.weight * appeal[part]).sum()
        });
        for (index, appeal) in appeals.into_iter().enumerate() {
            self.paths[index].importance = self.importance(self.paths[index].weight, appeal);
        }
    }

    /// `facts` hold on the paths where it happens.
    fn toss(&mut self, toss: impl Fn(&Self, &Path) -> Toss, facts: &[Fact]) {
        self.rate_paths();
        let switches = (self.circuit.countries.len() + self.circuit.obligors.len()) as f64;
        let rare_share = RARE_SHARE.min(0.5 / switches);
        let mut next = Vec::with_capacity(self.paths.len());
        // Paths that cannot split take turns, so that it happens on nearly the right number of them.
        let mut turn = self.rng.random::<f64>();
        for mut path in std::mem::take(&mut self.paths) {
            let Toss { chance, added } = toss(self, &path);
            if chance <= 0.0 {
                next.push(path);
                continue;
            }
            let boost = if path.boost > 1.0 { 1.0 } else { (rare_share / chance).clamp(1.0, 1e4) };
            let if_so = self.importance(path.weight * chance, self.appeal(&path, added, boost));
            let if_not = self.importance(path.weight * (1.0 - chance), self.appeal(&path, 0.0, 1.0));
            let mut kept = 1.0;
            if chance < 1.0 && (self.has_room || (if_so + if_not) * self.rows as f64 > SPLIT_ABOVE) {
                next.push(Path { weight: path.weight * (1.0 - chance), ..path.clone() });
            } else if chance < 1.0 {
                kept = if if_so + if_not > 0.0 { if_so / (if_so + if_not) } else { chance };
                turn += kept;
                if turn < 1.0 {
                    next.push(Path { weight: path.weight * (1.0 - chance) / (1.0 - kept), ..path });
                    continue;
                }
                turn -= 1.0;
            }
            for fact in facts {
                self.circuit.set(&mut path, *fact);
            }
            next.push(Path {
                weight: path.weight * chance / kept,
                added: path.added + added,
                boost: path.boost * boost,
                ..path
            });
        }
        self.paths = next;
        if self.paths.len() > MAX_PATHS * self.rows {
            self.thin(MAX_PATHS / 2 * self.rows);
        }
    }

    /// Keeps up to `count` paths, each with a chance of `min(1, importance / threshold)`. They are taken at even steps in the order of
    /// their mean loss, so every level of loss keeps nearly its exact weight.
    fn thin(&mut self, count: usize) {
        if self.paths.len() <= count {
            return;
        }
        self.rate_paths();
        let mut importances: Vec<f64> = self.paths.iter().map(|path| path.importance).collect();
        importances.sort_by(f64::total_cmp);
        let mut sums: Vec<f64> = importances
            .iter()
            .scan(0.0, |sum, importance| {
                *sum += importance;
                Some(*sum)
            })
            .collect();
        let mut room = count as f64;
        while room > 1.0 && importances[sums.len() - 1] * room > sums[sums.len() - 1] {
            sums.pop();
            room -= 1.0;
        }
        let threshold = (sums[sums.len() - 1] / room * (1.0 + 1e-9)).max(f64::MIN_POSITIVE);

        let mean = |path: &Path| self.guess.means[path.point as usize] + path.added;
        self.paths.sort_by(|a, b| mean(a).total_cmp(&mean(b)));
        let mut turn = self.rng.random::<f64>();
        self.paths.retain_mut(|path| {
            let chance = (path.importance / threshold).min(1.0);
            turn += chance;
            let is_kept = turn >= 1.0;
            turn -= f64::from(is_kept);
            path.weight /= chance;
            is_kept
        });
        self.paths.truncate(count);
    }
}
