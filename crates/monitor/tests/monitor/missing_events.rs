//! An event that is known to be missing flags the figures until it is corrected or discarded.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use tailwatch_monitor::book::Fields;
use tailwatch_monitor::machine::{Flag, Origin, Record};
use tailwatch_testing::*;

fn with_acme() -> World {
    let mut world = World::new(&format!("{MODEL}{}", random::FX.replace("JPY = 0.006", "GOLD = 2000")));
    world.send(granular(300).into_iter().chain([loan("L1", "ACME", 30.0)]));
    world
}

fn about_acme(kind: &str, more: Value) -> Value {
    merged(json!({"type": kind, "obligor": "ACME"}), more)
}

fn discard(world: &mut World, keeps_held: bool) {
    let through = world.view().durable.places_of_missing_events();
    world.command("discard", "officer", json!({"action": "discard", "through": through, "keeps_held": keeps_held, "unresolved": 0, "held": 0}));
}

#[test]
fn a_rejected_event_is_flagged_until_what_it_meant_to_say_has_been_said() {
    let mut world = with_acme();
    let bad_lgd = json!({"lgd": 45});
    let long_ago = json!({"time": "2020-01-01T00:00:00Z"});
    let closed = json!({"type": "loan_closed", "loan": "L3"});
    for (invalid, no_correction, correction) in [
        (merged(loan("L2", "ACME", 900.0), bad_lgd.clone()), drawn("L1", 31.0), loan("L2", "ACME", 90.0)),
        (merged(drawn("L1", 5.0), bad_lgd), drawn("L1", 6.0), merged(drawn("L1", 7.0), json!({"lgd": 0.45}))),
        (
            json!({"type": "loan_originated", "loan": "L3", "obligor": "ACME"}),
            merged(loan("L3", "ACME", 8.0), long_ago.clone()),
            closed,
        ),
        (
            merged(loan("L4", "FALLEN", 9.0), json!({"lgd": 45, "rating": "D"})),
            loan("L4", "FALLEN", 9.0),
            merged(loan("L4", "FALLEN", 9.0), json!({"rating": "D"})),
        ),
        (
            merged(drawn("L1", 9.0), json!({"id": "twice", "lgd": 45})),
            merged(merged(drawn("L1", 8.0), json!({"id": "twice"})), long_ago),
            merged(drawn("L1", 9.0), json!({"id": "twice"})),
        ),
        (merged(drawn("G1", 9.0), json!({"time": "noon"})), drawn("G1", 8.0), at(NOW, drawn("G1", 9.0))),
        (
            about_acme("obligor_updated", json!({"group": ["G"]})),
            about_acme("obligor_updated", json!({"country": "XA"})),
            about_acme("obligor_updated", json!({"group": "G"})),
        ),
        (
            about_acme("rating_migrated", json!({"rating": "D", "time": "yesterday"})),
            about_acme("rating_migrated", json!({"rating": "B"})),
            about_acme("obligor_defaulted", json!({"time": NOW})),
        ),
        (
            json!({"id": "odd", "type": "repaid", "loan": "L1"}),
            drawn("L1", 2.0),
            merged(drawn("L1", 1.0), json!({"id": "odd"})),
        ),
    ] {
        world.send([invalid.clone(), no_correction]);
        assert_eq!(world.view().flags(), [Flag::RejectedEvents], "{invalid}");
        world.send([correction]);
        assert_eq!(world.view().flags(), [], "{invalid}");
    }
}

#[test]
fn an_invalid_event_that_comes_again_after_its_correction_is_no_news() {
    let mut world = with_acme();
    let valid = stamped(900, loan("L2", "ACME", 90.0));
    let versions = [json!({"lgd": 45}), json!({"rating": "BX"})].map(|fault| merged(valid.clone(), fault));
    world.send(versions.clone());
    assert_eq!(world.view().flags(), [Flag::HeldEvents, Flag::RejectedEvents]);
    world.send([valid].into_iter().chain(versions));
    let counts = world.view().durable.counters.events;
    assert_eq!((world.view().flags(), counts.held_amount, counts.unresolved_amount), (vec![], 0.0, 0.0));
}

