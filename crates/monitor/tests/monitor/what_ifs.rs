//! A quote is what booking does, and no field of a deal is dropped in silence.

use std::collections::BTreeMap;

use jiff::SignedDuration;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tailwatch_monitor::limits::{Metric, Standing, State};
use tailwatch_monitor::pricing::{Deal, NoteCode, Quote, quote_for_reservation};
use tailwatch_testing::random::FX;
use tailwatch_testing::*;

/// Every limit of every key, by their names.
fn standings(world: &World) -> BTreeMap<(String, String), Standing> {
    let all = world.view().standings(usize::MAX / 8, NOW).into_iter();
    all.map(|standing| ((standing.limit.clone(), standing.key.clone()), standing)).collect()
}

#[test]
fn a_quote_equals_what_booking_its_legs_then_does() {
    let mut quotes = 0;
    let mut unsure = 0;
    let mut compared = 0;
    for seed in 0..scale("TAILWATCH_CASES", 20) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut limits = random::limits(rng, true);
        // A quote takes its legs as one step, so a state that lasts only between two of them starts no hysteresis.
        let most_legs = if seed % 2 == 0 { 1 } else { 3 };
        for limit in limits.iter_mut().filter(|_| most_legs > 1) {
            limit.hysteresis = 0.0;
        }
        let mut world = World::new(&random::config(&random::model(rng), &limits));
        world.send((0..40).map(|_| random::event(rng)));
        for _ in 0..16 {
            let legs: Vec<Value> = (0..rng.random_range(1..=most_legs)).map(|_| random::event(rng)).collect();
            let Ok(quote) = world.quote_without_headroom(json!({"legs": legs})) else { continue };
            quotes += 1;
            let old = world.report().portfolio;
            let old_limits = standings(&world);
            world.send(legs.clone());
            let new = world.report().portfolio;

            let case = format!("seed {seed}: {legs:?}\n{quote:?}");
            assert!((quote.exposure - (new.exposure - old.exposure)).abs() < 1e-6, "{case}");
            let (old, new) = (old.figures, new.figures);
            assert!((quote.expected_loss - (new.expected_loss - old.expected_loss)).abs() < 1e-5, "{case}");
            let gap = quote.incremental_capital - (new.capital - old.capital);
            assert!(gap.abs() <= 0.01 * old.es.max(new.es) + 1e-5, "{gap} off in {case}");

            let new_limits = standings(&world);
            let name = |standing: &Standing| (standing.limit.clone(), standing.key.clone());
            let changed = new_limits.values().filter(|booked| {
                booked.state != State::Ok
                    && old_limits.get(&name(booked)).is_none_or(|old| old.state != booked.state)
            });
            for standing in changed.chain(&quote.limits) {
                let quoted = quote.limits.iter().find(|quoted| name(quoted) == name(standing));
                let booked = new_limits.get(&name(standing));
                if matches!(standing.metric, Metric::Exposure | Metric::ExpectedLoss | Metric::Hhi) {
                    assert_eq!(quoted, booked, "{case}");
                } else {
                    // Booking may choose a new grid, and a value near a threshold can then fall on its other side.
                    compared += 1;
                    unsure +=
                        i32::from(quoted.map(|quoted| quoted.state) != booked.map(|booked| booked.state));
                }
            }
        }
    }
    println!("{unsure} of {compared} states of limits on capital differed");
    assert!(quotes > 120 && compared > 500, "{quotes} quotes and {compared} states prove little");
    assert!(unsure * 100 <= compared, "{unsure} of {compared} states of limits on capital differed");
}

/// ACME has the loans L1 and L2, of 1,000 each. L1 has nine tenths of its expected loss of 10.
fn with_acme(more: &str) -> World {
    let mut world = World::new(&format!("{MODEL}{FX}{more}"));
    let acme = [("L1", 0.9), ("L2", 0.1)]
        .map(|(id, lgd)| merged(loan(id, "ACME", 1000.0), json!({"lgd": lgd, "group": "Ambervolt Holding"})));
    world.send(granular(200).into_iter().chain(acme));
    world
}

