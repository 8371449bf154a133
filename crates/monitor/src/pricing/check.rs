//! The pre-deal check: the limits that a deal touches, with the headroom that reservations hold counted as used.

use std::cell::{LazyCell, OnceCell};

use jiff::Timestamp;
use tailwatch_risk::portfolio::{BookView, Change, Money, Positions, Scope, ScopeKey, Total};
use tailwatch_risk::transform::{PositionChange, Risk};

use super::deal::Deal;
use super::legs::{apply_deal, apply_reservation};
use super::notes::{Difference, differences};
use super::snapshot::RiskSnapshot;
use crate::book::{Code, NamedLoans, Overlay, Rejection};
use crate::limits::{Cadence, Drawdown, HeldReservation, Reading, Rule, Standing, State};

/// A key's capital is taken to move by at most this many times the losses that a deal moves.
const SPILL: f64 = 2.0;

/// Where a limit would stand if the deal were booked.
pub struct StandingAfterDeal {
    pub standing: Standing,
    /// Whether the deal moves the value towards the threshold, or further past it.
    pub is_worse: bool,
}

impl StandingAfterDeal {
    pub fn blocks_the_deal(&self) -> bool {
        self.is_worse && self.standing.state == State::Breach
    }
}

/// The book with something laid over it. Its figures are computed when a limit first needs them.
struct ChangedBook {
    overlay: Overlay,
    /// From the snapshot's book.
    changes: Vec<Change>,
    risk: OnceCell<Risk>,
    /// By stress scenario.
    stressed_risks: Vec<OnceCell<Risk>>,
}

impl ChangedBook {
    fn new(snapshot: &RiskSnapshot, overlay: Overlay) -> Self {
        Self {
            changes: overlay.changes_from(&snapshot.book),
            overlay,
            risk: OnceCell::new(),
            stressed_risks: snapshot.stresses.iter().map(|_| OnceCell::new()).collect(),
        }
    }

    fn risk<'a>(&'a self, snapshot: &'a RiskSnapshot) -> &'a Risk {
        self.what_if(&self.risk, &snapshot.risk, &snapshot.book.positions)
    }

    fn stressed_risk<'a>(&'a self, snapshot: &'a RiskSnapshot, index: usize) -> &'a Risk {
        let stress = &snapshot.stresses[index];
        self.what_if(&self.stressed_risks[index], &stress.risk, &stress.positions)
    }

    fn what_if<'a>(&self, kept: &'a OnceCell<Risk>, before: &'a Risk, positions: &Positions) -> &'a Risk {
        if self.changes.is_empty() {
            return before;
        }
        kept.get_or_init(|| {
            before.what_if(positions, &PositionChange::from_changes(&self.changes, positions)).after
        })
    }
}

pub struct Checker<'a> {
    pub snapshot: &'a RiskSnapshot,
    /// The book with all held reservations in it. A deal is judged by how it changes this.
    reserved: ChangedBook,
    pub reservations: &'a [HeldReservation],
    pub loans: &'a NamedLoans,
    pub now: Timestamp,
}

impl<'a> Checker<'a> {
    /// What `deal` would draw from reservations is left out of them, so that it is not counted twice.
    pub fn new(
        snapshot: &'a RiskSnapshot,
        reservations: &'a [HeldReservation],
        deal: &Deal,
        loans: &'a NamedLoans,
        now: Timestamp,
    ) -> Self {
        let book = &snapshot.book;
        let mut reserved = Overlay::new(book, &NamedLoans::default());
        for mut held in reservations.iter().cloned() {
            let id = held.reservation.id.clone();
            for drawdown in deal.drawing_on(&id).filter_map(|event| Drawdown::of(event, book, now)) {
                held.draw(&drawdown);
            }
            if let Some(origination) = held.remaining_loan() {
                apply_reservation(&mut reserved, &id, origination);
            }
        }
        Self { snapshot, reservations, reserved: ChangedBook::new(snapshot, reserved), loans, now }
    }

