//! Turns the records of a bank's own systems into events. It does no I/O: whoever calls it fetches the schemas.
//!
//! A record goes through three steps:
//!
//! 1. `format`: its bytes, in JSON or Avro, become a document whose values have their schema's types.
//! 2. `envelope`: the wrappers of Kafka Connect, CloudEvents and Debezium come off, and leave a row.
//! 3. `mapping` turns the row into events. On a topic without a mapping, the row is one of our own events.
//!
//! This crate is internal to tailwatch. It promises nothing, and any item may change in any release.

mod decoder;
mod envelope;
mod format;
mod lines;
mod mapping;
mod message;
mod order;
mod own_event;

pub use decoder::Decoder;
pub use format::{AvroSchema, MAX_SCHEMA_BYTES, Schema, SchemaId, SchemaStore, SchemaUnavailable};
pub use lines::LineDecoder;
pub use mapping::{MappingSettings, Mappings};
pub use message::Message;
pub use order::{PartitionProgress, end_of_snapshot};
