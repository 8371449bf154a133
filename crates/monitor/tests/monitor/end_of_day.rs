//! Complete tapes, exchange rates, and what a source says by a loan's id.

use rand::prelude::*;
use serde_json::{Value, json};
use tailwatch_monitor::analysis::{BreakKind, Reconciler};
use tailwatch_monitor::book::{Book, FactsLoader};
use tailwatch_monitor::limits::Cause;
use tailwatch_monitor::machine::{Flag, Reload};
use tailwatch_testing::*;

const FX: &str = "[fx]\nbase = \"EUR\"\nrates = { USD = 0.5, JPY = 0.01 }\n";

fn time(second: usize) -> Value {
    stamped(second, json!({}))["time"].clone()
}

/// The markers and the rows of a complete tape of this second. `number` tells loads apart.
fn complete_tape(number: usize, second: usize, loans: Vec<Value>) -> Vec<Value> {
    let prefix = format!("book:~{number}:");
    let marker =
        |kind: &str, more| merged(json!({"type": kind, "id": kind, "time": NOW, "load": prefix}), more);
    let mut records =
        vec![marker("load_started", json!({"complete_as_of": time(second), "row_prefix": prefix}))];
    let finished = marker("load_finished", json!({"partitions": 1, "rows": loans.len()}));
    for row in loans {
        let id = format!("{prefix}{}", row["loan"].as_str().unwrap());
        records.push(merged(row, json!({"id": id, "time": time(second)})));
    }
    records.push(finished);
    records
}

fn open_ids(book: &Book) -> Vec<String> {
    let mut ids: Vec<_> = book
        .loan_page(0, 1000)
        .loans
        .into_iter()
        .filter(|loan| loan.open.is_some())
        .map(|loan| loan.loan)
        .collect();
    ids.sort();
    ids
}

fn rate(currency: &str, rate: f64) -> Value {
    json!({"type": "exchange_rate_changed", "currency": currency, "rate": rate})
}

fn in_currency(loan: Value, currency: &str) -> Value {
    merged(loan, json!({"currency": currency}))
}

#[test]
fn a_complete_tape_closes_what_was_open_and_is_not_on_it_and_later_events_stand() {
    let mut world = World::new(&format!("{MODEL}{SINGLE_NAME}"));
    world.send([
        stamped(1, loan("kept", "A", 10.0)),
        stamped(2, loan("gone", "B", 2000.0)),
        stamped(3, drawn("orphan", 1.0)),
    ]);
    world.send([stamped(200, loan("later", "C", 30.0)), stamped(201, drawn("kept", 11.0))]);
    let alerts = world.send(complete_tape(1, 100, vec![loan("kept", "A", 20.0), loan("new", "D", 40.0)]));
    assert_eq!(told(&alerts), ["single-name B ok"]);
    assert_eq!(open_ids(world.monitor.book()), ["kept", "later", "new"]);
    assert_eq!((world.report().portfolio.exposure, world.view().flags_with(true)), (81.0, vec![]));
    assert_eq!(world.view().durable.counters.events.closed_by_tape, 2);

    // A corrected tape of the same time closes one loan, and opens another again.
    world.send(complete_tape(2, 100, vec![loan("kept", "A", 20.0), loan("gone", "B", 5.0)]));
    assert_eq!(open_ids(world.monitor.book()), ["gone", "kept", "later"]);
}

#[test]
fn a_load_that_is_cut_short_or_lacks_a_row_closes_nothing() {
    let tape = complete_tape(1, 100, vec![loan("1", "A", 20.0), loan("2", "B", 40.0)]);
    let held_row = merged(tape[2].clone(), json!({"segment": "mining"}));
    for records in [
        tape[..3].to_vec(),
        [&tape[..2], &tape[3..]].concat(),
        [&tape[..2], &[held_row], &tape[3..]].concat(),
        [&tape[..2], &tape[1..2], &tape[3..]].concat(),
        [&tape[..2], &[merged(tape[3].clone(), json!({"rows": 0}))]].concat(),
        [&tape[..3], &[merged(tape[3].clone(), json!({"skipped_rows": 1}))]].concat(),
    ] {
        let mut world = World::new(MODEL);
        world.send([stamped(1, loan("2", "B", 1.0)), stamped(2, loan("3", "C", 1.0))]);
        world.send(records);
        world.monitor.abandon_all_loads(NOW);
        assert_eq!(open_ids(world.monitor.book()), ["1", "2", "3"]);
        assert!(world.view().flags().contains(&Flag::IncompleteLoad));
        world.send(complete_tape(2, 101, vec![loan("1", "A", 20.0), loan("2", "B", 40.0)]));
        assert_eq!((open_ids(world.monitor.book()).len(), world.view().flags_with(true)), (2, vec![]));
    }
}