    /// Fails if a reservation of this loan would hold its headroom under other limits than those that it is checked against.
    pub fn require_held_as_checked(&self, deal: &Deal) -> Result<(), Rejection> {
        let Some(origination) = deal.single_loan() else { return Ok(()) };
        let mut as_checked = self.reserved.overlay.extended(self.loans);
        apply_deal(&mut as_checked, deal)?;
        let mut as_held = self.reserved.overlay.extended(self.loans);
        apply_reservation(&mut as_held, "", origination.clone());
        let Some(obligor) = origination.obligor.as_ref().and_then(|facts| as_held.view().obligor(&facts.id))
        else {
            return Ok(());
        };
        let book = as_checked.view();
        let held = &as_held.view().positions[obligor as usize];

        match differences(as_held.view(), held, book, &book.positions[obligor as usize]).into_iter().next() {
            None => Ok(()),
            Some(Difference { field, old, new }) => {
                let message = format!(
                    "would go from {old} to {new}, and a reservation cannot change what the book or an earlier reservation says of its obligor; leave out the rating, PD, segment, group and country, or send the change as an event first"
                );
                Err(Rejection::of_field(Code::InvalidValue, field, message))
            }
        }
    }

    /// Where the limits that the deal touches would stand. `alone` is the risk with the deal but no reservation, if that is
    /// known. With `exact_only`, risk limits are left out.
    pub fn check(
        &self,
        deal: &Deal,
        alone: Option<&Risk>,
        exact_only: bool,
    ) -> Result<Vec<StandingAfterDeal>, Rejection> {
        let Self { snapshot, reserved, .. } = self;
        if snapshot.rules.all.is_empty() {
            return Ok(Vec::new());
        }
        let mut overlay = reserved.overlay.extended(self.loans);
        apply_deal(&mut overlay, deal)?;
        let dealt = ChangedBook::new(snapshot, overlay);
        let book_before = reserved.overlay.view();
        let book_after = dealt.overlay.view();

        let risk_after =
            || alone.filter(|_| reserved.changes.is_empty()).unwrap_or_else(|| dealt.risk(snapshot));
        let reader = snapshot.reader();
        let reader_before = LazyCell::new(|| reader.after(reserved.risk(snapshot), &reserved.changes));
        let reader_after = LazyCell::new(|| reader.after(risk_after(), &dealt.changes));
        let rough = snapshot.rough.as_ref().map(|rough| snapshot.reader_of(rough));
        let mut found = Vec::new();
        for key in touched_keys(&dealt.overlay.changes_from(book_before)) {
            let grade_in = |book: &BookView| {
                book.positions.get(key.member as usize).filter(|_| key.scope == Scope::Obligor)?.grade
            };
            for rule in
                snapshot.rules.applicable(key.scope, || book_after.key_name(key), grade_in(book_after))
            {
                let name = book_after.key_name(key);
                let old = book_before.total(key);
                let new = book_after.total(key);
                let threshold = snapshot.workflow.threshold(rule, &name, self.now);
                let (before, after) = match rule.cadence {
                    Cadence::EachEvent => (Reading::exact(old), Reading::exact(new)),
                    _ if exact_only => continue,
                    Cadence::EachBatch => {
                        let today = rough.as_ref().unwrap_or(&reader).read(key, snapshot.book.total(key));
                        let estimate = if key.scope == Scope::Portfolio {
                            None
                        } else {
                            far_from_change(rule, threshold, &dealt.changes, &today, new, risk_after())
                        };
                        match estimate {
                            Some(estimate) => (today, estimate),
                            None => (reader_before.read(key, old), reader_after.read(key, new)),
                        }
                    }
                    Cadence::Stress(index) => {
                        let read = |book: &ChangedBook, total| {
                            reader.after(book.stressed_risk(snapshot, index), &book.changes).read(key, total)
                        };
                        (read(reserved, old), read(&dealt, new))
                    }
                };
                let Some(value) = rule.value(&after) else { continue };
                // A downgrade can bring a key under a lower limit without changing its value.
                let is_worse = grade_in(book_before) != grade_in(book_after)
                    || rule.value(&before).is_none_or(|old| rule.is_further_out(value, old));
                found.push(StandingAfterDeal {
                    standing: Standing::new(rule, &name, value, threshold),
                    is_worse,
                });
            }
        }
        Ok(found)
    }