#[test]
fn an_own_pd_counts_although_its_obligor_has_no_segment_yet_or_is_in_default() {
    let mut world = with_acme("");
    world.send([
        json!({"type": "rating_migrated", "obligor": "PROSPECT", "pd": 0.05}),
        merged(loan("old", "FALLEN", 500.0), json!({"rating": "D", "pd": 0.05})),
    ]);
    let first_loan = json!({"obligor": "PROSPECT", "segment": "energy", "exposure": 1000, "lgd": 0.5});
    assert_eq!(world.quote(first_loan).unwrap().expected_loss, 25.0);
    assert_eq!(
        world.quote(json!({"type": "obligor_cured", "obligor": "FALLEN"})).unwrap().expected_loss,
        12.5
    );
}

#[test]
fn each_field_of_a_leg_is_honoured_or_refused() {
    let world = with_acme("");
    let sale = |more| merged(json!({"type": "sale", "obligor": "ACME"}), more);
    for (deal, exposure) in [
        (sale(json!({})), -2000.0),
        (sale(json!({"exposure": 1000, "currency": "JPY"})), -6.0),
        (json!({"loan": "L1", "obligor": "ACME", "exposure": 1100, "lgd": 0.9}), 100.0),
        (json!({"type": "Exposure_Changed", "loan": "L2", "obligor": "ACME", "exposure": 400}), -600.0),
        (json!([{"type": "loan_closed", "loan": "L1"}, sale(json!({"share": 0.5}))]), -1500.0),
    ] {
        assert_eq!(world.quote(deal.clone()).unwrap().exposure, exposure, "{deal}");
    }
    for (deal, field) in [
        (sale(json!({"amount": 100})), "amount"),
        (sale(json!({"share": ""})), "share"),
        (sale(json!({"exposure": null})), "exposure"),
        (sale(json!({"loan": "L2"})), "loan"),
        (sale(json!({"share": 0.5, "exposure": 1})), "share"),
        (sale(json!({"share": 0.5, "desk": "north"})), "desk"),
        (sale(json!({"share": 0.5, "currency": "JPY"})), "currency"),
        (json!([sale(json!({"share": 0.5})), {"type": "loan_closed", "loan": "L1"}]), "legs[1].loan"),
        (json!({"type": "loan_closed", "loan": "L1", "share": 0.5}), "share"),
        (json!({"type": "loan_closed", "loan": "L1", "obligor": "N1"}), "loan"),
        (json!({"type": "exposure_changed", "loan": "L1", "exposure": 1, "currency": "JPY"}), "currency"),
        (
            json!({"type": "rating_migrated", "obligor": "ACME", "rating": "B", "segment": "retail"}),
            "segment",
        ),
        (json!({"type": 7, "obligor": "ACME", "exposure": 1, "lgd": 0.5}), "type"),
        (json!({"legs": [sale(json!({}))], "currency": "JPY"}), "currency"),
    ] {
        assert_eq!(world.quote(deal.clone()).unwrap_err().field.as_deref(), Some(field), "{deal}");
    }
}

#[test]
fn a_renewal_may_grow_into_its_own_headroom() {
    let world = with_acme(&limit("name", "obligor", "exposure", "max = 2500"));
    let renewal = json!({"loan": "L1", "obligor": "ACME", "exposure": 900, "lgd": 0.9});
    assert_eq!(world.quote(renewal).unwrap().max_exposure, Some(Some(1500.0)));
}

