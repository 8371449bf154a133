//! The second engine: simulation with importance sampling. It shares the model with the first, and no method.
//!
//! Three things make the tail common, each mixed with plain sampling so that no weight is large: the factors'
//! mean is shifted, one of the largest names is made to default, and countries stop more often. Each scenario
//! has its own generator, so the result depends on the seed and not on the threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use indexmap::IndexMap;
use nalgebra::DVector;
use rand::{RngExt, SeedableRng};
use rand_distr::{Beta, Distribution, Exp1, StandardNormal};
use rand_xoshiro::Xoshiro256PlusPlus as Generator;
use rayon::prelude::*;

use super::allocation::balance;
use super::inversion::Estimate;
use crate::book::Positions;
use crate::model::{Cell, Curve, Measure, Model, Name, normal};

const SHIFTED_SHARE: f64 = 0.75;
const FORCED_SHARE: f64 = 0.3;
const MAX_FORCED: usize = 32;
/// Intervals hold the true figure 95 times in 100.
const Z: f64 = 1.96;
const ROUND: usize = 20_000;
/// Without a stated number of scenarios, it stops at this relative error of ES, or after this many draws.
const GOAL: f64 = 0.002;
const MAX_DRAWS: f64 = 1.5e9;
pub const MAX_SCENARIOS: usize = 50_000_000;

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub seed: u64,
    pub scenarios: Option<usize>,
    /// Off for plain simulation.
    pub importance: bool,
}

#[derive(Debug, Clone)]
pub struct Simulation {
    /// The errors are half-widths of 95% intervals. VaR's own interval need not be symmetric.
    pub var: Estimate,
    pub es: Estimate,
    pub var_interval: (f64, f64),
    pub std_dev: f64,
    /// To the configured measure, by obligor.
    pub contributions: Vec<f64>,
    pub scenarios: usize,
}

struct Member {
    obligor: u32,
    name: Name,
    curve: Curve,
    lgd: Option<Beta<f64>>,
}

struct Simulator<'a> {
    model: &'a Model,
    seed: u64,
    /// Names that are made to default, each with its chance of being the one.
    forced: Vec<(Member, f64)>,
    /// The others, in groups of one class and nearly one PD, the highest PD first.
    groups: Vec<Vec<Member>>,
    /// Empty for plain sampling.
    shift: DVector<f64>,
    stop_rates: Vec<f64>,
}

#[derive(Clone, Copy)]
struct Draw {
    index: u32,
    loss: f64,
    weight: f64,
}

/// `progress` hears how many scenarios are done, and how many are expected in all.
pub fn simulate(
    model: &Arc<Model>,
    positions: &Positions,
    options: Options,
    progress: &dyn Fn(usize, usize),
) -> Simulation {
    let simulator = Simulator::new(model, positions, options);
    let names = || simulator.groups.iter().flatten().chain(simulator.forced.iter().map(|forced| &forced.0));
    let level = model.tail();
    let defaults: f64 = names().map(|member| model.mean_pd(&member.name).sqrt()).sum();
    let affordable = (MAX_DRAWS
        / (defaults + 2.0 * (simulator.groups.len() + simulator.forced.len()) as f64 + 50.0))
        as usize;

    let mut draws: Vec<Draw> = Vec::new();
    let mut planned = options.scenarios.unwrap_or(2 * ROUND).clamp(100, MAX_SCENARIOS);
    let tail = loop {
        while draws.len() < planned {
            let indexes = draws.len()..planned.min(draws.len() + ROUND);
            draws.par_extend(
                indexes.into_par_iter().map(|index| simulator.draw(index as u32, &mut |_, _| {}).0),
            );
            progress(draws.len(), planned);
        }
        let tail = Tail::new(&mut draws, level);
        let needed = (planned as f64 * (tail.es.sampling / (GOAL * tail.es.value)).powi(2))
            .min(affordable as f64) as usize;
        if options.scenarios.is_some() || tail.es.sampling == 0.0 || needed <= planned {
            break tail;
        }
        planned = (needed + needed / 8).min(MAX_SCENARIOS);
    };

    let count = draws.len() as f64;
    let expected_loss: f64 =
        names().map(|member| member.name.severity.mean * model.mean_pd(&member.name)).sum();
    let variance =
        draws.iter().map(|draw| draw.weight * (draw.loss - expected_loss).powi(2)).sum::<f64>() / count;
    let measure = if model.measure == Measure::Var { tail.var } else { tail.es };
    let mut contributions = simulator.allocate(&tail.outcomes(&draws, model.measure, level), positions.len());
    let mut bounds = vec![f64::INFINITY; positions.len()];
    for member in names() {
        contributions[member.obligor as usize] *= member.name.severity.worst;
        if !model.is_poisson() {
            bounds[member.obligor as usize] = member.name.severity.worst;
        }
    }
    balance(&mut contributions, &bounds, measure.value);
    let Tail { var, es, var_interval } = tail;
    Simulation { var, es, var_interval, std_dev: variance.sqrt(), contributions, scenarios: draws.len() }
}