    /// The largest size of a single loan, as a multiple of `deal`, that breaches no limit or deepens no breach.
    /// Nothing if no size does, up to a hundred times the book. Exact for sums, and good to 0.1% for capital.
    pub fn headroom(&self, deal: &Deal, size: f64) -> Result<Option<f64>, Rejection> {
        let draws_on_reservation =
            deal.events().any(|event| event.loan.as_ref().is_some_and(|loan| loan.reservation.is_some()));
        let fits = |factor: f64, exact_only: bool| {
            let scaled = deal.scaled(factor);
            // A larger loan leaves less of its reservation.
            let own = draws_on_reservation
                .then(|| Self::new(self.snapshot, self.reservations, &scaled, self.loans, self.now));
            let standings = own.as_ref().unwrap_or(self).check(&scaled, None, exact_only)?;
            Ok(!standings.iter().any(StandingAfterDeal::blocks_the_deal))
        };
        let book = self.snapshot.book.totals.portfolio.gross_exposure().approx();
        let limits = self.snapshot.rules.all.iter().map(|rule| 2.0 * rule.threshold).fold(0.0, f64::max);
        let most = (100.0 * book.max(size)).max(limits).min(Money::MAX_AMOUNT) / size;
        let by_sums = largest(most, 1e-4 / size, 1e-15, |factor| fits(factor, true))?;
        if self.snapshot.rules.all.iter().all(|rule| rule.cadence == Cadence::EachEvent) {
            return Ok(by_sums);
        }
        Ok(largest(by_sums.unwrap_or(most), 0.01 / size, 1e-3, |factor| fits(factor, false))?.or(by_sums))
    }
}

/// The keys that these holdings count under, before or after, in order.
fn touched_keys(changes: &[Change]) -> Vec<ScopeKey> {
    let mut keys = Vec::new();
    for change in changes {
        change.for_each_key(|key| keys.push(key));
    }
    keys.sort_unstable();
    keys.dedup();
    keys
}

/// The end of the stretch of sizes that fit, found from 1, or nothing if all up to `most` do.
fn largest(
    most: f64,
    absolute: f64,
    relative: f64,
    fits: impl Fn(f64) -> Result<bool, Rejection>,
) -> Result<Option<f64>, Rejection> {
    let mut low = 0.0;
    let mut high = most.min(1.0);
    while fits(high)? {
        if high >= most {
            return Ok(None);
        }
        low = high;
        high = most.min(4.0 * high);
    }
    while high - low > absolute.max(relative * high) {
        let middle = 0.5 * (low + high);
        if fits(middle)? { low = middle } else { high = middle }
    }
    Ok(Some(low))
}

/// An estimate of the key's reading, if the limit stays clear however the changes' losses fall on it. Allocating
/// the changed book's capital costs a pass for each large name, and most deals are nowhere near a limit.
fn far_from_change(
    rule: &Rule,
    threshold: f64,
    changes: &[Change],
    before: &Reading,
    total: Total,
    after: &Risk,
) -> Option<Reading> {
    let moved = |change: &Change| {
        let old = &change.before.position;
        let new = &change.after.position;
        let same_keys = (old.group, old.country, old.rating) == (new.group, new.country, new.rating);
        if same_keys {
            change.moved(|amounts| amounts.exposure)
        } else {
            old.amounts.exposure.max(new.amounts.exposure).approx()
        }
    };
    let reach = SPILL * changes.iter().map(moved).sum::<f64>();
    let capital = before.capital?;
    let with = |capital: f64| Reading {
        total,
        expected_loss: total.expected_loss.approx(),
        capital: Some(capital),
        portfolio_capital: after.capital(),
        ..*before
    };
    let is_clear = |capital: f64| {
        rule.value(&with(capital)).is_some_and(|value| rule.judge(value, threshold, State::Ok) == State::Ok)
    };
    before
        .bracket(reach)
        .iter()
        .all(|end| end.capital.is_some_and(is_clear))
        .then(|| with(capital + after.capital() - before.portfolio_capital))
}
