//! A cluster too large for a series, or a composite name by itself. It multiplies the table by its own transform `T`.
//!
//! On a lattice, a loss that a stop makes certain is not split between two steps, since a whole country's splits would add up to a
//! wide blur. Its whole steps go into the table, and the rest is handed back, to be split once with all the others'.

use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use super::grid::Grid;
use super::kernel;
use super::kernel::{Affine, Pack};
use super::member_series::MemberSeries;
use super::transform_table::TransformTable;
use crate::model::{
    Borrower, ClusterLaw, ClusterTransform, CreditName, FactorScenarios, Moments, Spectrum, key_of,
};

/// This much of every term is the outcome of no loss, so that no term is zero, and each can be divided out again.
const FLOOR: f64 = 1e-9;
const KEPT_WAVES: usize = 128;
/// One loss can be summed in many orders. Without these last bits, all give one wave.
const ROUNDED_BITS: u32 = 10;
/// Undoing a certain loss of more ranges than this would overflow.
const MOST_RANGES: f64 = 50.0;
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
    series: OnceLock<MemberSeries>,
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
    /// Each is empty until its first use.
    waves: [Vec<Pack>; KEPT_WAVES],
}

impl<'a> Waves<'a> {
    fn new(grid: &'a Grid) -> Self {
        Self {
            grid,
            uncertain: &[],
            losses: [f64::NAN; KEPT_WAVES],
            waves: [const { Vec::new() }; KEPT_WAVES],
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
        let loss =
            f64::from_bits((loss.to_bits() + (1 << (ROUNDED_BITS - 1))) >> ROUNDED_BITS << ROUNDED_BITS);
        let place =
            (loss.to_bits().wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - KEPT_WAVES.ilog2())) as usize;
        let wave = &mut self.waves[place];
        if std::mem::replace(&mut self.losses[place], loss) != loss {
            wave.resize(self.grid.width(), Pack::ZERO);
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

    fn add_product(sum: &mut [Pack], weight: f64, one: &[Pack], other: &[Pack]) {
        kernel::add_product(sum, weight, one, other);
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

        let mut spectrum = Moments::<3>::of(&law);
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
            series: OnceLock::new(),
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
        let in_block = |block| {
            scenarios.block(block).map(|s| scenarios.weights[s] * cluster.moments(scenarios, s)[0]).sum()
        };
        cluster.block_means = (0..scenarios.blocks).map(in_block).collect();
        cluster
    }

    pub fn members(&self) -> usize {
        self.law.members
    }

    pub fn rows(&self) -> usize {
        self.moments.len()
    }

    pub fn operations(&self) -> usize {
        self.law.operations()
    }

    /// About how many plain names cost as much. On a lattice its contributions need its whole transform too.
    pub fn cost(&self, is_on_lattice: bool) -> usize {
        match (self.levels_of, is_on_lattice) {
            (Some(_), _) => 1,
            (None, false) => self.operations().div_ceil(3),
            (None, true) if self.members() == 1 => self.operations(),
            (None, true) => 2 * self.operations(),
        }
    }

    pub fn row_of(&self, scenarios: &FactorScenarios, scenario: usize) -> usize {
        self.levels_of
            .map_or(scenario, |segment| scenarios.levels[usize::from(segment)].of_scenario[scenario] as usize)
    }

    /// Its loss's mean and variance in a scenario.
    pub fn moments(&self, scenarios: &FactorScenarios, scenario: usize) -> [f64; 2] {
        self.moments[self.row_of(scenarios, scenario)]
    }

    /// In units of its size.
    pub fn series(&self) -> &MemberSeries {
        self.series.get_or_init(|| MemberSeries::new(&self.law, self.rows(), self.size))
    }

    pub fn slopes<'a>(&self, grid: &Grid, rows: impl Iterator<Item = WeightedRow<'a>>) -> MemberSlopes {
        let mut waves = Waves { uncertain: &self.uncertain, ..Waves::new(grid) };
        let mut work = ClusterTransform::default();
        let mut sums = vec![Pack::ZERO; self.members() * grid.width()];
        let mut outside = vec![Pack::ZERO; grid.width()];
        let mut at_zero = Moments::<1>::of(&self.law);
        let mut work_at_zero = ClusterTransform::default();
        let mut means = vec![[0.0]; self.members()];
        for WeightedRow { row, chance, scale, joint } in rows.filter(|row| row.chance != 0.0) {
            let (transform, mass) = work.transform(&self.law, row, &mut waves);
            let term = term(transform, mass);
            outside.fill(Pack::ZERO);
            kernel::add_weighted(&mut outside, scale * term.scale, joint);
            kernel::multiply_row(&mut outside, term, -1);
            let of_mean = [[chance * term.scale]];
            work.add_slopes(&self.law, &mut waves, &outside, &mut sums);
            work_at_zero.transform(&self.law, row, &mut at_zero);
            work_at_zero.add_slopes(&self.law, &mut at_zero, &of_mean, &mut means);
        }
        MemberSlopes { sums, means }
    }
}

/// One of a cluster's rows, with its `π`. `scale·joint` is its `π·M`.
pub struct WeightedRow<'a> {
    pub row: usize,
    pub chance: f64,
    pub scale: f64,
    pub joint: &'a [Pack],
}

/// By member, over some rows: `Σ π·M·D / T`, and the same at `z = 0`, which is `Σ π·E[L_i]`.
#[derive(Debug)]
pub struct MemberSlopes {
    sums: Vec<Pack>,
    means: Vec<[f64; 1]>,
}

impl MemberSlopes {
    /// Under the functional that has these terms and this constant.
    pub fn read(&self, member: usize, terms: &[Pack], constant: f64) -> f64 {
        kernel::dot(&self.sums[member * terms.len()..], terms) + constant * self.means[member][0]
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
            // By row, the whole steps of the certain losses.
            let mut certain = vec![0.0; shifts.len()];
            for ClusterGroup { cluster, count } in groups {
                waves.uncertain = &cluster.uncertain;
                for (place, packs) in packs.chunks_exact_mut(width).enumerate() {
                    let row = index * run + place;
                    let sure = grid.step.and_then(|step| {
                        Some((step, ClusterTransform::<Pack>::sure_loss(&cluster.law, row)?))
                    });
                    if let Some((step, loss)) = sure.filter(|(step, loss)| *loss < grid.range - step) {
                        let whole = (loss / step).round() * step;
                        certain[place] += f64::from(*count) * whole;
                        shifts[place] += f64::from(*count) * (loss - whole);
                    } else {
                        let (transform, mass) = work.transform(&cluster.law, row, waves);
                        kernel::multiply_row(packs, term(transform, mass), *count);
                    }
                }
            }
            let mut wave = vec![Pack::ZERO; width];
            for (packs, loss) in packs.chunks_exact_mut(width).zip(certain).filter(|(_, loss)| *loss != 0.0) {
                let (size, turn) = grid.rotation(loss.max(-MOST_RANGES * grid.range));
                kernel::write_wave(&mut wave, size, turn);
                Waves::multiply(packs, &wave);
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
