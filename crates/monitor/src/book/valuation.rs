//! One loan's amounts in the book's currency.
//!
//! ```text
//! exposure = (drawn + ccf × undrawn) × fx rate        loss = exposure × LGD        income = exposure × margin
//! ```

use tailwatch_risk::book::BookView;
use tailwatch_risk::model::Model;
use tailwatch_risk::portfolio::{
    Amounts, Catalog, Guarantee, Holding, LossTerms, Money, Tranche, USUAL_MATURITY,
};

use super::event::{LoanFacts, Terms};

/// An open loan's part in its obligor's holding.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LoanPart {
    pub obligor: u32,
    pub desk: Option<u32>,
    pub amounts: Amounts,
    pub has_maturity: bool,
    /// The book's currency for one unit of its own.
    pub fx_rate: f64,
    pub loss_terms: LossTerms,
    pub guarantee: Option<Guarantee>,

    /// A field could not be read, or the collateral has no type that the config knows.
    pub has_unread_protection: bool,
}

impl LoanPart {
    /// Adds it to its obligor's holding, or with a `sign` of -1 takes it out.
    #[inline]
    pub fn count_in(&self, holding: &mut Holding, model: &Model, sign: i32) {
        holding.add_loan(&self.amounts, self.desk, sign);
        let is_revalued = model.revalues(self.loss_terms.security.is_some());
        if self.guarantee.is_none() && !is_revalued {
            return;
        }
        let Amounts { exposure, term, .. } = self.amounts;
        let mut rest = Tranche { guarantor: None, terms: self.loss_terms, exposure, term, loans: 1 };
        if let Some(Guarantee { guarantor, share }) = self.guarantee {
            let covered = Tranche {
                guarantor: Some(guarantor),
                exposure: exposure.share(share),
                term: term.share(share),
                ..rest
            };
            holding.position.tranches.add(&covered, sign);
            rest = Tranche { exposure: exposure - covered.exposure, term: term - covered.term, ..rest };
        }
        if is_revalued {
            holding.position.tranches.add(&rest, sign);
        }
    }
}

/// In the loan's own currency. A negative amount counts as zero.
#[derive(Debug, Clone, Copy)]
pub struct Balance {
    pub drawn: f64,
    pub undrawn: f64,
}

/// In the book's currency, of which `fx_rate` is worth one unit of the loan's.
pub fn exposure<N>(
    catalog: &Catalog,
    terms: &Terms<N>,
    Balance { drawn, undrawn }: Balance,
    fx_rate: f64,
) -> f64 {
    let exposure = (drawn.max(0.0) + terms.ccf.unwrap_or(catalog.default_ccf) * undrawn.max(0.0)) * fx_rate;
    // Admission cannot bound a balance that came before its loan, or whose rate the config has raised since. Sums must not overflow.
    exposure.min(2.0 * Money::MAX_AMOUNT)
}

pub fn loan_amounts<N>(
    catalog: &Catalog,
    today: i32,
    terms: &Terms<N>,
    exposure: f64,
    loss_terms: &LossTerms,
) -> Amounts {
    let shares = loss_terms.shares(catalog);
    let years =
        terms.maturity_day.map_or(USUAL_MATURITY, |day| (f64::from(day - today) / 365.25).clamp(0.0, 100.0));
    let part = |share: f64| if share == 0.0 { Money::ZERO } else { Money::from_f64(exposure * share) };
    Amounts {
        exposure: part(1.0),
        loss: part(shares.loss),
        deviation: part(shares.deviation),
        uncertain_exposure: part(shares.uncertain_exposure),
        uncertain_loss: part(shares.uncertain_loss),
        income: part(terms.margin),
        loss_years_beyond_usual: part(shares.loss * (years.clamp(1.0, 5.0) - USUAL_MATURITY)),
        term: part(years),
        loans: 1,
    }
}

/// The exposure that an admitted origination states, in the book's currency.
pub fn originated_exposure(book: &BookView, loan: &LoanFacts) -> Option<f64> {
    let terms = loan.terms.as_ref()?;
    let fx_rate = terms.currency.as_ref().map_or(Some(1.0), |currency| book.fx_rate(currency))?;
    let balance = Balance { drawn: loan.drawn?, undrawn: loan.undrawn? };
    Some(Money::from_f64(exposure(&book.catalog, terms, balance, fx_rate)).to_f64())
}
