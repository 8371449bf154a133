//! The full recomputation: its triggers, and the swap.

use serde_json::{Value, json};
use tailwatch_monitor::machine::Reason;
use tailwatch_risk::transform::{AccuracyTarget, Risk};
use tailwatch_testing::*;

/// A settled book, with every threshold off but those in `settings`.
fn settled(settings: &str) -> World {
    let off = [
        "exposure_share = 0",
        "large_event_share = 0",
        "capital_move = 0",
        "events = 0",
        "max_age_seconds = 0",
        "on_resolution = false",
    ];
    let others: Vec<&str> =
        off.into_iter().filter(|line| !settings.contains(line.split('=').next().unwrap())).collect();
    let mut world = World::new(&format!("{MODEL}[recompute]\n{settings}\n{}", others.join("\n")));
    world.send(granular(600));
    world.monitor.request_recomputation(NOW);
    assert_eq!(run(&mut world), Some(Reason::Request));
    world
}

fn run(world: &mut World) -> Option<Reason> {
    let (done, _) = world.monitor.due_job(true, world.now)?.run();
    world.monitor.finish(done.into(), 0.5, world.now);
    world.view().durable.recomputations.get_max().map(|last| last.1.reason)
}

#[test]
fn each_threshold_trips_and_only_then() {
    let more = |count: usize| {
        (0..count).map(|i| loan(&format!("M{i}"), &format!("M{i}"), 100.0)).collect::<Vec<Value>>()
    };
    for (settings, events, reason) in [
        ("exposure_share = 0.05", more(40), Reason::ExposureShare),
        ("large_event_share = 0.01", vec![loan("big", "big", 700.0)], Reason::LargeEvent),
        ("capital_move = 0.1", more(150), Reason::CapitalMove),
        ("events = 10", more(9), Reason::EventCount),
        ("on_resolution = true", more(450), Reason::GridRange),
    ] {
        let mut world = settled(settings);
        world.send([loan("small", "small", 50.0)]);
        assert_eq!(run(&mut world), None, "{settings}");
        let reasons: Vec<Reason> =
            events.chunks(10).filter_map(|batch| (world.send(batch.to_vec()), run(&mut world)).1).collect();
        assert_eq!(reasons.first(), Some(&reason), "{settings}");
    }
    let mut world = settled("max_age_seconds = 60");
    assert_eq!([59, 2].map(|seconds| (world.wait(seconds), run(&mut world)).1), [None, Some(Reason::Age)]);
}

#[test]
fn a_burst_gives_one_run_and_the_swap_misses_no_event() {
    let mut world = settled("large_event_share = 0.01");
    world.wait(10);
    for i in 0..5 {
        world.send([loan(&format!("big{i}"), &format!("big{i}"), 900.0)]);
        assert!(world.monitor.due_job(false, world.now).is_none(), "the burst is not over");
    }
    world.wait(1);
    let job = world.monitor.due_job(false, world.now).unwrap();
    world.send(
        (0..300).map(|i| json!({"type": "rating_migrated", "obligor": format!("N{i}"), "rating": "B"})),
    );
    let (mut done, _) = job.run();
    done.catch_up(world.monitor.book().view());
    world.send([loan("late", "late", 500.0), json!({"type": "loan_closed", "loan": "G7"})]);
    assert!(world.monitor.due_job(true, world.now).is_none(), "one is out already");
    world.monitor.finish(done.into(), 0.5, world.now);
    world.wait(60);
    assert_eq!(run(&mut world), None);

    let view = world.view();
    let full = Risk::compute(
        view.snapshot.risk.model().clone(),
        &view.snapshot.book.positions,
        &AccuracyTarget::FULL,
    );
    assert_eq!(view.snapshot.risk.expected_loss(), full.expected_loss());
    assert_near(view.snapshot.risk.es.value, full.es.value, 0.005);
    let last = &view.durable.recomputations.get_max().unwrap().1;
    assert!(
        last.drift != 0.0 && last.drift.abs() < 0.005 && last.duration_seconds == 0.5 && last.events == 605,
        "{last:?}"
    );
}

#[test]
fn the_audit_finds_the_engines_in_agreement() {
    let mut world = settled("audit_interval_seconds = 100");
    world.wait(100);
    let audit = world.monitor.due_job(true, world.now).unwrap().run().1.unwrap().run();
    assert!(
        audit.disagreement != 0.0 && audit.disagreement.abs() < audit.allowed && audit.allowed < 0.01,
        "{audit:?}"
    );
}
