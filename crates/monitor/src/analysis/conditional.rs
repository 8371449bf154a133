//! What one obligor's default says about the others, after Overbeck and Stahl (2003).
//!
//! ```text
//! conditional PD of b = joint PD / PD of a
//! ```
//!
//! The new capital is that of the others at those PDs, with their correlations unchanged.

use std::sync::Arc;

use hashbrown::HashMap;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use tailwatch_risk::model::{Cell, Model, reach_of};
use tailwatch_risk::portfolio::{BookView, Status};
use tailwatch_risk::transform::{AccuracyTarget, Risk};

use crate::book::{Code, Rejection};

#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct Affected {
    pub obligor: String,
    pub pd: f64,
    /// Given the default, with contagion from it.
    pub conditional_pd: f64,
    /// These two leave contagion out. The correlation is null where a PD is 0 or 1.
    pub joint_pd: f64,
    pub default_correlation: Option<f64>,
    pub added_expected_loss: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct GivenDefault {
    pub obligor: String,
    pub pd: f64,
    /// The mean loss on its own loans. It is in neither of the figures after.
    pub loss: f64,
    pub expected_loss_before: f64,
    pub expected_loss_after: f64,
    pub capital_before: f64,
    pub capital_after: f64,
    pub accurate: bool,
    /// The largest added expected loss first.
    pub others: Vec<Affected>,
}

/// Lists up to `most` others, or with `only` just that one.
pub fn given_default(
    book: &BookView,
    risk: &Risk,
    (id, only): (&str, Option<&str>),
    most: usize,
    accuracy: &'static AccuracyTarget,
    now: Timestamp,
) -> Result<GivenDefault, Rejection> {
    let model: &Arc<Model> = risk.model();
    let find = |field: &str, id: &str| {
        let found = book
            .obligor(id)
            .and_then(|number| Some((number, model.credit_name(&book.positions[number as usize])?)));
        found.ok_or_else(|| {
            let has_facilities =
                book.obligor(id).is_some_and(|number| !book.facilities_of(number).is_empty());
            let reason = if has_facilities {
                "has only loans that default one by one, and so no PD of its own"
            } else {
                "is not a performing obligor with a loan and a PD"
            };
            Rejection::of_field(Code::InvalidValue, field, format!("{id:?} {reason}"))
        })
    };
    let (fallen, name) = find("obligor", id)?;
    let only = only.map(|id| find("with", id)).transpose()?.map(|(number, _)| number);
    if only == Some(fallen) {
        return Err(Rejection::of_field(Code::InvalidValue, "with", "must be another obligor"));
    }
    let own_pd = model.mean_pd(&name);
    let reach = reach_of(&model.definition.contagion, id);
    let (mut joints, mut others): (HashMap<Cell, f64>, Vec<(u32, Affected)>) = Default::default();
    let after = book.changed(|obligor, holding| {
        let position = &mut holding.position;
        if obligor == fallen {
            position.status = Status::Defaulted;
        }
        let Some(other) = model.credit_name(position) else { return };
        let mut joint = |cell: Cell| *joints.entry(cell).or_insert_with(|| model.joint_pd(&name, cell));
        let pd = model.mean_pd(&other);
        let joint_pd = other
            .cells()
            .iter()
            .map(|(cell, weight)| weight * joint(*cell))
            .sum::<f64>()
            .clamp(0.0, pd.min(own_pd));
        let infected = if reach.is_empty() {
            0.0
        } else {
            reach.get(book.obligors.name(obligor).as_str()).copied().unwrap_or(0.0)
        };
        let conditional_pd = joint_pd / own_pd + (1.0 - joint_pd / own_pd) * infected;
        // The engine adds transfer risk again.
        let stop = book.catalog.total_pd(0.0, position.transfer);
        position.pd = ((conditional_pd - stop) / (1.0 - stop)).clamp(0.0, 1.0);
        position.own_pd = true;
        let spread = (pd * (1.0 - pd) * own_pd * (1.0 - own_pd)).sqrt();
        let default_correlation = (spread > 0.0).then(|| (joint_pd - pd * own_pd) / spread);
        let added_expected_loss = (conditional_pd - pd) * other.severity.mean;
        if only.is_none_or(|only| only == obligor) {
            others.push((
                obligor,
                Affected {
                    obligor: String::new(),
                    pd,
                    conditional_pd,
                    joint_pd,
                    default_correlation,
                    added_expected_loss,
                },
            ));
        }
    });
    others.sort_by(|(_, a), (_, b)| b.added_expected_loss.total_cmp(&a.added_expected_loss));
    let named = |(obligor, line): (u32, Affected)| Affected { obligor: book.shown_name(obligor), ..line };
    let after = Risk::of_book(model, &after, accuracy, now);
    Ok(GivenDefault {
        obligor: id.into(),
        pd: own_pd,
        loss: name.severity.mean,
        expected_loss_before: risk.whole_expected_loss(),
        expected_loss_after: after.whole_expected_loss(),
        capital_before: risk.capital(),
        capital_after: after.capital(),
        accurate: after.is_accurate(),
        others: others.into_iter().take(most).map(named).collect(),
    })
}