#[test]
fn what_the_sender_may_not_have_meant_is_noted() {
    let world = with_acme("");
    let notes = |obligor: &str, more: Value| {
        let quote: Quote = world.quote(merged(loan("new", obligor, 10.0), more)).unwrap();
        quote.notes.into_iter().map(|note| (note.code, note.field)).collect::<Vec<_>>()
    };
    assert_eq!(notes("ACME", json!({"group": "Ambervolt Holding", "rating": "bb"})), []);
    assert_eq!(notes("NEWCO", json!({})), []);
    let reopened = json!([{"type": "loan_closed", "loan": "L1"}, loan("L1", "ACME", 1.0)]);
    assert_eq!(world.quote(reopened).unwrap().notes, []);
    for (obligor, more, code, field) in [
        ("ACME", json!({"rating": "A"}), NoteCode::ChangesObligor, "rating"),
        ("ACME", json!({"segment": "retail"}), NoteCode::ChangesObligor, "segment"),
        ("ACME", json!({"group": "Other"}), NoteCode::ChangesObligor, "group"),
        ("ACME", json!({"loan": "L1"}), NoteCode::ReplacesLoan, "loan"),
        ("ACME", json!({"time": "2020-01-01T00:00:00Z"}), NoteCode::IgnoredField, "time"),
        ("ACME", json!({"reservation": "typo"}), NoteCode::ReservationNotHeld, "reservation"),
        ("ACME", json!({"ticket": 7}), NoteCode::IgnoredField, "ticket"),
        ("Acme Ltd", json!({}), NoteCode::SimilarName, "obligor"),
        ("NEWCO", json!({"group": "Ambervolt Holdings"}), NoteCode::SimilarName, "group"),
    ] {
        assert_eq!(notes(obligor, more), [(code, field.to_owned())]);
    }
}

#[test]
fn a_new_name_is_also_compared_with_those_that_are_reserved() {
    let mut world = with_acme("");
    reserve(&mut world, "held", loan("x", "Northgate Mills", 1.0));
    let notes = |obligor| world.quote(loan("y", obligor, 1.0)).unwrap().notes;
    assert_eq!(notes("Northgate Mills"), []);
    assert_eq!(notes("Northgate Mills Ltd")[0].code, NoteCode::SimilarName);
}

#[test]
fn a_quote_leaves_no_name_behind_in_the_book() {
    let world = with_acme("");
    world.quote(merged(loan("new", "NEWCO", 10.0), json!({"desk": "new desk"}))).unwrap();
    let book = world.view().snapshot.book;
    assert_eq!((book.obligors.find("NEWCO"), book.key_names.desks.find("new desk")), (None, None));
}

fn reserve(world: &mut World, id: &str, deal: Value) {
    let snapshot = world.view().snapshot;
    let granted = snapshot.workflow.granted;
    let used_up = snapshot.workflow.used_up(&snapshot.book, NOW);
    let until = NOW + SignedDuration::from_hours(1);
    world.command(
        id,
        "desk",
        json!({"action": "reserve", "deal": deal, "until": until, "after": granted, "used_up": used_up}),
    );
}

#[test]
fn a_reservation_only_adds_exposure() {
    let limits = [
        limit("name", "obligor", "exposure", "max = 150"),
        limit("weak", "obligor", "exposure", "rating = \"B\"\nmax = 40"),
        limit("group", "group", "exposure", "max = 200"),
    ];
    let mut world = World::new(&format!("{MODEL}{}", limits.concat()));
    let in_group = |id, exposure| merged(loan(id, id, exposure), json!({"group": "G"}));
    world.send([loan("L1", "ACME", 30.0), in_group("SUB1", 140.0), in_group("SUB2", 55.0)]);
    let headroom = |world: &World, obligor: &str| {
        world
            .quote(json!({"obligor": obligor, "exposure": 1, "lgd": 0.5}))
            .unwrap()
            .max_exposure
            .unwrap()
            .unwrap()
    };

    // It names the rating of its day, and the id of an open loan.
    reserve(&mut world, "old rating", loan("L1", "ACME", 1.0));
    world.send([json!({"type": "rating_migrated", "obligor": "ACME", "rating": "B"})]);
    assert_eq!(headroom(&world, "ACME"), 9.0);

    reserve(&mut world, "other group", merged(loan("x", "SUB1", 2.0), json!({"group": "ELSEWHERE"})));
    reserve(&mut world, "new member", in_group("SUB3", 1.0));
    assert_eq!(headroom(&world, "SUB2"), 2.0);
}

#[test]
fn a_reduction_is_within_the_limits_although_a_reservation_has_filled_them() {
    let limits = [
        limit("name", "obligor", "exposure", "max = 1500"),
        limit("capital", "obligor", "capital", "max = 100"),
    ];
    let mut world = with_acme(&limits.concat());
    reserve(&mut world, "held", loan("x", "ACME", 500.0));
    let quote = world.quote(json!({"type": "sale", "obligor": "ACME", "exposure": 100})).unwrap();
    assert!(quote.within_limits, "{quote:?}");
    assert_eq!(quote.limits.iter().filter(|standing| standing.state == State::Breach).count(), 2);
}

