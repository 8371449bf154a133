//! Debezium's records: as it sent them, and in the orders that it can send them.

use std::collections::BTreeMap;

use rand::prelude::*;
use serde_json::{Value, json};
use tailwatch_monitor::machine::Flag;
use tailwatch_sources::{Decoder, LineDecoder};
use tailwatch_tape::Line;
use tailwatch_testing::*;

use crate::feed::*;
use crate::mappings::{LOANS, row};

pub const CAPTURED: &str = include_str!("debezium.jsonl");
const START_MS: i64 = 1_770_000_000_000;

fn change(op: &str, row: Value, ms: i64, lsn: i64) -> Value {
    let source = json!({"connector": "postgresql", "ts_ms": START_MS + ms, "lsn": lsn});
    let (before, after) = if op == "d" { (row, Value::Null) } else { (Value::Null, row) };
    json!({"before": before, "after": after, "source": source, "op": op, "ts_ms": START_MS + 99_000})
}

fn key(acct: &str) -> Value {
    json!({"acct": acct})
}

#[test]
fn a_real_capture_gives_what_the_tables_held_and_is_a_load_until_its_snapshot_ends() {
    let mut feed = Feed::new(EXAMPLE_CONFIG, Schemas::default());
    let decoder = Decoder::new(feed.decoder.mappings.clone(), Box::new(Schemas::default()));
    let mut lines = LineDecoder::new(decoder, String::new());
    for (text, number) in CAPTURED.lines().zip(1..) {
        let records = lines.decode(&[Line { file: "f", number, bytes: text.as_bytes() }], LATER).unwrap();
        feed.world.monitor.process(records, LATER);
        assert!(number > 2 || feed.flags().contains(&Flag::Loading));
    }
    feed.world.monitor.process(lines.finish(LATER), LATER);
    assert_eq!(feed.flags(), []);
    assert_eq!((feed.loan("L-02"), feed.loan("L-03")), (None, None));
    for (id, wanted) in [
        ("L-01", json!({"balance": 1.0, "maturity": "9999-12-31", "rating": "B", "group": null})),
        (
            "L-04",
            json!({"balance": 3.5e6, "lgd": 0.2, "maturity": "2040-01-15", "segment": "industry", "in_default": true}),
        ),
        ("L-05", json!({"exposure": 1_150_000.69, "maturity": null, "country": "US"})),
        (
            "L-09",
            json!({"obligor": "1001", "balance": 2_000_000.5, "undrawn": 1_999_999.625, "maturity": "2029-03-31"}),
        ),
    ] {
        assert_has(&json!(feed.loan(id)), wanted);
    }
}

#[test]
fn a_change_wins_over_a_snapshots_row_that_was_read_after_it_was_committed() {
    let mut feed = Feed::mapped(LOANS);
    feed.send(change("r", row("1", 5.0), 5000, 100));
    feed.send(change("u", row("1", 6.0), 1000, 90));
    feed.send(change("u", row("1", 7.0), 2000, 120));
    // The connector sends it again.
    feed.send(change("u", row("1", 6.0), 1000, 90));
    assert_eq!(feed.balance("1"), Some(7.0));
    feed.send(change("r", row("1", 8.0), 9000, 500));
    assert_eq!(feed.balance("1"), Some(8.0));
}

#[test]
fn each_databases_position_orders_the_changes_of_one_second() {
    for [earlier, later] in [
        [json!({"lsn": 99}), json!({"lsn": 100})],
        [json!({"scn": "99"}), json!({"scn": "100"})],
        [
            json!({"file": "bin.000009", "pos": 900, "row": 3}),
            json!({"file": "bin.000010", "pos": 4, "row": 0}),
        ],
        [json!({"change_lsn": "00000027:00000758:000f"}), json!({"change_lsn": "00000027:00000759:0001"})],
    ] {
        let mut feed = Feed::mapped(LOANS);
        for (position, balance) in [(later, 2.0), (earlier, 1.0)] {
            feed.send(json!({"after": row("1", balance), "op": "u", "source": merged(position, json!({"ts_ms": START_MS}))}));
        }
        assert_eq!(feed.balance("1"), Some(2.0));
    }
}

#[test]
fn a_delete_trusts_only_its_key_and_is_refused_if_that_lacks_the_loan() {
    let mut feed = Feed::mapped(&format!("{LOANS}only_rows.branch = \"DE\""));
    for acct in ["1", "0"] {
        feed.send(change("c", merged(row(acct, 5.0), json!({"branch": "DE"})), 1, 1));
    }
    let made_up = json!({"id": 7, "acct": 0, "cust": "", "bal": "AA==", "branch": "HQ"});
    assert_says(
        &feed.send_keyed(json!({"id": 7}), change("d", made_up.clone(), 2, 2)),
        &["message.key.columns"],
    );
    assert_eq!(
        feed.send_keyed(json!({"acct": "1", "branch": "FR"}), change("d", made_up.clone(), 3, 3)),
        "passed over"
    );
    assert_eq!(feed.balance("1"), Some(5.0));
    feed.send_keyed(key("1"), change("d", made_up, 4, 4));
    assert_eq!((feed.balance("1"), feed.balance("0")), (None, Some(5.0)));
}

