//! One loan's amounts in the book's currency.
//!
//! ```text
//! exposure = (drawn + ccf × undrawn) × fx rate        loss = exposure × LGD        income = exposure × margin
//! ```

use tailwatch_risk::portfolio::{Amounts, BookView, Catalog, Money, USUAL_MATURITY};

use super::event::{LoanFacts, Terms};

/// In the loan's own currency. A negative amount counts as zero.
#[derive(Debug, Clone, Copy)]
pub struct Balance {
    pub drawn: f64,
    pub undrawn: f64,
}

/// `fx_rate` is the book's currency for one unit of the loan's.
pub fn loan_amounts<N>(
    catalog: &Catalog,
    today: i32,
    terms: &Terms<N>,
    Balance { drawn, undrawn }: Balance,
    lgd: f64,
    fx_rate: f64,
) -> Amounts {
    let exposure = (drawn.max(0.0) + terms.ccf.unwrap_or(catalog.default_ccf) * undrawn.max(0.0)) * fx_rate;
    // Admission cannot bound a balance that came before its loan, or whose rate the config has raised since. Sums must not overflow.
    let exposure = exposure.min(2.0 * Money::MAX_AMOUNT);
    // A later `exposure_changed` can move the LGD to where the stated deviation is impossible.
    let lgd_sd = terms.lgd_sd.min((lgd * (1.0 - lgd)).sqrt());
    let years =
        terms.maturity_day.map_or(USUAL_MATURITY, |day| (f64::from(day - today) / 365.25).clamp(0.0, 100.0));
    let part = |share: f64| if share == 0.0 { Money::ZERO } else { Money::from_f64(exposure * share) };
    Amounts {
        exposure: part(1.0),
        loss: part(lgd),
        deviation: part(lgd_sd),
        uncertain_exposure: part(f64::from(lgd_sd > 0.0)),
        uncertain_loss: part(if lgd_sd > 0.0 { lgd } else { 0.0 }),
        income: part(terms.margin),
        loss_years_beyond_usual: part(lgd * (years.clamp(1.0, 5.0) - USUAL_MATURITY)),
        term: part(years),
        loans: 1,
    }
}

/// The exposure that an admitted origination states, in the book's currency.
pub fn originated_exposure(book: &BookView, loan: &LoanFacts) -> Option<f64> {
    let terms = loan.terms.as_ref()?;
    let fx_rate = terms.currency.as_ref().map_or(Some(1.0), |currency| book.catalog.fx_rate(currency))?;
    let balance = Balance { drawn: loan.drawn?, undrawn: loan.undrawn? };
    Some(loan_amounts(&book.catalog, book.today, terms, balance, loan.lgd?, fx_rate).exposure.to_f64())
}