struct Tail {
    var: Estimate,
    es: Estimate,
    var_interval: (f64, f64),
}

impl Tail {
    /// Sorts the draws, the worst first.
    fn new(draws: &mut [Draw], level: f64) -> Self {
        draws.par_sort_unstable_by(|a, b| b.loss.total_cmp(&a.loss).then(a.index.cmp(&b.index)));
        let count = draws.len() as f64;
        let quantile = |level: f64| {
            let mut beyond = 0.0;
            let passes = |draw: &&Draw| {
                beyond += draw.weight / count;
                beyond > level
            };
            draws.iter().find(passes).or(draws.last()).map_or(0.0, |draw| draw.loss)
        };
        let mean_and_error = |value: &dyn Fn(&Draw) -> f64| {
            let (sum, squares) =
                draws.iter().map(|d| d.weight * value(d)).fold((0.0, 0.0), |s, x| (s.0 + x, s.1 + x * x));
            (sum / count, Z * (squares - sum * sum / count).max(0.0).sqrt() / count)
        };
        let var = quantile(level);
        let (excess, excess_error) = mean_and_error(&|draw| (draw.loss - var).max(0.0));
        // With an atom at VaR, the probabilities on its two sides have their own errors.
        let (above, at_least) =
            (mean_and_error(&|d| f64::from(d.loss > var)).1, mean_and_error(&|d| f64::from(d.loss >= var)).1);
        let var_interval = (quantile(level + at_least.min(level)), quantile(level - above));
        Self {
            var: Estimate {
                value: var,
                sampling: (var - var_interval.0).max(var_interval.1 - var),
                grid: 0.0,
            },
            es: Estimate { value: var + excess / level, sampling: excess_error / level, grid: 0.0 },
            var_interval,
        }
    }

    /// The scenarios that the measure averages over, with weights that add up to 1.
    fn outcomes(&self, draws: &[Draw], measure: Measure, level: f64) -> Vec<(u32, f64)> {
        let var = self.var.value;
        let mass =
            |keep: &dyn Fn(f64) -> bool| draws.iter().filter(|d| keep(d.loss)).map(|d| d.weight).sum::<f64>();
        let at_var = ((level * draws.len() as f64 - mass(&|loss| loss > var)) / mass(&|loss| loss == var))
            .clamp(0.0, 1.0);
        let share = |loss: f64| match measure {
            Measure::Es if loss == var => at_var,
            Measure::Es => f64::from(loss > var),
            Measure::Var => f64::from((loss - var).abs() <= 0.02 * var),
        };
        let kept: Vec<_> =
            draws.iter().map(|d| (d.index, d.weight * share(d.loss))).filter(|kept| kept.1 > 0.0).collect();
        let total: f64 = kept.iter().map(|kept| kept.1).sum();
        kept.into_iter().map(|(index, weight)| (index, weight / total)).collect()
    }
}

