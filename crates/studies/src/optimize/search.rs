//! The best scaling of a book's segments, after Wehrspohn (2002), II.D.3, and Rockafellar and Uryasev (2000).
//!
//! ```text
//! minimise ES(s)   or   maximise return(s) / capital(s)        with Σ sᵢ·exposureᵢ unchanged, and min ≤ sᵢ ≤ max
//! ```
//!
//! `sᵢ` scales every loan of segment `i`.

use serde::Serialize;
use tailwatch_monitor::pricing::RiskSnapshot;
use tailwatch_risk::book::BookView;
use tailwatch_risk::portfolio::Change;
use tailwatch_risk::portfolio::{Money, Position, Scope, ScopeKey, Status, Total};
use tailwatch_risk::simulation::segment_losses;
use tailwatch_risk::transform::{AccuracyTarget, PositionChange, Risk, WhatIf};

use super::constraints;
use super::program::{LinearConstraint, Program, ScaleRange, dot};

/// Bounds on the sample: in scenarios, and in scenarios times segments.
const SCENARIOS: usize = 60_000;
const ENTRIES: usize = 4_000_000;
const LIMIT_ROUNDS: usize = 12;
const FRONTIER_STEPS: u32 = 8;
/// A segment at a scale of zero is sampled at this one, so that its losses are still known.
const SMALLEST: f64 = 1e-3;
const CANDIDATES: usize = 60;
const LISTED: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Objective {
    /// The lowest ES, with no lower expected return where the book has margins
    Es,
    /// The highest expected return over ES less expected loss
    Rorac,
}

#[derive(Debug, Clone, Copy)]
pub struct OptimizationGoal {
    pub objective: Objective,
    pub range: ScaleRange,
    pub within_limits: bool,
}

/// The lowest ES for one expected return. The ES is the sample's.
#[derive(Debug, Serialize)]
pub struct FrontierPoint {
    pub expected_return: f64,
    pub es: f64,
    pub scales: Vec<f64>,
}

/// What selling or hedging all loans to one obligor does.
#[derive(Debug, Serialize)]
pub struct Relief {
    pub obligor: String,
    pub exposure: f64,
    pub capital_freed: f64,
    pub per_exposure: f64,
}

#[derive(Debug)]
pub struct Optimum {
    pub scales: Vec<f64>,
    /// Margins less costs and expected loss, by segment at the scale 1.
    pub returns: Vec<f64>,
    pub frontier: Vec<FrontierPoint>,
    /// How far the search could be from the sample's best ES, as a share.
    pub gap: f64,
    /// The limits that could not be made constraints.
    pub unconstrained: Vec<String>,
}

/// The book with each segment's performing loans scaled.
pub fn scaled(book: &BookView, scales: &[f64]) -> BookView {
    book.changed(|_, holding| {
        if let Some(segment) =
            holding.position.segment.filter(|_| holding.position.status == Status::Performing)
        {
            holding.scale(scales[usize::from(segment)]);
        }
    })
}

