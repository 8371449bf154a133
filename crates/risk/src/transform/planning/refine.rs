//! Chooses scenarios and a grid for a book, and refines them until its figures meet their tolerance.
//!
//! ```text
//! error = sampling error + grid error ≤ tolerance
//! ```
//!
//! More scenarios lower the first, and more frequencies the second.

use hashbrown::HashMap;
use std::f64::consts::TAU;
use std::sync::Arc;

use super::aim::{TailAim, guarded, segment_slopes};
use super::guess::RoughBook;
use super::running_transform::RunningTransform;
use crate::estimate::Estimate;
use crate::model::{Cell, Centre, FactorSampler, FactorScenarios, Measure, Outcome, PieceShape, Severity};
use crate::portfolio::Positions;
use crate::transform::accuracy::AccuracyTarget;
use crate::transform::figures::{FINEST_UNIT, Risk, ZeroVarDoubt};
use crate::transform::inversion::{
    BadYear, Granule, OutcomesAtVar, OutsideGrid, Sensitivities, no_loss, sampling_error,
};
use crate::transform::table::{Grid, LargeCluster};
use crate::transform::terms::{PowerSums, SizeBand, SizeIndex};

/// With fewer defaults than this to blur it, a loss keeps visible atoms.
const FEW_DEFAULTS: f64 = 4.0;

/// In scenarios × frequencies.
const DISCARD_FROM: usize = 1 << 20;
/// As a share of a chance. PDs have single precision, and a name with its own is interpolated.
const CHANCE_ROUNDING: f64 = 1e-5;
/// Quadrature nodes to start with.
const NODES: usize = 256;
/// A factor is rounded to steps of at most this many deviations.
const WIDEST_STEP: f64 = 0.125;
/// One step moves a segment's loss by at most this share of the grid's shortest wave, so that no frequency sees the steps.
const STEP_IN_WAVES: f64 = 0.7;
/// A stop that fills the tail leaves ES within this share of VaR. A lattice then aims at this many steps between the two.
const NARROW_TAIL: f64 = 0.02;
const STEPS_IN_TAIL: f64 = 5.0;

/// A member of a large cluster takes 30 bytes in each scenario. Refining stops at this many.
const MAX_MEMBER_ROWS: f64 = 4.5e7;
/// Once only the contributions need it, refining stops at this many of the clusters' operations, times rows and frequencies.
const MAX_CLUSTER_WORK: f64 = 3e9;

/// What a rough look at a book shows.
pub enum Pilot {
    /// VaR is zero, or may be.
    ZeroVar {
        scenarios: Arc<FactorScenarios>,
        doubt: ZeroVarDoubt,
    },
    Risky {
        sampler: FactorSampler,
        var: f64,
        lumpiness: Lumpiness,
    },
}

/// What the loss looks like near VaR.
pub struct Lumpiness {
    /// Nearly all losses are multiples of this.
    unit: Option<f64>,
    few_defaults: bool,
    outcomes: Option<Arc<OutcomesAtVar>>,
}

