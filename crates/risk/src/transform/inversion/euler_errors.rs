//! The errors of Euler contributions.
//!
//! Each contribution is read again under several variants of the transform, each with VaR found anew: without one block of
//! scenarios in turn (the jackknife), under narrower filters, and at the two ends of the error of `P(L > VaR)`. A small name
//! is read to first order in its loss.
//!
//! On a lattice, a name that defaults in the part `d` of the [`Band`]'s mass `m` has between `max(0, t − (m − d))` and
//! `min(t, d)` of the part `t` that the tail takes, whatever the outcomes' true order.

use hashbrown::HashMap;
use num_complex::Complex64;
use rayon::prelude::*;

use super::band::Band;
use super::cluster_shares::ClusterShares;
use super::distribution::{LossDistribution, SolvedTransform};
use super::euler::{Functional, Sensitivities, project};
use super::solve::Exceedance;
use crate::estimate::{COVERAGE, ContributionError};
use crate::model::{Cell, CreditName, Measure, Outcome};
use crate::transform::table::{
    ClusterGroup, ClusterKey, LargeGroup, LargeKey, LargeName, Pack, TransformTable, kernel, large_key,
};
use crate::transform::terms::{ORDER, for_each_term};

/// This many large names share each tile while it is in the cache.
const NAMES_AT_ONCE: usize = 16;
/// An error, as a multiple of what a check changes. A check sees only the detail just above what the grid resolves.
const CHECK_MARGIN: f64 = 2.5;
/// An outcome with less than this chance need not be covered.
const UNLIKELY: f64 = 0.05;

/// One way to read a name's mean loss from the transform.
struct Variant {
    role: Role,
    functional: Functional,
    /// By block of scenarios.
    weights: Vec<f64>,
}

#[derive(Debug, Clone, Copy)]
enum Role {
    /// As the contributions themselves are read. It comes first.
    Plain,
    WithoutBlock(usize),
    /// By its place in `ContributionError::checks`.
    Check(usize),
    /// The loss over the outcomes in the band.
    InBand,
}

/// Turns a name's readings under all variants into its error.
#[derive(Debug)]
struct ErrorReader {
    roles: Vec<Role>,
    /// From the changes without each block to their share of the sampling error.
    jackknife: f64,
    band: Option<Band>,
    measure: Measure,
    level: f64,
}

#[derive(Debug)]
pub struct AllocationErrors {
    reader: ErrorReader,
    /// A reading for each variant: for each unit of loss in a cell, and for a whole large name.
    cells: HashMap<Cell, Vec<f64>>,
    large: HashMap<LargeKey, Vec<f64>>,
    /// The same for each member.
    clusters: HashMap<ClusterKey, Vec<Vec<f64>>>,
}

impl AllocationErrors {
    pub fn new(distribution: &LossDistribution, solved: &SolvedTransform, slopes: &Sensitivities) -> Self {
        let model = distribution.model();
        let band = Band::around_var(solved, model.tail()).filter(|_| solved.jitter > 0.0);
        let variants = variants(solved, band, model.tail(), model.measure);
        let blocks = solved.block_sums.len() as f64;
        let reader = ErrorReader {
            roles: variants.iter().map(|variant| variant.role).collect(),
            // Two blocks are the halves of a quadrature, whose error is half their difference.
            jackknife: if blocks > 2.0 { COVERAGE * (1.0 - 1.0 / blocks).sqrt() } else { 0.5f64.sqrt() },
            band,
            measure: model.measure,
            level: model.tail(),
        };
        let rows = read_scenarios(distribution, solved, &variants);
        Self {
            reader,
            cells: read_cells(distribution, &rows),
            large: read_large(distribution, solved, &variants),
            clusters: read_clusters(distribution, solved, slopes, &variants, &rows),
        }
    }