impl<'a> Simulator<'a> {
    fn new(model: &'a Model, positions: &Positions, options: Options) -> Self {
        let names: Vec<(u32, Name)> =
            (0..).zip(positions).filter_map(|(obligor, p)| Some((obligor, model.name(p)?))).collect();
        let member = |(obligor, name): (u32, Name)| {
            let shapes = (!name.severity.is_fixed()).then(|| name.severity.shapes());
            Member {
                obligor,
                name,
                curve: model.name_curve(&name),
                lgd: shapes.and_then(|(a, b)| Beta::new(a, b).ok()),
            }
        };
        let mut members: Vec<Member> = names.into_par_iter().map(member).collect();
        members.sort_by(|a, b| b.name.severity.mean.total_cmp(&a.name.severity.mean));
        let rough_var: f64 =
            members.iter().map(|m| m.name.severity.mean * model.mean_pd(&m.name).sqrt()).sum();
        let is_large = |member: &&Member| options.importance && member.name.severity.mean > 0.05 * rough_var;
        let others = members.split_off(members.iter().take(MAX_FORCED).take_while(is_large).count());
        let appeal = |member: &Member| {
            member.name.severity.mean * model.mean_pd(&member.name).min(model.tail()).sqrt()
        };
        let total: f64 = members.iter().map(appeal).sum();
        let chances: Vec<f64> = members.iter().map(|member| appeal(member) / total).collect();

        let mut groups: IndexMap<Cell, Vec<Member>> = IndexMap::new();
        others
            .into_iter()
            .for_each(|member| groups.entry(member.name.cells()[0].0).or_default().push(member));
        groups.values_mut().for_each(|group| group.sort_by(|a, b| b.name.pd.total_cmp(&a.name.pd)));
        let countries = &model.catalog.countries;
        let least = if options.importance { 0.3 / countries.len() as f64 } else { 0.0 };
        let mut simulator = Self {
            model,
            seed: options.seed,
            forced: members.into_iter().zip(chances).collect(),
            groups: groups.into_values().collect(),
            shift: DVector::zeros(0),
            stop_rates: countries
                .iter()
                .map(|c| if c.transfer_pd > 0.0 { c.transfer_pd.max(least) } else { 0.0 })
                .collect(),
        };
        if options.importance && model.loadings.ncols() > 0 {
            simulator.aim();
        }
        simulator
    }

    /// Starts with all factors low, then moves the shift to the mean of a pilot's tail.
    fn aim(&mut self) {
        const PILOT: u32 = 8000;
        let (loadings, level) = (&self.model.loadings, self.model.tail());
        let down = loadings.transpose() * DVector::from_element(loadings.nrows(), -1.0);
        self.shift = down.try_normalize(1e-9).unwrap_or(down) * normal::quantile(self.model.confidence);
        for round in 1..=2 {
            // Pilots take their indexes from the far end, which no real run reaches.
            let index = |i: u32| u32::MAX - round * PILOT + i;
            let (mut draws, points): (Vec<Draw>, Vec<_>) =
                (0..PILOT).into_par_iter().map(|i| self.draw(index(i), &mut |_, _| {})).unzip();
            let outcomes = Tail::new(&mut draws, level).outcomes(&draws, Measure::Es, level);
            let mean = outcomes
                .iter()
                .fold(&self.shift * 0.0, |sum, (i, weight)| sum + &points[(i - index(0)) as usize] * *weight);
            // With many factors, a step shorter than its own noise is not taken.
            let noise = mean.len() as f64 * outcomes.iter().map(|outcome| outcome.1.powi(2)).sum::<f64>();
            let step = mean - &self.shift;
            self.shift += &step * (1.0 - noise / step.norm_squared()).max(0.0);
        }
    }

