//! Guarantees, collateral, parent groups, LGDs from the config, and the valuation date, on their way into the book.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tailwatch_monitor::book::{Book, Code, FactsLoader, Fields, admit, decode, tape_row_id};
use tailwatch_monitor::machine::{Origin, Record};
use tailwatch_risk::portfolio::Scope;
use tailwatch_synthetic::Bank;
use tailwatch_testing::*;

const TABLES: &str = r#"
[collateral]
real_estate = { haircut = 0.4, lgd = 0.2 }
cash = { haircut = 0, lgd = 0 }
[lgd_by_product]
mortgage = 0.15
[lgd_by_seniority]
subordinated = 0.75
[fx]
base = "EUR"
rates = { USD = 0.5 }
"#;

fn config() -> String {
    format!("{MODEL}{TABLES}")
}

/// The loan `1` to `A`, with more fields.
fn loan_with(more: Value) -> Value {
    merged(loan("1", "A", 100.0), more)
}

fn guaranteed(loan: &str, guarantor: Option<&str>) -> Value {
    json!({"type": "guarantee_changed", "loan": loan, "guarantor": guarantor})
}

fn revalued(loan: &str, value: f64) -> Value {
    json!({"type": "collateral_revalued", "loan": loan, "collateral": value})
}

/// An open loan's protection in words, since the numbers of names depend on the order of arrival.
fn protection_of(book: &Book, loan: &str) -> String {
    let Some(part) = book.open_loan(loan) else { return "not open".into() };
    let view = book.view();
    let guarantee =
        part.guarantee.map(|own| format!("{} by {}", own.share, view.obligors.name(own.guarantor)));
    let collateral = part.loss_terms.security.map(|own| {
        let value = own.cover * part.amounts.exposure.to_f64();
        format!("{value:.0} of {}", view.catalog.collateral_names[usize::from(own.kind)])
    });
    let unread = part.has_unread_protection.then(|| "unread".to_owned());
    [guarantee, collateral, unread].into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn parent_of(book: &Book, group: &str) -> Option<String> {
    let group = book.view().find_key(Scope::Group, group)?.member;
    Some(book.view().key_names.groups.name(book.parent_of_group(group)??).into())
}

fn random_events(rng: &mut StdRng) -> Vec<Value> {
    let mut events = Vec::new();
    for _ in 0..40 {
        let when = rng.random_range(0..25);
        let mut pick = |values: Value| values[rng.random_range(0..values.as_array().unwrap().len())].clone();
        let kind = pick(json!([
            "loan_originated",
            "loan_originated",
            "collateral_revalued",
            "guarantee_changed",
            "group_updated",
            "obligor_updated"
        ]));
        let body = json!({
            "type": kind, "exposure": 100, "lgd": 0.5,
            "loan": pick(json!(["1", "2", "3", "4"])),
            "obligor": pick(json!(["A", "B"])),
            "guarantor": pick(json!([null, null, "A", "BANK", "FUND", []])),
            "guaranteed_share": pick(json!([null, null, 0.5])),
            "collateral": pick(json!([null, 0, 40, 90, "some"])),
            "collateral_type": pick(json!([null, "cash", "Real_Estate", "art"])),
            "group": pick(json!([null, "G", "H"])),
            "parent_group": pick(json!([null, "H", "TOP"])),
        });
        // Some events share an id and a time, and disagree.
        events.push(stamped(when, body));
    }
    events
}

fn merged_in_order(events: &[Value]) -> Book {
    let setup = setup(&config());
    let mut book = book_of(&setup, []);
    for event in events {
        if let Ok(mut event) = decode(event.to_string().as_bytes(), &Fields::default(), NOW) {
            admit(&mut event, &setup.model.catalog).unwrap();
            book.merge(&event, 0);
        }
    }
    book
}

fn summary(book: &Book) -> ([String; 4], [Option<String>; 2]) {
    (
        ["1", "2", "3", "4"].map(|loan| protection_of(book, loan)),
        ["G", "H"].map(|group| parent_of(book, group)),
    )
}

#[test]
fn any_order_and_any_duplicates_give_the_same_protection() {
    for seed in 0..200 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut events = random_events(rng);
        let expected = summary(&merged_in_order(&events));
        events.extend_from_within(..20);
        for _ in 0..3 {
            events.shuffle(rng);
            assert_eq!(summary(&merged_in_order(&events)), expected, "seed {seed}");
        }
    }
}