#[test]
fn each_loan_of_a_basket_uses_its_own_reservation() {
    let mut world = World::new(&format!("{MODEL}{SINGLE_NAME}"));
    let legs = ["A", "B"].map(|name| {
        reserve(&mut world, name, loan(name, name, 800.0));
        merged(loan(name, name, 800.0), json!({"reservation": name}))
    });
    assert!(world.quote(json!({"legs": legs})).unwrap().within_limits);
}

#[test]
fn a_reservation_is_used_up_only_by_its_own_obligor_and_amount() {
    let mut world = World::new(&format!("{MODEL}{FX}{SINGLE_NAME}"));
    let drawing = |id, obligor, exposure| merged(loan(id, obligor, exposure), json!({"reservation": "held"}));
    let remaining = |world: &World| {
        let snapshot = world.view().snapshot;
        snapshot.workflow.held(&snapshot.book, NOW).first().map(|held| held.remaining_share)
    };
    world.send([drawing("early", "A", 100.0)]);
    reserve(&mut world, "held", loan("x", "A", 800.0));
    world.send([drawing("stranger", "B", 800.0), drawing("early", "A", 100.0)]);
    assert_eq!(remaining(&world), Some(0.875));

    // The 700 that are held, and the 200 that are free.
    assert_eq!(world.quote(drawing("next", "A", 10.0)).unwrap().max_exposure, Some(Some(900.0)));
    let other = world.quote(json!([drawing("b", "B", 1.0), loan("a", "A", 201.0)])).unwrap();
    assert!(!other.within_limits);

    world.send([merged(drawing("yen", "A", 50_000.0), json!({"currency": "JPY"}))]);
    assert_eq!(remaining(&world), Some(0.5));
    world.send([drawing("last", "A", 400.0)]);
    assert_eq!(remaining(&world), None);
    world.send([drawing("last", "A", 200.0)]);
    assert_eq!(remaining(&world), Some(0.25), "a correction gives back");
}

#[test]
fn reservations_that_are_used_up_leave_room_for_more() {
    let mut world = World::new(MODEL);
    for round in 0..21 {
        let ids: Vec<String> = (0..50).map(|number| format!("{round}-{number}")).collect();
        for id in &ids {
            reserve(&mut world, id, loan("x", "A", 1.0));
        }
        world.send(ids.iter().map(|id| merged(loan(id, "A", 1.0), json!({"reservation": id}))));
    }
    assert_eq!(world.view().snapshot.workflow.granted, 1050);
}

#[test]
fn a_reservation_that_would_be_held_under_other_limits_than_it_was_checked_against_is_refused() {
    let mut world = with_acme("");
    let in_group = |obligor, group: &str| merged(loan("x", obligor, 1.0), json!({"group": group}));
    reserve(&mut world, "first", in_group("NEWCO", "North"));
    let refused_field = |deal: Value| {
        let snapshot = world.view().snapshot;
        let deal = Deal::from_json(&deal, &snapshot.book.catalog).unwrap();
        quote_for_reservation(&snapshot, &deal, NOW).err().and_then(|refusal| refusal.field)
    };
    assert_eq!(
        refused_field(merged(loan("x", "ACME", 1.0), json!({"rating": "A"}))).as_deref(),
        Some("rating")
    );
    for (obligor, group) in [("ACME", "North"), ("NEWCO", "South")] {
        assert_eq!(refused_field(in_group(obligor, group)).as_deref(), Some("group"));
    }
    for (obligor, group) in [("ACME", "Ambervolt Holding"), ("NEWCO", "North"), ("OTHER", "South")] {
        assert_eq!(refused_field(in_group(obligor, group)), None);
    }
}