    /// One scenario and its independent normals. `lose` hears of each default, with the share of the worst loss.
    fn draw(&self, index: u32, lose: &mut impl FnMut(u32, f64)) -> (Draw, DVector<f64>) {
        let model = self.model;
        let mut rng =
            Generator::seed_from_u64(xxhash_rust::xxh3::xxh3_64_with_seed(&index.to_le_bytes(), self.seed));
        let mut point = DVector::from_fn(model.loadings.ncols(), |_, _| StandardNormal.sample(&mut rng));
        let mut weight = 1.0;
        if !self.shift.is_empty() {
            if rng.random_bool(SHIFTED_SHARE) {
                point += &self.shift;
            }
            weight /= 1.0 - SHIFTED_SHARE
                + SHIFTED_SHARE * (self.shift.dot(&point) - 0.5 * self.shift.norm_squared()).exp();
        }
        let mut factors = &model.loadings * &point;
        let last = factors.len() - 1;
        let scale = model.scale(factors[last]);
        factors
            .iter_mut()
            .take(last)
            .zip(0..)
            .for_each(|(factor, segment)| *factor = model.factor(segment, *factor));
        let stop = |(rate, country): (&f64, &crate::book::Country)| {
            let stopped = rng.random_bool(*rate);
            weight *=
                if stopped { country.transfer_pd / rate } else { (1.0 - country.transfer_pd) / (1.0 - rate) };
            stopped
        };
        let stopped: Vec<bool> = self.stop_rates.iter().zip(&model.catalog.countries).map(stop).collect();
        let pd = |member: &Member| {
            let class = member.name.class;
            let own = member.curve.at(factors[usize::from(class.segment)], scale);
            let through = class
                .transfer
                .filter(|t| stopped[usize::from(t.country)])
                .map_or(0.0, |t| model.catalog.pass_through(t));
            own + (1.0 - own) * through
        };

        let mut loss = 0.0;
        let mut default = |member: &Member, rng: &mut Generator| {
            let share = member.lgd.map_or(1.0, |beta| beta.sample(rng));
            loss += share * member.name.severity.worst;
            lose(member.obligor, share);
        };
        if !self.forced.is_empty() {
            // A name is chosen when this passes below zero. It never does when no name is forced.
            let mut choice = rng.random::<f64>() / FORCED_SHARE;
            let mut likelihood = 1.0 - FORCED_SHARE;
            for (member, chance) in &self.forced {
                let (pd, chosen) = (pd(member), (0.0..*chance).contains(&choice));
                choice -= chance;
                let mut count = 0;
                self.each_default(1, pd, &mut rng, |_, _| count += 1);
                count = if model.is_poisson() { count + u32::from(chosen) } else { count.max(chosen.into()) };
                (0..count).for_each(|_| default(member, &mut rng));
                if count > 0 {
                    likelihood += FORCED_SHARE * chance * f64::from(count) / pd;
                }
            }
            weight /= likelihood;
        }
        for group in &self.groups {
            let highest = pd(&group[0]);
            self.each_default(group.len(), highest, &mut rng, |place, rng| {
                let member = &group[place];
                if member.name.pd == group[0].name.pd || rng.random::<f64>() * highest < pd(member) {
                    default(member, rng);
                }
            });
        }
        (Draw { index, loss, weight }, point)
    }

    /// Calls `hit` for each default among `count` names with this PD, by drawing the gaps between defaults.
    fn each_default(
        &self,
        count: usize,
        pd: f64,
        rng: &mut Generator,
        mut hit: impl FnMut(usize, &mut Generator),
    ) {
        let poisson = self.model.is_poisson();
        let gap = 1.0 / if poisson { pd } else { -(-pd).ln_1p() };
        let mut place = 0.0;
        loop {
            place += gap.abs() * rng.sample::<f64, _>(Exp1);
            if place >= count as f64 || place.is_nan() {
                return;
            }
            hit(place as usize, rng);
            if !poisson {
                place = place.floor() + 1.0;
            }
        }
    }

    /// Each obligor's mean share of its worst loss over the outcomes. Whole numbers add up alike in any order.
    fn allocate(&self, outcomes: &[(u32, f64)], obligors: usize) -> Vec<f64> {
        const UNIT: f64 = (1u64 << 52) as f64;
        let sums: Vec<AtomicU64> = (0..obligors).map(|_| AtomicU64::new(0)).collect();
        outcomes.par_iter().for_each(|(index, weight)| {
            self.draw(*index, &mut |obligor, share| {
                sums[obligor as usize].fetch_add((weight * share * UNIT).round() as u64, Ordering::Relaxed);
            });
        });
        sums.into_iter().map(|sum| sum.into_inner() as f64 / UNIT).collect()
    }
}
