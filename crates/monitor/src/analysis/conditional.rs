//! What one obligor's default says about the others, after Overbeck and Stahl (2003).
//!
//! ```text
//! conditional PD of b = joint PD / PD of a
//! ```
//!
//! The new capital is that of the others at those PDs, with their correlations unchanged. The default itself counts as a real one
//! does: its guarantees cover nothing, and it passes itself on to its dependants.

use std::sync::Arc;

use hashbrown::HashMap;

use schemars::JsonSchema;
use serde::Serialize;
use tailwatch_risk::book::BookView;
use tailwatch_risk::model::Model;
use tailwatch_risk::portfolio::{Luck, Party};
use tailwatch_risk::transform::{AccuracyTarget, Risk};

use crate::book::{Code, Rejection};

#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct Affected {
    pub obligor: String,
    pub pd: f64,
    /// Given the default.
    pub conditional_pd: f64,
    pub joint_pd: f64,
    /// Null where a PD is 0 or 1.
    pub default_correlation: Option<f64>,
    pub added_expected_loss: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct GivenDefault {
    pub obligor: String,
    pub pd: f64,
    /// The mean loss on its own loans, before any guarantee. It is in neither of the figures after.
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
) -> Result<GivenDefault, Rejection> {
    let model: &Arc<Model> = risk.model();
    let find = |field: &str, id: &str| {
        let can_default = |party: &Party| {
            model.party_pd(party) > 0.0
                && (book.positions[party.obligor as usize].amounts.loans > 0
                    || book.positions[party.obligor as usize].seat.is_some())
        };
        let found = book.obligor(id).and_then(|number| party(book, number)).filter(can_default);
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
    let first = find("obligor", id)?;
    let fallen = first.obligor;

    let only = only.map(|id| find("with", id)).transpose()?.map(|party| party.obligor);
    if only == Some(fallen) {
        return Err(Rejection::of_field(Code::InvalidValue, "with", "must be another obligor"));
    }
    let own_pd = model.party_pd(&first);
    let links: HashMap<u32, f64> = book.linked_from(fallen).collect();
    let mut joints = HashMap::new();
    let mut others: Vec<(u32, Affected)> = Vec::new();
    let after = book.changed(|obligor, holding| {
        let position = &mut holding.position;
        if obligor == fallen {
            return position.set_grade(&book.catalog, position.stated_grade, true);
        }
        let Some(other) = party(book, obligor) else { return };
        let risk = model.default_risk(&other.credit);
        let joint = || model.joint_with_own_default(&first, &other);
        let is_costly_but_common = first.upstream.is_some() && position.seat.is_none();
        let own_joint = if is_costly_but_common {
            *joints.entry((risk.class, risk.pd.to_bits())).or_insert_with(joint)
        } else {
            joint()
        };
        if position.amounts.loss > Default::default() && only.is_none_or(|only| only == obligor) {
            let pd = model.party_pd(&other);
            let joint_pd =
                if other.upstream.is_some() { model.joint_party_pd(&first, &other) } else { own_joint };
            let joint_pd = joint_pd.clamp(0.0, pd.min(own_pd));
            let spread = (pd * (1.0 - pd) * own_pd * (1.0 - own_pd)).sqrt();
            let default_correlation = (spread > 0.0).then(|| (joint_pd - pd * own_pd) / spread);
            let conditional_pd = joint_pd / own_pd;
            others.push((
                obligor,
                Affected {
                    obligor: String::new(),
                    pd,
                    conditional_pd,
                    joint_pd,
                    default_correlation,
                    added_expected_loss: 0.0,
                },
            ));
        }

        // The engine adds transfer risk and the other links again.
        let by_itself = own_joint / own_pd;
        let stop = book.catalog.total_pd(0.0, position.transfer);
        let pd = ((by_itself - stop) / (1.0 - stop).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
        position.set_pd(&book.catalog, pd + (1.0 - pd) * links.get(&obligor).unwrap_or(&0.0));
    });
    for (obligor, line) in &mut others {
        let [before, after] = [book, &after]
            .map(|book| &book.positions[*obligor as usize])
            .map(|position| position.expected_loss(&position.amounts));
        line.added_expected_loss = after - before;
    }
    others.sort_by(|(_, a), (_, b)| b.added_expected_loss.total_cmp(&a.added_expected_loss));
    let named = |(obligor, line): (u32, Affected)| Affected { obligor: book.shown_name(obligor), ..line };
    let after = Risk::compute(model.clone(), &after.positions, accuracy);
    Ok(GivenDefault {
        obligor: id.into(),
        pd: own_pd,
        loss: book.positions[fallen as usize].amounts.loss.to_f64(),
        expected_loss_before: risk.expected_loss(),
        expected_loss_after: after.expected_loss(),
        capital_before: risk.capital(),
        capital_after: after.capital(),
        accurate: after.is_accurate(),
        others: others.into_iter().take(most).map(named).collect(),
    })
}

/// Nothing unless it is performing.
fn party(book: &BookView, obligor: u32) -> Option<Party> {
    let position = &book.positions[obligor as usize];
    match &position.seat {
        Some(seat) => Some(seat.member().party.clone()),
        None => Some(Party {
            obligor,
            credit: position.credit(Luck::Own(obligor))?,
            is_switch: false,
            upstream: None,
        }),
    }
}
