//! Why capital moved: each batch's change is split between its events' causes, and the running sums are kept.
//!
//! A batch with one cause gives it the whole change, and a large event is a batch by itself. In a mixed batch each
//! event gets its per-unit estimate, and what those miss is shared in proportion to their sizes.

use std::sync::Arc;

use hashbrown::HashMap;
use imbl::OrdMap;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tailwatch_risk::model::Cell;
use tailwatch_risk::portfolio::{Change, Position};
use tailwatch_risk::transform::Risk;

use super::scenario::EventEffect;
use crate::limits::Cause;

/// Beyond this many marks, the older half is thinned out.
const MAX_MARKS: usize = 20_000;
/// Per-unit rates are taken anew when capital has moved by this share.
const RATE_DRIFT: f64 = 0.02;

/// Changes of capital, by cause.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Moves {
    pub new_business: f64,
    pub repayments: f64,
    pub migrations: f64,
    /// Defaults and cures. A default takes its obligor out of the figures, so it lowers capital.
    pub defaults: f64,
    /// Reclassifications, recomputations and changes of model.
    pub other: f64,
}

impl Moves {
    fn of(&mut self, cause: Cause) -> &mut f64 {
        match cause {
            Cause::NewBusiness => &mut self.new_business,
            Cause::Repayment => &mut self.repayments,
            Cause::Migration => &mut self.migrations,
            Cause::Default => &mut self.defaults,
            _ => &mut self.other,
        }
    }
}

/// Capital at one time, and all its moves since the store began.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct CapitalMark {
    pub time: Timestamp,
    pub capital: f64,
    pub moves: Moves,
}

#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct Explanation {
    /// The last change of capital at or before each of the two times. Null where there was none yet.
    #[schemars(with = "Option<String>")]
    pub from: Option<Timestamp>,
    #[schemars(with = "Option<String>")]
    pub to: Option<Timestamp>,
    pub capital_before: f64,
    pub capital_after: f64,
    pub change: f64,
    /// These add up to `change`.
    #[serde(flatten)]
    pub moves: Moves,
}

fn key(time: Timestamp) -> String {
    format!("{:020}", time.as_second().max(0))
}

/// The times are those at which this instance heard of the events.
pub fn explain(marks: &OrdMap<String, CapitalMark>, from: Timestamp, to: Timestamp) -> Explanation {
    let at = |time: Timestamp| {
        marks.range(..=key(time)).rev().map(|(_, mark)| *mark).find(|mark| mark.time <= time)
    };
    let first = at(from);
    let last = at(to);
    let [(before, old), (after, new)] =
        [first, last].map(|mark| mark.map_or_else(Default::default, |mark| (mark.capital, mark.moves)));
    let moves = Moves {
        new_business: new.new_business - old.new_business,
        repayments: new.repayments - old.repayments,
        migrations: new.migrations - old.migrations,
        defaults: new.defaults - old.defaults,
        other: new.other - old.other,
    };
    let [from, to] = [first, last].map(|mark| mark.map(|mark| mark.time));
    Explanation { from, to, capital_before: before, capital_after: after, change: after - before, moves }
}

/// The marks, and what is needed to make the next.
#[derive(Debug)]
pub struct CapitalHistory {
    marks: OrdMap<String, CapitalMark>,
    rates: MarginalRates,
}

impl CapitalHistory {
    pub fn resume(marks: OrdMap<String, CapitalMark>, risk: &Arc<Risk>) -> Self {
        Self { marks, rates: MarginalRates::new(risk) }
    }

    pub fn marks(&self) -> &OrdMap<String, CapitalMark> {
        &self.marks
    }

    /// What a change does to capital, to first order.
    pub fn estimate(&mut self, change: &Change) -> f64 {
        self.rates.capital(&change.after.position) - self.rates.capital(&change.before.position)
    }

    /// Takes in new figures. `effects` are those of the events since the last.
    pub fn record(&mut self, risk: &Arc<Risk>, effects: &[EventEffect], now: Timestamp) {
        mark(&mut self.marks, risk.capital(), effects, now);
        self.rates.follow(risk);
    }
}

fn mark(marks: &mut OrdMap<String, CapitalMark>, capital: f64, effects: &[EventEffect], now: Timestamp) {
    let last = marks
        .get_max()
        .map_or(CapitalMark { time: now, capital: 0.0, moves: Moves::default() }, |(_, mark)| *mark);
    if capital == last.capital {
        return;
    }
    let mut moves = last.moves;
    let estimated: f64 = effects.iter().map(|effect| effect.estimate).sum();
    let size: f64 = effects.iter().map(|effect| effect.estimate.abs()).sum();
    let missed = capital - last.capital - estimated;
    if size > 0.0 {
        for EventEffect { cause, estimate, .. } in effects {
            *moves.of(*cause) += estimate + missed * estimate.abs() / size;
        }
    } else {
        *moves.of(effects.last().map_or(Cause::Recomputation, |effect| effect.cause)) += missed;
    }
    let time = now.max(last.time);
    marks.insert(key(time), CapitalMark { time, capital, moves });
    if marks.len() > MAX_MARKS {
        let thinned: Vec<String> = marks.keys().take(MAX_MARKS / 2).step_by(2).cloned().collect();
        for key in &thinned {
            marks.remove(key);
        }
    }
}

/// Capital for each unit of loss, by cell, from recent figures.
#[derive(Debug)]
struct MarginalRates {
    risk: Arc<Risk>,
    cells: HashMap<Cell, f64>,
}

impl MarginalRates {
    fn new(risk: &Arc<Risk>) -> Self {
        Self { risk: risk.clone(), cells: HashMap::new() }
    }

    fn follow(&mut self, risk: &Arc<Risk>) {
        let moved = (risk.capital() - self.risk.capital()).abs() > RATE_DRIFT * self.risk.capital().abs();
        if moved || !Arc::ptr_eq(risk.model(), self.risk.model()) {
            *self = Self::new(risk);
        }
    }

    fn capital(&mut self, position: &Position) -> f64 {
        let Some(name) = self.risk.model().credit_name(position) else { return 0.0 };
        let mut rate = |cell: Cell| {
            *self
                .cells
                .entry(cell)
                .or_insert_with(|| self.risk.cell_per_unit(cell) - self.risk.model().cell_mean_pd(cell))
        };
        name.severity.mean * name.cells().iter().map(|(cell, weight)| weight * rate(*cell)).sum::<f64>()
    }
}