/// `progress` hears the share done.
pub fn optimize(
    snapshot: &RiskSnapshot,
    goal: OptimizationGoal,

    progress: &dyn Fn(f64),
) -> Result<Optimum, String> {
    let book = &snapshot.book;
    let model = snapshot.risk.model();
    let segments = 0..snapshot.book.catalog.segments.len() as u32;
    let by_segment = |value: &dyn Fn(Total, f64) -> f64| -> Vec<f64> {
        let of = |segment| {
            let total = book.total(ScopeKey::new(Scope::Segment, segment));
            value(total, total.expected_loss.approx())
        };
        segments.clone().map(of).collect()
    };
    let exposures = by_segment(&|total, _| total.exposure.approx());
    let losses = by_segment(&|_, loss| loss);
    let returns = by_segment(&|total, loss| {
        total.income.approx() - snapshot.settings.cost_rate * total.exposure.approx() - loss
    });
    let has_margins = book.totals.portfolio.income != Money::ZERO;
    let total = exposures.iter().sum::<f64>();
    let ones = vec![1.0; exposures.len()];
    if snapshot.risk.es.value <= 0.0 {
        return Err("the book has no risk to lower".into());
    } else if goal.objective == Objective::Rorac && !has_margins {
        return Err("RORAC needs margins, and the book has none".into());
    }

    const SAME: &str = "unchanged total exposure";
    let mut rows = vec![
        LinearConstraint { name: SAME.into(), terms: exposures.clone(), bound: total },
        LinearConstraint::at_least(SAME, &exposures, total),
    ];
    if goal.within_limits {
        rows.extend(constraints::linear(&snapshot.rules, book, goal.range));
    }
    let floor = LinearConstraint::at_least("no lower expected return", &returns, returns.iter().sum());
    let floor = (has_margins && goal.objective == Objective::Es).then_some(&floor);
    let mut program = Program::new(
        rows,
        goal.range,
        exposures.iter().map(|exposure| *exposure > 0.0).collect(),
        model.tail(),
    );
    let none = vec![0.0; ones.len()];
    let solve = |program: &mut Program| {
        let mut scales = program.minimise(1.0, &none, floor)?;
        // Dinkelbach's method: the best ratio is the one at which no book earns more than that ratio on its capital.
        for _ in 0..if goal.objective == Objective::Rorac { 12 } else { 0 } {
            let rorac = |program: &Program, scales: &[f64]| {
                dot(&returns, scales) / (program.es(scales) - dot(&losses, scales))
            };
            let held = rorac(program, &scales).max(0.0);
            let reward: Vec<f64> =
                returns.iter().zip(&losses).map(|(earned, loss)| earned + held * loss).collect();
            let next = program.minimise(held, &reward, None)?;
            if dot(&returns, &next) <= 0.0 {
                return Err(
                    "no scaling has a positive expected return, so RORAC has no useful maximum".into()
                );
            } else if rorac(program, &next) <= held * (1.0 + 1e-5) {
                break;
            }
            scales = next;
        }
        Ok::<_, String>(scales)
    };
    let positive = |scales: &[f64]| scales.iter().map(|scale| scale.max(SMALLEST)).collect::<Vec<_>>();
    // The second sample aims at the tail of the book that the first one found.
    let mut scales = ones;
    for seed in 1..=2 {
        let at = positive(&scales);
        program.resample(
            segment_losses(model, &scaled(book, &at), seed, SCENARIOS.min(ENTRIES / at.len())),
            &at,
        );
        scales = solve(&mut program)?;
        progress(0.25 * seed as f64);
    }
    for _ in 0..if goal.within_limits { LIMIT_ROUNDS } else { 0 } {
        let at = positive(&scales);
        let count = program.rows.len();
        let trial = scaled(book, &at);
        program.rows.extend(constraints::cuts(snapshot, &at, |risk| {
            Risk::compute(risk.model().clone(), &trial.positions, &AccuracyTarget::LIVE)
        }));
        if program.rows.len() == count {
            break;
        }
        scales = solve(&mut program)?;
    }
    let gap = program.gap.max(0.0);

    let low = dot(&returns, &program.minimise(1.0, &none, None)?);
    let high = dot(&returns, &program.minimise(0.0, &returns, None)?);
    let mut frontier = Vec::new();
    program.tolerance *= 20.0;
    for step in 0..=if high - low > 1e-7 * high.abs() { FRONTIER_STEPS } else { 0 } {
        progress(0.6 + 0.4 * f64::from(step) / f64::from(FRONTIER_STEPS));
        let wanted = LinearConstraint::at_least(
            "the frontier's return",
            &returns,
            low + (high - low) * f64::from(step) / f64::from(FRONTIER_STEPS) * (1.0 - 1e-6),
        );
        let scales = program.minimise(1.0, &none, Some(&wanted))?;
        frontier.push(FrontierPoint {
            expected_return: dot(&returns, &scales),
            es: program.es(&scales),
            scales,
        });
    }
    let unconstrained = if goal.within_limits { constraints::left_out(&snapshot.rules) } else { Vec::new() };
    Ok(Optimum { scales, returns, frontier, gap, unconstrained })
}

/// The names whose sale frees the most capital for each unit of exposure. `contributions` pick the candidates, and
/// each of those is then taken out of the book exactly.
pub fn reliefs(snapshot: &RiskSnapshot, contributions: &[f64]) -> Vec<Relief> {
    let book = &snapshot.book;
    let risk = &snapshot.risk;
    let rate = |(position, obligor): &(&Position, u32)| {
        (contributions[*obligor as usize] - position.expected_loss(&position.amounts))
            / position.amounts.exposure.approx()
    };
    let mut candidates: Vec<(&Position, u32)> = book
        .positions
        .iter()
        .zip(0..)
        .filter(|(position, _)| risk.model().credit_name(position).is_some())
        .collect();
    candidates.sort_by(|a, b| rate(b).total_cmp(&rate(a)));
    let relief = |(position, obligor): (&Position, u32)| {
        let mut changes =
            vec![Change { obligor, before: book.holding(obligor), after: book.holding(obligor) }];
        changes[0].after.scale(0.0);
        book.layered().commit(&mut changes);
        let WhatIf { after, increment: change } =
            risk.what_if(&book.positions, &PositionChange::from_changes(&changes, &book.positions));
        let capital_freed = after.expected_loss() - risk.expected_loss() - change.value;
        let exposure = position.amounts.exposure.to_f64();
        Relief {
            obligor: book.shown_name(obligor),
            per_exposure: capital_freed / exposure,
            exposure,
            capital_freed,
        }
    };
    let mut found: Vec<Relief> = candidates.into_iter().take(CANDIDATES).map(relief).collect();
    found.sort_by(|a, b| b.per_exposure.total_cmp(&a.per_exposure));
    found.truncate(LISTED);
    found
}
