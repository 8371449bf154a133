//! From a record's bytes to values that have their schema's types.

mod avro;
mod connect;
mod document;
mod framing;
mod shape;
mod value;

pub use avro::{AvroSchema, MAX_SCHEMA_BYTES};
pub use framing::{ParseFault, Parsed, Parser, Schema, SchemaId, SchemaStore, SchemaUnavailable, Side};
pub use value::{Cell, Value};