    /// Of each member of a large cluster, without what reordering adds.
    pub fn of_cluster(&self, key: ClusterKey) -> impl Iterator<Item = ContributionError> {
        self.clusters.get(&key).into_iter().flatten().map(|readings| ContributionError {
            reordering: 0.0,
            ..self.reader.error(readings, 1.0, f64::INFINITY)
        })
    }

    /// Of all the small names in a cell, whose losses add up to `loss`.
    pub fn of_cell(&self, cell: Cell, loss: f64) -> ContributionError {
        self.cells.get(&cell).map_or_else(ContributionError::default, |readings| {
            self.reader.error(readings, 1.0, 1.0).times(loss.abs())
        })
    }

    pub fn of_name(&self, distribution: &LossDistribution, name: &CreditName) -> ContributionError {
        let most = if distribution.model().is_poisson() { name.severity.mean } else { name.worst_loss() };
        let own = match distribution.cluster_of(name) {
            Some((key, place)) => self.clusters.get(&key).map(|members| &members[place]),
            None => self.large.get(&large_key(name)),
        };
        if let Some(readings) = own {
            return self.reader.error(readings, name.severity.mean, most);
        }
        let mut readings = smallvec::SmallVec::<[f64; 16]>::from_elem(0.0, self.reader.roles.len());
        for_each_term(name, distribution.model().is_poisson(), |cell, weight, powers| {
            for (sum, reading) in readings.iter_mut().zip(self.cells.get(&cell).into_iter().flatten()) {
                *sum += powers.loss() * weight * reading;
            }
        });
        self.reader.error(&readings, name.severity.mean, most)
    }
}

impl ErrorReader {
    fn error(&self, readings: &[f64], loss: f64, worst_loss: f64) -> ContributionError {
        let mut error = ContributionError::default();
        for (role, reading) in self.roles.iter().zip(readings) {
            let change = (reading - readings[0]).clamp(-worst_loss, worst_loss);
            match (*role, self.band) {
                (Role::WithoutBlock(block), _) => error.blocks[block] = self.jackknife * change,
                (Role::Check(place), _) => error.checks[place] = CHECK_MARGIN * change,
                (Role::InBand, Some(band)) => error.reordering = loss * self.reordering(band, reading / loss),
                _ => {}
            }
        }
        error
    }

    /// For each unit of loss, for a name that defaults in the part `defaults` of the band's mass.
    fn reordering(&self, band: Band, defaults: f64) -> f64 {
        let Band { mass, in_tail, clustering, .. } = band;
        let defaults = defaults.clamp(0.0, mass);
        let share = defaults / mass;
        if self.measure == Measure::Var {
            // VaR is one of the outcomes, in which the name defaults or does not.
            let rarer = share.min(1.0 - share);
            return clustering * if rarer < UNLIKELY { rarer } else { 1.0 - rarer };
        }
        let least = (in_tail - (mass - defaults)).max(0.0);
        let most = in_tail.min(defaults);
        let even = share * in_tail;
        clustering * (most - even).max(even - least) / self.level
    }
}