#[test]
fn a_reservation_holds_after_the_config_has_dropped_its_currency_and_segment() {
    let mut world = World::new(&format!("{MODEL}{FX}{SINGLE_NAME}"));
    let deal = merged(loan("x", "A", 100_000.0), json!({"currency": "JPY", "segment": "retail"}));
    let until = NOW + SignedDuration::from_hours(1);
    world.command(
        "held",
        "desk",
        json!({"action": "reserve", "deal": deal, "until": until, "after": 0, "fx_rate": 0.006}),
    );
    let without = MODEL.replace("retail = { asset_correlation = 0.1 }", "");
    world.monitor.reload(setup(&format!("{without}{SINGLE_NAME}")), NOW).unwrap();
    assert_eq!(world.quote(loan("y", "A", 1.0)).unwrap().max_exposure, Some(Some(400.0)));
}

#[test]
fn a_sale_leaves_what_is_reserved() {
    let mut world = with_acme(&limit("name", "obligor", "exposure", "max = 2500"));
    reserve(&mut world, "held", loan("x", "ACME", 500.0));
    let swap = |exposure| json!([{"type": "sale", "obligor": "ACME"}, loan("new", "ACME", exposure)]);
    assert!(world.quote(swap(2000.0)).unwrap().within_limits);
    assert!(!world.quote(swap(2001.0)).unwrap().within_limits);
}

#[test]
fn the_reservations_of_others_do_not_thin_out_a_share() {
    let mut world = World::new(&format!("{MODEL}{}", limit("spread", "portfolio", "hhi", "max = 0.3")));
    world.send(["A", "B", "C", "D"].map(|name| loan(name, name, 100.0)));
    let headroom = |world: &World| world.quote(loan("new", "A", 1.0)).unwrap().max_exposure;
    let unreserved = headroom(&world);
    for name in ["E", "F", "G"] {
        reserve(&mut world, name, loan("x", name, 100.0));
    }
    assert_eq!(headroom(&world), unreserved);
}

#[test]
fn a_drawdown_follows_the_exchange_rate_as_its_reservation_does() {
    let mut world = World::new(&format!("{MODEL}{FX}"));
    let in_yen = |exposure| merged(loan("yen", "A", exposure), json!({"currency": "JPY"}));
    reserve(&mut world, "held", in_yen(1000.0));
    world.send([merged(in_yen(500.0), json!({"reservation": "held"}))]);
    world.monitor.reload(setup(&format!("{MODEL}{}", FX.replace("0.006", "0.003"))), NOW).unwrap();
    let snapshot = world.view().snapshot;
    assert_eq!(snapshot.workflow.held(&snapshot.book, NOW)[0].remaining_share, 0.5);
}

#[test]
fn a_sale_that_takes_var_to_zero_leaves_a_desk_the_capital_that_booking_does() {
    let config = format!(
        "{}{}",
        MODEL.replace("A = 0.001", "A = 0.0002"),
        limit("desk", "desk", "capital", "max = 1")
    );
    let mut world = World::new(&config);
    let on_desk = |name, rating| merged(loan(name, name, 1000.0), json!({"desk": "north", "rating": rating}));
    world.send([on_desk("SAFE", "A"), on_desk("WEAK", "B")]);
    let closing = json!({"type": "loan_closed", "loan": "WEAK"});
    let quote = world.quote(closing).unwrap();
    // All of the expected loss of 0.1 is in the tail of 0.001.
    assert_near(quote.limits[0].value, 100.0 - 0.1, 1e-6);
}

#[test]
fn a_loan_with_a_fixed_lgd_adds_just_its_loss_to_one_that_is_uncertain() {
    let uncertain = merged(loan("L1", "ACME", 1000.0), json!({"lgd_sd": 0.3, "rating": "B"}));
    for lgd in [0.0, 0.45] {
        let mut world = World::new(MODEL);
        world.send([uncertain.clone()]);
        let before = world.report().portfolio.figures.es;
        let fixed =
            json!({"type": "loan_originated", "loan": "L2", "obligor": "ACME", "exposure": 5000, "lgd": lgd});
        let quote = world.quote(fixed.clone()).unwrap();
        world.send([fixed]);
        // The whole tail is ACME's default.
        for added in
            [world.report().portfolio.figures.es - before, quote.incremental_capital + quote.expected_loss]
        {
            assert!(
                (added - 5000.0 * lgd).abs() <= 0.005 * 5000.0 * lgd + 1e-6,
                "{added} at an LGD of {lgd}"
            );
        }
    }
}
