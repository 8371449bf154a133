//! A book that is being loaded, in the monitor and through the commands.

use jiff::SignedDuration;
use serde_json::{Value, json};
use tailwatch::internals::*;

use crate::support::broker::{Broker, states};
use crate::support::process::Folder;
use crate::support::until;
use crate::support::world::*;

/// `granular(600)` is within all of these, and its first few loans are beyond all but the first.
const LIMITS: &str = r#"
[[stress]]
name = "double"
pd_multiplier = 2
[[limits]]
name = "single-name"
scope = "obligor"
metric = "exposure"
max = 1000
[[limits]]
name = "share"
scope = "segment"
metric = "capital_share"
max = 0.8
[[limits]]
name = "concentration"
scope = "portfolio"
metric = "hhi"
max = 0.05
[[limits]]
name = "density"
scope = "portfolio"
metric = "capital_per_exposure"
max = 0.2
[[limits]]
name = "floor"
scope = "rating"
metric = "exposure"
min = 5000
[[limits]]
name = "stressed-floor"
scope = "portfolio"
metric = "capital"
stress = "double"
min = 1000
"#;

fn started(load: &str, book: &str) -> Value {
    json!({"type": "load_started", "load": load, "book": book})
}

fn finished(load: &str, partitions: u32) -> Value {
    json!({"type": "load_finished", "load": load, "partitions": partitions})
}

/// The minimums are left out, since an empty book is below them before any load begins.
fn maximums() -> String {
    format!("{MODEL}{}", LIMITS.split_once("[[limits]]\nname = \"floor\"").unwrap().0)
}

#[test]
fn only_maximums_on_sums_are_checked_until_every_partition_has_finished() {
    for batch in [1, 7, 1000] {
        let mut world = World::new(&maximums());
        let mut stream = vec![started("first", "book"), started("first", "book")];
        stream.push(loan("large", "LARGE", 2000.0));
        stream.extend(granular(600));
        // One partition's end comes early.
        stream.insert(5, finished("first", 2));
        let alerts: Vec<Alert> = stream.chunks(batch).flat_map(|part| world.send(part.to_vec())).collect();
        assert_eq!(told(&alerts), ["single-name LARGE breach"]);
        assert_eq!(world.view().flags(), [Flag::Loading]);
        assert_eq!(world.view().why_partial(), Some(Flag::Loading));

        assert_eq!(told(&world.send([finished("first", 2)])), [""; 0]);
        assert_eq!(world.view().flags(), []);
        assert_eq!(
            world.monitor.durable().counters.events,
            EventCounts { applied: 601, ..Default::default() }
        );
    }
    let unmarked = told(&World::new(&maximums()).send(granular(600)));
    assert!(unmarked.contains(&"share energy breach".into()), "a large batch is no load: {unmarked:?}");
}

#[test]
fn what_the_whole_book_breaches_is_raised_at_the_end_and_names_the_load() {
    let mut world = World::new(&format!("{MODEL}{LIMITS}"));
    world.send([started("first", "book")]);
    assert_eq!(told(&world.send(granular(600))), [""; 0]);
    assert_eq!(told(&world.wait(1)), [""; 0]);
    let cleared = world.send([finished("first", 1)]);
    assert_eq!(told(&cleared), ["floor A ok", "floor BB ok", "floor B ok", "stressed-floor portfolio ok"]);

    world.send([started("second", "book")]);
    assert_eq!(world.view().why_partial(), None, "quotes go on while a book is restated");
    assert_eq!(told(&world.send([loan("whale", "W", 90_000.0)])), ["single-name W breach"]);
    let raised = world.send([finished("second", 1)]);
    assert_eq!(
        told(&raised),
        ["concentration portfolio breach", "density portfolio breach", "share energy breach"]
    );
    assert!(raised.iter().all(|alert| alert.event.as_deref() == Some("second")));
}

#[test]
fn a_marker_that_is_read_twice_counts_once() {
    let mut world = World::new(&maximums());
    world.send([started("first", "book")]);
    let end = merged(finished("first", 2), json!({"id": "same"}));
    world.send([end.clone(), end]);
    assert_eq!(world.view().flags(), [Flag::Loading]);
}

