//! Tells a record's format by its first bytes or a header, finds its schema, and parses it.

use std::cell::OnceCell;
use std::fmt;
use std::sync::Arc;

use hashbrown::HashMap;
use serde::de::IgnoredAny;
use tailwatch_monitor::book::{Code, MAX_RECORD_BYTES, Rejection, bad_json, json_text};

use super::avro::AvroSchema;
use super::connect::connect_shape;
use super::document::Document;
use super::shape::Shape;
use super::value::{Value, uuid_text};
use crate::message::Message;

const SINGLE_OBJECT_MARKER: [u8; 2] = [0xC3, 0x01];
const MAX_CACHED_SCHEMAS: usize = 1000;
const MAX_CACHED_CONNECT_SCHEMAS: usize = 16;
/// Kafka Connect writes exactly these before and after the schema.
const BEFORE_SCHEMA: &str = r#"{"schema":"#;
const BEFORE_PAYLOAD: &str = r#","payload":"#;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum SchemaId {
    Registered(u32),
    Guid([u8; 16]),
    /// Of single-object encoding, as the record has it.
    Fingerprint([u8; 8]),
}

impl fmt::Display for SchemaId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Registered(id) => write!(f, "{id}"),
            Self::Guid(bytes) => f.write_str(&uuid_text(*bytes)),
            Self::Fingerprint(bytes) => write!(f, "{:016x}", u64::from_le_bytes(*bytes)),
        }
    }
}

/// What an id stands for.
#[derive(Debug, Clone)]
pub enum Schema {
    Avro(Arc<AvroSchema>),
    Json,
    /// Its records can never be read, for this reason.
    Unusable(Rejection),
    /// There is none with that id now. The text is a whole sentence.
    Unknown(String),
}

/// A record must wait, because its schema cannot be asked for now.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("cannot get the schema {id}: {cause}")]
pub struct SchemaUnavailable {
    pub id: SchemaId,
    pub cause: String,
}

/// A schema registry, a folder of schemas, or both.
pub trait SchemaStore: Send {
    fn has_registry(&self) -> bool;
    fn fetch(&mut self, id: SchemaId) -> Result<Schema, SchemaUnavailable>;
}

#[derive(Debug)]
pub enum ParseFault {
    Invalid(Rejection),
    Unavailable(SchemaUnavailable),
}

impl From<Rejection> for ParseFault {
    fn from(rejection: Rejection) -> Self {
        Self::Invalid(rejection)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Side {
    Key,
    Value,
}

#[derive(Debug)]
enum Description {
    None,
    Avro(Arc<AvroSchema>),
    /// The document is the payload alone.
    Connect(Arc<Shape>),
}

#[derive(Debug)]
pub struct Parsed<'a> {
    document: Document<'a>,
    description: Description,
    /// Of a Connect schema that the document itself has.
    inner_shape: OnceCell<Option<Shape>>,
}

impl<'a> Parsed<'a> {
    fn new(document: Document<'a>, description: Description) -> Self {
        Self { document, description, inner_shape: OnceCell::new() }
    }

    /// Whether it is JSON that was written without any schema.
    pub fn is_bare_json(&self) -> bool {
        matches!(self.description, Description::None) && self.inner_shape.get().is_none()
    }

    /// The record, without Kafka Connect's wrapper.
    pub fn root(&self) -> Value<'_> {
        let nodes = &self.document.nodes;
        match &self.description {
            Description::None => self.without_wrapper(Value::new(nodes, None)),
            Description::Avro(schema) => Value::new(nodes, Some(&schema.shape)),
            Description::Connect(shape) => Value::new(nodes, Some(shape)),
        }
    }

    /// The `payload` of a value that has only that and its `schema`, and otherwise the value itself. A record has at most one such wrapper.
    pub fn without_wrapper<'v>(&'v self, value: Value<'v>) -> Value<'v> {
        if value.bare_children().nth(2).is_some() {
            return value;
        }
        let schema =
            value.field_in_any_case("schema").filter(|schema| schema.is_object() || schema.is_null());
        match schema.zip(value.field_in_any_case("payload")) {
            Some((schema, payload)) => {
                payload.described_by(self.inner_shape.get_or_init(|| connect_shape(schema)).as_ref())
            }
            None => value,
        }
    }
}

/// Every record of a topic repeats its schema, which is most of its bytes.
struct ConnectSchema {
    /// All that comes before the payload.
    opening: Vec<u8>,
    shape: Arc<Shape>,
}

pub struct Parser {
    store: Box<dyn SchemaStore>,
    schemas: HashMap<SchemaId, Schema>,
    /// The latest comes first.
    connect_schemas: Vec<ConnectSchema>,
}

/// The id that begins these bytes, and what follows it.
fn registry_id(bytes: &[u8]) -> Option<(SchemaId, &[u8])> {
    match bytes.split_first()? {
        (0, rest) => {
            rest.split_first_chunk().map(|(id, body)| (SchemaId::Registered(u32::from_be_bytes(*id)), body))
        }
        (1, rest) => rest.split_first_chunk().map(|(id, body)| (SchemaId::Guid(*id), body)),
        _ => None,
    }
}

