//! A book that is being loaded.

use jiff::SignedDuration;
use serde_json::json;
use tailwatch_monitor::book::{Book, tape_row_id};
use tailwatch_monitor::limits::Alert;
use tailwatch_monitor::machine::{EventCounts, Flag};
use tailwatch_risk::portfolio::Status;
use tailwatch_testing::loads::{LIMITS, finished, maximums, started};
use tailwatch_testing::*;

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
        assert_eq!(world.view().flags(), [Flag::RejectedEvents]);
    }
}

#[test]
fn a_corrected_row_takes_back_a_default_and_a_group_and_no_other_row_does() {
    let row = |loan_id, loaded, date, more| {
        let id = tape_row_id(loan_id, NOW + SignedDuration::from_secs(loaded));
        merged(merged(loan(loan_id, "ACME", 10.0), json!({"id": id, "time": date})), more)
    };
    let march = "2026-03-31T00:00:00Z";
    let wrong = row("L1", 0, march, json!({"rating": "D", "group": "G"}));
    for (later, is_taken_back) in [
        (row("L1", 1, march, json!({})), true),
        (row("L2", 1, march, json!({})), false),
        (row("L1", 1, "2026-04-30T00:00:00Z", json!({})), false),
    ] {
        let mut world = World::new(MODEL);
        world.send([wrong.clone(), later.clone(), wrong.clone()]);
        let model = world.view().snapshot.book.model.clone();
        let mut restated = Book::new(model.clone(), NOW);
        world
            .monitor
            .book()
            .facts()
            .restate(&mut |event, _| restated.absorb(&event, event.stamp.clone().into(), 0));
        restated.derive(model, NOW);
        for book in [world.monitor.book(), &restated] {
            let position = &book.view().positions[0];
            assert_eq!(
                [position.status == Status::Performing, position.group.is_none()],
                [is_taken_back; 2],
                "{later}"
            );
        }
    }
}
