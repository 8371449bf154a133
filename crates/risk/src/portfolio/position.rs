//! An obligor as risk and limits see it: its loans summed, its names resolved.

use serde::Serialize;
use smallvec::SmallVec;

use super::catalog::{Catalog, TransferRisk};
use super::money::Money;
use crate::paged::Paged;

/// Every obligor's position, by its number. A clone is a snapshot, and costs nothing.
pub type Positions = Paged<Position>;

/// Basel's maturity, in years, for a loan that states none.
pub const USUAL_MATURITY: f64 = 2.5;

/// Sums over open loans, in the book's currency.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Amounts {
    /// Drawn plus `ccf × undrawn`.
    pub exposure: Money,
    /// The mean loss on default.
    pub loss: Money,
    /// That loss's standard deviation.
    pub deviation: Money,
    /// The exposure and the mean loss of the loans whose LGD is uncertain.
    pub uncertain_exposure: Money,
    pub uncertain_loss: Money,
    /// A year's margin.
    pub income: Money,
    /// The loss times the years by which the regulatory maturity exceeds the usual one.
    pub loss_years_beyond_usual: Money,
    /// The exposure times the years that are left.
    pub term: Money,
    pub loans: i32,
}

impl Amounts {
    /// The regulatory maturity in years, weighted by loss.
    pub fn maturity(&self) -> f64 {
        USUAL_MATURITY
            + if self.loss > Money::ZERO {
                self.loss_years_beyond_usual.approx() / self.loss.approx()
            } else {
                0.0
            }
    }

    /// The years that are left, weighted by exposure.
    pub fn years(&self) -> f64 {
        if self.exposure > Money::ZERO { self.term.approx() / self.exposure.approx() } else { 0.0 }
    }

    /// The most that a default could lose.
    pub fn worst_loss(&self) -> Money {
        self.loss - self.uncertain_loss + self.uncertain_exposure
    }

    /// A share of every loan.
    pub fn share(&self, share: f64) -> Self {
        let part =
            |amount: Money| if share == 1.0 { amount } else { Money::from_f64(amount.to_f64() * share) };
        Self {
            exposure: part(self.exposure),
            loss: part(self.loss),
            deviation: part(self.deviation),
            uncertain_exposure: part(self.uncertain_exposure),
            uncertain_loss: part(self.uncertain_loss),
            income: part(self.income),
            loss_years_beyond_usual: part(self.loss_years_beyond_usual),
            term: part(self.term),
            loans: if share == 0.0 { 0 } else { self.loans },
        }
    }

    /// Adds `other`, or with a `sign` of -1 takes it out.
    #[inline(always)]
    pub fn add(&mut self, other: &Self, sign: i32) {
        self.exposure += other.exposure * sign;
        self.loss += other.loss * sign;
        self.deviation += other.deviation * sign;
        self.uncertain_exposure += other.uncertain_exposure * sign;
        self.uncertain_loss += other.uncertain_loss * sign;
        self.income += other.income * sign;
        self.loss_years_beyond_usual += other.loss_years_beyond_usual * sign;
        self.term += other.term * sign;
        self.loans += other.loans * sign;
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Performing,
    Defaulted,
    /// Still without a segment, or without a rating or PD.
    #[default]
    Pending,
}

/// An obligor's creditworthiness as it was last stated. A default, or a market PD, does not change it.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct StatedGrade {
    pub rating: Option<u16>,
    pub pd: Option<f64>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Position {
    pub amounts: Amounts,
    pub status: Status,
    pub segment: Option<u16>,
    pub stated_grade: StatedGrade,
    /// The stated rating or the one that its own PD falls under. A default does not change it.
    pub grade: Option<u16>,
    /// `grade`, or the catalog's index for default.
    pub rating: Option<u16>,
    /// Zero unless it is performing.
    pub pd: f64,
    /// Whether `pd` is its own rather than its rating's.
    pub own_pd: bool,
    /// `pd` with transfer risk added.
    pub total_pd: f64,
    /// From its latest market data.
    pub market_pd: Option<f32>,
    pub transfer: Option<TransferRisk>,
    pub multinational: bool,
    pub group: Option<u32>,
    pub country: Option<u32>,
    /// For a facility, the number of its customer.
    pub customer: Option<u32>,
    /// Set in a view only, and only if all its loans are on one desk, which saves keeping their sums twice.
    pub sole_desk: Option<u32>,
}

impl Position {
    /// Whether it has loans, and they are in the risk figures.
    pub fn is_performing(&self) -> bool {
        self.status == Status::Performing && self.amounts.loans > 0
    }

    /// `country` is an index in the catalog's. `multinational` must be set already.
    pub fn set_transfer(&mut self, country: Option<u8>) {
        self.transfer = country.map(|country| TransferRisk { country, multinational: self.multinational });
    }

    /// Sets the rating, PD and status. The segment, the transfer risk and the market PD must be set already.
    pub fn set_grade(&mut self, catalog: &Catalog, stated: StatedGrade, defaulted: bool) {
        self.stated_grade = stated;
        let StatedGrade { rating, pd: own_pd } = stated;
        let market_pd = self.market_pd.filter(|_| catalog.market.drives_capital).map(f64::from);
        let pd = market_pd.or(own_pd).or(rating.map(|index| catalog.ratings[usize::from(index)].pd));
        self.status = if defaulted {
            Status::Defaulted
        } else if pd.is_some() && self.segment.is_some() {
            Status::Performing
        } else {
            Status::Pending
        };
        self.pd = pd.filter(|_| self.status == Status::Performing).unwrap_or(0.0);
        self.total_pd = catalog.total_pd(self.pd, self.transfer);
        self.own_pd = market_pd.or(own_pd).is_some();
        self.grade = rating.or_else(|| catalog.rating_for(own_pd.or(market_pd)?));
        self.rating = if defaulted { Some(catalog.default_index()) } else { self.grade };
    }
}

/// A position with its split by desk.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Holding {
    pub position: Position,
    pub desks: SmallVec<[(u32, Amounts); 1]>,
}

impl Holding {
    /// Makes every loan this many times as large.
    pub fn scale(&mut self, factor: f64) {
        self.position.amounts = self.position.amounts.share(factor);
        for (_, amounts) in &mut self.desks {
            *amounts = amounts.share(factor);
        }
    }

    /// Adds a loan, or with a `sign` of -1 takes it out.
    #[inline(always)]
    pub fn add_loan(&mut self, amounts: &Amounts, desk: Option<u32>, sign: i32) {
        self.position.amounts.add(amounts, sign);
        let Some(desk) = desk else { return };
        let index = self.desks.binary_search_by_key(&desk, |(number, _)| *number).unwrap_or_else(|index| {
            self.desks.insert(index, (desk, Amounts::default()));
            index
        });
        let (_, of_desk) = &mut self.desks[index];
        of_desk.add(amounts, sign);
        if of_desk.loans == 0 {
            self.desks.remove(index);
        }
    }
}

/// What an event did to one obligor.
#[derive(Debug, Clone, PartialEq)]
pub struct Change {
    pub obligor: u32,
    pub before: Holding,
    pub after: Holding,
}

impl Change {
    /// How much of an amount came, went, or took on another risk.
    pub fn moved(&self, amount: impl Fn(&Amounts) -> Money) -> f64 {
        let before = &self.before.position;
        let after = &self.after.position;
        let old = amount(&before.amounts).approx();
        let new = amount(&after.amounts).approx();
        if (before.segment, before.total_pd) == (after.segment, after.total_pd) {
            (new - old).abs()
        } else {
            old.max(new)
        }
    }
}
