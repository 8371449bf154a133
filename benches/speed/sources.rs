//! Decoding a source's own records, beside our own JSON for the same loan.

use std::hint::black_box;
use std::sync::Arc;

use jiff::Timestamp;
use serde_json::{Value, json};
use tailwatch_monitor::book::{Event, Fields, admit, decode};
use tailwatch_monitor::machine::{Monitor, PartitionOrder, Record, RecordContent};
use tailwatch_sources::{
    AvroSchema, Decoder, MappingSettings, Mappings, Message, Schema, SchemaId, SchemaStore, SchemaUnavailable,
};
use tailwatch_testing::*;

use crate::measure::{seconds, versus};

const CONFIG: &str = include_str!("../../config/debezium/tailwatch.toml");
const CAPTURED: &str = include_str!("../../crates/sources/tests/sources/debezium.jsonl");
const AVRO: &str = include_str!("../../crates/sources/tests/sources/avro.json");
const LOANS: &str = "core.public.loans";
const RECORDS: usize = 20_000;
const ROUNDS: usize = 15;

struct Folder(Vec<Arc<AvroSchema>>);

impl SchemaStore for Folder {
    fn has_registry(&self) -> bool {
        false
    }

    fn fetch(&mut self, id: SchemaId) -> Result<Schema, SchemaUnavailable> {
        Ok(Schema::Avro(
            self.0.iter().find(|schema| SchemaId::Fingerprint(schema.fingerprint()) == id).unwrap().clone(),
        ))
    }
}

struct Case {
    name: &'static str,
    topic: &'static str,
    bytes: Vec<u8>,
}

/// The example's mappings, and that of its loans again for rows that have their own time.
fn decoder(avro: &Value) -> Decoder {
    let mut settings: Vec<MappingSettings> =
        CONFIG.parse::<toml::Table>().unwrap()["mappings"].clone().try_into().unwrap();
    let mut of_rows =
        MappingSettings { topic: "rows".into(), zone: Some("UTC".into()), ..settings[0].clone() };
    of_rows.columns.insert("time".into(), "last_change".into());
    settings.push(of_rows);
    let parse =
        |example: &Value| Arc::new(AvroSchema::parse(example["schema"].as_str().unwrap(), &[]).unwrap());
    let folder = Folder(avro.as_object().unwrap().values().map(parse).collect());
    Decoder::new(Arc::new(Mappings::new(&settings, &setup(CONFIG).model.catalog).unwrap()), Box::new(folder))
}

fn cases(avro: &Value) -> Vec<Case> {
    let own = json!({
        "id": "22275520:L-02", "time": "2026-03-03T09:00:00.901Z", "seq": 44_551_041, "type": "loan_originated", "loan": "L-02",
        "obligor": "1001", "exposure": 2_000_000.5, "undrawn": 1_999_999.625, "lgd": 0.55, "currency": "EUR", "margin": 0.00955,
        "maturity": "2029-03-31",
    });
    let row = json!({
        "acct_no": "L-02", "cust_no": 1001, "product_cd": "RCF", "ccy": "EUR", "os_principal": 2_000_000.5,
        "credit_line": 4_000_000.125, "spread_bp": 95.5, "final_due": "2029-03-31", "acct_status": "ACT", "dpd": 0,
        "last_change": "2026-03-03T09:00:00.901Z",
    });
    let insert = CAPTURED.lines().find(|line| line.contains(r#"\"op\":\"c\""#)).unwrap();
    let insert: Value = serde_json::from_str(insert).unwrap();
    let in_avro = |name: &str| {
        let hex = avro[name]["record"].as_str().unwrap();
        (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
    };
    vec![
        Case { name: "our own JSON", topic: "own", bytes: own.to_string().into() },
        Case { name: "a mapped row in JSON", topic: "rows", bytes: row.to_string().into() },
        Case { name: "a mapped row in Avro", topic: "rows", bytes: in_avro("row") },
        Case { name: "our own event in Avro", topic: "own", bytes: in_avro("own") },
        Case { name: "Debezium's Avro", topic: LOANS, bytes: in_avro("debezium") },
        Case {
            name: "Debezium's JSON with its schema",
            topic: LOANS,
            bytes: insert["payload"].as_str().unwrap().into(),
        },
    ]
}

pub fn decoding() {
    let avro: Value = serde_json::from_str(AVRO).unwrap();
    let mut decoder = decoder(&avro);
    let cases = cases(&avro);
    let now = Timestamp::now();
    // The cases take turns, so that a busy moment slows them all.
    let mut least = vec![f64::INFINITY; cases.len()];
    for _ in 0..ROUNDS {
        for (Case { topic, bytes, .. }, least) in cases.iter().zip(&mut least) {
            let mut order = PartitionOrder::default();
            let mut records = Vec::new();
            let took = seconds(|| {
                for offset in 0..RECORDS as i64 {
                    records.clear();
                    let message =
                        Message { topic, offset, value: Some(black_box(bytes)), ..Message::default() };
                    decoder.decode(&message, &mut order, now, &mut records).unwrap();
                }
            });
            assert!(matches!(records[0].content, RecordContent::Event(_)), "{records:?}");
            *least = least.min(took / RECORDS as f64);
        }
    }
    for (case, took) in cases.iter().zip(&least).skip(1) {
        versus(&format!("{} ({} bytes)", case.name, case.bytes.len()), *took, cases[0].name, least[0]);
    }
}

/// The two events that visit every loan, beside deriving the book anew.
pub fn whole_book_events() {
    const COUNT: usize = 1_000_000;
    let setup = setup(&format!("{MODEL}[fx]\nbase = \"EUR\"\nrates = {{ USD = 0.9 }}"));
    let in_dollars = |(n, loan)| if n % 10 == 0 { merged(loan, json!({"currency": "USD"})) } else { loan };
    let mut book = book_of(&setup, granular(COUNT).into_iter().enumerate().map(in_dollars));
    let derive = seconds(|| book.derive(setup.model.clone(), NOW));

    let rate = stamped(COUNT, json!({"type": "exchange_rate_changed", "currency": "USD", "rate": 0.95}));
    let mut rate = decode(rate.to_string().as_bytes(), &Fields::default(), NOW).unwrap();
    admit(&mut rate, &setup.model.catalog).unwrap();
    // It lacks the first thousand loans.
    let as_of = serde_json::from_value(stamped(1000, json!({}))["time"].clone()).unwrap();
    let tape = Event::of_complete_tape(as_of, "book:".into());
    let (mut monitor, _) = Monitor::start(setup.clone(), book, Default::default(), NOW).unwrap();
    for (name, event) in [("a rate, for a tenth of a million loans", rate), ("a complete tape's end", tape)] {
        let record = Record { origin: Default::default(), content: RecordContent::Event(event) };
        versus(name, seconds(|| drop(monitor.process([record.clone()], NOW))), "deriving the book", derive);
    }
}