fn variants(solved: &SolvedTransform, band: Option<Band>, level: f64, measure: Measure) -> Vec<Variant> {
    let grid = &solved.transforms.grid;
    let blocks = solved.block_sums.len();
    let all_blocks = || vec![1.0; blocks];
    let variant = |role, filter: &[f64], weights: Vec<f64>, level: f64| {
        let tail = Exceedance::weighted(grid, filter, weights.iter().copied().zip(&solved.block_sums));
        Variant {
            role,
            functional: Functional::of_measure(grid, filter, tail.cut(level), level, measure),
            weights,
        }
    };
    let mut variants = vec![variant(Role::Plain, &grid.filter, all_blocks(), level)];
    for left_out in (0..blocks).filter(|_| blocks > 1) {
        let weight = |block| if block == left_out { 0.0 } else { blocks as f64 / (blocks as f64 - 1.0) };
        variants.push(variant(
            Role::WithoutBlock(left_out),
            &grid.filter,
            (0..blocks).map(weight).collect(),
            level,
        ));
    }
    for (place, check) in grid.checks.iter().enumerate() {
        let filter: Vec<f64> = grid.filter.iter().zip(check).map(|(weight, scale)| weight * scale).collect();
        variants.push(variant(Role::Check(place), &filter, all_blocks(), level));
    }
    let Some(step) = grid.step else { return variants };
    if measure == Measure::Var {
        let doubt = solved.solution.doubt.min(0.5 * level);
        variants.push(variant(Role::Check(0), &grid.filter, all_blocks(), level - doubt));
        variants.push(variant(Role::Check(1), &grid.filter, all_blocks(), level + doubt));
    }
    if let Some(band) = band {
        variants.push(variant(Role::Check(2), &grid.blurred_filter(solved.jitter), all_blocks(), level));
        let mut terms = vec![Complex64::ZERO; grid.frequencies()];
        for steps in -band.reach..=band.reach {
            let density = Functional::density(
                grid,
                &grid.filter,
                solved.solution.cut.threshold + f64::from(steps) * step,
            );
            for (sum, term) in terms.iter_mut().zip(density.terms) {
                *sum += term * step;
            }
        }
        variants.push(Variant {
            role: Role::InBand,
            functional: Functional { terms, constant: 0.0 },
            weights: all_blocks(),
        });
    }
    variants
}

/// By variant and scenario: the reading of a loss of 1 in that scenario.
fn read_scenarios(
    distribution: &LossDistribution,
    solved: &SolvedTransform,
    variants: &[Variant],
) -> Vec<Vec<f64>> {
    let scenarios = &distribution.constituents.scenarios;
    if distribution.constituents.small.is_empty() && distribution.clusters().next().is_none() {
        return Vec::new();
    }
    let block_length = scenarios.block(0).len();
    let mut rows: Vec<Vec<f64>> = Vec::new();
    for some in variants.chunks(ORDER) {
        let functionals =
            std::array::from_fn(|place| some[place.min(some.len() - 1)].functional.terms.clone());
        let projected = project(distribution.table(solved), functionals);
        for (place, variant) in some.iter().enumerate() {
            let weighted = |s: usize| {
                scenarios.weights[s]
                    * variant.weights[s / block_length]
                    * (projected[s][place] + variant.functional.constant)
            };
            rows.push((0..scenarios.count()).map(weighted).collect());
        }
    }
    rows
}

fn read_cells(distribution: &LossDistribution, rows: &[Vec<f64>]) -> HashMap<Cell, Vec<f64>> {
    let scenarios = &distribution.constituents.scenarios;
    let cells = &distribution.constituents.small;
    let read = |cell: Cell| {
        let pds = scenarios.cell_rates(cell);
        rows.iter().map(|row| kernel::weigh(row, &pds)).collect()
    };
    let has_mean = |cell: &Cell| !matches!(cell.outcome, Outcome::Either { .. } | Outcome::SharedDefault);
    cells.iter().map(|(cell, _)| *cell).filter(has_mean).map(|cell| (cell, read(cell))).collect()
}

