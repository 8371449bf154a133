//! Takes each record of a topic through the steps that make events of it.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::{SignedDuration, Timestamp};
use tailwatch_monitor::book::{Code, Fields, Rejection};
use tailwatch_monitor::machine::{PartitionOrder, Record};

use crate::envelope::{SnapshotRow, Unwrapped};
use crate::format::{ParseFault, Parser, SchemaId, SchemaStore, SchemaUnavailable, Side};
use crate::mapping::{Arrival, Mapping, Mappings, map_record, needs_key};
use crate::message::Message;
use crate::order::snapshot_marker;
use crate::own_event::{read_bare, read_unwrapped};

/// A long snapshot says this often that it is still under way. It is well within `LOAD_TIMEOUT`.
const HEARTBEAT: SignedDuration = SignedDuration::from_secs(30);

pub struct Decoder {
    /// It may be replaced between two records.
    pub mappings: Arc<Mappings>,
    reader: RecordReader,
}

struct RecordReader {
    parser: Parser,
    last_heartbeat: Timestamp,
}

/// Where the reading of one record puts its results.
struct Destination<'a> {
    order: &'a mut PartitionOrder,
    records: &'a mut Vec<Record>,
    now: Timestamp,
}

impl Decoder {
    pub fn new(mappings: Arc<Mappings>, store: Box<dyn SchemaStore>) -> Self {
        Self { mappings, reader: RecordReader { parser: Parser::new(store), last_heartbeat: Timestamp::MIN } }
    }

    /// Adds at least one record. `order` is that of the message's partition. After an error nothing has changed, and the same message
    /// must be tried again.
    pub fn decode(
        &mut self,
        message: &Message,
        order: &mut PartitionOrder,
        now: Timestamp,
        records: &mut Vec<Record>,
    ) -> Result<(), SchemaUnavailable> {
        let mappings = self.mappings.of_topic(message.topic);
        match self.reader.read(mappings, message, &mut Destination { order, records, now }, true) {
            Ok(()) => Ok(()),
            Err(ParseFault::Unavailable(fault)) => Err(fault),
            Err(ParseFault::Invalid(fault)) => {
                let readable = Fields { id: message.header_text("ce_id"), ..Fields::default() };
                records.push(Record::invalid(message.origin.clone(), &readable, fault, message.text(), now));
                Ok(())
            }
        }
    }

    /// Asks for a schema that a record is waiting for.
    pub fn fetch(&mut self, id: SchemaId) -> Result<(), SchemaUnavailable> {
        self.reader.parser.schema(id).map(drop)
    }

    /// The names of the columns that a record's row has.
    pub fn columns_of(&mut self, message: &Message) -> Vec<String> {
        let Some(Ok(parsed)) =
            message.value.map(|bytes| self.reader.parser.parse(bytes, message, Side::Value))
        else {
            return Vec::new();
        };
        let row = Unwrapped::of(&parsed, message).row;
        row.into_iter().flat_map(|row| row.bare_children()).map(|column| column.name().to_owned()).collect()
    }
}

impl RecordReader {
    fn read(
        &mut self,
        mappings: &[Mapping],
        message: &Message,
        to: &mut Destination,
        is_outermost: bool,
    ) -> Result<(), ParseFault> {
        let bytes = message.value.unwrap_or_default();
        let is_bare = mappings.is_empty() && self.parser.framed(bytes, message, Side::Value).is_none();
        if is_bare && let Some(record) = read_bare(message, to.now) {
            to.records.push(record);
            return Ok(());
        }
        // Where a flattened delete keeps its schema, Kafka Connect writes the tombstone as `null`.
        if !mappings.is_empty() && message.value.is_none_or(|bytes| bytes.trim_ascii() == b"null") {
            return self.map(mappings, None, message, to);
        }

        let parsed = self.parser.parse(bytes, message, Side::Value);
        let unwrapped = parsed.as_ref().ok().map(|parsed| Unwrapped::of(parsed, message));
        if is_bare && unwrapped.as_ref().is_none_or(|unwrapped| !unwrapped.has_wrapper) {
            to.records.push(Record::decode(
                message.origin.clone(),
                bytes,
                &message.cloud_event_headers(),
                to.now,
            ));
            return Ok(());
        }
        let Some(unwrapped) = unwrapped else { return parsed.map(drop) };
        if let Some(encoded) = unwrapped.encoded_data.filter(|_| is_outermost) {
            return self.read_encoded_data(mappings, encoded, &unwrapped, message, to);
        }
        if mappings.is_empty() {
            to.records.push(read_unwrapped(&unwrapped, message, to.order, to.now));
            return Ok(());
        }
        // Kafka Connect can wrap a tombstone's null too.
        self.map(mappings, Some(&unwrapped).filter(|unwrapped| !unwrapped.record.is_null()), message, to)
    }

