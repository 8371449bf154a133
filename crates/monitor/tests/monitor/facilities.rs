//! Retail loans that default one by one, and scales on which `D` is an ordinary grade.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tailwatch_monitor::book::Book;
use tailwatch_monitor::machine::Flag;
use tailwatch_monitor::report::Report;
use tailwatch_testing::*;

fn config(limits: &str) -> String {
    format!(
        "{MODEL}cards = {{ asset_correlation = 0.04, by_facility = true }}\nhomes = {{ asset_correlation = 0.15, by_facility = true }}\n{limits}"
    )
}

fn facility(id: &str, customer: &str, segment: &str, rating: &str, exposure: f64) -> Value {
    merged(loan(id, customer, exposure), json!({"segment": segment, "rating": rating}))
}

fn aster() -> [Value; 2] {
    [facility("home", "Aster", "homes", "A", 800.0), facility("card", "Aster", "cards", "B", 150.0)]
}

/// Performing and defaulted exposure, and expected loss.
fn sums(report: &Report) -> [f64; 3] {
    let portfolio = &report.portfolio;
    [portfolio.exposure, portfolio.defaulted_exposure, (portfolio.figures.expected_loss * 1e6).round() / 1e6]
}

#[test]
fn facilities_have_the_risk_of_separate_obligors_and_the_limits_of_one() {
    let mut world = World::new(&config(SINGLE_NAME));
    assert_eq!(told(&world.send(aster())), ["single-name Aster warning"]);
    let quote = world.quote(facility("more", "Aster", "cards", "BB", 100.0)).unwrap();
    assert!(!quote.within_limits && quote.notes.is_empty());
    assert_eq!(
        told(&world.send([facility("more", "Aster", "cards", "BB", 100.0)])),
        ["single-name Aster breach"]
    );

    let others = granular(200);
    let together =
        view_of(&setup(&config("")), others.iter().cloned().chain(aster())).report(usize::MAX, NOW);
    let renamed = aster().map(|loan| merged(loan.clone(), json!({"obligor": loan["loan"]})));
    let plain = setup(&config("").replace(", by_facility = true", ""));
    let apart = view_of(&plain, others.into_iter().chain(renamed)).report(usize::MAX, NOW);
    assert_near(together.portfolio.figures.es, apart.portfolio.figures.es, 1e-9);
    assert_eq!([together.portfolio.obligors, apart.portfolio.obligors], [201, 202]);
    let line =
        |report: &Report, id: &str| report.obligors.iter().find(|line| line.obligor == id).unwrap().line;
    assert_eq!(line(&together, "Aster").exposure, 950.0);
    assert_near(
        line(&together, "Aster").capital,
        line(&apart, "home").capital + line(&apart, "card").capital,
        1e-9,
    );
}

#[test]
fn an_event_that_names_a_loan_is_about_that_facility_and_any_other_about_all() {
    let mut world = World::new(&config(""));
    world.send(aster());
    let mut after = |kind: &str, more: Value| {
        world.send([merged(json!({"type": kind, "obligor": "Aster"}), more)]);
        sums(&world.report())
    };
    assert_eq!(after("rating_migrated", json!({"loan": "card", "rating": "BB"})), [950.0, 0.0, 1.15]);
    assert_eq!(after("obligor_defaulted", json!({"loan": "card"})), [800.0, 150.0, 0.4]);
    assert_eq!(after("obligor_defaulted", json!({})), [0.0, 950.0, 0.0]);
    assert_eq!(after("obligor_cured", json!({"loan": "home"})), [800.0, 150.0, 0.4]);
    assert_eq!(after("obligor_cured", json!({"rating": "B"})), [950.0, 0.0, 23.75]);
}

#[test]
fn an_event_that_names_an_unknown_loan_is_flagged_until_that_arrives() {
    let mut world = World::new(&config(""));
    let [home, card] = aster();
    let default = json!({"type": "obligor_defaulted", "obligor": "Aster", "loan": "card"});
    world.send([home]);
    assert!(world.quote(default.clone()).unwrap_err().message.contains("not an open facility"));
    world.send([default]);
    assert_eq!((sums(&world.report())[1], world.view().flags()), (800.0, vec![Flag::RejectedEvents]));
    world.send([stamped(0, card)]);
    assert_eq!((sums(&world.report())[1], world.view().flags()), (150.0, vec![]));
}

#[test]
fn a_limit_by_rating_goes_by_the_worst_facility() {
    let mut world = World::new(&config(&limit("weak", "obligor", "exposure", "rating = \"B\"\nmax = 500")));
    let migration = json!({"type": "rating_migrated", "obligor": "Aster", "rating": "A"});
    assert_eq!(told(&world.send(aster())), ["weak Aster breach"]);
    assert_eq!(told(&world.send([migration.clone()])), ["weak Aster ok"]);
    assert_eq!(
        told(&world.send([merged(migration, json!({"loan": "card", "rating": "B"}))])),
        ["weak Aster breach"]
    );
}

