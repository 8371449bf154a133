//! One of our own events, on a topic that has no mapping: by itself, in Avro, or inside a wrapper.

use jiff::Timestamp;
use jiff::tz::Offset;
use tailwatch_monitor::book::{
    Code, Doubt, Fields, HOW_TO_SEND_DECIMALS, Rejection, Resemblance, Scalar, SentFields, resemblance,
};
use tailwatch_monitor::machine::{PartitionOrder, Record, RecordContent};

use crate::envelope::{Capture, MARKS_OF_FLATTENING, Operation, Unwrapped};
use crate::format::Cell;
use crate::message::Message;
use crate::order::place;

const NEEDS_A_MAPPING: &str = "what that means for the book is not known; give the topic a mapping that has rows = \"loans\" or \"obligors\"";

/// The record, if it is a valid event or marker in JSON without any wrapper.
pub fn read_bare(message: &Message, now: Timestamp) -> Option<Record> {
    let sent = SentFields::from_record(message.value?, &message.cloud_event_headers()).ok()?;
    let mut record = Record::of_sent(message.origin.clone(), &sent, String::new, now);
    match &mut record.content {
        RecordContent::Invalid(_) => return None,
        RecordContent::Event(event) if MARKS_OF_FLATTENING.iter().any(|mark| sent.other(mark).is_some()) => {
            event.doubts.extend(doubt_of_flattened_row(&sent));
        }
        _ => {}
    }
    Some(record)
}

/// Such a row has always been a valid event, so it is applied all the same.
fn doubt_of_flattened_row(sent: &SentFields) -> Option<Doubt> {
    let doubt = |field: &str, message: String| {
        Doubt::new(field, Rejection::of_field(Code::InvalidValue, field, message))
    };
    let says = |name, value| sent.other(name).is_some_and(|mark| mark.as_text() == value);
    if says("__deleted", "true") || says("__op", "d") {
        return Some(doubt(
            "type",
            format!("is that of a row which Debezium says is deleted, and {NEEDS_A_MAPPING}"),
        ));
    }
    let field =
        Fields::NUMBERS.iter().find(|field| sent.fields.get(field).is_some_and(Scalar::could_be_base64))?;
    Some(doubt(
        field,
        format!("was read as a number, but may be a decimal in base64; {HOW_TO_SEND_DECIMALS}"),
    ))
}