/// `quiet` are the scenarios of the last survey, if that found VaR to be zero.
pub fn run_pilot(
    size_index: &SizeIndex,
    positions: &Positions,
    quiet: Option<Arc<FactorScenarios>>,
) -> Pilot {
    let model = &size_index.model;
    let book = RoughBook::new(size_index);
    let cells = &book.cells;
    let mut aim = TailAim::new(model, cells);
    let quiet = quiet.filter(|scenarios| size_index.switches.values().all(|party| scenarios.serves(party)));
    let scenarios_for = |sampler: &FactorSampler| {
        quiet.clone().unwrap_or_else(|| {
            book.scenarios(sampler, count(&book, sampler, &AccuracyTarget::LIVE), book.var(sampler), None).0
        })
    };

    let level = model.tail() * (1.0 + 1e-9);
    let mean_defaults: f64 =
        cells.iter().map(|(cell, powers)| powers.names() * model.cell_mean_pd(*cell)).sum();
    if !cells.iter().any(|(cell, powers)| powers.names() >= 1.0 && model.cell_mean_pd(*cell) > 2.0 * level) {
        let scenarios = scenarios_for(&aim.sampler);
        if mean_defaults <= level {
            return Pilot::ZeroVar { scenarios, doubt: ZeroVarDoubt::default() };
        }
        let any_loss = chance_of_any_loss(&scenarios, cells);
        if any_loss.value <= level && size_index.sums.composites == 0 {
            let chance_error = if any_loss.value + any_loss.error() > level { any_loss.error() } else { 0.0 };
            return Pilot::ZeroVar { scenarios, doubt: ZeroVarDoubt { chance_error, smallest_range: 0.0 } };
        }
    }

    let mut sampler = aim.scouting();
    let mut var = book.var(&sampler);
    let gain = book.greatest_gain(&sampler);
    for _ in 0..if sampler.is_exact() && !book.has_switches() { 1 } else { 2 } {
        let more = if sampler.axes.ncols() > 30 { 2 } else { 1 };
        let (scenarios, points) =
            book.scenarios(&sampler, more * count(&book, &sampler, &AccuracyTarget::PILOT), var, None);
        let grid =
            |var: f64| lattice(var, gain, AccuracyTarget::PILOT.lattice[0], None, &AccuracyTarget::PILOT);
        let Some((_, pilot)) = find_range(
            size_index,
            positions,
            &scenarios,
            &mut var,
            &grid,
            &Granule::default(),
            &AccuracyTarget::PILOT,
        ) else {
            return Pilot::ZeroVar {
                scenarios: scenarios_for(&sampler),
                doubt: not_found(var, size_index.model.tail()),
            };
        };
        if !sampler.is_exact() {
            aim.refit(&points, &Sensitivities::new(&pilot.distribution, Measure::Es).rows[0]);
            sampler = aim.sampler.clone();
        }
    }
    let lumpiness = lumpiness(size_index, positions, &Centre::of(model, &sampler), var);
    Pilot::Risky { sampler: guarded(sampler), var, lumpiness }
}

/// No grid down to `range` has VaR. So it is tiny, or the chance of any loss is the tail's own but for rounding.
fn not_found(range: f64, level: f64) -> ZeroVarDoubt {
    ZeroVarDoubt { smallest_range: range, chance_error: CHANCE_ROUNDING * level }
}

fn chance_of_any_loss(scenarios: &FactorScenarios, cells: &[(Cell, PowerSums)]) -> Estimate {
    let none = no_loss(scenarios, cells);
    let in_block = |block| scenarios.block(block).map(|s| scenarios.weights[s] - none[s]).sum::<f64>();
    let blocks: Vec<f64> = (0..scenarios.blocks).map(in_block).collect();
    let value: f64 = blocks.iter().sum();

    Estimate { value, sampling: blocks.len() as f64 * sampling_error(&blocks), grid: CHANCE_ROUNDING * value }
}

fn count(book: &RoughBook, sampler: &FactorSampler, accuracy: &AccuracyTarget) -> usize {
    if sampler.is_exact() && !book.has_switches() { NODES } else { accuracy.scenarios }
}

/// Builds transforms on lattices until VaR is within one, and leaves it in `var`. Gives nothing if VaR vanishes.
fn find_range(
    size_index: &SizeIndex,
    positions: &Positions,
    scenarios: &Arc<FactorScenarios>,
    var: &mut f64,
    grid: &dyn Fn(f64) -> Grid,
    granule: &Granule,
    accuracy: &'static AccuracyTarget,
) -> Option<(RunningTransform, Risk)> {
    let negligible = 1e-10 * size_index.sums.expected_loss.approx().abs() / size_index.model.tail();
    let mut leap = 2.0;
    for attempt in 0..60 {
        let mut transform = RunningTransform::new(scenarios.clone(), Arc::new(grid(*var)), granule.clone());
        match transform.evaluate(size_index, positions, accuracy) {
            Ok(risk) => {
                *var = risk.var.value;
                return Some((transform, risk));
            }
            Err(OutsideGrid::Above) => {
                let (_, highest) = transform.grid.served();
                *var = leap * highest.max(*var);
                leap *= 2.0;
            }
            // VaR can be on one atom in a narrow range and on another in a wide one, so the ranges must not repeat.
            Err(OutsideGrid::Below(rough)) => {
                *var = rough + transform.grid.step.unwrap_or(0.0);
                leap = 1.0 + 0.4 / f64::from(attempt + 2);
            }
        }
        if *var < negligible {
            break;
        }
    }
    None
}