#[test]
fn a_load_that_breaks_off_holds_limits_back_for_five_minutes_and_is_flagged_until_it_is_redone() {
    let mut world = World::new(&maximums());
    world.send([started("broken", "book"), loan("1", "A", 100.0)]);
    let after = |minutes| NOW + SignedDuration::from_mins(minutes);
    world.now = after(3);
    world.send([started("broken", "book")]);
    assert!(world.monitor.abandon_silent_loads(after(7)).is_none());
    let alerts = alerts_in(&world.monitor.abandon_silent_loads(after(8)).unwrap());
    assert!(told(&alerts).contains(&"concentration portfolio breach".into()));
    assert!(world.view().flags().contains(&Flag::IncompleteLoad));

    world.send([started("other", "another book"), finished("other", 1)]);
    assert!(world.view().flags().contains(&Flag::IncompleteLoad));
    world.send([vec![started("again", "book")], granular(600), vec![finished("again", 1)]].concat());
    assert_eq!(world.view().flags(), []);
}

#[test]
fn a_faulty_marker_is_rejected_and_holds_nothing_back() {
    for (marker, field) in [
        (json!({"type": "load_started"}), "load"),
        (json!({"type": "load_finished", "load": "x"}), "partitions"),
        (finished("x", 0), "partitions"),
        (json!({"type": "load_startd", "load": "x"}), "type"),
    ] {
        let mut world = World::new(&maximums());
        world.send([marker]);
        let durable = world.monitor.durable();
        assert_eq!(durable.rejected.values().next().unwrap().rejection.field.as_deref(), Some(field));
        assert_eq!(world.view().flags(), []);
    }
}

#[test]
fn a_restart_in_the_middle_of_a_load_goes_on_waiting() {
    let broker = Broker::embedded(1);
    let folder = Folder::with_config(&format!("{}{}", maximums(), broker.section("")));
    broker.send(0, &[stamped(0, started("first", "book")), stamped(1, loan("1", "A", 100.0))]);
    for _ in 0..2 {
        let daemon = folder.start(&[]);
        until("the input", || (!daemon.has_flag("catching_up")).then_some(()));
        assert_eq!(daemon.get("/v1/alerts")["alerts"], json!([]));
        let refusal = daemon.post("/v1/quotes", loan("2", "B", 1.0));
        assert!(refusal.0 == 503 && refusal.1["message"].as_str().unwrap().contains("being loaded"));
        daemon.stop();
    }
    let daemon = folder.start(&["--clear-gaps"]).ready();
    assert_eq!(daemon.metric("limit_breaches{limit=\"concentration\"}"), Some(1.0));
}

#[test]
fn a_tape_that_is_loaded_into_an_empty_daemon_raises_only_its_own_breaches() {
    let broker = Broker::embedded(5);
    let folder = Folder::with_config(&format!("{}{}", maximums(), broker.section("")));
    folder.write("book.csv", tape_of(&[granular(3000), vec![loan("large", "LARGE", 2000.0)]].concat()));
    let daemon = folder.start(&[]).ready();
    folder.run(&["load", "book.csv"]);
    daemon.after(3001);
    let daemon = daemon.ready();
    assert_eq!(states(daemon.get("/v1/alerts")["alerts"].as_array().unwrap()), ["LARGE breach"]);
}

#[test]
fn replay_checks_the_limits_when_its_file_ends_in_the_middle_of_a_load() {
    let folder = Folder::with_config(&maximums());
    let lines = [stamped(0, started("first", "book")), stamped(1, loan("1", "A", 100.0))];
    folder.write("events.jsonl", lines.map(|line| format!("{line}\n")).concat());
    let replayed = folder.json(&["replay", "events.jsonl"]);
    assert!(replayed["alerts"].as_array().unwrap().iter().any(|alert| alert["limit"] == "concentration"));
    assert!(replayed["full"]["basis"]["flags"].as_array().unwrap().contains(&json!("incomplete_load")));
}
