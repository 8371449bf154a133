//! A book that is being loaded, through the daemon and the commands.

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use serde_json::json;
use tailwatch_testing::loads::{maximums, started};
use tailwatch_testing::*;

use crate::support::broker::{Broker, states};
use crate::support::process::Folder;
use crate::support::{PATIENCE, until};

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

#[test]
fn rows_that_a_load_leaves_out_flag_the_daemon_until_that_tape_is_loaded_whole() {
    let broker = Broker::embedded(2);
    let folder = Folder::with_config(&format!("{MODEL}{}", broker.section("")));
    let whole = tape_of(&granular(3));
    std::fs::create_dir(folder.path("other")).unwrap();
    folder.write("other/book.csv", tape_of(&[loan("other", "OTHER", 1.0)]));
    folder.write("book.csv", whole.replace("retail", "nowhere"));
    folder.run(&["load", "book.csv", "--skip-invalid"]);
    folder.run(&["load", "other/book.csv"]);
    for _ in 0..2 {
        let daemon = folder.start(&[]);
        until("the input", || daemon.is_ready().then_some(()));
        assert!(daemon.has_flag("skipped_rows") && !daemon.has_flag("loading"));
        daemon.stop();
    }
    folder.write("book.csv", whole);
    folder.run(&["load", "book.csv"]);
    assert_eq!(folder.start(&[]).ready().get("/v1/report")["portfolio"]["loans"], 4);
}

#[test]
fn a_corrected_tape_replaces_one_with_the_same_date() {
    let broker = Broker::embedded(1);
    let folder = Folder::with_config(&format!("{MODEL}{}", broker.section("")));
    for [first, second] in [[900.0, 100.0], [200.0, 700.0]] {
        folder.write("book.csv", tape_of(&[loan("1", "A", first), loan("2", "B", second)]));
        folder.run(&["load", "book.csv", "--as-of", "2026-03-31"]);
    }
    assert_eq!(folder.start(&[]).ready().get("/v1/report")["portfolio"]["exposure"], 900.0);
}

#[test]
fn a_new_store_does_not_take_an_event_on_a_second_topic_for_the_whole_book() {
    let broker = Broker::embedded(3);
    broker.mock().create_topic("t.live", 1, 1).unwrap();
    let kafka = broker.section("").replace(r#"["t.events"]"#, r#"["t.events", "t.live"]"#);
    let folder = Folder::with_config(&format!("{}{kafka}", maximums()));
    folder.write("book.csv", tape_of(&granular(600)));
    folder.run(&["load", "book.csv"]);
    let producer: BaseProducer = broker.client(&[]);
    let live = stamped(0, loan("live", "LIVE", 100.0)).to_string();
    producer.send(BaseRecord::<(), _>::to("t.live").payload(&live)).unwrap();
    producer.flush(PATIENCE).unwrap();
    for store in ["first", "second", "third"] {
        let daemon = folder.start(&["--store", store]).ready();
        daemon.after(601);
        assert_eq!(daemon.get("/v1/alerts")["alerts"], json!([]));
    }
}
