//! Avro records that fastavro wrote, and schemas and records that are out of bounds.

use std::sync::Arc;

use serde_json::{Value, json};
use tailwatch_sources::AvroSchema;
use tailwatch_testing::*;

use crate::feed::*;

pub const NAMES: [&str; 4] = ["own", "wide", "debezium", "row"];

/// Its schema, and a record in single-object encoding.
pub fn example(name: &str) -> (String, Vec<u8>) {
    let all: Value = serde_json::from_str(include_str!("avro.json")).unwrap();
    let hex = all[name]["record"].as_str().unwrap();
    let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
    (all[name]["schema"].as_str().unwrap().into(), bytes.collect())
}

pub fn schemas_of(texts: impl IntoIterator<Item = String>) -> Schemas {
    Schemas(texts.into_iter().map(|text| Arc::new(AvroSchema::parse(&text, &[]).unwrap())).collect())
}

pub fn feed_with_examples() -> Feed {
    Feed::new(EXAMPLE_CONFIG, schemas_of(NAMES.map(|name| example(name).0)))
}

fn record_of(name: &str, fields: Value) -> Value {
    let fields = fields.as_object().unwrap().iter().map(|(name, kind)| json!({"name": name, "type": kind}));
    json!({"type": "record", "name": name, "fields": fields.collect::<Vec<_>>()})
}

/// What a body becomes under this schema, as the registry's first.
fn outcome(schema: &Value, body: &[u8]) -> Value {
    Feed::new(MODEL, schemas_of([schema.to_string()]))
        .send_bytes(None, Some(&[&[0, 0, 0, 0, 1], body].concat()))
        .remove(0)
}

#[test]
fn our_own_event_is_read_in_both_framings_with_its_logical_types() {
    let mut feed = feed_with_examples();
    let single = example("own").1;
    for record in [single.clone(), [&[0, 0, 0, 0, 1], &single[10..]].concat()] {
        assert_has(
            &feed.send_bytes(None, Some(&record))[0],
            json!({"type": "loan_originated", "time": "2026-03-03T09:00:00Z", "exposure": 2_500_000.75, "lgd": 0.45, "maturity": "2031-06-30"}),
        );
    }
    assert_has(
        &feed.send_bytes(None, Some(&example("wide").1))[0],
        json!({"exposure": -0.01, "undrawn": 123_456_789_012.5}),
    );
}

#[test]
fn debeziums_types_are_known_by_their_connect_names() {
    let mut feed = feed_with_examples();
    feed.topic = "core.public.loans";
    assert_has(
        &feed.send_bytes(None, Some(&example("debezium").1))[0],
        json!({"loan": "L-02", "exposure": 2_000_000.5, "undrawn": 1_999_999.625, "margin": 0.00955, "maturity": "2029-03-31"}),
    );
}

#[test]
fn a_record_that_does_not_fit_its_schema_is_refused() {
    let mut feed = feed_with_examples();
    let record = example("own").1;
    assert_says(&feed.send_bytes(None, Some(&record[..record.len() - 3]))[0], &["does not fit"]);
    assert_says(&feed.send_bytes(None, Some(&[&record[..], &[0]].concat()))[0], &["1 bytes are left over"]);
    assert_says(&feed.send_bytes(None, Some(&[0, 0, 0, 0, 9, 2]))[0], &["unknown"]);
    assert_says(&feed.send_bytes(None, Some(&[&record[..], &[0; 70_000]].concat()))[0], &["larger than"]);
    assert_says(&Feed::mapped("").send_bytes(None, Some(&[0, 0, 0, 0, 1, 2]))[0], &["avro.registry"]);
}

#[test]
fn depth_and_the_number_of_values_are_bounded() {
    let chain = record_of("Link", json!({"next": ["null", "Link"]}));
    assert_says(&outcome(&chain, &[vec![2; 31], vec![0]].concat()), &["`type` is required"]);
    assert_says(&outcome(&chain, &[vec![2; 32], vec![0]].concat()), &["deeper than 32"]);
    // A list of 2⁶¹ nulls takes ten bytes.
    let nulls = record_of("Nulls", json!({"all": {"type": "array", "items": "null"}}));
    assert_says(&outcome(&nulls, &[&[0x80; 8][..], &[0x40, 0]].concat()), &["more than 65536 values"]);

    // Each type holds the one before it twice.
    let doubling = (1..28).fold(record_of("T0", json!({})), |inner, level| {
        record_of(&format!("T{level}"), json!({"one": inner, "other": format!("T{}", level - 1)}))
    });
    assert!(AvroSchema::parse(&doubling.to_string(), &[]).unwrap_err().contains("more than 20000 types"));
}

#[test]
fn a_count_whose_unit_differs_between_the_branches_of_a_union_is_refused() {
    let dated = |name, logical| {
        record_of(name, json!({"type": "string", "time": {"type": "long", "logicalType": logical}}))
    };
    let union = json!([dated("One", "timestamp-millis"), dated("Other", "timestamp-micros")]);
    assert_says(&outcome(&union, &[b"\x00\x16loan_closed", &[2][..]].concat()), &["no one type"]);
}

#[test]
fn a_uuid_is_text_and_a_union_may_have_a_double_or_a_string_beside_a_decimal() {
    let uuid = json!({"type": "fixed", "name": "Id", "size": 16, "logicalType": "uuid"});
    let decimal = json!({"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2});
    // A map of JSON keeps no order, so the fields are listed.
    let fields = [
        ("type", json!("string")),
        ("id", uuid),
        ("time", json!("string")),
        ("loan", json!("string")),
        ("exposure", json!([decimal, "double", "string"])),
    ];
    let fields = fields.map(|(name, kind)| json!({"name": name, "type": kind}));
    let schema = json!({"type": "record", "name": "Change", "fields": fields});
    let start = [&b"\x20exposure_changed"[..], &[0xAB; 16], b"\x282026-03-03T09:00:00Z\x021"].concat();
    for (amount, expected) in [
        (b"\x00\x04\x01\x00".to_vec(), 2.56),
        ([&[2][..], &7.5_f64.to_le_bytes()].concat(), 7.5),
        (b"\x04\x081234".to_vec(), 1234.0),
    ] {
        assert_has(
            &outcome(&schema, &[start.clone(), amount].concat()),
            json!({"id": "abababab-abab-abab-abab-abababababab", "exposure": expected}),
        );
    }
}
