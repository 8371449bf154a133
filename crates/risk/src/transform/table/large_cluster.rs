//! A cluster too large for a series, or a composite name by itself. It multiplies the table by its own transform `T`.
//!
//! On a lattice, a loss that a stop makes certain is not split between two steps, since a whole country's splits would add up to a
//! wide blur. Its whole steps go into the table, and the rest is handed back, to be split once with all the others'.

use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use super::grid::Grid;
use super::kernel;
use super::kernel::{Affine, Pack};
use super::transform_table::TransformTable;
use crate::model::{
    Borrower, ClusterLaw, ClusterTransform, CreditName, FactorScenarios, Moments, Spectrum, key_of,
};

/// This much of every term is the outcome of no loss, so that no term is zero, and each can be divided out again.
const FLOOR: f64 = 1e-9;
const KEPT_WAVES: usize = 64;
/// Rows are worked on in runs of about this many packs, but at least this many rows, which share their waves.
const RUN_PACKS: usize = 4096;
const MIN_RUN_ROWS: usize = 64;
/// Less work than this, in rows of members, is done on the calling thread.
const PARALLEL_ROWS: usize = 1 << 16;

/// The same for the names that have one term.
pub type ClusterKey = u128;

/// The key of the term that a name is in, and its place there. Nothing for a name whose term is a `LargeName`.
pub fn cluster_of(name: &CreditName, grid: &Grid) -> Option<(ClusterKey, usize)> {
    if let Some(composite) = &name.composite {
        return Some((composite.key, composite.place()));
    }
    let can_be_certain =
        grid.step.is_some() && name.risk.class.transfer.is_some() && name.severity.is_fixed();
    can_be_certain.then(|| (key_of(&Borrower::plain(name.risk, &name.severity)), 0))
}

#[derive(Debug)]
pub struct LargeCluster {
    pub key: ClusterKey,
    law: ClusterLaw,
    /// The segment whose levels are its rows. Otherwise those are the scenarios.
    pub levels_of: Option<u16>,
    /// For each of the law's severities, `E[e^{zw}]` and `E[w·e^{zw}]`.
    uncertain: Vec<[Vec<Pack>; 2]>,
    /// By member.
    pub segments: Vec<u16>,
    /// Its mean loss if all default.
    pub size: f64,
    /// Its loss's mean and variance, by row.
    moments: Vec<[f64; 2]>,
    /// `Σ π·E[L]` in each block of scenarios.
    pub block_means: Vec<f64>,
    /// The same by member and block.
    member_means: OnceLock<Vec<Vec<f64>>>,
    /// The most variance that a lattice adds to its loss, in steps squared, and the number of its members that lose or gain in a typical bad year.
    pub jitter: f64,
    pub central_moves: f64,
}

/// Equal ones.
#[derive(Debug, Clone)]
pub struct ClusterGroup {
    pub cluster: Arc<LargeCluster>,
    /// A what-if takes one out with a negative count.
    pub count: i32,
}

/// The grid's frequencies, with the waves that were last asked for.
struct Waves<'a> {
    grid: &'a Grid,
    uncertain: &'a [[Vec<Pack>; 2]],
    losses: [f64; KEPT_WAVES],
    waves: Vec<Pack>,
}

impl<'a> Waves<'a> {
    fn new(grid: &'a Grid) -> Self {
        Self {
            grid,
            uncertain: &[],
            losses: [f64::NAN; KEPT_WAVES],
            waves: vec![Pack::ZERO; KEPT_WAVES * grid.width()],
        }
    }
}

impl Spectrum for Waves<'_> {
    type Value = Pack;
    const ZERO: Pack = Pack::ZERO;
    const ONE: Pack = Pack::ONE;

    fn width(&self) -> usize {
        self.grid.width()
    }

    fn wave(&mut self, loss: f64) -> &[Pack] {
        let place =
            (loss.to_bits().wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - KEPT_WAVES.ilog2())) as usize;
        let wave = &mut self.waves[place * self.grid.width()..][..self.grid.width()];
        if std::mem::replace(&mut self.losses[place], loss) != loss {
            self.grid.write_wave(loss, wave);
        }
        wave
    }

    fn uncertain(&self, place: usize) -> [&[Pack]; 2] {
        let [transform, slope] = &self.uncertain[place];
        [transform, slope]
    }

    fn add(sum: &mut [Pack], weight: f64, row: &[Pack]) {
        kernel::add_weighted(sum, weight, row);
    }

    fn multiply(product: &mut [Pack], row: &[Pack]) {
        kernel::multiply_row(product, Affine { constant: 0.0, scale: 1.0, row }, 1);
    }
}