#[test]
fn a_closing_is_doubted_if_the_loan_is_heard_of_after_the_tape_in_whichever_order() {
    let tape = || complete_tape(1, 100, vec![loan("1", "A", 20.0)]);
    let opened = || vec![stamped(1, loan("x", "B", 1.0))];
    let later_balance = || vec![stamped(200, drawn("x", 2.0))];
    // With each, whether its records reached Kafka after the tape's time.
    for (history, is_sent_late) in [
        ([opened(), later_balance(), tape()].concat(), false),
        ([opened(), tape(), later_balance()].concat(), false),
        ([opened(), tape()].concat(), true),
        ([tape(), opened()].concat(), true),
    ] {
        for (remedy, open) in [
            (vec![stamped(300, loan("x", "B", 2.0))], 2),
            (complete_tape(2, 300, vec![loan("1", "A", 20.0)]), 1),
        ] {
            let mut world = World::new(MODEL);
            let mut records: Vec<_> = history.iter().map(|event| record(0, event)).collect();
            for record in records.iter_mut().filter(|_| is_sent_late) {
                record.origin.timestamp_ms = 1_750_000_150_000;
            }
            world.monitor.process(records, NOW);
            assert_eq!(
                (open_ids(world.monitor.book()), world.view().flags_with(true)),
                (vec!["1".into()], vec![Flag::DoubtedEvents])
            );
            world.send(remedy);
            assert_eq!((open_ids(world.monitor.book()).len(), world.view().flags_with(true)), (open, vec![]));
        }
    }
}

#[test]
fn a_producers_markers_are_read_in_any_spelling_and_a_second_load_of_one_time_is_doubted() {
    let own_load = |name: &str, second| {
        let text = json!(complete_tape(0, second, vec![loan("1", "A", 20.0)])).to_string();
        let text = text.replace("book:~0:", name).replace("complete_as_of", "completeAsOf");
        serde_json::from_str::<Vec<Value>>(&text).unwrap()
    };
    let mut world = World::new(MODEL);
    world.send([loan("2", "B", 1.0)]);
    for (name, second, flags) in
        [("try9/", 100, vec![]), ("try10/", 100, vec![Flag::DoubtedEvents]), ("try11/", 101, vec![])]
    {
        world.send(own_load(name, second));
        assert_eq!(
            (open_ids(world.monitor.book()), world.view().flags_with(true)),
            (vec!["1".into()], flags)
        );
    }
    world.send([merged(
        own_load("try12/", 102).remove(0),
        json!({"completeAsOf": null, "complete_at": time(102)}),
    )]);
    assert_eq!(world.view().flags_with(true), [Flag::RejectedEvents]);
}

#[test]
fn sums_between_a_complete_tapes_rows_raise_no_alert_and_those_at_its_end_do() {
    let config = format!("{MODEL}{SINGLE_NAME}");
    let refinanced = |balance| {
        let mut world = World::new(&config);
        world.send([loan("old", "A", 700.0)]);
        let tape = complete_tape(1, 100, vec![loan("new", "A", balance)]);
        (world, tape)
    };
    let (mut world, tape) = refinanced(700.0);
    assert_eq!(world.send(tape), []);

    let (mut world, tape) = refinanced(1200.0);
    let alerts = world.send(tape);
    assert_eq!(
        (told(&alerts), alerts[0].cause, alerts[0].value),
        (vec!["single-name A breach".into()], Cause::CompleteTape, Some(1200.0))
    );

    // An event of the stream is checked at once, and the rows of a load that is cut short when it is given up.
    let (mut world, tape) = refinanced(700.0);
    let alerts = world.send([tape[0].clone(), tape[1].clone(), loan("other", "B", 2000.0)]);
    assert_eq!(told(&alerts), ["single-name B breach"]);
    assert_eq!(told(&alerts_in(&world.monitor.abandon_all_loads(NOW).unwrap())), ["single-name A breach"]);
}

#[test]
fn an_event_by_loan_is_refused_if_the_loan_may_have_changed_hands_since() {
    let moved = [stamped(1, loan("1", "A", 100.0)), stamped(30, loan("1", "B", 100.0))];
    for (second, in_default, flags) in [(20, false, vec![Flag::RejectedEvents]), (40, true, vec![])] {
        let mut world = World::new(MODEL);
        world.send(moved.clone());
        world.send([stamped(second, json!({"type": "obligor_defaulted", "loan": "1"}))]);
        let open = world.monitor.book().statement_of("1").unwrap().open.unwrap();
        assert_eq!((open.in_default, world.view().flags_with(true)), (in_default, flags));
    }
}

