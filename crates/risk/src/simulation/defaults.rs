//! Draws the factors and the defaults of one year.
//!
//! Three things make the tail common, each mixed with plain sampling so that no weight is large: the factors'
//! mean is shifted, one of the largest names is made to default, and countries stop more often. Each scenario
//! has its own generator, so the result depends on the seed and not on the threads.
//!
//! A scenario's weight undoes those tilts:
//!
//! ```text
//! weight = (its density under the model) / (its density under the sampling)
//! ```

use indexmap::IndexMap;
use nalgebra::DVector;
use rand::{RngExt, SeedableRng};
use rand_distr::{Beta, Distribution, Exp1, StandardNormal};
pub use rand_xoshiro::Xoshiro256PlusPlus as Generator;
use rayon::prelude::*;

use super::options::SimulationOptions;
use super::tail::{Draw, SampledTail};
use crate::model::{Cell, ConditionalPd, CreditName, Measure, Model, Severity};
use crate::normal;
use crate::portfolio::{Country, Positions};

const SHIFTED_SHARE: f64 = 0.75;
const FORCED_SHARE: f64 = 0.3;
const MAX_FORCED: usize = 32;

pub struct SimulatedName {
    pub obligor: u32,
    pub name: CreditName,
    pub curve: ConditionalPd,
    lgd: Option<Beta<f64>>,
    /// Its mean loss, and what it is likely to pull down with it.
    size: f64,
}

impl SimulatedName {
    pub fn new(model: &Model, obligor: u32, name: CreditName) -> Self {
        let shapes = (!name.severity.is_fixed()).then(|| name.severity.shapes());
        let lgd = shapes.and_then(|(a, b)| Beta::new(a, b).ok());
        Self { obligor, name, curve: model.name_curve(&name), lgd, size: name.severity.mean }
    }

    pub fn loss(&self, rng: &mut Generator) -> f64 {
        let Severity { least, worst, .. } = self.name.severity;
        self.lgd.map_or(worst, |beta| least + beta.sample(rng) * (worst - least))
    }
}

/// A large name that some scenarios make default.
struct ForcedName {
    member: SimulatedName,
    /// Its chance of being the one, in a scenario that forces a name.
    chance: f64,
}

pub struct DefaultSimulator<'a> {
    model: &'a Model,
    seed: u64,
    forced: Vec<ForcedName>,
    /// The others, in groups of one class and nearly one PD, the highest PD first.
    groups: Vec<Vec<SimulatedName>>,
    /// Empty for plain sampling.
    shift: DVector<f64>,
    stop_rates: Vec<f64>,
}

/// The state of the world in one scenario.
pub struct SimulatedYear {
    pub draw: Draw,
    /// As curves take them, by segment.
    pub factors: DVector<f64>,
    pub scale: f64,
    /// For whatever else is drawn in it.
    pub rng: Generator,
    /// The independent normals behind the factors.
    point: DVector<f64>,
}

impl SimulatedYear {
    pub fn chance(&self, segment: u16, curve: ConditionalPd) -> f64 {
        curve.at(self.factors[usize::from(segment)], self.scale)
    }
}

