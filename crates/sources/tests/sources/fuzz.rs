//! Damaged records and schemas: none may panic, and whatever is accepted must be in range.

use rand::prelude::*;
use serde_json::Value;
use tailwatch_monitor::machine::RecordContent;
use tailwatch_sources::AvroSchema;
use tailwatch_testing::*;

use crate::avro::{NAMES, example, feed_with_examples};
use crate::debezium::CAPTURED;
use crate::feed::*;

const PIECES: [&[u8]; 12] = [
    b"1e999",
    b"-",
    b"\"",
    b"\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x7F",
    b"[",
    b"null",
    b"9999999999999",
    b"\xC3\xA9",
    b"\\u0000",
    b"\"op\":\"d\",",
    b"\"__deleted\":\"true\",",
    b"\"scale\":-2147483648,",
];

/// Half of the damage goes to the last 700 bytes, where the payload is.
fn damaged(sample: &[u8], rng: &mut StdRng) -> Vec<u8> {
    let mut bytes = sample.to_vec();
    for _ in 0..rng.random_range(1..4) {
        let from = if rng.random() { bytes.len().saturating_sub(700) } else { 0 };
        let place = rng.random_range(from..bytes.len());
        match rng.random_range(0..4) {
            0 => bytes[place] = rng.random(),
            1 => bytes[place] = *b"0129AZ/=.".choose(rng).unwrap(),
            2 => drop(bytes.remove(place)),
            _ => drop(bytes.splice(place..place, PIECES.choose(rng).unwrap().iter().copied())),
        }
    }
    bytes
}

#[test]
fn damaged_records_are_refused_or_in_range() {
    let mut rng = StdRng::seed_from_u64(1);
    let captured = CAPTURED.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let text = |value: &Value| value.as_str().map(|text| text.as_bytes().to_vec());
    let mut samples: Vec<_> =
        captured.filter_map(|dumped| text(&dumped["key"]).zip(text(&dumped["payload"]))).collect();
    samples.extend(NAMES.iter().cycle().take(16).map(|name| (example("row").1, example(name).1)));
    let mut feed = feed_with_examples();
    let mut accepted = 0;
    for _ in 0..scale("TAILWATCH_FUZZ", 40_000) {
        let (key, value) = samples.choose(&mut rng).unwrap();
        feed.topic = ["core.public.loans", "core.public.loans", "core.public.customers", "unmapped"]
            .choose(&mut rng)
            .unwrap();
        let key = if rng.random() { damaged(key, &mut rng) } else { key.clone() };
        let value = rng.random_bool(0.95).then(|| damaged(value, &mut rng));
        let records = feed.decode(Some(&key), value.as_deref());
        assert!(!records.is_empty());
        for record in records {
            if let RecordContent::Event(event) = record.content {
                assert!(event.is_in_range(), "{event:?}");
                accepted += 1;
            }
        }
    }
    assert!(accepted > 1000, "{accepted}");
}

#[test]
fn a_damaged_schema_is_refused_or_reads_safely() {
    let mut rng = StdRng::seed_from_u64(2);
    let examples = NAMES.map(example);
    let mappings = std::sync::Arc::new(mappings_of(EXAMPLE_CONFIG).unwrap());
    let mut feed = feed_with_examples();
    let mut parsed = 0;
    for _ in 0..scale("TAILWATCH_FUZZ", 40_000) / 4 {
        let (schema, record) = examples.choose(&mut rng).unwrap();
        let Ok(schema) =
            AvroSchema::parse(&String::from_utf8_lossy(&damaged(schema.as_bytes(), &mut rng)), &[])
        else {
            continue;
        };
        parsed += 1;
        feed.decoder =
            tailwatch_sources::Decoder::new(mappings.clone(), Box::new(Schemas(vec![schema.into()])));
        feed.topic = ["core.public.loans", "unmapped"].choose(&mut rng).unwrap();
        assert!(!feed.decode(None, Some(&[&[0, 0, 0, 0, 1], &record[10..]].concat())).is_empty());
    }
    assert!(parsed > 100, "{parsed}");
}