#[test]
fn a_delete_is_never_lost_to_an_id_that_is_made_up_or_in_base64() {
    // Without REPLICA IDENTITY FULL, the old row has its columns' defaults.
    let mut feed = Feed::mapped(LOANS);
    feed.send(change("c", row("1", 5.0), 1, 1));
    feed.send_keyed(json!({"id": 7}), change("d", row("none", 0.0), 2, 2));
    assert_eq!(feed.flags(), [Flag::DoubtedEvents]);

    let acct = json!({"field": "acct", "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "0"}});
    let mut feed = Feed::mapped(&format!("{LOANS}columns.time = \"$timestamp\""));
    feed.send(json!({"schema": {"type": "struct", "fields": [acct]}, "payload": row("AQA=", 5.0)}));
    assert_eq!(feed.balance("256"), Some(5.0));
    assert_says(&feed.send_keyed(key("AQA="), Value::Null), &["key.converter.schemas.enable"]);
    assert_says(&feed.send_bytes(Some(b"Struct{acct=256}"), None)[0], &["StringConverter"]);
}

#[test]
fn an_update_ends_a_row_that_leaves_the_filter_or_gets_another_id() {
    let mut feed = Feed::mapped(&format!("{LOANS}only_rows.branch = \"DE\""));
    let in_branch = |acct, branch| merged(row(acct, 5.0), json!({"branch": branch}));
    feed.send(change("c", in_branch("1", "DE"), 1, 1));
    feed.send(merged(change("u", in_branch("2", "DE"), 2, 2), json!({"before": in_branch("1", "DE")})));
    assert_eq!((feed.balance("1"), feed.balance("2")), (None, Some(5.0)));
    feed.send(change("u", in_branch("2", "FR"), 3, 3));
    assert_eq!(feed.balance("2"), None);
}

#[test]
fn what_debezium_cannot_say_flags_the_figures() {
    for (record, words) in [
        (json!({"op": "t", "source": {"ts_ms": START_MS}}), "truncated"),
        (
            change("u", merged(row("1", 5.0), json!({"cust": "__debezium_unavailable_value"})), 1, 1),
            "REPLICA IDENTITY FULL",
        ),
        (change("c", merged(row("1", 5.0), json!({"due": 22460})), 1, 1), "epoch_days"),
    ] {
        let mut feed = Feed::mapped(&format!("{LOANS}columns.maturity = \"due?\""));
        assert_says(&feed.send(record), &[words]);
        assert_eq!(feed.flags(), [Flag::RejectedEvents]);
    }
    let mut feed =
        Feed::mapped(&format!("{LOANS}columns.maturity = \"due\"\nunits.maturity = \"epoch_days\""));
    assert_has(
        &feed.send(change("c", merged(row("1", 5.0), json!({"due": 22460})), 1, 1)),
        json!({"maturity": "2031-06-30"}),
    );
    assert_eq!(feed.send(json!({"op": "m", "source": {"ts_ms": START_MS}, "message": {}})), "passed over");
}

/// The same change in each of the forms that Debezium can give it.
fn in_form(form: usize, envelope: &Value) -> Vec<Value> {
    let source = &envelope["source"];
    let is_delete = envelope["op"] == "d";
    let row = envelope[if is_delete { "before" } else { "after" }].clone();
    let added = json!({"__op": envelope["op"], "__source_ts_ms": source["ts_ms"], "__lsn": source["lsn"]});
    let record = match form {
        0 => envelope.clone(),
        1 => merged(merged(row, added), json!({"__deleted": is_delete.to_string()})),
        2 if is_delete => return vec![Value::Null],
        2 => merged(row, added),
        _ => json!({
            "specversion": "1.0", "id": "x", "type": "io.debezium.postgresql.datachangeevent", "iodebeziumop": envelope["op"],
            "iodebeziumtsms": source["ts_ms"].to_string(), "iodebeziumlsn": source["lsn"].to_string(),
            "data": {"before": envelope["before"], "after": envelope["after"]},
        }),
    };
    if is_delete { vec![record, Value::Null] } else { vec![record] }
}

#[test]
fn any_history_of_a_table_ends_as_the_table_does() {
    for seed in 0..120 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut table = BTreeMap::new();
        let mut log = Vec::new();
        let mut ms = 0;
        for lsn in 1..60 {
            ms += rng.random_range(0..2);
            let acct = rng.random_range(1..5).to_string();
            let choice = rng.random_range(0..10);
            if choice < 3 && table.remove(&acct).is_some() {
                log.push((acct.clone(), change("d", row(&acct, 0.0), ms, lsn)));
            } else if choice == 3
                && let Some(balance) = table.get(&acct)
            {
                // A snapshot beside the stream, by a clock that is ahead.
                log.push((acct.clone(), change("r", row(&acct, *balance), ms + 40, lsn)));
            } else {
                let op = if table.insert(acct.clone(), lsn as f64).is_some() { "u" } else { "c" };
                log.push((acct.clone(), change(op, row(&acct, lsn as f64), ms, lsn)));
            }
        }
        // After a crash, the connector sends its last changes again.
        let again: Vec<_> = log[rng.random_range(0..log.len())..]
            .iter()
            .filter(|(_, sent)| sent["op"] != "r")
            .cloned()
            .collect();
        let mut feed = Feed::mapped(LOANS);
        feed.written_ms = START_MS + 500;
        for (acct, envelope) in log.iter().chain(&again) {
            for record in in_form(seed as usize % 4, envelope) {
                feed.send_keyed(key(acct), record);
            }
        }
        let book: BTreeMap<_, _> =
            (1..5).filter_map(|acct| Some((acct.to_string(), feed.balance(&acct.to_string())?))).collect();
        assert_eq!((book, feed.flags()), (table, vec![]), "seed {seed}");
    }
}
