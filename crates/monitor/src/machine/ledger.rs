//! Why capital moved: each event's own effect, added up by cause. It works on any thread, from what the monitor's steps report.
//!
//! An event's effect is capital after it less capital before it. For a small one that is carried from the last evaluation, and one
//! that is too large for that is evaluated by itself. What the carried effects miss in all is shared in proportion to their sizes.

use smallvec::SmallVec;
use std::sync::Arc;

use imbl::OrdMap;
use jiff::Timestamp;
use tailwatch_risk::book::BookView;
use tailwatch_risk::portfolio::Position;
use tailwatch_risk::transform::{Carry, NameChange, Risk};

use super::capital_history::{CapitalMark, Moves, mark};
use crate::limits::Cause;
use crate::pricing::Evaluator;
use tailwatch_risk::model::CreditName;

/// A change whose slack is above this share of its effect is evaluated by itself, unless the slack is within the figures' error.
const EFFECT_TOLERANCE: f64 = 0.01;

/// What one event did to one obligor.
#[derive(Debug, Clone)]
pub struct PositionMove {
    pub obligor: u32,
    pub cause: Cause,
    pub before: Position,
    pub after: Position,
    /// Only all of an event's moves together leave a book whose clusters agree.
    pub is_last_of_event: bool,
}

/// One step of the monitor that may have moved capital.
#[derive(Debug)]
pub struct LedgerEntry {
    pub(super) moves: Vec<PositionMove>,
    /// A new config or a recomputation, whose whole change is `other`.
    pub(super) is_revaluation: bool,
    /// As the step left them.
    pub(super) book: BookView,
    pub(super) evaluator: Evaluator,
    pub(super) time: Timestamp,
}

impl LedgerEntry {
    pub fn size(&self) -> usize {
        self.moves.len() + 1
    }
}

/// The effects since the last mark.
#[derive(Default)]
struct Tally {
    effects: Moves,
    /// The sizes of those that are not exact.
    weights: Moves,
    /// The sizes of those that were taken to be a tiny loan's.
    approximated: f64,
}

#[derive(Debug)]
pub struct Ledger {
    marks: OrdMap<String, CapitalMark>,
    /// The book of the last mark, and its figures.
    marked: Option<(BookView, Arc<Risk>)>,
}

impl Ledger {
    pub fn resume(marks: OrdMap<String, CapitalMark>) -> Self {
        Self { marks, marked: None }
    }

    pub fn marks(&self) -> &OrdMap<String, CapitalMark> {
        &self.marks
    }

    /// Takes the monitor's next entries. Once `has_time` says no, each effect that is left is taken to be that of a tiny loan.
    pub fn take(&mut self, entries: &[LedgerEntry], has_time: &dyn Fn() -> bool) {
        let is_one_mark = |earlier: &LedgerEntry, later: &LedgerEntry| {
            !earlier.is_revaluation
                && !later.is_revaluation
                && earlier.time.as_second() == later.time.as_second()
        };
        for run in entries.chunk_by(is_one_mark) {
            self.take_run(run, has_time);
        }
    }

    fn take_run(&mut self, run: &[LedgerEntry], has_time: &dyn Fn() -> bool) {
        let Some(last) = run.last() else { return };
        let moves = || run.iter().flat_map(|entry| &entry.moves);
        let first_cause = moves().next().map(|first| first.cause).filter(|_| !last.is_revaluation);
        let tally = match (first_cause, &self.marked) {
            (Some(cause), Some((book, risk))) if moves().any(|other| other.cause != cause) => {
                tally(moves(), book, risk, &last.evaluator, has_time)
            }
            _ => Tally::default(),
        };

        let risk = last.evaluator.risk_of(&last.book.positions);
        mark(&mut self.marks, risk.capital(), last.time, tally.approximated, |change| {
            let Tally { mut effects, weights, .. } = tally;
            let missed = change - effects.sum();
            if weights.sum() > 0.0 {
                effects.add(missed / weights.sum(), &weights);
            } else {
                *effects.of(first_cause.unwrap_or(Cause::Recomputation)) += missed;
            }
            effects
        });
        self.marked = Some((last.book.clone(), risk));
    }
}

/// `risk` is of `book`, which is as it was before the first move.
fn tally<'a>(
    moves: impl Iterator<Item = &'a PositionMove>,
    book: &BookView,
    risk: &Arc<Risk>,
    evaluator: &Evaluator,
    has_time: &dyn Fn() -> bool,
) -> Tally {
    let model = risk.model();
    let mut tally = Tally::default();
    let mut carry = Carry::new(risk.clone());
    let mut positions = book.positions.clone();
    // The moves that `positions` lacks.
    let mut unwritten: Vec<&PositionMove> = Vec::new();
    let mut is_hurried = false;
    let moves: Vec<&PositionMove> = moves.collect();
    for event in moves.split_inclusive(|moved| moved.is_last_of_event) {
        let named = event
            .iter()
            .map(|moved| (moved.obligor, NameChange::between(model, &moved.before, &moved.after)));
        let changes: SmallVec<[(u32, NameChange); 1]> =
            named.filter(|(_, change)| !change.is_none()).collect();
        if changes.is_empty() {
            continue;
        }
        let cause = event[0].cause;
        is_hurried = is_hurried || !has_time();
        let expected_loss =
            |name: &Option<CreditName>| name.as_ref().map_or(0.0, |name| model.expected_loss(name));
        let added_loss: f64 =
            changes.iter().map(|(_, change)| expected_loss(&change.new) - expected_loss(&change.old)).sum();
        if is_hurried {
            let effect =
                changes.iter().map(|(_, change)| carry.rough_effect(change)).sum::<f64>() - added_loss;
            tally.add(cause, effect, true);
            tally.approximated += effect.abs();
            continue;
        }

        let before = carry.measure();
        for (obligor, change) in &changes {
            carry.apply(*obligor, change);
        }
        let effect = carry.measure().value - before.value;
        let is_sound = |carry: &Carry| {
            let after = carry.measure();
            carry.spread().is_finite()
                && after.slack - before.slack <= (EFFECT_TOLERANCE * effect.abs()).max(0.1 * after.error)
        };
        if is_sound(&carry) || (carry.tighten() && is_sound(&carry)) {
            unwritten.extend(event);
            tally.add(cause, effect - added_loss, true);
            continue;
        }

        let mut evaluate_after = |moves: &[&PositionMove]| {
            for moved in moves {
                positions.set(moved.obligor as usize, moved.after.clone());
            }
            evaluator.risk_of(&positions)
        };
        let exact_before = if unwritten.is_empty() {
            before.value
        } else {
            evaluate_after(&std::mem::take(&mut unwritten)).measure().value
        };
        carry = Carry::new(evaluate_after(event));
        tally.add(cause, carry.measure().value - exact_before - added_loss, false);
    }
    tally
}

impl Tally {
    fn add(&mut self, cause: Cause, effect: f64, is_carried: bool) {
        *self.effects.of(cause) += effect;
        if is_carried {
            *self.weights.of(cause) += effect.abs();
        }
    }
}