#[test]
fn the_worst_of_an_obligors_rating_and_its_open_loans_caps_counts() {
    let capped = |id, rating: Value| merged(loan(id, "A", 10.0), json!({"caps_rating_at": rating}));
    let mut world = World::new(MODEL);
    for (event, rating) in [
        (capped("1", json!("A")), "BB"),
        (capped("2", json!("B")), "B"),
        (capped("1", json!("A")), "B"),
        (json!({"type": "rating_migrated", "obligor": "A", "rating": "A"}), "B"),
        (json!({"type": "loan_closed", "loan": "2"}), "A"),
        (capped("1", json!("B")), "B"),
        (capped("1", json!(null)), "BB"),
    ] {
        world.send([event.clone()]);
        let open = world.monitor.book().statement_of("1").unwrap().open.unwrap();
        assert_eq!(open.rating.as_deref(), Some(rating), "{event}");
    }
    for (own, cap, counted) in [(("B", 0.001), "BB", ("B", 0.01)), (("BB", 0.5), "B", ("B", 0.5))] {
        world.send([merged(capped("1", json!(cap)), json!({"rating": own.0, "pd": own.1}))]);
        let open = world.monitor.book().statement_of("1").unwrap().open.unwrap();
        assert_eq!(open.rating.as_deref(), Some(counted.0));
        assert_near(world.report().portfolio.figures.expected_loss, 10.0 * 0.5 * counted.1, 1e-9);
    }
    world.send([capped("2", json!("ZZ"))]);
    assert_eq!(world.view().flags_with(true), [Flag::HeldEvents]);
}

#[test]
fn a_rate_in_another_base_is_refused_and_one_far_from_the_configs_is_doubted() {
    let mut world = World::new(&format!("{MODEL}{FX}"));
    world.send([in_currency(loan("1", "A", 1000.0), "JPY")]);
    for (event, exposure, flags) in [
        (merged(rate("JPY", 0.02), json!({"base": "USD"})), 10.0, vec![Flag::RejectedEvents]),
        (merged(rate("JPY", 0.02), json!({"base": "eur"})), 20.0, vec![]),
        (rate("JPY", 100.0), 100_000.0, vec![Flag::DoubtedEvents]),
        (rate("JPY", 0.01), 10.0, vec![]),
    ] {
        world.send([event]);
        assert_eq!((world.report().portfolio.exposure, world.view().flags_with(true)), (exposure, flags));
    }
}

#[test]
fn a_rate_revalues_its_loans_and_raises_the_alerts_that_follow() {
    let mut world = World::new(&format!("{MODEL}{FX}{SINGLE_NAME}"));
    world.send([
        in_currency(loan("1", "A", 1000.0), "USD"),
        in_currency(loan("2", "A", 400.0), "usd"),
        loan("3", "B", 800.0),
    ]);
    let alerts = world.send([rate("Usd", 0.75)]);
    assert_eq!(
        (told(&alerts), alerts[0].cause, alerts[0].value),
        (vec!["single-name A breach".into()], Cause::ExchangeRate, Some(1050.0))
    );
    assert_eq!(world.view().basis().exchange_rates["USD"].rate, 0.75);

    let added = |deal| world.quote_without_headroom(deal).unwrap().expected_loss;
    assert_near(added(in_currency(loan("4", "C", 100.0), "USD")), 75.0 * 0.5 * 0.01, 1e-9);
    assert_near(
        added(json!({"type": "sale", "obligor": "A", "exposure": 100, "currency": "USD"})),
        -75.0 * 0.5 * 0.01,
        1e-9,
    );

    world.send([
        rate("EUR", 2.0),
        rate("USD", 0.0),
        rate("CHF", 1.1),
        rate("CHF", 1.2),
        stamped(0, rate("USD", 9.0)),
    ]);
    let counts = world.view().durable.counters.events;
    assert_eq!((counts.unresolved, counts.held, world.report().portfolio.exposure), (2, 2, 1850.0));

    // Under another currency of the book, the events' rates mean nothing.
    world
        .monitor
        .reload(setup(&format!("{MODEL}[fx]\nbase = \"GBP\"\nrates = {{ USD = 0.25 }}")), NOW)
        .unwrap();
    assert_eq!(world.report().portfolio.exposure, 1150.0);
}