#[test]
fn a_discard_is_audited_and_covers_only_what_had_arrived() {
    let mut world = with_acme();
    world.send(
        (0..10_050)
            .map(|_| json!({"type": "noise"}))
            .chain([merged(loan("L2", "B", 1.0), json!({"rating": "BX"}))]),
    );
    assert_eq!(world.view().durable.counters.events.unresolved, 10_050);
    discard(&mut world, true);
    assert_eq!(world.view().flags(), [Flag::HeldEvents]);
    discard(&mut world, false);
    assert_eq!((world.view().flags(), world.view().snapshot.workflow.audit.len()), (vec![], 2));
    world.send([json!({"type": "noise"})]);
    assert_eq!(world.view().flags(), [Flag::RejectedEvents]);
}

#[test]
fn a_discard_does_not_cover_a_topic_that_was_made_again() {
    let mut world = with_acme();
    let noise = |topic_id: &str| {
        let origin = Origin { topic: "events".into(), topic_id: Some(topic_id.into()), ..Origin::default() };
        Record::decode(origin, b"noise", &Fields::default(), NOW)
    };
    world.monitor.process([noise("first")], NOW);
    discard(&mut world, false);
    world.monitor.process([noise("second")], NOW);
    assert_eq!(world.view().flags(), [Flag::RejectedEvents]);
    discard(&mut world, false);
    assert_eq!(world.view().flags(), []);
}

fn at(time: Timestamp, body: Value) -> Value {
    merged(body, json!({"time": time}))
}

#[test]
fn a_fact_from_the_future_is_flagged_until_its_time_and_for_as_long_as_it_hides_another() {
    let hours = SignedDuration::from_hours;
    let mut world = with_acme();
    world.send([at(NOW + SignedDuration::from_secs(60), drawn("G1", 31.0))]);
    assert_eq!(world.view().flags(), [], "clocks differ a little");
    world.send([at(NOW + hours(1), drawn("G2", 31.0)), at(NOW, drawn("G3", 1.0))]);
    assert_eq!(world.view().flags(), [Flag::FutureFacts]);
    world.wait(3600);
    assert_eq!(world.view().flags(), []);

    world.send([at(NOW + hours(8), drawn("L1", 31.0)), at(NOW, drawn("L1", 900.0))]);
    world.wait(8 * 3600);
    assert_eq!(
        (world.view().flags(), world.view().durable.counters.events.unresolved_amount),
        (vec![Flag::FutureFacts], 900.0)
    );
    world.send([at(world.now, drawn("L1", 900.0))]);
    assert_eq!(world.view().flags(), []);
}

#[test]
fn a_balance_is_bounded_in_the_books_currency_whichever_event_brings_it() {
    let mut world = with_acme();
    let in_gold = |more| merged(merged(loan("gold", "ACME", 1.0), json!({"currency": "GOLD"})), more);
    world.send([in_gold(json!({})), in_gold(json!({"undrawn": 1e14})), drawn("gold", 1e14)]);
    assert_eq!(world.view().durable.counters.events.rejected, 2);
    assert_eq!(world.quote(drawn("gold", 1e14)).unwrap_err().field.as_deref(), Some("exposure"));
}

#[test]
fn an_old_kafka_timestamp_loses_no_event() {
    let mut world = World::new(&format!("{MODEL}{SINGLE_NAME}"));
    let origin = Origin { timestamp_ms: 1_600_000_000_000, ..Origin::default() };
    let event = stamped(1, loan("1", "A", 2000.0)).to_string();
    let output =
        world.monitor.process([Record::decode(origin, event.as_bytes(), &Default::default(), NOW)], NOW);
    assert_eq!(told(&alerts_in(&output)), ["single-name A breach"]);
    assert_eq!(world.view().flags(), []);
}
