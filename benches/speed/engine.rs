//! The live engine, in process, on a generated bank of 15,000 loans to 10,000 obligors, or on the given book.

use std::hint::black_box;

use serde_json::json;
use tailwatch_monitor::book::NamedLoans;
use tailwatch_monitor::machine::InputStatus;
use tailwatch_monitor::pricing::{Deal, quote};
use tailwatch_risk::model::{CreditName, DefaultRisk, RiskClass, Severity};
use tailwatch_risk::portfolio::{Money, Positions};
use tailwatch_risk::transform::{AccuracyTarget, Engine, NameChange, Risk, force_portable_code};
use tailwatch_testing::*;

use crate::measure::*;
use crate::rival;

pub const LOANS: usize = 15_000;

/// An engine whose obligors can be made to borrow a little more, in turn.
struct Lender {
    engine: Engine,
    positions: Positions,
    turns: std::iter::Cycle<std::vec::IntoIter<u32>>,
}

impl Lender {
    fn new(text: &str, large: bool) -> Self {
        let (setup, _, book) = generated(text, LOANS);
        let (setup, book) = given().filter(|_| text == model()).unwrap_or((setup, book));
        let model = setup.model;
        let positions = book.view().positions.clone();
        let engine = Engine::new(model.clone(), &book.view().positions);
        let is_wanted = |obligor: &u32| {
            engine.risk().is_large(&model.credit_name(&positions[*obligor as usize]).unwrap()) == large
        };
        let turns = (0..positions.len() as u32).filter(is_wanted).collect::<Vec<_>>().into_iter().cycle();
        Self { engine, positions, turns }
    }

    fn lend(&mut self) {
        let obligor = self.turns.next().unwrap();
        let position = &mut self.positions[obligor as usize];
        let before = position.clone();
        position.amounts.exposure += Money::from_f64(2.0);
        position.amounts.loss += Money::from_f64(1.0);
        self.engine.apply(obligor, &NameChange::between(self.engine.model(), &before, position));
    }

    /// A batch, and then VaR, ES and every class's per-unit risk.
    fn batch(&mut self, events: usize) {
        for _ in 0..events {
            self.lend();
        }
        let risk = self.engine.evaluate(&self.positions);
        let catalog = &risk.model().catalog;
        for segment in 0..catalog.segments.len() as u16 {
            for (rating, grade) in (0..).zip(&catalog.ratings) {
                let class = RiskClass { segment, transfer: None };
                let own = DefaultRisk { class, pd: grade.pd, rating: Some(rating) };
                black_box(risk.per_unit(&CreditName {
                    risk: own,
                    severity: Severity::fixed(1.0),
                    composite: None,
                }));
            }
        }
    }
}

pub fn fold() {
    let mut lender = Lender::new(model(), false);
    let other = rival::fold_and_quote().0;
    versus("a small loan", each(10_000, || lender.lend()), "loan_ec", other);
    versus(
        "the same with fresh figures after each 10,000",
        each(1, || lender.batch(10_000)) / 1e4,
        "loan_ec",
        other,
    );
}

pub fn quotes() {
    let other = rival::fold_and_quote().1;
    for (what, text) in
        [("a quote", model()), ("a quote with the pre-deal check on five limits", model_with_limits())]
    {
        let snapshot = monitor(text, LOANS).0.view(InputStatus::default()).snapshot;
        let mut size = 1e6;
        let own = each(100, || {
            size += 1.0;
            let deal = Deal::from_json(&loan("deal", "NEW", size), &snapshot.book.catalog).unwrap();
            black_box(quote(&snapshot, &deal, &NamedLoans::default(), false, NOW).unwrap());
        });
        versus(what, own, "loan_ec", other);
    }
}

pub fn refresh() {
    let mut lender = Lender::new(model(), false);
    println!("  {:?}", lender.engine.risk().resolution());
    let vector = each(10, || lender.batch(20));
    force_portable_code(true);
    versus(
        "VaR, ES and per-unit risk after 20 events",
        vector,
        "portable code",
        each(10, || lender.batch(20)),
    );
    force_portable_code(false);
    let with_contributions = each(10, || {
        lender.batch(20);
        black_box(lender.engine.risk().segment_contributions());
    });
    versus("the same with every contribution", with_contributions, "without", vector);
}

pub fn worst_cases() {
    let mut small = Lender::new(model(), false);
    let mut large = Lender::new(model(), true);
    let usual = each(10, || small.batch(20));
    versus("20 events on large names", each(2, || large.batch(20)), "on small ones", usual);
    let segments: String = (0..200).map(|n| format!("s{n} = {{ asset_correlation = 0.2 }}\n")).collect();
    let text = format!("{}[segments]\n{segments}", model().split_once("[segments]").unwrap().0);
    let mut wide = Lender::new(&text, false);
    versus("20 events with 200 segments", each(2, || wide.batch(20)), "with 8", usual);
    versus(
        "a new grid",
        each(1, || {
            drop(Risk::compute(small.engine.risk().model().clone(), &small.positions, &AccuracyTarget::LIVE));
        }),
        "a batch",
        usual,
    );
    let mut tiny = monitor(model_with_limits(), 12).0;
    let mut n = 0;
    let change = || {
        n += 1;
        let event = tailwatch_testing::merged(
            stamped(0, tailwatch_testing::drawn("L1", 1e5 + n as f64)),
            json!({"time": NOW, "seq": 100 + n}),
        );
        drop(tiny.process([record(0, &event)], NOW));
    };
    versus("an event on a book of 12 loans, with limits on shares", each(2, change), "20 on the bank", usual);
}