#[test]
fn a_reload_follows_the_rates_that_arrive_while_it_is_got_ready() {
    let mut world = World::new(&format!("{MODEL}{FX}"));
    world.send([in_currency(loan("1", "A", 1000.0), "USD"), in_currency(loan("2", "B", 100.0), "USD")]);
    let other = setup(&format!("{}{FX}", MODEL.replace("0.05", "0.06")));
    let reload = Reload::prepare(world.monitor.snapshot_for_reload(), other, NOW).unwrap();
    world.send([
        rate("USD", 0.75),
        drawn("2", 200.0),
        merged(loan("3", "B", 1.0), json!({"defaults_obligor": true})),
    ]);
    world.monitor.finish_reload(Box::new(reload), NOW).unwrap();
    world.send([drawn("1", 2000.0)]);
    let portfolio = world.report().portfolio;
    assert_eq!((portfolio.exposure, portfolio.defaulted_exposure), (1500.0, 151.0));
}

/// What is left of a history by the plainest reading: its events in the order of their times, and the tape in its place.
#[derive(Default)]
struct Ledger {
    /// By loan: its obligor, balance, currency and whether it defaults its obligor.
    loans: std::collections::BTreeMap<String, (String, f64, String, bool)>,
    caps: std::collections::BTreeMap<String, Option<&'static str>>,
    rates: std::collections::BTreeMap<String, f64>,
    ratings: std::collections::BTreeMap<String, String>,
}

#[test]
fn any_order_gives_the_book_of_the_plain_ledger_and_so_do_the_stores_forms() {
    for seed in 0..60 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut ledger =
            Ledger { rates: [("USD".into(), 0.5), ("EUR".into(), 1.0)].into(), ..Ledger::default() };
        let mut pieces: Vec<Vec<Value>> = Vec::new();
        for second in 1..50 {
            let number = rng.random_range(0..8);
            let (id, obligor) = (number.to_string(), format!("N{}", number % 3));
            let currency = ["USD", "EUR"][number % 2];
            let mut originate = |ledger: &mut Ledger, id: &str, obligor: &str| {
                let (balance, defaults) = (f64::from(rng.random_range(1..100)), rng.random_bool(0.2));
                let cap = rng.random_bool(0.2).then_some("B");
                ledger.caps.insert(id.into(), cap);
                ledger.loans.insert(id.into(), (obligor.into(), balance, currency.into(), defaults));
                ledger.ratings.insert(obligor.into(), "BB".into());
                merged(
                    loan(id, obligor, balance),
                    json!({"currency": currency, "defaults_obligor": defaults, "caps_rating_at": cap}),
                )
            };
            let event = match second % 7 {
                _ if second % 20 == 0 => {
                    ledger.loans.clear();
                    pieces.push(complete_tape(second, second, vec![originate(&mut ledger, &id, &obligor)]));
                    continue;
                }
                0 => rate(
                    "USD",
                    *ledger.rates.entry("USD".into()).and_modify(|rate| *rate += 0.125).or_default(),
                ),
                1 if ledger.loans.remove(&id).is_some() => json!({"type": "loan_closed", "loan": id}),
                2 if ledger.loans.contains_key(&id) => {
                    ledger.ratings.insert(obligor, "B".into());
                    json!({"type": "rating_migrated", "loan": id, "rating": "B"})
                }
                _ => originate(&mut ledger, &id, &obligor),
            };
            pieces.push(vec![stamped(second, event)]);
        }
        let expected: Vec<Value> = (ledger.loans.iter())
            .map(|(id, (obligor, balance, currency, _))| {
                let in_default =
                    ledger.loans.values().any(|(other, _, _, defaults)| other == obligor && *defaults);
                let mut own_loans = ledger.loans.iter().filter(|(_, loan)| loan.0 == *obligor);
                let rating =
                    own_loans.find_map(|(id, _)| ledger.caps[id]).unwrap_or(&ledger.ratings[obligor]);
                json!([id, balance * ledger.rates[currency], rating, in_default])
            })
            .collect();
        let total: f64 = expected.iter().map(|loan| loan[1].as_f64().unwrap()).sum();
        let assert_is_ledger = |book: &Book| {
            let of = |id: String| {
                let open = book.statement_of(&id).unwrap().open.unwrap();
                json!([id, open.exposure, open.rating, open.in_default])
            };
            assert_eq!(open_ids(book).into_iter().map(of).collect::<Vec<_>>(), expected, "seed {seed}");
            assert_eq!(book.view().totals.portfolio.gross_exposure().to_f64(), total, "seed {seed}");
        };

        pieces.shuffle(&mut rng);
        let config = format!("{MODEL}{FX}");
        let mut world = World::new(&config);
        world.send(pieces.concat());
        assert_is_ledger(world.monitor.book());

        let facts = world.monitor.book().facts();
        let model = setup(&config).model;
        let mut loader = FactsLoader::default();
        facts.entries().try_for_each(|entry| loader.add(entry)).unwrap();
        let mut restated = Book::new(model.clone(), NOW);
        facts.restate(&mut |event, second| restated.absorb(&event, event.stamp.clone().into(), second));
        for mut book in [Book::of_facts(loader.finish().unwrap(), model.clone(), NOW), restated] {
            book.derive(model.clone(), NOW);
            assert_is_ledger(&book);
            assert_eq!(book.complete_as_of(), world.monitor.book().complete_as_of());
        }
    }
}

