//! The capital cost of a deal, and what it must earn.
//!
//! ```text
//! capital = measure(book with the deal) − measure(book) − the deal's expected loss
//! hurdle margin = (cost rate · exposure + expected loss + hurdle rate · capital) / exposure
//! ```

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use tailwatch_risk::book::BookView;

use tailwatch_risk::portfolio::{Change, Holding, Money, Status, Total};
use tailwatch_risk::transform::{NameChange, PositionChange, WhatIf};

use super::check::Checker;
use super::comparison::StandingAfterDeal;
use super::deal::{Deal, term_years};
use super::fair_rate::Schedule;
use super::legs::apply_deal;
use super::lifetime::{yearly_pds, yearly_recoveries};
use super::notes::{Note, notes};
use super::snapshot::RiskSnapshot;
use crate::book::{NamedLoans, Overlay, Rejection};
use crate::limits::{Standing, State};

/// A quote is not accurate if its error is above both this share of what it adds to the measure,
const ROUGH_SHARE: f64 = 0.1;
/// and this share of the loss on default that it moves.
const NEGLIGIBLE_SHARE: f64 = 0.005;

/// Every amount is a change that the deal makes, so a sale's are negative.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct Quote {
    pub exposure: f64,
    pub expected_loss: f64,
    /// The deal's size times the derivative of capital at today's book.
    pub marginal_capital: f64,
    /// Capital with the deal minus capital without it: what a desk should charge.
    pub incremental_capital: f64,
    pub incremental_capital_error: f64,
    /// Incremental less marginal capital: the cost of the deal's own size.
    pub concentration_add_on: f64,
    pub capital_before: f64,
    pub capital_after: f64,
    /// Margin less costs and expected loss, over incremental capital. Null without a margin.
    pub raroc: Option<f64>,
    pub hurdle_rate: f64,
    /// The margin at which RAROC meets the hurdle.
    pub hurdle_margin: Option<f64>,
    /// The interest rate at which the loan's expected revenues meet its costs. Needs a maturity and a funding curve.
    pub fair_rate: Option<f64>,
    /// Over the loan's whole life, undiscounted. These two need a maturity.
    pub lifetime_expected_loss: Option<f64>,
    /// The hurdle rate on the capital that it ties up in each year, discounted on the funding curve.
    pub lifetime_capital_cost: Option<f64>,
    /// The limits that would be in warning or breach, with reservations counted: those of the keys that it counts under, and
    /// any other whose state it would change or whose breach it would deepen.
    pub limits: Vec<Standing>,
    /// Whether it would open or deepen no breach.
    pub within_limits: bool,
    /// If asked for: the largest exposure of this loan that stays within the limits, in the book's currency and with
    /// its undrawn part converted, as `exposure` is. Null if no limit binds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_exposure: Option<Option<f64>>,
    /// Whether the figures with the deal meet their tolerance, and `incremental_capital_error` is small beside the deal.
    pub accurate: bool,
    /// The obligors that guarantee more or less after it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(default)]
    pub guarantors: Vec<QuotedGuarantor>,
    /// What the deal does that its sender may not have meant.
    pub notes: Vec<Note>,
}

#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct QuotedGuarantor {
    pub obligor: String,
    /// Only a performing guarantor covers anything. One that the book does not know is `pending`.
    pub status: Status,
    pub indirect_exposure_before: f64,
    /// With the deal.
    pub indirect_exposure: f64,
}

impl QuotedGuarantor {
    /// Nothing if the change leaves what the obligor guarantees as it was.
    fn of(change: &Change, book: &BookView) -> Option<Self> {
        let [before, after] = [&change.before.position, &change.after.position];
        (before.indirect_exposure != after.indirect_exposure).then(|| Self {
            obligor: book.obligors.name(change.obligor).into(),
            status: after.status,
            indirect_exposure_before: before.indirect_exposure.to_f64(),
            indirect_exposure: after.indirect_exposure.to_f64(),
        })
    }
}

/// `loans` are the book's copies of `deal.named_loans()`. An origination whose id is not among them is a new loan.
pub fn quote(
    snapshot: &RiskSnapshot,
    deal: &Deal,
    loans: &NamedLoans,
    with_headroom: bool,
    now: Timestamp,
) -> Result<Quote, Rejection> {
    let held = snapshot.workflow.held(&snapshot.book, now);
    price(&Checker::new(snapshot, &held, deal, loans, now), deal, with_headroom)
}