fn read_large(
    distribution: &LossDistribution,
    solved: &SolvedTransform,
    variants: &[Variant],
) -> HashMap<LargeKey, Vec<f64>> {
    let scenarios = &distribution.constituents.scenarios;
    let table = distribution.table(solved);
    let is_poisson = distribution.model().is_poisson();
    let block_length = scenarios.block(0).len();
    let read_some = |groups: &[&LargeGroup]| {
        // By name and block: `Σ π·p·M / (1 + p·g)`.
        let mut sums = vec![vec![vec![Pack::ZERO; table.width]; scenarios.blocks]; groups.len()];
        for (rows, packs) in table.tiles() {
            let mut tilted = vec![0.0; rows.len()];
            for (LargeGroup { large, .. }, sums) in groups.iter().zip(&mut sums) {
                for (tilted, s) in tilted.iter_mut().zip(rows.clone()) {
                    *tilted = scenarios.weights[s] * f64::from(large.pds[s]);
                }
                let without = (!is_poisson).then(|| large.term(rows.start, 1));
                kernel::accumulate(packs, &tilted, without, &mut sums[rows.start / block_length]);
            }
        }
        let read = |(group, sums): (&&LargeGroup, Vec<Vec<Pack>>)| {
            (large_key(&group.large.name), read_name(&group.large, &sums, variants))
        };
        groups.iter().zip(sums).map(read).collect::<Vec<_>>()
    };
    let groups: Vec<&LargeGroup> = distribution.groups().collect();
    let readings: Vec<_> = groups.par_chunks(NAMES_AT_ONCE).flat_map_iter(read_some).collect();
    readings.into_iter().collect()
}

fn read_name(large: &LargeName, sums: &[Vec<Pack>], variants: &[Variant]) -> Vec<f64> {
    let slope = large.slope();
    let read = |Variant { functional, weights, .. }: &Variant| {
        let row: Vec<Complex64> =
            slope.iter().zip(&functional.terms).map(|(slope, term)| slope * term).collect();
        let row = kernel::pack(&row);
        let in_block = |block: usize| {
            kernel::dot(&sums[block], &row)
                + functional.constant * large.name.severity.mean * large.block_pds[block]
        };
        weights.iter().enumerate().map(|(block, weight)| weight * in_block(block)).sum()
    };
    variants.iter().map(read).collect()
}

/// A cluster whose series holds is read to first order, as a small name is.
fn read_clusters(
    distribution: &LossDistribution,
    solved: &SolvedTransform,
    slopes: &Sensitivities,
    variants: &[Variant],
    rows: &[Vec<f64>],
) -> HashMap<ClusterKey, Vec<Vec<f64>>> {
    let scenarios = &distribution.constituents.scenarios;
    let table = distribution.table(solved);
    let groups: Vec<&ClusterGroup> = distribution.clusters().collect();
    let mut by_level: HashMap<u16, Vec<TransformTable>> = HashMap::new();
    for segment in groups.iter().filter_map(|group| group.cluster.levels_of) {
        by_level.entry(segment).or_insert_with(|| {
            table.sums_by_block_and_level(scenarios, &scenarios.levels[usize::from(segment)])
        });
    }
    let functionals: Vec<Vec<Pack>> =
        variants.iter().map(|variant| kernel::pack(&variant.functional.terms)).collect();
    let read = |group: &&ClusterGroup| {
        let cluster = &*group.cluster;
        let shares = ClusterShares { distribution, solved, slopes, cluster };
        let at_means = |means: Vec<f32>| -> Vec<f64> {
            rows.iter().map(|row| kernel::weigh(row, &means) * cluster.size).collect()
        };
        let members = 0..cluster.members();
        if shares.by_series().is_some() {
            return (cluster.key, members.map(|member| at_means(shares.means(member))).collect());
        }

        let blocks = match cluster.levels_of {
            Some(segment) => {
                let in_block =
                    |block: usize| shares.by_level(scenarios.block(block), &by_level[&segment][block]);
                std::sync::Arc::new((0..scenarios.blocks).map(in_block).collect())
            }
            None => shares.unsettled_by_block(),
        };
        let of_member = |member: usize| {
            let mut readings = at_means(shares.settled_means(member));
            for ((reading, variant), terms) in readings.iter_mut().zip(variants).zip(&functionals) {
                for (block, weight) in blocks.iter().zip(&variant.weights) {
                    *reading += weight * block.read(member, terms, variant.functional.constant);
                }
            }
            readings
        };
        (cluster.key, members.map(of_member).collect())
    };
    groups.par_iter().map(read).collect::<Vec<_>>().into_iter().collect()
}
