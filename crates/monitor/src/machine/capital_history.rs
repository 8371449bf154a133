//! Capital over time, with the running sums of what has moved it.

use imbl::OrdMap;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::limits::Cause;

/// Beyond this many marks, the older half is thinned out.
const MAX_MARKS: usize = 20_000;

/// Changes of capital, by cause.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Moves {
    pub new_business: f64,
    pub repayments: f64,
    pub migrations: f64,
    /// Defaults and cures. A default takes its obligor out of the figures, so it lowers capital.
    pub defaults: f64,
    /// Reclassifications, exchange rates, recomputations and changes of model.
    pub other: f64,
}

impl Moves {
    pub(super) fn of(&mut self, cause: Cause) -> &mut f64 {
        match cause {
            Cause::NewBusiness => &mut self.new_business,
            Cause::Repayment => &mut self.repayments,
            Cause::Migration => &mut self.migrations,
            Cause::Default => &mut self.defaults,
            _ => &mut self.other,
        }
    }

    pub(super) fn sum(&self) -> f64 {
        self.new_business + self.repayments + self.migrations + self.defaults + self.other
    }

    pub(super) fn add(&mut self, weight: f64, other: &Self) {
        self.new_business += weight * other.new_business;
        self.repayments += weight * other.repayments;
        self.migrations += weight * other.migrations;
        self.defaults += weight * other.defaults;
        self.other += weight * other.other;
    }
}

/// Capital at one time, and all its moves since the store began.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct CapitalMark {
    pub time: Timestamp,
    pub capital: f64,
    pub moves: Moves,
    /// The running sum of `Explanation::approximated`.
    #[serde(default)]
    pub approximated: f64,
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
    /// The sizes of the effects that were only taken at their per-unit risk, because events came too fast. If it is not zero, the
    /// split is rough, but `change` is still exact.
    pub approximated: f64,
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
    let approximated =
        last.map_or(0.0, |mark| mark.approximated) - first.map_or(0.0, |mark| mark.approximated);
    let [from, to] = [first, last].map(|mark| mark.map(|mark| mark.time));
    Explanation {
        from,
        to,
        capital_before: before,
        capital_after: after,
        change: after - before,
        moves,
        approximated,
    }
}

/// Adds a mark. `split` says how a change of capital divides among the causes.
pub(super) fn mark(
    marks: &mut OrdMap<String, CapitalMark>,
    capital: f64,
    time: Timestamp,
    approximated: f64,
    split: impl FnOnce(f64) -> Moves,
) {
    let last = marks.get_max().map_or(
        CapitalMark { time, capital: 0.0, moves: Moves::default(), approximated: 0.0 },
        |(_, mark)| *mark,
    );
    let mut moves = last.moves;
    moves.add(1.0, &split(capital - last.capital));
    if capital == last.capital && moves == last.moves {
        return;
    }
    let time = time.max(last.time);
    marks.insert(
        key(time),
        CapitalMark { time, capital, moves, approximated: last.approximated + approximated },
    );
    if marks.len() > MAX_MARKS {
        let thinned: Vec<String> = marks.keys().take(MAX_MARKS / 2).step_by(2).cloned().collect();
        for key in &thinned {
            marks.remove(key);
        }
    }
}