impl Parser {
    pub fn new(store: Box<dyn SchemaStore>) -> Self {
        Self { store, schemas: HashMap::new(), connect_schemas: Vec::new() }
    }

    /// A schema never changes under its id, so it is asked for once. One that is unknown may yet appear.
    pub fn schema(&mut self, id: SchemaId) -> Result<Schema, SchemaUnavailable> {
        if let Some(schema) = self.schemas.get(&id) {
            return Ok(schema.clone());
        }
        let schema = self.store.fetch(id)?;
        if self.schemas.len() >= MAX_CACHED_SCHEMAS {
            self.schemas.clear();
        }
        if !matches!(schema, Schema::Unknown(_)) {
            self.schemas.insert(id, schema.clone());
        }
        Ok(schema)
    }

    /// The id of the schema that must be asked for, and the bytes that it describes.
    pub fn framed<'a>(&self, bytes: &'a [u8], message: &Message, side: Side) -> Option<(SchemaId, &'a [u8])> {
        if let Some((id, body)) =
            bytes.strip_prefix(&SINGLE_OBJECT_MARKER).and_then(<[u8]>::split_first_chunk)
        {
            return Some((SchemaId::Fingerprint(*id), body));
        }
        if !self.store.has_registry() {
            return None;
        }
        match message.header(if side == Side::Key { "__key_schema_id" } else { "__value_schema_id" }) {
            Some(header) => registry_id(header).map(|(id, _)| (id, bytes)),
            None => registry_id(bytes),
        }
    }

    pub fn parse<'a>(
        &mut self,
        bytes: &'a [u8],
        message: &Message,
        side: Side,
    ) -> Result<Parsed<'a>, ParseFault> {
        if bytes.len() > MAX_RECORD_BYTES {
            json_text(bytes)?;
        }
        let Some((id, body)) = self.framed(bytes, message, side) else {
            return Ok(self.parse_json(bytes, side)?);
        };
        match self.schema(id).map_err(ParseFault::Unavailable)? {
            Schema::Avro(schema) => Ok(Parsed::new(schema.read(body)?, Description::Avro(schema))),
            Schema::Json => Ok(self.parse_json(body, side)?),
            Schema::Unusable(rejection) => Err(rejection.into()),
            Schema::Unknown(words) => Err(Rejection::of_record(Code::UnknownSchema, words).into()),
        }
    }

    fn parse_json<'a>(&mut self, bytes: &'a [u8], side: Side) -> Result<Parsed<'a>, Rejection> {
        if let Some(parsed) = self.parse_payload(bytes) {
            return Ok(parsed);
        }
        if side == Side::Key && bytes.starts_with(b"Struct{") {
            let words = "it is a row as StringConverter prints it; set key.converter to the JSON or the Avro converter";
            return Err(Rejection::of_record(Code::UnsupportedFormat, words));
        }
        let json = match json_text(bytes) {
            Ok(json) => json,
            Err(fault) if side == Side::Key && fault.code == Code::BadJson => {
                return plain_key(bytes).ok_or(fault);
            }
            Err(fault) => return Err(fault),
        };
        let document = Document::from_json(json).map_err(bad_json)?;
        self.remember_connect_schema(json);
        Ok(Parsed::new(document, Description::None))
    }

    /// Parses only the payload, if the bytes before it have been seen before.
    fn parse_payload<'a>(&mut self, bytes: &'a [u8]) -> Option<Parsed<'a>> {
        let known = self.connect_schemas.iter().find(|known| bytes.starts_with(&known.opening))?;
        let payload = bytes[known.opening.len()..].trim_ascii_end().strip_suffix(b"}")?;
        let document = Document::from_json(std::str::from_utf8(payload).ok()?).ok()?;
        Some(Parsed::new(document, Description::Connect(known.shape.clone())))
    }

    fn remember_connect_schema(&mut self, json: &str) -> Option<()> {
        let rest = json.strip_prefix(BEFORE_SCHEMA)?;
        let mut values = serde_json::Deserializer::from_str(rest).into_iter::<IgnoredAny>();
        values.next()?.ok()?;
        let (schema, rest) = rest.split_at(values.byte_offset());
        let opening = json.as_bytes()[..json.len() - rest.strip_prefix(BEFORE_PAYLOAD)?.len()].to_vec();
        let shape = connect_shape(Value::new(&Document::from_json(schema).ok()?.nodes, None))?;
        self.connect_schemas.retain(|known| known.opening != opening);
        self.connect_schemas.truncate(MAX_CACHED_CONNECT_SCHEMAS - 1);
        self.connect_schemas.insert(0, ConnectSchema { opening, shape: Arc::new(shape) });
        Some(())
    }
}

/// A key that is no object is text, which JSON may have put in quotes.
fn plain_key(bytes: &[u8]) -> Option<Parsed<'_>> {
    let text = std::str::from_utf8(bytes).ok()?;
    let quoted = text.starts_with('"').then(|| Document::from_json(text).ok()).flatten();
    Some(Parsed::new(quoted.unwrap_or_else(|| Document::of_text(text)), Description::None))
}