/// A lattice of about `frequencies`, whose step divides `unit` if that is no finer.
fn lattice(var: f64, gain: f64, frequencies: usize, unit: Option<f64>, accuracy: &AccuracyTarget) -> Grid {
    let range = Grid::lattice_range(accuracy.lattice_room * var, gain);
    let finest = range / (2 * frequencies - 1) as f64;
    let step = unit
        .filter(|unit| *unit > 0.4 * finest)
        .map_or(finest, |unit| unit / (unit / finest).floor().max(1.0));
    Grid::lattice(step, (0.5 * (range / step + 1.0) - 1e-9).ceil() as usize, gain)
}

/// Looks for atoms that a smooth grid would blur without noticing. They show as a frequency `θ` at which the
/// transform has not decayed: there `Σ p·(1 − p)·(1 − cos θw)` is small.
fn lumpiness(size_index: &SizeIndex, positions: &Positions, centre: &Centre, var: f64) -> Lumpiness {
    let model = &size_index.model;
    let band = SizeBand::of(var / FINEST_UNIT);
    let mut rates = HashMap::new();
    let mut central = |cell: &Cell| *rates.entry(*cell).or_insert_with(|| centre.rate(model, *cell));
    let spread = |pd: f64| if model.is_poisson() { pd } else { pd * (1.0 - pd).max(0.0) };
    let mut year = BadYear::default();
    for (cell, powers) in size_index.cell_sums.below(band) {
        let pd = central(&cell);
        year.fine_defaults += powers.names() * spread(pd);
        year.fine_variance += powers.own_variance(pd, pd * pd);
    }
    for name in size_index.names_from(band, positions) {
        let Some(composite) = &name.composite else {
            year.add(
                &name.severity,
                spread(name.risk.cells().iter().map(|(cell, weight)| weight * central(cell)).sum()),
            );
            continue;
        };
        for piece in composite.pieces.iter().filter(|piece| piece.weight > 0.0) {
            let PieceShape::Loss(severity) = piece.shape else { continue };
            let defaults = piece.weight * spread(central(&piece.cell));
            match piece.cell.outcome {
                Outcome::Default => year.add(&severity, defaults),
                Outcome::Migration { .. } => year.add(&Severity::fixed(severity.mean.abs()), defaults),
                Outcome::CyclicalDefault { .. } => year.uncertain_defaults += defaults,
                Outcome::Either { .. } | Outcome::SharedDefault => {}
            }
        }
    }
    year.by_size.sort_by(|_, a, _, b| b.defaults.total_cmp(&a.defaults));
    let sizes = &year.by_size;
    let fine = |unit: f64| 0.5 * year.fine_variance * (TAU / unit).powi(2) + year.uncertain_defaults;
    let off_lattice = |unit: f64| {
        fine(unit)
            + sizes
                .iter()
                .map(|(size, class)| class.defaults * (1.0 - (TAU * f64::from_bits(*size) / unit).cos()))
                .sum::<f64>()
    };
    // The common divisors of the one, two, three … most frequent sizes. The last that fits serves most names.
    let divisors = sizes.keys().take(64).scan(0.0, |unit: &mut f64, size| {
        *unit = common_divisor(*unit, f64::from_bits(*size));
        (*unit > var / FINEST_UNIT).then_some(*unit)
    });
    let mut candidates: Vec<f64> = divisors.collect();
    candidates.dedup();
    let unit = candidates.into_iter().rfind(|unit| off_lattice(*unit) < FEW_DEFAULTS);
    let defaults = fine(var / 200.0) + sizes.values().map(|class| class.defaults).sum::<f64>();
    Lumpiness {
        unit,
        few_defaults: defaults < FEW_DEFAULTS,
        outcomes: year.outcomes_within(unit.unwrap_or(var / FINEST_UNIT)),
    }
}

/// Euclid's algorithm, with remainders at the level of rounding taken as zero.
fn common_divisor(a: f64, b: f64) -> f64 {
    let mut larger = a.max(b);
    let mut smaller = a.min(b);
    while smaller > 1e-9 * a.max(b) {
        let remainder = (larger - (larger / smaller).round() * smaller).abs();
        larger = smaller;
        smaller = remainder;
    }
    b / (b / larger).round()
}