#[test]
fn entries_restated_events_and_a_follower_give_the_same_protection() {
    let model = setup(&config()).model.clone();
    for seed in 0..100 {
        let book = merged_in_order(&random_events(&mut StdRng::seed_from_u64(seed)));
        let mut loader = FactsLoader::default();
        book.facts().entries().try_for_each(|entry| loader.add(entry)).unwrap();
        let mut restated = Book::new(model.clone(), NOW);
        book.facts().restate(&mut |event, received_s| drop(restated.merge(&event, received_s)));
        for mut copy in [Book::of_facts(loader.finish().unwrap(), model.clone(), NOW), restated] {
            copy.derive(model.clone(), NOW);
            assert_eq!(summary(&copy), summary(&book), "seed {seed}");
        }
    }

    let (mut world, _) = World::with_book(&config(), vec![loan_with(json!({"group": "G"}))]);
    let mut follower = Book::of_facts(world.monitor.book().facts(), model.clone(), NOW);
    follower.derive(model, NOW);
    world.send([
        guaranteed("1", Some("BANK")),
        json!({"type": "group_updated", "group": "G", "parent_group": "TOP"}),
    ]);
    follower.follow(&world.monitor.book().facts());
    assert_eq!(summary(&follower), summary(world.monitor.book()));
}

#[test]
fn later_events_change_protection_and_a_later_origination_states_it_anew() {
    let mut world = World::new(&config());
    let protected = json!({"currency": "USD", "guarantor": "BANK", "guaranteed_share": 0.8, "collateral": 60, "collateral_type": "cash"});
    for (event, expected) in [
        (loan_with(protected), "0.8 by BANK, 30 of cash"),
        (revalued("1", 80.0), "0.8 by BANK, 40 of cash"),
        (guaranteed("1", Some("FUND")), "1 by FUND, 40 of cash"),
        (guaranteed("1", Some("A")), "40 of cash, unread"),
        (guaranteed("1", None), "40 of cash"),
        (merged(revalued("1", 80.0), json!({"collateral_type": "art"})), "unread"),
        (revalued("1", 0.0), ""),
        (guaranteed("1", Some("FUND")), "1 by FUND"),
        (loan_with(json!({})), ""),
        (revalued("1", 5.0), "unread"),
        (loan_with(json!({"guarantor": {}})), "unread"),
        (guaranteed("1", Some("BANK")), "1 by BANK"),
    ] {
        world.send([event.clone()]);
        assert_eq!(protection_of(world.monitor.book(), "1"), expected, "{event}");
    }
}