pub fn read_unwrapped(
    unwrapped: &Unwrapped,
    message: &Message,
    order: &mut PartitionOrder,
    now: Timestamp,
) -> Record {
    let origin = message.origin.clone();
    let of_record = |code, words: String| {
        let fault = Rejection::of_record(code, words);
        Record::invalid(message.origin.clone(), &Fields::default(), fault, unwrapped.excerpt(), now)
    };
    let row = match (unwrapped.operation(), unwrapped.row) {
        (Some(Operation::Message), _) => {
            return Record {
                origin,
                content: RecordContent::PassedOver("it is a message in the database's log"),
            };
        }
        (Some(Operation::Delete), _) => {
            return of_record(
                Code::UnsupportedFormat,
                format!("Debezium says that a row was deleted, and {NEEDS_A_MAPPING}"),
            );
        }
        (Some(Operation::Truncate), _) => {
            return of_record(
                Code::UnsupportedFormat,
                format!("Debezium says that a table was truncated, and {NEEDS_A_MAPPING}"),
            );
        }
        (_, None) => return of_record(Code::EmptyRecord, "the record's wrapper holds nothing".into()),
        (_, Some(row)) if !row.is_object() => {
            return of_record(Code::BadJson, "the record's wrapper holds no object".into());
        }
        (_, Some(row)) => row,
    };

    let is_from_debezium = unwrapped.capture.is_some();
    let mut sent = SentFields::default();
    let mut faults = Vec::new();
    for value in row.children() {
        let field =
            || if let Resemblance::Spelling(field) = resemblance(value.name()) { Some(field) } else { None };
        let cell = value.cell(is_from_debezium).and_then(|cell| match cell {
            Some(cell @ Cell::Undescribed(_))
                if is_from_debezium && field().is_some_and(|field| Fields::NUMBERS.contains(&field)) =>
            {
                cell.refuse_base64().map(Some)
            }
            cell => Ok(cell),
        });
        let scalar = match cell {
            Ok(None) => continue,
            Ok(Some(Cell::Known(scalar) | Cell::Undescribed(scalar))) => scalar,
            Ok(Some(Cell::WallClock(reading))) => {
                Offset::UTC.to_timestamp(reading).map_or(Scalar::Garbled {}, Scalar::Time)
            }
            Err(words) => {
                faults.extend(field().map(|field| Rejection::of_field(Code::InvalidValue, field, words)));
                Scalar::Garbled {}
            }
        };
        sent.insert(value.name().into(), scalar);
    }
    sent.read_other_spellings();
    let attributes = unwrapped.attributes.clone();
    sent.complete_stamp(&Fields {
        id: attributes.id,
        time: attributes.time,
        kind: attributes.kind,
        seq: attributes.seq.map(|seq| Scalar::Integer(seq.into())),
        ..Fields::default()
    });
    if let Some(capture) = &unwrapped.capture {
        complete_stamp_from_log(&mut sent.fields, capture, message, order, now);
    }

    let mut record = Record::of_sent(origin, &sent, || unwrapped.excerpt(), now);
    // A value that could not be read is garbled to the event, and its true fault says more.
    let explain = |found: &mut Rejection| {
        if let Some(fault) = faults.iter().find(|fault| fault.field == found.field) {
            found.clone_from(fault);
        }
    };
    match &mut record.content {
        RecordContent::Event(event) => event.unread.iter_mut().for_each(explain),
        RecordContent::Invalid(invalid) if sent.fields.kind.is_none() => {
            invalid.rejected.rejection.message += "; if the row is a source's own, give the topic a mapping";
        }
        RecordContent::Invalid(invalid) => explain(&mut invalid.rejected.rejection),
        _ => {}
    }
    record
}

fn complete_stamp_from_log(
    fields: &mut Fields,
    capture: &Capture,
    message: &Message,
    order: &mut PartitionOrder,
    now: Timestamp,
) {
    if let Some(time) = capture.time.filter(|_| fields.time.is_none()) {
        fields.time =
            Some(Scalar::Time(place(order, time, capture.snapshot.is_some(), message.origin.written(now))));
    }
    if fields.seq.is_none() {
        fields.seq = capture.seq().map(|seq| Scalar::Integer(seq.into()));
    }
    if fields.id.is_none() {
        fields.id =
            Some(implied_id(Some(capture), fields.loan.as_ref().or(fields.obligor.as_ref()), message));
    }
}

/// For a record that has no id of its own. `subject` is its loan or its obligor.
///
/// A change that a connector sends twice has one position in the log, and so one id. Offsets have a fixed width, so that ids sort as they do.
pub fn implied_id(capture: Option<&Capture>, subject: Option<&Scalar>, message: &Message) -> Scalar<'static> {
    const MAX_NAME_BYTES: usize = 200;
    const USUAL_BYTES: usize = 64;
    const OFFSET_ZEROS: &str = "000000000000";
    let short = |name: &str| name.floor_char_boundary(MAX_NAME_BYTES);
    // The formatting macros would take a tenth of a record's time.
    let mut digits = itoa::Buffer::new();
    let mut id = String::with_capacity(USUAL_BYTES);
    match (capture.and_then(|capture| capture.position), subject.map(Scalar::as_text)) {
        (Some(position), Some(subject)) => {
            id.extend([digits.format(position), ":", &subject[..short(&subject)]]);
        }
        _ => {
            id.extend([&message.topic[..short(message.topic)], "/", digits.format(message.partition), "/"]);
            let offset = digits.format(message.offset);
            id.extend([OFFSET_ZEROS.get(offset.len()..).unwrap_or_default(), offset]);
        }
    }
    Scalar::Text(id.into())
}