/// The term that goes into the table, from a transform and its mass. A row that cannot happen gets 1.
fn term(transform: &[Pack], mass: f64) -> Affine<'_> {
    let (constant, scale) = if mass > 0.0 { (FLOOR, (1.0 - FLOOR) / mass) } else { (1.0, 0.0) };
    Affine { constant, scale, row: transform }
}

impl LargeCluster {
    /// The term that this name is in.
    pub fn new(key: ClusterKey, name: &CreditName, scenarios: &FactorScenarios, grid: &Grid) -> Self {
        let model = &scenarios.model;
        let borrowers: Vec<Borrower> = match &name.composite {
            Some(composite) => composite.members().iter().map(|member| model.borrower(member)).collect(),
            None => vec![Borrower::plain(name.risk, &name.severity)],
        };
        let segment = name.risk.class.segment;
        let is_of_one_factor = |borrower: &Borrower| {
            borrower.risk.class.segment == segment
                && borrower.risk.class.transfer.is_none()
                && !borrower.is_switch
                && !borrower.covers.iter().any(|cover| cover.is_switch)
                && !borrower.parents.iter().any(|parent| parent.is_switch)
        };
        let levels_of =
            (!scenarios.levels.is_empty() && borrowers.iter().all(is_of_one_factor)).then_some(segment);
        let rows = scenarios.rows(levels_of);
        let law = ClusterLaw::new(rows, &borrowers);

        let mut spectrum = Moments::of(&law);
        let mut work = ClusterTransform::default();
        let in_row = |row: usize| match work.transform(&law, row, &mut spectrum) {
            (&[[_, first, second]], mass) if mass > 0.0 => {
                [first / mass, second / mass - (first / mass).powi(2)]
            }
            _ => [0.0; 2],
        };
        let moments: Vec<[f64; 2]> = (0..rows.years.count()).map(in_row).collect();

        let on_grid = |severity| {
            let loss = grid.transform(severity);
            let transform: Vec<_> = loss.growth.iter().map(|growth| growth + 1.0).collect();
            [kernel::pack(&transform), kernel::pack(&loss.slope.unwrap_or_default())]
        };
        let is_blurred = grid.step.is_some() && !law.are_all_losses(|loss| !grid.splits(loss));
        let moves = |borrower: &Borrower| {
            if borrower.state.is_some() { 0.5 } else { scenarios.centre.pd(model, &borrower.risk) }
        };
        let mut cluster = Self {
            uncertain: law.severities.iter().map(on_grid).collect(),
            segments: borrowers.iter().map(|borrower| borrower.risk.class.segment).collect(),
            size: borrowers.iter().map(|borrower| borrower.whole_stake().loss).sum(),
            block_means: Vec::new(),
            member_means: OnceLock::new(),
            jitter: if is_blurred {
                0.25 * (law.leaves() + law.severities.len().min(law.members)) as f64
            } else {
                0.0
            },
            central_moves: borrowers.iter().map(moves).sum(),
            key,
            law,
            levels_of,
            moments,
        };
        cluster.block_means = cluster.by_block(scenarios, |row| cluster.moments[row][0]);
        cluster
    }

    pub fn members(&self) -> usize {
        self.law.members
    }

    /// About how many passes over the table it costs, if it is not worked out by level.
    pub fn cost(&self) -> usize {
        if self.levels_of.is_some() { 1 } else { 3 * self.members() }
    }

    fn row_of(&self, scenarios: &FactorScenarios, scenario: usize) -> usize {
        self.levels_of
            .map_or(scenario, |segment| scenarios.levels[usize::from(segment)].of_scenario[scenario] as usize)
    }

    fn by_block(&self, scenarios: &FactorScenarios, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let in_block = |block| {
            scenarios.block(block).map(|s| scenarios.weights[s] * value(self.row_of(scenarios, s))).sum()
        };
        (0..scenarios.blocks).map(in_block).collect()
    }

    /// Its loss's mean and variance in a scenario.
    pub fn moments(&self, scenarios: &FactorScenarios, scenario: usize) -> [f64; 2] {
        self.moments[self.row_of(scenarios, scenario)]
    }

    /// `Σ π·E[L_i]`, by member and block.
    pub fn member_means(&self, scenarios: &FactorScenarios) -> &[Vec<f64>] {
        self.member_means.get_or_init(|| {
            let members = self.members();
            if members == 1 {
                return vec![self.block_means.clone()];
            }
            let mut spectrum = Moments::of(&self.law);
            let mut work = ClusterTransform::default();
            let mut slopes = vec![Moments::ZERO; members * self.moments.len()];
            for (row, slopes) in slopes.chunks_exact_mut(members).enumerate() {
                let (_, mass) = work.transform(&self.law, row, &mut spectrum);
                work.add_slopes(
                    &self.law,
                    row,
                    &mut spectrum,
                    &[[if mass > 0.0 { mass.recip() } else { 0.0 }, 0.0, 0.0]],
                    slopes,
                );
            }
            (0..members)
                .map(|member| self.by_block(scenarios, |row| slopes[row * members + member][0]))
                .collect()
        })
    }

