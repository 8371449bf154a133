//! A book that is being loaded, through the daemon and the commands.

use serde_json::json;
use tailwatch_testing::loads::{maximums, started};
use tailwatch_testing::*;

use crate::support::broker::{Broker, states};
use crate::support::process::Folder;
use crate::support::until;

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
