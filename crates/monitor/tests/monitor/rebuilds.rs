//! A monitor that reads the same topics later, in another order and under other limits, ends as the one that ran.

use jiff::{SignedDuration, Timestamp};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tailwatch_monitor::book::Fields;
use tailwatch_monitor::limits::{RaisedRule, State};
use tailwatch_monitor::machine::{Origin, Record};
use tailwatch_testing::naive_limits::folded;
use tailwatch_testing::*;

const CONTROL: &str = "control";

/// A record as Kafka keeps it.
struct Written {
    origin: Origin,
    json: Value,
}

fn write(topic: &mut Vec<Written>, name: &str, json: Value, now: Timestamp) {
    let origin = Origin {
        topic: name.into(),
        offset: topic.len() as i64,
        timestamp_ms: now.as_millisecond(),
        ..Origin::default()
    };
    topic.push(Written { origin, json });
}

fn read(world: &mut World, records: &[Written]) {
    let now = world.now;
    let decode = |Written { origin, json }: &Written| match origin.topic.as_str() {
        CONTROL => Record::decode_command(origin.clone(), json.to_string().as_bytes(), now),
        _ => Record::decode(origin.clone(), json.to_string().as_bytes(), &Fields::default(), now),
    };
    world.monitor.process(records.iter().map(decode), now);
}

/// Now and then it is invalid, has an unknown rating, lies in the future, or draws on a reservation.
fn random_event(rng: &mut StdRng, world: &World, step: usize) -> Value {
    let ahead = |hours| json!({"time": world.now + SignedDuration::from_hours(hours)});
    let reservation = world.view().snapshot.workflow.reservations.keys().next().cloned();
    let twist = match rng.random_range(0..20) {
        0 => json!({"lgd": 45}),
        1 => json!({"rating": "BX"}),
        2 => ahead(3),
        3 => ahead(24 * 3650),
        4..10 => json!({"reservation": reservation}),
        _ => json!({}),
    };
    merged(merged(random::event(rng), json!({"id": format!("e{step}"), "time": world.now})), twist)
}

/// As the routes would decide it.
fn random_action(rng: &mut StdRng, world: &World) -> Value {
    let view = world.view();
    let snapshot = &view.snapshot;
    let workflow = &snapshot.workflow;
    let until = world.now + SignedDuration::from_hours(rng.random_range(1..200));
    let increase = workflow.increases.keys().next().cloned().unwrap_or_default();
    match rng.random_range(0..9) {
        0 | 1 => {
            let rule = snapshot.rules.all.choose(rng).unwrap();
            let key = snapshot
                .limits()
                .keys(rule.scope)
                .choose(rng)
                .map(|key| snapshot.limits().name(*key))
                .unwrap_or_default();
            json!({
                "action": "increase", "limit": rule.name, "key": key, "until": until, "raises": RaisedRule::of(rule),
                "threshold": rule.threshold * if rule.is_max { 2.0 } else { 0.5 }, "needs_approval": rng.random_bool(0.5),
            })
        }
        2 => json!({"action": "approve", "increase": increase}),
        3 => json!({"action": "revoke", "increase": increase}),
        4 | 5 => json!({
            "action": "reserve", "deal": loan("x", &format!("O{}", rng.random_range(0..3)), 400.0), "until": until,
            "after": workflow.granted, "used_up": workflow.used_up(&snapshot.book, world.now),
        }),
        6 => {
            json!({"action": "release", "reservation": workflow.reservations.keys().next_back().cloned().unwrap_or_default()})
        }
        7 => json!({"action": "acknowledge", "limit": "any", "key": "O1", "alert": "seen"}),
        _ => json!({
            "action": "discard", "through": view.durable.places_of_missing_events(), "keeps_held": rng.random_bool(0.5),
            "unresolved": 0, "held": 0,
        }),
    }
}

/// All that does not depend on the order of reading.
fn outcome(world: &World) -> Value {
    let view = world.view();
    let durable = &view.durable;
    let workflow = &durable.workflow;
    let mut incidents: Vec<(&String, String, State)> = durable
        .incidents
        .values()
        .map(|incident| (&incident.alert.limit, folded(&incident.alert.key), incident.alert.state))
        .collect();
    incidents.sort();
    json!({
        "book": naive::summary_of(&view.snapshot.book),
        "incidents": incidents,
        "increases": workflow.increases.values().collect::<Vec<_>>(),
        "reservations": workflow.held(&view.snapshot.book, world.now),
        "acknowledgements": workflow.acknowledgements.values().collect::<Vec<_>>(),
        "audit": workflow.audit.values().collect::<Vec<_>>(),
        "held": durable.held.keys().collect::<Vec<_>>(),
        "unresolved": durable.unresolved.listed.keys().collect::<Vec<_>>(),
        "counts": [durable.counters.events.applied, durable.counters.events.stale, durable.counters.events.rejected],
        "has_future_facts": view.has_future_facts,
    })
}

