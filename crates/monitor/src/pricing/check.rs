//! The pre-deal check: the limits that a deal touches, with the headroom that reservations hold counted as used.

use std::cell::OnceCell;

use jiff::Timestamp;
use tailwatch_risk::portfolio::{Change, Money, Scope, ScopeKey, Text, Total};
use tailwatch_risk::transform::Risk;

use super::deal::Deal;
use super::draft::Draft;
use super::snapshot::RiskSnapshot;
use crate::book::{LoanPart, Rejection};
use crate::limits::{Cadence, Reading, Rule, Standing, State};

/// A key's capital is taken to move by at most this many times the losses that a draft moves.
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

pub struct Checker<'a> {
    snapshot: &'a RiskSnapshot,
    /// The book with all held reservations in it.
    reserved: Draft<'a>,
    sold: &'a [(Text, LoanPart)],
    now: Timestamp,
}

impl<'a> Checker<'a> {
    /// `own` is a reservation that the deal will use, so that it is not counted twice.
    pub fn new(
        snapshot: &'a RiskSnapshot,
        sold: &'a [(Text, LoanPart)],
        own: Option<&str>,
        now: Timestamp,
    ) -> Self {
        let mut reserved = Draft::new(&snapshot.book);
        for held in snapshot.workflow.held(now).filter(|held| Some(held.id.as_str()) != own) {
            // One whose obligor has since defaulted still holds its exposure. One that the config no longer
            // admits cannot become a loan.
            let _ =
                Deal::from_json(&held.deal, &snapshot.book.catalog).and_then(|deal| reserved.add(&deal, &[]));
        }
        Self { snapshot, reserved, sold, now }
    }

    pub fn has_reservations(&self) -> bool {
        !self.reserved.changes.is_empty()
    }

    /// Where the limits that the deal touches would stand, each with whether the deal makes it worse. `alone` is
    /// the risk with the deal but no reservation, if that is known. With `exact_only`, risk limits are left out.
    pub fn check(
        &self,
        deal: &Deal,
        alone: Option<&Risk>,
        exact_only: bool,
    ) -> Result<Vec<StandingAfterDeal>, Rejection> {
        let snapshot = self.snapshot;
        let book = &self.snapshot.book;
        if snapshot.rules.all.is_empty() {
            return Ok(Vec::new());
        }
        let mut draft = self.reserved.clone();
        draft.add(deal, self.sold)?;
        let mut keys: Vec<(ScopeKey, Option<u16>)> = Vec::new();
        for change in draft.changes.iter().filter(|change| !self.reserved.changes.contains(change)) {
            keys.push((ScopeKey::obligor(change.obligor), change.after.position.grade));
            for holding in &[&change.before, &change.after] {
                holding.for_each_key(|key, _| keys.push((key, None)));
            }
        }
        keys.sort_unstable();
        keys.dedup();

        let totals = draft.totals();
        let computed = OnceCell::new();
        let after = || match alone.filter(|_| !self.has_reservations()) {
            Some(risk) => risk,
            None => computed.get_or_init(|| {
                snapshot.risk.what_if(&book.positions, &draft.position_changes(&book.positions)).after
            }),
        };
        let reader = snapshot.reader();
        let reader_after = OnceCell::new();
        let rough = snapshot.rough.as_ref().map(|rough| snapshot.reader_of(rough));
        let mut found = Vec::new();
        for (key, grade) in keys {
            for rule in snapshot.rules.applicable(key.scope, || draft.key_name(key), grade) {
                let name = draft.key_name(key);
                let old = book.total(key);
                let new = draft.total(&totals, key);
                let threshold = snapshot.workflow.threshold(rule, &name, self.now);
                let (before, reading) = match rule.cadence {
                    Cadence::EachEvent => (Reading::exact(old), Reading::exact(new)),
                    _ if exact_only => continue,
                    Cadence::EachBatch => {
                        let before = rough.as_ref().unwrap_or(&reader).read(key, old);
                        let settled = (key.scope != Scope::Portfolio)
                            .then(|| far_from_change(rule, threshold, &draft, &before, new, after()));
                        let exact = || {
                            (
                                reader.read(key, old),
                                reader_after
                                    .get_or_init(|| reader.after(after(), &draft.changes))
                                    .read(key, new),
                            )
                        };
                        settled.flatten().map_or_else(exact, |reading| (before, reading))
                    }
                    Cadence::Stress(index) => {
                        let stressed = &snapshot.stresses[index];
                        let after = stressed
                            .risk
                            .what_if(&stressed.positions, &draft.position_changes(&stressed.positions))
                            .after;
                        (
                            snapshot.reader_of(&stressed.risk).read(key, old),
                            reader.after(&after, &draft.changes).read(key, new),
                        )
                    }
                };
                if let Some(value) = rule.value(&reading) {
                    // A downgrade can bring a key under a lower limit without changing its value.
                    let newly =
                        key.scope == Scope::Obligor && book.holding(key.member).position.grade != grade;
                    let worse = newly
                        || rule
                            .value(&before)
                            .is_none_or(|old| if rule.is_max { value > old } else { value < old });
                    found.push(StandingAfterDeal {
                        standing: Standing::new(rule, &name, value, threshold),
                        is_worse: worse,
                    });
                }
            }
        }
        Ok(found)
    }

    /// The largest size of a single loan, as a multiple of `deal`, that breaches no limit or deepens no breach.
    /// Nothing if no size does, up to a hundred times the book. Exact for sums, and good to 0.1% for capital.
    pub fn headroom(&self, deal: &Deal, size: f64) -> Result<Option<f64>, Rejection> {
        let fits = |factor: f64, exact_only: bool| {
            let standings = self.check(&deal.scaled(factor), None, exact_only)?;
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

/// An estimate of the key's reading, if the limit stays clear however the draft's losses fall on it. Allocating
/// the changed book's capital costs a pass for each large name, and most deals are nowhere near a limit.
fn far_from_change(
    rule: &Rule,
    threshold: f64,
    draft: &Draft,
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
    let reach = SPILL * draft.changes.iter().map(moved).sum::<f64>();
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
