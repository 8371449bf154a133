//! Takes the wrappers of CloudEvents and Debezium off a record, and notes what they say of the row inside.

mod debezium;

pub use debezium::{Capture, MARKS_OF_FLATTENING, Operation, SnapshotRow};

use tailwatch_monitor::book::Scalar;
use tailwatch_risk::portfolio::Text;

use self::debezium::{Metadata, scalar};
use crate::format::{Parsed, Value};
use crate::message::Message;

/// What a CloudEvent says of its data.
#[derive(Debug, Clone, Default)]
pub struct Attributes<'a> {
    pub id: Option<Scalar<'a>>,
    pub time: Option<Scalar<'a>>,
    pub kind: Option<Scalar<'a>>,
    /// Its `sequence`, if that is a whole number.
    pub seq: Option<i64>,
}

#[derive(Debug, Clone)]
pub struct Unwrapped<'a> {
    /// With its wrappers.
    pub record: Value<'a>,
    /// A delete's is what Debezium has of the old row. Some operations have none.
    pub row: Option<Value<'a>>,
    /// The old row of an update, if the database logs it.
    pub before: Option<Value<'a>>,
    /// Nothing if the record is not known to be Debezium's.
    pub capture: Option<Capture>,
    pub attributes: Attributes<'a>,
    /// A CloudEvent's data, if that is in base64.
    pub encoded_data: Option<&'a str>,
    pub has_wrapper: bool,
}

/// The values of an object under the names that wrappers have.
#[derive(Default)]
struct WrapperFields<'a> {
    specversion: Option<Value<'a>>,
    data: Option<Value<'a>>,
    data_base64: Option<Value<'a>>,
    before: Option<Value<'a>>,
    after: Option<Value<'a>>,
    source: Option<Value<'a>>,
    op: Option<Value<'a>>,
    has_added_fields: bool,
}

impl<'a> WrapperFields<'a> {
    fn of(object: Value<'a>) -> Self {
        let mut fields = Self::default();
        for (child, place) in object.bare_children().zip(0..) {
            let name = child.name();
            let lower_case;
            let name = if name.as_bytes().first().is_some_and(u8::is_ascii_uppercase) {
                lower_case = Text::from_str_to_lowercase(name);
                &lower_case
            } else {
                name
            };
            let slot = match name {
                "specversion" => &mut fields.specversion,
                "data" => &mut fields.data,
                "data_base64" => &mut fields.data_base64,
                "before" => &mut fields.before,
                "after" => &mut fields.after,
                "source" => &mut fields.source,
                "op" => &mut fields.op,
                name => {
                    fields.has_added_fields |= name.starts_with("__");
                    continue;
                }
            };
            *slot = Some(object.describe(child, place));
        }
        fields
    }

    /// A row can have a column `op` or `after`, so one such name is not enough.
    fn is_debezium_envelope(&self) -> bool {
        let is_image = |image: Option<Value>| image.is_some_and(|image| image.is_object() || image.is_null());
        let signs = [
            is_image(self.before),
            is_image(self.after),
            self.op.and_then(Value::as_str).and_then(Operation::of_letter).is_some(),
            self.source.is_some_and(|source| source.field("connector").or(source.field("ts_ms")).is_some()),
        ];
        signs.into_iter().filter(|sign| *sign).count() >= 2
    }
}

fn attribute<'a>(cloud_event: Value<'a>, name: &str) -> Option<Scalar<'a>> {
    scalar(cloud_event.field_in_any_case(name)?)
}

impl<'a> Unwrapped<'a> {
    pub fn of(parsed: &'a Parsed<'a>, message: &Message<'a>) -> Self {
        let record = parsed.root();
        let mut row = record;
        let mut fields = WrapperFields::of(record);
        let mut attributes = Attributes {
            id: message.header_text("ce_id"),
            time: message.header_text("ce_time"),
            kind: message.header_text("ce_type"),
            seq: None,
        };
        let mut encoded_data = None;
        let is_cloud_event = fields.specversion.is_some() && fields.data.or(fields.data_base64).is_some();
        if is_cloud_event {
            attributes = Attributes {
                id: attribute(record, "id"),
                time: attribute(record, "time"),
                kind: attribute(record, "type"),
                seq: record.field_in_any_case("sequence").and_then(Value::as_integer),
            };
            encoded_data = fields.data_base64.and_then(Value::as_str);
            row = fields.data.map_or(record, |data| parsed.without_wrapper(data));
            fields = WrapperFields::of(row);
        }

        let mut unwrapped = Self {
            record,
            row: Some(row).filter(|row| !row.is_null()),
            before: None,
            capture: None,
            attributes,
            encoded_data,
            has_wrapper: is_cloud_event || !parsed.is_bare_json(),
        };
        if fields.is_debezium_envelope() {
            let metadata = match fields.source {
                None if is_cloud_event => Metadata::CloudEvent(record),
                source => Metadata::Envelope { op: fields.op, source, envelope: row },
            };
            let [before, after] =
                [fields.before, fields.after].map(|image| image.filter(|image| !image.is_null()));
            let capture = Capture::new(metadata, after.is_some());
            unwrapped.row = if capture.operation == Operation::Delete { before } else { after };
            unwrapped.before = before.filter(|_| capture.operation == Operation::Update);
            unwrapped.capture = Some(capture);
        } else if fields.has_added_fields || !message.headers.is_empty() {
            unwrapped.capture = Capture::of_flattened(row, message);
        }
        unwrapped.has_wrapper |= unwrapped.capture.is_some();
        unwrapped
    }

    pub fn operation(&self) -> Option<Operation> {
        self.capture.map(|capture| capture.operation)
    }

    /// What a rejection shows. A schema would crowd the row out.
    pub fn excerpt(&self) -> String {
        self.row.unwrap_or(self.record).excerpt()
    }
}