#[test]
fn a_rebuild_from_the_topics_equals_the_monitor_that_ran() {
    let mut missing = 0;
    for seed in 0..scale("TAILWATCH_CASES", 6) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let model = random::model(rng);
        let mut limits = random::limits(rng, false);
        // Under hysteresis a state depends on the way there.
        for limit in &mut limits {
            limit.hysteresis = 0.0;
        }
        let config = random::config(&model, &limits);
        let mut ran = World::new(&config);
        let mut events = Vec::new();
        let mut commands = Vec::new();
        for step in 0..150 {
            ran.wait(rng.random_range(1..900));
            if rng.random_bool(0.8) {
                write(&mut events, "events", random_event(rng, &ran, step), ran.now);
                read(&mut ran, &events[events.len() - 1..]);
            } else {
                let signature = json!({"id": format!("c{step}"), "time": ran.now, "user": format!("officer-{}", step % 2), "comment": ""});
                write(&mut commands, CONTROL, merged(signature, random_action(rng, &ran)), ran.now);
                read(&mut ran, &commands[commands.len() - 1..]);
            }
        }
        ran.wait(rng.random_range(0..3 * 86_400));

        let other_limits = random::config(&model, &random::limits(rng, false))
            .replace("hysteresis", "second_approver = true\nhysteresis");
        let mut rebuilt = World::new(&other_limits);
        rebuilt.wait(ran.now.duration_since(NOW).as_secs());
        let mut topics = [events.as_slice(), commands.as_slice()];
        while topics.iter().any(|topic| !topic.is_empty()) {
            let topic = &mut topics[rng.random_range(0..2)];
            let (batch, rest) = topic.split_at(rng.random_range(1..30).min(topic.len()));
            read(&mut rebuilt, batch);
            *topic = rest;
        }
        rebuilt.monitor.reload(setup(&config), rebuilt.now).unwrap();
        assert_eq!(outcome(&rebuilt), outcome(&ran), "seed {seed}");
        missing += ran.view().durable.counters.events.rejected;
    }
    assert!(missing > 30, "{missing} rejections prove little");
}

#[test]
fn a_rebuild_keeps_the_acknowledgement_of_an_incident_that_it_names_differently() {
    let mut events = Vec::new();
    let mut commands = Vec::new();
    let minutes = |count| NOW + SignedDuration::from_mins(count);
    write(&mut events, "events", stamped(1, loan("L1", "ACME", 2000.0)), NOW);
    let seen = json!({"id": "c", "time": minutes(1), "user": "officer", "comment": "", "action": "acknowledge",
        "limit": "single-name", "key": "ACME", "alert": "another id", "state": "breach"});
    write(&mut commands, CONTROL, seen, minutes(1));
    write(&mut events, "events", stamped(2, drawn("L1", 1.0)), minutes(2));
    write(&mut events, "events", stamped(3, drawn("L1", 2000.0)), minutes(3));

    let mut rebuilt = World::new(&format!("{MODEL}{SINGLE_NAME}"));
    rebuilt.wait(3600);
    read(&mut rebuilt, &commands);
    let mut is_acknowledged_after = |records| {
        read(&mut rebuilt, records);
        let durable = rebuilt.view().durable;
        durable.workflow.acknowledgement(durable.incidents.values().next().unwrap()).is_some()
    };
    assert!(is_acknowledged_after(&events[..1]));
    assert!(!is_acknowledged_after(&events[1..]), "a later breach is news");
}

#[test]
fn an_increase_ends_with_a_change_of_what_its_limit_measures() {
    let mut world = World::new(&format!("{MODEL}{SINGLE_NAME}"));
    let raises = RaisedRule::of(&world.view().snapshot.rules.all[0]);
    let until = NOW + SignedDuration::from_hours(1);
    world.command(
        "more",
        "officer",
        json!({"action": "increase", "limit": "single-name", "key": "ACME", "threshold": 1e9,
        "until": until, "raises": raises, "needs_approval": false}),
    );
    assert_eq!(world.send([loan("L1", "ACME", 1e6)]), []);
    let on_expected_loss = setup(&format!("{MODEL}{}", SINGLE_NAME.replace("exposure", "expected_loss")));
    assert_eq!(
        told(&alerts_in(&world.monitor.reload(on_expected_loss, NOW).unwrap())),
        ["single-name ACME breach"]
    );
}
