//! Headroom that is held for a deal, and how loans use it up.
//!
//! ```text
//! remaining share = 1 − Σ drawn exposure / reserved exposure
//! ```
//!
//! The sum is over the originations that name the reservation and are to its own obligor.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tailwatch_risk::portfolio::{BookView, Catalog, Text};

use crate::book::{Event, EventKind, Fields, Scalar, Stamp, UNDATED, admit, originated_exposure};

/// What is left below this share is rounding.
const NEGLIGIBLE_SHARE: f64 = 1e-9;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Reservation {
    pub id: String,
    pub user: String,
    pub deal: serde_json::Value,
    #[schemars(with = "String")]
    pub until: Timestamp,
}

impl Reservation {
    /// Nothing if the config no longer admits it. It is not checked for unread fields again, since a refusal now would give
    /// its headroom away.
    fn origination(&self, catalog: &Catalog) -> Option<Event> {
        let legs = self.deal.get("legs").unwrap_or(&self.deal);
        let mut fields = Fields::deserialize(legs.get(0).unwrap_or(legs)).ok()?;
        fields.loan = Some(Scalar::Text("reserved".into()));
        let mut event =
            fields.stamped(Stamp::new(UNDATED, None, EventKind::LoanOriginated, Text::default())).ok()?;
        admit(&mut event, catalog).ok()?;
        Some(event)
    }
}

/// A loan that has named a reservation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Drawdown {
    pub obligor: Text,
    /// In the book's currency.
    pub exposure: f64,
    pub heard: Timestamp,
}

impl Drawdown {
    pub fn of(origination: &Event, book: &BookView, now: Timestamp) -> Option<Self> {
        Some(Self {
            obligor: origination.obligor.as_ref()?.id.clone(),
            exposure: originated_exposure(book, origination.loan.as_ref()?)?,
            heard: now,
        })
    }
}

/// A reservation that has not ended, with what is left of it.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct HeldReservation {
    #[serde(flatten)]
    pub reservation: Reservation,
    /// The share of its exposure that no loan has used yet.
    pub remaining_share: f64,
    /// The reserved loan at its full size. Nothing if the config no longer admits it, so that it cannot become a loan.
    #[serde(skip)]
    origination: Option<Event>,
    #[serde(skip)]
    exposure: f64,
}

impl HeldReservation {
    pub(super) fn new(reservation: &Reservation, book: &BookView) -> Self {
        let origination = reservation.origination(&book.catalog);
        let exposure = origination.as_ref().and_then(|event| originated_exposure(book, event.loan.as_ref()?));
        Self {
            reservation: reservation.clone(),
            remaining_share: 1.0,
            origination,
            exposure: exposure.unwrap_or(0.0),
        }
    }

    pub fn draw(&mut self, drawdown: &Drawdown) {
        let obligor = self.origination.as_ref().and_then(|event| event.obligor.as_ref());
        if obligor.is_some_and(|facts| facts.id == drawdown.obligor) {
            let share =
                if drawdown.exposure < self.exposure { drawdown.exposure / self.exposure } else { 1.0 };
            self.remaining_share = (self.remaining_share - share).max(0.0);
        }
    }

    pub fn is_used_up(&self) -> bool {
        self.remaining_share < NEGLIGIBLE_SHARE
    }

    /// The part of the reserved loan that has not been made yet.
    pub fn remaining_loan(&self) -> Option<Event> {
        let mut origination = self.origination.clone().filter(|_| !self.is_used_up())?;
        origination.loan.as_mut()?.scale_balance(self.remaining_share);
        Some(origination)
    }
}