/// `checker` must have been made for this deal.
fn price(checker: &Checker, deal: &Deal, with_headroom: bool) -> Result<Quote, Rejection> {
    let Checker { snapshot, reservations, loans, now, .. } = *checker;
    let book = &snapshot.book;
    let risk = &snapshot.risk;
    let settings = &snapshot.settings;
    let mut overlay = Overlay::new(book, loans);
    apply_deal(&mut overlay, deal)?;
    let changes = overlay.changes_from(book);
    let WhatIf { after, increment } =
        risk.what_if(&book.positions, &PositionChange::from_changes(&changes, &book.positions));

    let change = |field: fn(Total) -> Money| {
        let of = |holding: &Holding| field(Total::of(&holding.position, &holding.position.amounts));
        changes.iter().fold(Money::ZERO, |sum, change| sum + of(&change.after) - of(&change.before)).to_f64()
    };
    let exposure = change(|t| t.exposure);
    let expected_loss = change(|t| t.expected_loss);
    let income = change(|t| t.income);
    let first_order = |change: &Change| {
        risk.first_order(&NameChange::between(risk.model(), &change.before.position, &change.after.position))
    };
    let marginal_capital = changes.iter().map(first_order).sum::<f64>() - expected_loss;
    let capital = increment.value - expected_loss;
    let costs = settings.cost_rate * exposure + expected_loss;

    let loan = deal.single_loan();
    let facts = loan.and_then(|event| event.loan.as_ref());
    let booked = facts.and_then(|loan| overlay.open_loan(&loan.id));

    let moved_loss: f64 = changes.iter().map(|change| change.moved(|amounts| amounts.loss)).sum();
    let standings = checker.check(deal, Some(&after), false)?;
    // A renewal's own size is more than the exposure that it adds.
    let size = booked.map_or(0.0, |loan| loan.amounts.exposure.to_f64());
    let max_exposure = if with_headroom && size > 0.0 {
        Some(checker.headroom(deal, size)?.map(|factor| (factor * size * 100.0 + 0.05).floor() / 100.0))
    } else {
        None
    };
    let is_renewal = facts.is_some_and(|loan| loans.contains(&loan.id));
    let schedule = || {
        let years = term_years(loan?, snapshot.book.catalog.valuation_day(now))
            .filter(|_| exposure > 0.0 && !is_renewal)?;
        let curve = &settings.funding_curve;
        let booked = booked?;
        Some(Schedule {
            repayments: (1..=years)
                .map(|year| {
                    exposure * if deal.bullet { f64::from(year == years) } else { 1.0 / years as f64 }
                })
                .collect(),
            pds: yearly_pds(overlay.view(), booked.obligor, years),
            rates: (0..years).map(|year| curve.get(year).or(curve.last()).copied().unwrap_or(0.0)).collect(),
            recoveries: yearly_recoveries(overlay.view(), &booked, years),
            equity_share: capital.max(0.0) / exposure,
            excess_return: settings.hurdle_rate,
        })
    };
    let schedule = schedule();
    let lifetime = schedule.as_ref().map(Schedule::lifetime);
    Ok(Quote {
        exposure,
        expected_loss,
        marginal_capital,
        incremental_capital: capital,
        incremental_capital_error: increment.error(),
        concentration_add_on: capital - marginal_capital,
        capital_before: risk.capital(),
        capital_after: risk.capital() + capital,
        raroc: (income != 0.0 && capital > 0.0).then(|| (income - costs) / capital),
        hurdle_rate: settings.hurdle_rate,
        hurdle_margin: (exposure > 0.0).then(|| (costs + settings.hurdle_rate * capital) / exposure),
        fair_rate: schedule
            .filter(|_| !settings.funding_curve.is_empty())
            .and_then(|schedule| Some(schedule.fair_rate()? + settings.cost_rate)),
        lifetime_expected_loss: lifetime.map(|lifetime| lifetime.expected_loss),
        lifetime_capital_cost: lifetime.map(|lifetime| lifetime.capital_cost),
        within_limits: !standings.iter().any(StandingAfterDeal::blocks_the_deal),
        limits: standings
            .into_iter()
            .map(|found| found.standing)
            .filter(|standing| standing.state != State::Ok)
            .collect(),
        max_exposure,
        accurate: after.is_accurate()
            && increment.error() <= (ROUGH_SHARE * increment.value.abs()).max(NEGLIGIBLE_SHARE * moved_loss),
        guarantors: changes.iter().filter_map(|change| QuotedGuarantor::of(change, overlay.view())).collect(),
        notes: notes(deal, loans, reservations, book, overlay.view(), &changes),
    })
}

/// The quote for a single loan that is to be reserved. A reservation only adds, so it counts as a new loan even if its id is
/// an open one's, and it is refused if it would change what the book or an earlier reservation says of its obligor.
pub fn quote_for_reservation(
    snapshot: &RiskSnapshot,
    deal: &Deal,
    now: Timestamp,
) -> Result<Quote, Rejection> {
    let no_loans = NamedLoans::default();
    let held = snapshot.workflow.held(&snapshot.book, now);
    let checker = Checker::new(snapshot, &held, deal, &no_loans, now);
    let quote = price(&checker, deal, false)?;
    checker.require_held_as_checked(deal)?;
    Ok(quote)
}
