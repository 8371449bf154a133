//! `load --complete`, its dry run, and `map`, through the commands.

use serde_json::{Value, json};
use tailwatch_testing::*;

use crate::support::broker::Broker;
use crate::support::process::Folder;
use crate::support::until;

const COMPLETE: &[&str] = &["load", "book.csv", "--as-of", "2026-03-31", "--complete"];

fn kinds(dry_run: &Value) -> Vec<String> {
    let breaks = dry_run["breaks"].as_array().unwrap();
    breaks
        .iter()
        .map(|one| format!("{} {}", one["loan"].as_str().unwrap(), one["kind"].as_str().unwrap()))
        .collect()
}

#[test]
fn a_complete_tape_closes_the_same_loans_in_a_running_a_stopped_and_a_new_daemon() {
    let broker = Broker::embedded(3);
    let fx = "[fx]\nbase = \"EUR\"\nrates = { USD = 0.5 }\n[book.defaults]\ncurrency = \"USD\"\n";
    let folder = Folder::with_config(&format!("{MODEL}{fx}{}", broker.section("")));
    let in_dollars = |n, body| stamped(n, merged(body, json!({"currency": "USD"})));
    let later = merged(in_dollars(2, loan("later", "C", 8.0)), json!({"time": "2026-04-01T00:00:00Z"}));
    let rate = stamped(3, json!({"type": "exchange_rate_changed", "currency": "USD", "rate": 0.25}));
    broker.send(
        1,
        &[in_dollars(0, loan("kept", "A", 100.0)), in_dollars(1, loan("gone", "B", 40.0)), later, rate],
    );
    folder.write("book.csv", tape_of(&[loan("kept", "A", 200.0), loan("new", "D", 16.0)]));
    folder.start(&["--store", "stopped"]).ready().stop();
    let running = folder.start(&[]).ready();

    for live in [["--url", &running.url], ["--store", "stopped"]] {
        let found = folder.json(&[COMPLETE, &["--dry-run"], &live].concat());
        assert_eq!(kinds(&found), ["gone not_on_tape", "new not_in_book", "kept differs", "later later"]);
        assert_eq!(found["all"], json!({"loans": 4, "tape_exposure": 54.0, "book_exposure": 37.0}));
    }
    assert_eq!(running.events(), 4);

    folder.run(COMPLETE);
    let is_done = |report: &Value| {
        report["events"]["closed_by_tape"] == 1
            && report["basis"]["flags"].as_array().unwrap().iter().all(|flag| flag != "loading")
    };
    until("the load", || Some(running.get("/v1/report")).filter(is_done));
    assert_eq!(
        kinds(&folder.json(&[COMPLETE, &["--dry-run", "--url", &running.url]].concat())),
        ["later later"]
    );
    running.stop();
    for store in ["data", "stopped", "new"] {
        let portfolio = &folder.start(&["--store", store]).ready().get("/v1/report")["portfolio"];
        assert_eq!((&portfolio["loans"], &portfolio["exposure"]), (&json!(3), &json!(56.0)), "{store}");
    }
}

#[test]
fn a_tape_that_cannot_be_the_whole_book_is_refused() {
    let folder = Folder::with_config(MODEL);
    folder.write("book.csv", tape_of(&[]));
    folder.refuses(COMPLETE, &["no loans"]);
    folder
        .write("book.csv", tape_of(&[loan("1", "A", 1.0), merged(loan("2", "B", 1.0), json!({"lgd": 45}))]));
    folder.refuses(&[COMPLETE, &["--skip-invalid"]].concat(), &["rows that are left out"]);
    folder.refuses(&["load", "book.csv", "--complete"], &["--as-of"]);
    folder.write("book.csv", tape_of(&[loan("1", "A", 1.0)]));
    let soon = (jiff::Timestamp::now() + jiff::SignedDuration::from_hours(2)).to_string();
    folder.refuses(&["load", "book.csv", "--complete", "--as-of", &soon], &["in the future"]);
}

const MAPPING: &str = r#"
[[mappings]]
topic = "t.events"
rows = "loans"
columns = { loan = "acct", obligor = "cust", exposure = "bal", segment = "sector", time = "at" }
values.segment = { E = "energy" }
defaults = { lgd = 0.5, rating = "BB" }
"#;

fn row(acct: &str, sector: &str) -> Value {
    json!({"acct": acct, "cust": acct, "bal": 5, "sector": sector, "ccy": "EUR", "at": 1_770_000_000})
}

#[test]
fn map_shows_what_records_become_from_a_file_and_from_the_topic() {
    let broker = Broker::embedded(2);
    let folder = Folder::with_config(&format!("{MODEL}{MAPPING}{}", broker.section("")));
    broker.send(1, &[row("1", "E"), row("2", "R"), row("3", "E")]);
    let last = &folder.json(&["map", "--latest", "--limit", "1"])["records"][0];
    assert_eq!((&last["record"], &last["event"]["loan"]), (&json!("t.events/1/2"), &json!("3")));
    folder.refuses(
        &["map"],
        &["t.events/1/1: rejected", "[mappings.values.segment]", "columns.currency = \"ccy\"", "1 of 3"],
    );

    folder.write("rows.jsonl", format!("{}\n", row("1", "E")));
    assert!(folder.run(&["map", "rows.jsonl"]).contains(r#""segment":"energy""#));
    assert_eq!(
        folder.json(&["replay", "rows.jsonl", "--topic", "t.events"])["full"]["portfolio"]["exposure"],
        5.0
    );
    folder.refuses(&["map", "--topic", "t.event"], &["did you mean `t.events`"]);
    folder.write("book.csv", tape_of(&[loan("1", "A", 1.0)]));
    folder.refuses(&["load", "book.csv"], &["has a mapping"]);
}

#[test]
fn a_reload_gives_the_readers_the_new_mapping() {
    let broker = Broker::embedded(1);
    let config = format!("{MODEL}{MAPPING}{}", broker.section(""));
    let folder = Folder::with_config(&config);
    let daemon = folder.start(&[]).ready();
    broker.send(0, &[row("1", "R")]);
    assert_eq!(daemon.after(1)["events"]["unresolved"], 1);
    folder.write("tailwatch.toml", config.replace("E = \"energy\"", "R = \"retail\""));
    assert_eq!(daemon.post("/v1/config/reload", json!({})).0, 200);
    until("the new mapping", || {
        broker.send(0, &[row("1", "R")]);
        Some(daemon.get("/v1/report"))
            .filter(|report| report["portfolio"]["loans"] == 1 && report["events"]["unresolved"] == 0)
    });
}
