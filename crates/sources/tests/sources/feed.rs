//! A monitor behind a decoder, and one partition of one topic.

use std::sync::Arc;

use jiff::Timestamp;
use serde_json::Value;
use tailwatch_monitor::book::OpenLoan;
use tailwatch_monitor::machine::{Flag, Origin, PartitionOrder, Record, RecordContent};
use tailwatch_risk::setting::SettingError;
use tailwatch_sources::{
    AvroSchema, Decoder, MappingSettings, Mappings, Message, Schema, SchemaId, SchemaStore, SchemaUnavailable,
};
use tailwatch_testing::*;

pub const EXAMPLE_CONFIG: &str = include_str!("../../../../config/debezium/tailwatch.toml");
/// After the time of every record in these tests.
pub const LATER: Timestamp = Timestamp::constant(1_900_000_000, 0);

/// A registry whose ids count from 1, and a folder, with the same schemas.
#[derive(Default)]
pub struct Schemas(pub Vec<Arc<AvroSchema>>);

impl SchemaStore for Schemas {
    fn has_registry(&self) -> bool {
        !self.0.is_empty()
    }

    fn fetch(&mut self, id: SchemaId) -> Result<Schema, SchemaUnavailable> {
        let is_it = |(schema, number): &(&Arc<AvroSchema>, u32)| {
            [SchemaId::Registered(*number), SchemaId::Fingerprint(schema.fingerprint())].contains(&id)
        };
        let found = self.0.iter().zip(1..).find(is_it);
        Ok(found.map_or(Schema::Unknown("unknown".into()), |(schema, _)| Schema::Avro(schema.clone())))
    }
}

pub fn mappings_of(config: &str) -> Result<Mappings, SettingError> {
    let section = config.parse::<toml::Table>().unwrap().remove("mappings");
    let settings: Vec<MappingSettings> =
        section.map(|section| section.try_into().unwrap()).unwrap_or_default();
    Mappings::new(&settings, &setup(config).model.catalog)
}

pub struct Feed {
    pub world: World,
    pub decoder: Decoder,
    pub topic: &'static str,
    /// The Kafka timestamp of the next records.
    pub written_ms: i64,
    order: PartitionOrder,
    offset: i64,
}

impl Feed {
    /// `mapping` is the rest of a `[[mappings]]` entry, or nothing.
    pub fn mapped(mapping: &str) -> Self {
        let header = if mapping.is_empty() { "" } else { "[[mappings]]\ntopic = \"t\"" };
        Self::new(
            &format!("{MODEL}[fx]\nbase = \"EUR\"\nrates = {{ JPY = 0.006 }}\n{header}\n{mapping}"),
            Schemas::default(),
        )
    }

    pub fn new(config: &str, schemas: Schemas) -> Self {
        let decoder = Decoder::new(Arc::new(mappings_of(config).unwrap()), Box::new(schemas));
        let mut world = World::new(config);
        world.now = LATER;
        Self {
            world,
            decoder,
            topic: "t",
            written_ms: 1_779_000_000_000,
            order: PartitionOrder::default(),
            offset: 0,
        }
    }

    pub fn decode(&mut self, key: Option<&[u8]>, value: Option<&[u8]>) -> Vec<Record> {
        self.offset += 1;
        let origin = Origin {
            topic: self.topic.into(),
            offset: self.offset,
            timestamp_ms: self.written_ms,
            ..Origin::default()
        };
        let message =
            Message { origin, topic: self.topic, offset: self.offset, key, value, ..Message::default() };
        let mut records = Vec::new();
        self.decoder.decode(&message, &mut self.order, LATER, &mut records).unwrap();
        records
    }

    /// Returns each event's fields, or else the rejection's words, or `passed over`.
    pub fn send_bytes(&mut self, key: Option<&[u8]>, value: Option<&[u8]>) -> Vec<Value> {
        let records = self.decode(key, value);
        let shown = |record: &Record| match &record.content {
            RecordContent::Event(event) => Some(Value::Object(event.shown())),
            RecordContent::Invalid(invalid) => Some(invalid.rejected.rejection.message.as_str().into()),
            RecordContent::PassedOver(_) => Some("passed over".into()),
            _ => None,
        };
        let outcomes = records.iter().filter_map(shown).collect();
        self.world.monitor.process(records, LATER);
        outcomes
    }

    /// A null value is a tombstone. Returns the first outcome.
    pub fn send_keyed(&mut self, key: Value, value: Value) -> Value {
        let [key, value] = [key, value].map(|json| (!json.is_null()).then(|| json.to_string()));
        self.send_bytes(key.as_deref().map(str::as_bytes), value.as_deref().map(str::as_bytes)).remove(0)
    }

    pub fn send(&mut self, value: Value) -> Value {
        self.send_keyed(Value::Null, value)
    }

    pub fn loan(&self, id: &str) -> Option<OpenLoan> {
        self.world.monitor.book().statement_of(id)?.open
    }

    pub fn balance(&self, id: &str) -> Option<f64> {
        self.loan(id).map(|loan| loan.balance)
    }

    pub fn flags(&self) -> Vec<Flag> {
        self.world.view().flags_with(true)
    }
}

#[track_caller]
pub fn assert_says(outcome: &Value, words: &[&str]) {
    assert!(
        words.iter().all(|word| outcome.as_str().is_some_and(|text| text.contains(word))),
        "{outcome} should say {words:?}"
    );
}

/// Each of `wanted`'s fields must be in the event.
#[track_caller]
pub fn assert_has(event: &Value, wanted: Value) {
    for (name, value) in wanted.as_object().unwrap() {
        assert_eq!(event.get(name).unwrap_or(&Value::Null), value, "`{name}` in {event}");
    }
}