#[test]
fn an_origination_does_without_a_new_field_that_cannot_be_read() {
    let plain = stamped(1, loan("1", "A", 100.0)).to_string();
    for junk in [
        r#""collateral": "yes""#,
        r#""collateral": -1"#,
        r#""collateral": 1e999"#,
        r#""collateral": 1, "collateral": 2"#,
        r#""collateral_type": ["cash"]"#,
        r#""guarantor": true"#,
        r#""guarantor": "\ud800""#,
        r#""guarantor": "A""#,
        r#""guarantor": "BANK", "guaranteed_share": 80"#,
        r#""guaranteed_share": 0.5"#,
        r#""parent_group": "TOP""#,
        r#""product": {"name": "term loan"}"#,
    ] {
        let mut world = World::new(&config());
        let text = plain.replacen('{', &format!("{{{junk},"), 1);
        world
            .monitor
            .process([Record::decode(Origin::default(), text.as_bytes(), &Fields::default(), NOW)], NOW);
        let counts = world.view().durable.counters.events;
        assert_eq!((counts.applied, counts.rejected, counts.unread_fields), (1, 0, 1), "{junk}");
        assert_eq!(protection_of(world.monitor.book(), "1"), "unread", "{junk}");
        assert_eq!(world.report().portfolio.exposure, 100.0);
    }
    let twice = plain.replacen('{', r#"{"lgd": 0.1,"#, 1);
    assert_eq!(decode(twice.as_bytes(), &Fields::default(), NOW).unwrap_err().code, Code::BadJson);
}

#[test]
fn an_obligor_leaves_its_group_and_a_group_its_parent() {
    let mut world = World::new(MODEL);
    let updated = |more| merged(json!({"type": "obligor_updated", "obligor": "A"}), more);
    let is_in_group = |world: &World| world.monitor.book().view().positions[0].group.is_some();
    world.send([
        loan_with(json!({"group": "G", "parent_group": "TOP"})),
        updated(json!({"leaves_group": true})),
    ]);
    assert!(!is_in_group(&world));
    world.send([updated(json!({"leaves_group": true, "group": "G"}))]);
    assert!(is_in_group(&world) && world.view().durable.counters.events.unread_fields == 1);
    assert_eq!(parent_of(world.monitor.book(), "g").as_deref(), Some("TOP"));
    world.send([json!({"type": "group_updated", "group": "G"})]);
    assert_eq!(parent_of(world.monitor.book(), "G"), None);
}

#[test]
fn a_corrected_row_takes_back_its_parent_group() {
    let row = |loaded, more| merged(stamped(1, loan_with(more)), json!({"id": tape_row_id("1", loaded)}));
    let first = row(NOW, json!({"group": "G", "parent_group": "TOP"}));
    let second = row(NOW + jiff::SignedDuration::from_secs(1), json!({"group": "G"}));
    assert_eq!(parent_of(&merged_in_order(&[first, second]), "G"), None);
}

#[test]
fn a_rejected_event_of_a_new_type_is_resolved_by_its_correction() {
    let of_group = |parent: Value| json!({"type": "group_updated", "group": "G", "parent_group": parent});
    for (rejected, correction) in [
        (revalued("1", -5.0), revalued("1", 5.0)),
        (revalued("1", -5.0), loan_with(json!({}))),
        (merged(guaranteed("1", None), json!({"guaranteed_share": 0.5})), guaranteed("1", Some("BANK"))),
        (of_group(json!([])), of_group(json!("TOP"))),
    ] {
        let mut world = World::new(&config());
        let unresolved = |world: &World| world.view().durable.counters.events.unresolved;
        world.send([loan_with(json!({})), rejected.clone(), drawn("1", 50.0)]);
        assert_eq!(unresolved(&world), 1, "{rejected}");
        world.send([correction]);
        assert_eq!(unresolved(&world), 0, "{rejected}");
    }
}

#[test]
fn a_guarantor_is_kept_while_a_loan_names_it() {
    let mut world = World::new(MODEL);
    let is_kept = |world: &mut World| {
        // The first sweep only dates an obligor that no event has touched.
        for _ in 0..2 {
            world.wait(86_400);
            let mut sweep = world.monitor.book().begin_forgetting(world.now.as_second());
            while world.monitor.forget_some(&mut sweep, 10, world.now) {}
        }
        world.monitor.book().view().obligor("BANK").is_some()
    };
    world.send([loan_with(json!({"guarantor": "BANK"}))]);
    assert!(is_kept(&mut world));
    world.send([guaranteed("1", None)]);
    assert!(!is_kept(&mut world));
}

#[test]
fn a_stated_lgd_wins_over_the_products_and_that_over_the_senioritys() {
    let mut world = World::new(&config());
    let lgd = |world: &World, loan| world.monitor.book().open_loan(loan).map(|part| part.loss_terms.lgd);
    for (more, expected) in [
        (json!({"product": "mortgage"}), 0.5),
        (json!({"lgd": null, "product": "Mortgage", "seniority": "subordinated"}), 0.15),
        (json!({"lgd": null, "product": "lease", "seniority": "subordinated"}), 0.75),
    ] {
        world.send([loan_with(more)]);
        assert_eq!(lgd(&world, "1"), Some(expected));
    }

    world.send([merged(loan("2", "B", 1.0), json!({"lgd": null, "product": "lease"}))]);
    let counters = world.view().durable.counters;
    assert_eq!((counters.events.held, counters.rejected_by_code[&Code::UnknownLgd]), (1, 1));
    world.monitor.reload(setup(&config().replace("mortgage = 0.15", "lease = 0.3")), NOW).unwrap();
    assert_eq!(lgd(&world, "2"), Some(0.3));
}

#[test]
fn a_quote_refuses_protection_that_it_cannot_read() {
    let (world, _) = World::with_book(&config(), granular(50));
    for (more, field) in [
        (json!({"collateral": "yes"}), "collateral"),
        (json!({"collateral": 5}), "collateral_type"),
        (json!({"collateral": 5, "collateral_type": "art"}), "collateral_type"),
        (json!({"guaranteed_share": 0.5}), "guaranteed_share"),
        (json!({"guarantor": "A"}), "guarantor"),
        (json!({"guarantr": "N1"}), "guarantr"),
        (json!({"leaves_group": true}), "leaves_group"),
        (json!({"lgd": null, "product": "lease"}), "lgd"),
    ] {
        assert_eq!(world.quote_without_headroom(loan_with(more)).unwrap_err().field.as_deref(), Some(field));
    }
    let whole = json!({
        "lgd": null, "product": "mortgage", "guarantor": "N1", "guaranteed_share": 0.5,
        "collateral": 5, "collateral_type": "cash", "group": "G", "parent_group": "TOP",
    });
    assert_eq!(world.quote_without_headroom(loan_with(whole)).unwrap().exposure, 100.0);
}

#[test]
fn a_reservation_keeps_its_headroom_when_its_product_leaves_the_config() {
    let mut world = World::new(&config());
    let deal = loan_with(json!({"lgd": null, "product": "mortgage"}));
    let until = NOW + jiff::SignedDuration::from_hours(1);
    world.command("r", "officer", json!({"action": "reserve", "deal": deal, "until": until, "after": 0}));
    let reserved_lgd = |world: &World| {
        let snapshot = world.view().snapshot;
        let held = snapshot.workflow.held(&snapshot.book, NOW);
        held[0].remaining_loan().unwrap().loan.unwrap().lgd
    };
    assert_eq!(reserved_lgd(&world), Some(0.15));
    world.monitor.reload(setup(MODEL), NOW).unwrap();
    assert_eq!(reserved_lgd(&world), Some(1.0));
}

#[test]
fn a_valuation_date_fixes_the_day_that_maturities_run_from() {
    assert_eq!(World::new(MODEL).view().basis().valuation_date.to_string(), "2026-05-28");
    for date in ["2026-03-03", "\"2026-03-03\""] {
        let mut world = World::new(&MODEL.replace("[model]", &format!("[model]\nvaluation_date = {date}")));
        world.send([loan_with(json!({"maturity": "2030-03-03"}))]);
        world.wait(10 * 86_400);
        assert_near(world.monitor.book().open_loan("1").unwrap().amounts.years(), 4.0, 1e-9);
        assert_eq!(world.view().basis().valuation_date.to_string(), "2026-03-03");
    }
}

#[test]
fn each_new_key_changes_the_catalogs_description() {
    let texts = [
        MODEL.to_owned(),
        MODEL.replace("[model]", "[model]\nvaluation_date = 2026-03-03"),
        format!("{MODEL}[collateral]\ncash = {{ haircut = 0, lgd = 0 }}"),
        format!("{MODEL}[collateral]\ncash = {{ haircut = 0.1, lgd = 0 }}"),
        format!("{MODEL}[lgd_by_product]\nx = 0.1"),
        format!("{MODEL}[lgd_by_seniority]\nx = 0.1"),
    ];
    let described: std::collections::BTreeSet<_> =
        texts.iter().map(|text| setup(text).model.catalog.describe()).collect();
    assert_eq!(described.len(), texts.len());
}

#[test]
fn protection_leaves_the_rest_of_the_generated_bank_as_it_is() {
    let setup = setup(EXAMPLE);
    let new = || Bank::new(setup.model.catalog.clone(), 3000, 1, false, NOW);
    let mut protected = new().with_protection();
    let loans: Vec<Value> = protected.book().map(|body| json!(body)).collect();
    for (mut loan, plain) in loans.iter().cloned().zip(new().book()) {
        loan.as_object_mut().unwrap().retain(|field, _| !Fields::LENIENT.contains(&field.as_str()));
        assert_eq!(loan, json!(plain));
    }
    let share = |field: &str| loans.iter().filter(|loan| loan.get(field).is_some()).count() as f64 / 3000.0;
    assert_near(share("collateral"), 0.2, 0.2);
    assert_near(share("guarantor"), 0.1, 0.25);

    let changes: Vec<Value> = (0..5000).map(|_| json!(protected.next_change())).collect();
    for kind in ["collateral_revalued", "guarantee_changed"] {
        assert!(changes.iter().any(|change| change["type"] == kind), "{kind}");
    }
    assert!(changes.iter().any(|change| change["leaves_group"] == true));
    assert!(
        book_of(&setup, loans.into_iter().chain(changes))
            .open_loans()
            .all(|part| !part.has_unread_protection)
    );
}