impl<'a> DefaultSimulator<'a> {
    /// `pull` gives the loss that an obligor's default is likely to cause in others.
    pub fn new(
        model: &'a Model,
        positions: &Positions,
        options: SimulationOptions,
        pull: &(dyn Fn(u32) -> f64 + Sync),
    ) -> Self {
        let names: Vec<(u32, CreditName)> =
            (0..).zip(positions).filter_map(|(obligor, p)| Some((obligor, model.credit_name(p)?))).collect();
        let member = |(obligor, name): (u32, CreditName)| SimulatedName {
            size: name.severity.mean + pull(obligor),
            ..SimulatedName::new(model, obligor, name)
        };
        let mut members: Vec<SimulatedName> = names.into_par_iter().map(member).collect();
        members.sort_by(|a, b| b.size.total_cmp(&a.size));
        let rough_var: f64 = members.iter().map(|m| m.size * model.mean_pd(&m.name).sqrt()).sum();
        let is_large = |member: &&SimulatedName| options.importance && member.size > 0.05 * rough_var;
        let others = members.split_off(members.iter().take(MAX_FORCED).take_while(is_large).count());
        let appeal =
            |member: &SimulatedName| member.size * model.mean_pd(&member.name).min(model.tail()).sqrt();
        let total: f64 = members.iter().map(appeal).sum();
        let chances: Vec<f64> = members.iter().map(|member| appeal(member) / total).collect();

        let mut groups: IndexMap<Cell, Vec<SimulatedName>> = IndexMap::new();
        for member in others {
            let (cell, _) = member.name.cells()[0];
            groups.entry(cell).or_default().push(member);
        }
        for group in groups.values_mut() {
            group.sort_by(|a, b| b.name.pd.total_cmp(&a.name.pd));
        }
        let countries = &model.catalog.countries;
        let least = if options.importance { 0.3 / countries.len() as f64 } else { 0.0 };
        let mut simulator = Self {
            model,
            seed: options.seed,
            forced: members
                .into_iter()
                .zip(chances)
                .map(|(member, chance)| ForcedName { member, chance })
                .collect(),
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
        let loadings = &self.model.loadings;
        let level = self.model.tail();
        let down = loadings.transpose() * DVector::from_element(loadings.nrows(), -1.0);
        self.shift = down.try_normalize(1e-9).unwrap_or(down) * normal::quantile(self.model.confidence);
        for round in 1..=2 {
            // Pilots take their indexes from the far end, which no real run reaches.
            let index = |i: u32| u32::MAX - round * PILOT + i;
            let (mut draws, points): (Vec<Draw>, Vec<_>) = (0..PILOT)
                .into_par_iter()
                .map(|i| self.draw(index(i), &mut |_, _| {}))
                .map(|found| (found.draw, found.point))
                .unzip();
            let outcomes = SampledTail::new(&mut draws, level).outcomes(&draws, Measure::Es, level);
            let mean = outcomes.iter().fold(&self.shift * 0.0, |sum, outcome| {
                sum + &points[(outcome.index - index(0)) as usize] * outcome.weight
            });
            // With many factors, a step shorter than its own noise is not taken.
            let noise =
                mean.len() as f64 * outcomes.iter().map(|outcome| outcome.weight.powi(2)).sum::<f64>();
            let step = mean - &self.shift;
            self.shift += &step * (1.0 - noise / step.norm_squared()).max(0.0);
        }
    }

    pub fn members(&self) -> impl Iterator<Item = &SimulatedName> {
        self.groups.iter().flatten().chain(self.forced.iter().map(|forced| &forced.member))
    }

    /// Roughly the random numbers that a scenario takes.
    pub fn cost(&self) -> f64 {
        let defaults: f64 = self.members().map(|member| self.model.mean_pd(&member.name).sqrt()).sum();
        defaults + 2.0 * (self.groups.len() + self.forced.len()) as f64 + 50.0
    }

    /// A scenario's factors, before anyone has defaulted.
    pub fn economy(&self, index: u32) -> SimulatedYear {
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
        for (factor, segment) in factors.iter_mut().take(last).zip(0..) {
            *factor = model.factor(segment, *factor);
        }
        SimulatedYear { draw: Draw { index, loss: 0.0, weight }, factors, scale, rng, point }
    }

    /// One whole scenario. `lose` hears of each default, with its loss.
    pub fn draw<'s>(&'s self, index: u32, lose: &mut impl FnMut(&'s SimulatedName, f64)) -> SimulatedYear {
        let model = self.model;
        let SimulatedYear { draw: Draw { mut weight, .. }, factors, scale, mut rng, point } =
            self.economy(index);
        let stop = |(rate, country): (&f64, &Country)| {
            let stopped = rng.random_bool(*rate);
            weight *=
                if stopped { country.transfer_pd / rate } else { (1.0 - country.transfer_pd) / (1.0 - rate) };
            stopped
        };
        let stopped: Vec<bool> = self.stop_rates.iter().zip(&model.catalog.countries).map(stop).collect();
        let pd = |member: &SimulatedName| {
            let class = member.name.class;
            let own = member.curve.at(factors[usize::from(class.segment)], scale);
            let through = class
                .transfer
                .filter(|t| stopped[usize::from(t.country)])
                .map_or(0.0, |t| model.catalog.pass_through(t));
            own + (1.0 - own) * through
        };

        let mut loss = 0.0;
        let mut default = |member: &'s SimulatedName, rng: &mut Generator| {
            let amount = member.loss(rng);
            loss += amount;
            lose(member, amount);
        };

        if !self.forced.is_empty() {
            // A name is chosen when this passes below zero. It never does when no name is forced.
            let mut choice = rng.random::<f64>() / FORCED_SHARE;
            let mut likelihood = 1.0 - FORCED_SHARE;
            for ForcedName { member, chance } in &self.forced {
                let pd = pd(member);
                let chosen = (0.0..*chance).contains(&choice);
                choice -= chance;
                let mut count = 0;
                self.each_default(1, pd, &mut rng, |_, _| count += 1);
                count = if model.is_poisson() { count + u32::from(chosen) } else { count.max(chosen.into()) };
                for _ in 0..count {
                    default(member, &mut rng);
                }
                if count > 0 {
                    likelihood += FORCED_SHARE * chance * f64::from(count) / pd;
                }
            }
            weight /= likelihood;
        }
        for group in &self.groups {
            self.in_group(group, &pd, &mut rng, &mut default);
        }
        SimulatedYear { draw: Draw { index, loss, weight }, factors, scale, rng, point }
    }

    /// Another year's defaults under the same factors, with no transfer stop.
    pub fn again(&self, scenario: &mut SimulatedYear, mut lose: impl FnMut(&SimulatedName, f64)) {
        let SimulatedYear { factors, scale, rng, .. } = scenario;
        let pd =
            |member: &SimulatedName| member.curve.at(factors[usize::from(member.name.class.segment)], *scale);
        for group in self
            .groups
            .iter()
            .map(Vec::as_slice)
            .chain(self.forced.iter().map(|forced| std::slice::from_ref(&forced.member)))
        {
            self.in_group(group, &pd, rng, |member, rng| lose(member, member.loss(rng)));
        }
    }

    /// The group's first member has its highest PD.
    fn in_group<'g>(
        &self,
        group: &'g [SimulatedName],
        pd: &impl Fn(&SimulatedName) -> f64,
        rng: &mut Generator,
        mut hit: impl FnMut(&'g SimulatedName, &mut Generator),
    ) {
        let highest = pd(&group[0]);
        self.each_default(group.len(), highest, rng, |place, rng| {
            let member = &group[place];
            if member.name.pd == group[0].name.pd || rng.random::<f64>() * highest < pd(member) {
                hit(member, rng);
            }
        });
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
}