    /// For each member a row of `Σ weight·M·D / T`, one after the other. `rows` gives the number of each of its own rows, a weight, and `M` there.
    pub fn slopes<'a>(&self, grid: &Grid, rows: impl Iterator<Item = (usize, f64, &'a [Pack])>) -> Vec<Pack> {
        let mut waves = Waves { uncertain: &self.uncertain, ..Waves::new(grid) };
        let mut work = ClusterTransform::default();
        let mut sums = vec![Pack::ZERO; self.members() * grid.width()];
        let mut outside = vec![Pack::ZERO; grid.width()];
        for (row, weight, joint) in rows.filter(|(_, weight, _)| *weight != 0.0) {
            let (transform, mass) = work.transform(&self.law, row, &mut waves);
            let term = term(transform, mass);
            outside.fill(Pack::ZERO);
            kernel::add_weighted(&mut outside, weight * term.scale, joint);
            kernel::multiply_row(&mut outside, term, -1);
            work.add_slopes(&self.law, row, &mut waves, &outside, &mut sums);
        }
        sums
    }
}

impl TransformTable {
    /// The table's rows must be the clusters' own. What a lattice leaves of their certain losses is added to `shifts`, by row.
    pub fn multiply_clusters(&mut self, groups: &[ClusterGroup], grid: &Grid, shifts: &mut [f64]) {
        let width = self.width;
        let run = (RUN_PACKS / width).max(MIN_RUN_ROWS);
        let members: usize = groups.iter().map(|group| group.cluster.members()).sum();
        let least = if members * self.rows() < PARALLEL_ROWS { usize::MAX } else { 1 };
        let runs = self
            .packs
            .par_chunks_mut(run * width)
            .zip(shifts.par_chunks_mut(run))
            .enumerate()
            .with_min_len(least);
        let room = || (Waves::new(grid), ClusterTransform::default());
        runs.for_each_init(room, |(waves, work), (index, (packs, shifts))| {
            for ClusterGroup { cluster, count } in groups {
                waves.uncertain = &cluster.uncertain;
                for ((packs, shift), row) in
                    packs.chunks_exact_mut(width).zip(&mut *shifts).zip(index * run..)
                {
                    let sure = grid.step.and_then(|step| {
                        Some((step, ClusterTransform::<Pack>::sure_loss(&cluster.law, row)?))
                    });
                    let (transform, mass) = match sure {
                        Some((step, loss)) if loss < grid.range - step => {
                            let whole = (loss / step).round() * step;
                            *shift += f64::from(*count) * (loss - whole);
                            (waves.wave(whole), 1.0)
                        }
                        _ => work.transform(&cluster.law, row, waves),
                    };
                    kernel::multiply_row(packs, term(transform, mass), *count);
                }
            }
        });
    }

    /// The same for a table with a row for each scenario, whatever the clusters' rows are.
    pub fn multiply_any_clusters(
        &mut self,
        groups: &[ClusterGroup],
        scenarios: &FactorScenarios,
        grid: &Grid,
    ) {
        let width = self.width;
        let mut sorted = groups.to_vec();
        sorted.sort_by_key(|group| group.cluster.levels_of);
        for groups in sorted.chunk_by(|a, b| a.cluster.levels_of == b.cluster.levels_of) {
            let Some(levels) =
                groups[0].cluster.levels_of.map(|segment| &scenarios.levels[usize::from(segment)])
            else {
                let mut shifts = vec![0.0; self.rows()];
                self.multiply_clusters(groups, grid, &mut shifts);
                let mut waves = Waves::new(grid);
                for (packs, shift) in
                    self.packs.chunks_exact_mut(width).zip(shifts).filter(|(_, shift)| *shift != 0.0)
                {
                    Waves::multiply(packs, waves.wave(shift));
                }
                continue;
            };
            let mut by_level = Self::by_level(Pack::ONE, levels, width);
            by_level.multiply_clusters(groups, grid, &mut vec![0.0; levels.count()]);
            for (packs, level) in self.packs.chunks_exact_mut(width).zip(&levels.of_scenario) {
                Waves::multiply(packs, by_level.row(*level as usize));
            }
        }
    }
}