#[test]
fn a_reconciliation_tells_breaks_from_later_events_and_adds_up() {
    let config = setup(MODEL);
    let mut world = World::new(MODEL);
    let closed = |id: &str| json!({"type": "loan_closed", "loan": id});
    world.send(["same", "gone", "more", "paid", "repaid", "lost"].map(|id| loan(id, id, 10.0)));
    world.send([
        closed("lost"),
        stamped(200, drawn("paid", 4.0)),
        stamped(201, closed("repaid")),
        stamped(202, loan("young", "Y", 7.0)),
    ]);
    let rows =
        [("same", 10.0), ("more", 15.0), ("paid", 10.0), ("repaid", 10.0), ("lost", 10.0), ("new", 3.0)];
    let tape = book_of(&config, rows.map(|(id, balance)| loan(id, id, balance)));

    let mut reconciler = Reconciler::new(&tape, serde_json::from_value(time(100)).unwrap(), &[], None);
    for statement in &world.monitor.book().loan_page(0, 100).loans {
        reconciler.take(statement);
    }
    let found = reconciler.finish();
    use BreakKind::*;
    assert_eq!(
        found.breaks.iter().map(|one| (one.loan.as_str(), one.kind)).collect::<Vec<_>>(),
        [
            ("gone", NotOnTape),
            ("lost", NotInBook),
            ("new", NotInBook),
            ("more", Differs),
            ("repaid", Later),
            ("young", Later),
            ("paid", Later)
        ]
    );
    assert_eq!((found.agreeing.loans, found.all.tape_exposure, found.all.book_exposure), (1, 58.0, 41.0));
}

#[test]
fn a_reconciliation_says_what_a_load_would_leave_standing() {
    let mut world = World::new(MODEL);
    world.send([merged(loan("1", "A", 10.0), json!({"group": "G", "margin": 0.02, "rating": "D"}))]);
    let tape = book_of(&setup(MODEL), [loan("1", "A", 10.0)]);
    let differences = |stated: &[&str]| {
        let mut reconciler = Reconciler::new(&tape, serde_json::from_value(time(100)).unwrap(), stated, None);
        reconciler.take(&world.monitor.book().statement_of("1").unwrap());
        let found = reconciler.finish().breaks.remove(0).differences;
        found
            .iter()
            .filter(|one| one.field != "rating")
            .map(|one| (one.field, one.outlasts_a_load()))
            .collect::<Vec<_>>()
    };
    assert_eq!(differences(&[]), [("margin", false), ("in_default", true)]);
    assert_eq!(differences(&["group"]), [("margin", false), ("group", true), ("in_default", true)]);

    // The book keeps a defaulted obligor's last rating, which a tape with a default grade lacks.
    let defaulted = merged(loan("1", "A", 10.0), json!({"rating": "D"}));
    let tape = book_of(&setup(MODEL), [defaulted.clone()]);
    let live = book_of(&setup(MODEL), [loan("1", "A", 10.0), defaulted]);
    let mut reconciler = Reconciler::new(&tape, NOW, &["rating"], None);
    reconciler.take(&live.statement_of("1").unwrap());
    assert_eq!(reconciler.finish().agreeing.loans, 1);
}

#[test]
fn a_customer_without_loans_is_kept_while_a_table_of_customers_is_read() {
    for has_obligor_rows in [false, true] {
        let mut config = setup(MODEL);
        std::sync::Arc::make_mut(&mut config.events).has_obligor_rows = has_obligor_rows;
        let mut world = World::new(MODEL);
        world.monitor.reload(config, NOW).unwrap();
        world.send([json!({"type": "obligor_updated", "obligor": "A", "segment": "energy"})]);
        let mut sweep = world.monitor.book().begin_forgetting(i64::MAX);
        while world.monitor.forget_some(&mut sweep, 10, NOW) {}
        assert_eq!(world.monitor.book().view().obligor("A").is_some(), has_obligor_rows);
    }
}