    /// Reads a CloudEvent's data as the record that it would be in the binary mode.
    fn read_encoded_data(
        &mut self,
        mappings: &[Mapping],
        encoded: &str,
        cloud_event: &Unwrapped,
        message: &Message,
        to: &mut Destination,
    ) -> Result<(), ParseFault> {
        let data = BASE64_STANDARD
            .decode(encoded)
            .map_err(|_| Rejection::of_field(Code::InvalidValue, "data_base64", "is not base64"))?;
        let attributes = &cloud_event.attributes;
        let texts = [("ce_id", &attributes.id), ("ce_time", &attributes.time), ("ce_type", &attributes.kind)]
            .map(|(name, value)| Some((name, value.as_ref()?.as_text())));
        let headers = texts.iter().flatten().map(|(name, text)| (*name, text.as_bytes())).collect();
        self.read(mappings, &Message { value: Some(&data), headers, ..message.clone() }, to, false)
    }

    /// `unwrapped` is nothing for a tombstone.
    fn map(
        &mut self,
        mappings: &[Mapping],
        unwrapped: Option<&Unwrapped>,
        message: &Message,
        to: &mut Destination,
    ) -> Result<(), ParseFault> {
        let key = match message
            .key
            .filter(|_| needs_key(mappings, unwrapped))
            .map(|key| self.parser.parse(key, message, Side::Key))
        {
            None => Ok(None),
            Some(Ok(parsed)) => Ok(Some(parsed)),
            Some(Err(ParseFault::Invalid(fault))) => Err(format!("the record's key cannot be read: {fault}")),
            Some(Err(unavailable)) => return Err(unavailable),
        };
        let key =
            key.as_ref().map(|parsed| parsed.as_ref().map(|parsed| parsed.root())).map_err(String::as_str);
        if mappings.iter().any(Mapping::has_rows) {
            self.follow_snapshot(unwrapped, message, to);
        }
        map_record(mappings, &Arrival { message, unwrapped, key, now: to.now }, to.order, to.records);
        Ok(())
    }

    fn follow_snapshot(&mut self, unwrapped: Option<&Unwrapped>, message: &Message, to: &mut Destination) {
        // A tombstone is a change too.
        let snapshot = match unwrapped.map(|unwrapped| unwrapped.capture) {
            Some(None) => return,
            capture => capture.flatten().and_then(|capture| capture.snapshot),
        };
        let written_ms = Some(message.origin.timestamp_ms);
        if let Some(SnapshotRow::Blocking { .. }) = snapshot {
            if to.order.snapshot_row_ms.is_none() || to.now.duration_since(self.last_heartbeat) >= HEARTBEAT {
                self.last_heartbeat = to.now;
                to.records.push(snapshot_marker(message.topic, false, to.now));
            }
            to.order.snapshot_row_ms = to.order.snapshot_row_ms.max(written_ms);
        }
        if snapshot != Some(SnapshotRow::Blocking { is_last: false }) {
            to.order.snapshot_end_ms = to.order.snapshot_end_ms.max(to.order.snapshot_row_ms).max(written_ms);
        }
    }
}