#[test]
fn a_limit_on_capital_sees_a_customer_none_of_whose_facilities_is_large() {
    let mut world = World::new(&config(&limit("name", "obligor", "capital", "max = 400")));
    world.send(granular(300));
    let cards = (0..60).map(|i| facility(&format!("C{i}"), "Aster", "homes", "B", 150.0));
    assert!(told(&world.send(cards)).contains(&"name Aster breach".into()));
    assert!(world.report().obligors[0].line.capital > 400.0);
}

fn random_event(rng: &mut StdRng, place: usize) -> Value {
    let number = rng.random_range(0..12);
    let id = format!("L{number}");
    let customer = format!("C{}", number % 3);
    let rating = ["A", "BB", "B"][rng.random_range(0..3)];
    let named = if rng.random_bool(0.6) {
        json!({"obligor": customer, "loan": id})
    } else {
        json!({"obligor": customer})
    };
    match if place < 8 { 0 } else { rng.random_range(0..8) } {
        0..=2 => merged(
            facility(
                &id,
                &customer,
                ["cards", "homes", "energy"][rng.random_range(0..3)],
                rating,
                rng.random_range(50..500).into(),
            ),
            json!({"group": (["G", "H"][rng.random_range(0..2)])}),
        ),
        3 | 4 => merged(named, json!({"type": "rating_migrated", "rating": rating})),
        5 => merged(named, json!({"type": "obligor_defaulted"})),
        6 => merged(named, json!({"type": "obligor_cured"})),
        _ => json!({"type": "loan_closed", "loan": id}),
    }
}

#[test]
fn any_order_of_events_and_a_restated_book_give_the_same_facilities() {
    let text = config(&format!("{SINGLE_NAME}{}", limit("group", "group", "exposure", "max = 1200")));
    for seed in 0..scale("TAILWATCH_CASES", 25) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let bodies: Vec<Value> = (0..40).map(|place| random_event(rng, place)).collect();
        let full = view_of(&setup(&text), bodies.clone());
        let report = full.report(usize::MAX, NOW);
        assert_eq!(report.portfolio.obligors, report.obligors.len() as i64);

        let mut events: Vec<Value> =
            bodies.into_iter().enumerate().map(|(n, body)| stamped(n, body)).collect();
        events.shuffle(rng);
        let mut world = World::new(&text);
        world.send(events);
        let live = world.report();
        assert_eq!(
            (sums(&live), live.portfolio.obligors),
            (sums(&report), report.portfolio.obligors),
            "{seed}"
        );
        let keys = |report: &Report| {
            let mut keys: Vec<_> = report.breaches.iter().map(|breach| breach.key.clone()).collect();
            keys.sort();
            keys
        };
        assert_eq!(keys(&live), keys(&report), "{seed}");

        let model = full.snapshot.book.model.clone();
        let mut restated = Book::new(model.clone(), NOW);
        world
            .monitor
            .book()
            .facts()
            .restate(&mut |event, received| restated.absorb(&event, event.stamp.clone().into(), received));
        restated.derive(model, NOW);
        assert_eq!(
            naive::summary_of(restated.view()),
            naive::summary_of(world.monitor.book().view()),
            "{seed}"
        );
    }
}

#[test]
fn a_quote_on_facilities_is_what_booking_does() {
    for seed in 0..scale("TAILWATCH_CASES", 25) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut world = World::new(&config(""));
        world.send(granular(40));
        world.send(aster());
        for id in 0..12 {
            world.send([facility(
                &format!("L{id}"),
                &format!("C{}", id % 3),
                ["cards", "energy"][id % 2],
                "BB",
                100.0,
            )]);
        }
        for _ in 0..10 {
            let deal = random_event(rng, 99);
            let Ok(quote) = world.quote_without_headroom(deal.clone()) else { continue };
            let before = world.report().portfolio.figures.expected_loss;
            world.send([deal.clone()]);
            let booked = world.report().portfolio.figures.expected_loss - before;
            assert!(
                (quote.expected_loss - booked).abs() < 1e-6,
                "{seed} {deal}: {} {booked}",
                quote.expected_loss
            );
        }
    }
    let mut world = World::new(&config(""));
    world.send(aster());
    let sale = world.quote(json!({"type": "sale", "obligor": "Aster", "exposure": 475})).unwrap();
    assert_near(sale.expected_loss, -0.5 * (0.4 + 3.75), 1e-9);
}

#[test]
fn the_config_names_the_default_grades_and_a_silent_one_keeps_d() {
    let scale = MODEL.replace("B = 0.05", "B = 0.05\nD = 0.1");
    let book = |ratings: [&str; 2]| {
        ratings.map(|rating| merged(loan(rating, rating, 100.0), json!({"rating": rating})))
    };
    let mut own = World::new(&format!("{scale}[obligors]\ndefault_grades = [\"Loss\"]"));
    own.send(book(["d", "loss"]));
    assert_eq!(sums(&own.report()), [100.0, 100.0, 5.0]);
    own.send([json!({"type": "obligor_cured", "obligor": "loss", "rating": "D"})]);
    assert_eq!(sums(&own.report()), [200.0, 0.0, 10.0]);

    let mut silent = World::new(MODEL);
    silent.send(book(["d", "B"]));
    silent.send([json!({"type": "obligor_cured", "obligor": "d", "rating": "D"})]);
    assert_eq!(sums(&silent.report()), [100.0, 100.0, 2.5]);
}