/// The steps that factors can be rounded to, under a smooth grid with this shortest wave.
fn rounding_steps(book: &RoughBook, sampler: &FactorSampler, wave: f64) -> Vec<f64> {
    let step = |slope: f64| WIDEST_STEP.min(STEP_IN_WAVES * wave / slope);
    segment_slopes(&book.size_index.model, &book.cells, sampler).into_iter().map(step).collect()
}

/// How far a lattice is from telling apart the outcomes in a tail that a stop fills, as a multiple of the aim. Contributions and quotes need that.
fn narrow_tail_excess(risk: &Risk, step: Option<f64>) -> f64 {
    let width = risk.es.value - risk.var.value;
    let is_blurred = risk.distribution.solved.as_ref().is_some_and(|solved| solved.jitter > 0.0);
    let is_narrow =
        is_blurred && width < NARROW_TAIL * risk.var.value && !risk.model().catalog.countries.is_empty();
    step.filter(|_| is_narrow).map_or(0.0, |step| (STEPS_IN_TAIL * step / width).min(4.0))
}

/// Raises the number of scenarios or frequencies, whichever errs more, until the tolerance is met or the
/// budget is spent. Gives the best that it found.
pub fn refine(
    size_index: &SizeIndex,
    positions: &Positions,
    pilot: &Pilot,
    accuracy: &'static AccuracyTarget,
) -> (Option<RunningTransform>, Risk) {
    let (sampler, mut var, lumpiness) = match pilot {
        Pilot::ZeroVar { scenarios, doubt } => {
            return (None, Risk::with_zero_var(size_index, scenarios.clone(), accuracy, *doubt));
        }
        Pilot::Risky { sampler, var, lumpiness } => (sampler, *var, lumpiness),
    };
    let has_coarse_unit = lumpiness.unit.is_some_and(|unit| unit > 0.25 * accuracy.var_tolerance * var);
    let lumpy = lumpiness.few_defaults || has_coarse_unit;
    // Rungs count through the smooth grids and then the lattices.
    let smooth_rungs = accuracy.smooth.len();
    let frequencies = |rung: usize| accuracy.smooth.iter().chain(accuracy.lattice).nth(rung).copied();
    let mut rung = if lumpy { smooth_rungs } else { 0 };
    let model = &size_index.model;
    let book = RoughBook::new(size_index);
    let gain = book.greatest_gain(sampler);
    let first_count = match count(&book, sampler, accuracy) {
        count if lumpy && (!sampler.is_exact() || book.has_switches()) => count.min(accuracy.lumpy_scenarios),
        count => count,
    };
    let pilot_var = var;
    // Every large name is then composite, and costs too much in every scenario.
    let rounds_factors =
        accuracy.rounds_factors || model.has_cyclical_lgd() || model.valued_migration().is_some();
    let build = |count: usize, rung: usize| {
        let smooth_frequencies = accuracy.smooth.get(rung).filter(|_| rounds_factors);
        let steps = smooth_frequencies
            .map(|size| rounding_steps(&book, sampler, Grid::smooth_range(pilot_var) / *size as f64));
        book.scenarios(sampler, count, pilot_var, steps.as_deref()).0
    };
    let mut scenarios = build(first_count, rung);
    let mut best: Option<(RunningTransform, Risk)> = None;
    let mut least: f64 = 0.0;
    let mut was_accurate = false;

    while let Some(size) = frequencies(rung) {
        let attempt = if rung < smooth_rungs {
            let granule = Granule {
                size: lumpiness.unit.unwrap_or(var / FINEST_UNIT),
                is_unit: lumpiness.unit.is_some(),
                outcomes: lumpiness.outcomes.clone(),
            };
            let mut transform =
                RunningTransform::new(scenarios.clone(), Arc::new(Grid::smooth(var, size, gain)), granule);
            transform.evaluate(size_index, positions, accuracy).ok().map(|risk| (transform, risk))
        } else {
            find_range(
                size_index,
                positions,
                &scenarios,
                &mut var,
                &|var| lattice(var, gain, size, lumpiness.unit, accuracy),
                &Granule { outcomes: lumpiness.outcomes.clone(), ..Granule::default() },
                accuracy,
            )
        };
        let Some((transform, risk)) = attempt else {
            if rung >= smooth_rungs {
                break;
            }
            rung = smooth_rungs;
            scenarios = build(scenarios.asked, rung);
            continue;
        };
        // Between two atoms VaR's doubt is their whole distance, however small the probability's error.
        let var_error = if (lumpy && !accuracy.settles_atoms) || risk.is_tied() {
            Estimate { sampling: 0.0, ..risk.var }
        } else {
            risk.var
        };
        let of_figures = |part: fn(&Estimate) -> f64| accuracy.excess(&var_error, &risk.es, part);
        // VaR and ES come first. Contributions to VaR do not get much better with more work.
        let are_figures_accurate = of_figures(Estimate::error) <= 1.0;
        let mut of_contributions = match accuracy.contribution_aim {
            Some(aim) if are_figures_accurate && size_index.model.measure == Measure::Es => {
                risk.worst_contribution_error().times(accuracy.aim / aim)
            }
            _ => Estimate::default(),
        };
        if accuracy.settles_atoms && are_figures_accurate {
            of_contributions.grid =
                of_contributions.grid.max(accuracy.aim * narrow_tail_excess(&risk, transform.grid.step));
        }
        let part = |part: fn(&Estimate) -> f64| of_figures(part).max(part(&of_contributions));
        let excess = part(Estimate::error);
        let sampling = part(|e| e.sampling);
        let grid = part(|e| e.grid);
        let held = transform.grid.frequencies();
        let names = risk.distribution.constituents.large.cost(transform.grid.step.is_some());
        let large = &risk.distribution.constituents.large;
        let member_rows = large.over_cluster_rows(LargeCluster::members);
        let cluster_work = large.over_cluster_rows(LargeCluster::operations) * held as f64;
        let is_better =
            if are_figures_accurate == was_accurate { excess <= 1.01 * least } else { are_figures_accurate };
        if best.is_none() || is_better {
            best = Some((transform, risk));
            least = excess;
            was_accurate = are_figures_accurate;
        }
        if excess <= accuracy.aim {
            break;
        }
        let affordable = |count: usize, size: usize| {
            // A finer grid has more large names: in proportion, at a guess.
            let names = 10.0 + names as f64 * size as f64 / held as f64;
            let entries = count * size * scenarios.count() / scenarios.asked;
            let growth = (count * size) as f64 / (scenarios.asked * held) as f64;
            count <= FactorSampler::MAX_SCENARIOS
                && entries <= accuracy.max_entries
                && entries as f64 * names <= accuracy.max_work
                && member_rows * growth <= MAX_MEMBER_ROWS
                && (!are_figures_accurate || cluster_work * growth <= MAX_CLUSTER_WORK)
        };
        let now = scenarios.asked;
        // Doubling a smooth grid cannot mend ringing that is far out.
        let next = if rung < smooth_rungs && grid > 8.0 { smooth_rungs } else { rung + 1 };
        let finer = frequencies(next).filter(|_| grid > 0.3 * accuracy.aim).and_then(|size| {
            let fewest = if sampling < 0.3 * grid { now / 4 } else { now };
            [now, now / 2, now / 4].into_iter().find(|count| *count >= fewest && affordable(*count, size))
        });
        let wanted = if sampling > 1.5 { 4 * now } else { 2 * now };
        let more = [wanted, 2 * now]
            .into_iter()
            .find(|count| sampling > 0.3 * accuracy.aim && affordable(*count, held));
        let count = match (finer, more) {
            (Some(count), _) if grid >= sampling || more.is_none() => {
                rung = next;
                count
            }
            (_, Some(count)) => count,
            _ => break,
        };
        if count > now {
            // More scenarios on the same grid are no worse, and the old tables would only add to the peak.
            best.take_if(|_| frequencies(rung) == Some(size) && now * held >= DISCARD_FROM);
        }
        if count != now || !scenarios.levels.is_empty() {
            scenarios = build(count, rung);
        }
    }
    match best {
        Some((transform, risk)) => (Some(transform), risk),
        None => (
            None,
            Risk::with_zero_var(size_index, scenarios, accuracy, not_found(var, size_index.model.tail())),
        ),
    }
}
