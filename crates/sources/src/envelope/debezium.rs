//! What Debezium says of a change: its operation, its time and its place in the database's log.

use std::borrow::Cow;

use jiff::Timestamp;
use tailwatch_monitor::book::Scalar;

use crate::format::{Cell, Value};
use crate::message::Message;

/// Of the fields that Debezium can add to a flattened row, those that nobody else would.
pub const MARKS_OF_FLATTENING: [&str; 5] = ["__op", "__deleted", "__source_ts_ms", "__source_lsn", "__lsn"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    /// A row of a snapshot.
    Read,
    Create,
    Update,
    Delete,
    Truncate,
    /// Something that an application wrote to the log. It is about no row.
    Message,
}

impl Operation {
    pub fn of_letter(letter: &str) -> Option<Self> {
        Some(match letter {
            "r" => Self::Read,
            "c" => Self::Create,
            "u" => Self::Update,
            "d" => Self::Delete,
            "t" => Self::Truncate,
            "m" => Self::Message,
            _ => return None,
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SnapshotRow {
    /// Of a snapshot that no change comes before the end of.
    Blocking { is_last: bool },
    /// Of one that changes flow beside, or whose kind is not known.
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Capture {
    pub operation: Operation,
    /// Of the commit. For a snapshot's row it is when the row was read.
    pub time: Option<Timestamp>,
    /// It rises from one change of a row to the next.
    pub position: Option<i64>,
    pub snapshot: Option<SnapshotRow>,
}

/// Where a record has Debezium's `op`, and the fields of its `source`.
#[derive(Clone, Copy)]
pub enum Metadata<'m, 'a> {
    Envelope {
        op: Option<Value<'a>>,
        source: Option<Value<'a>>,
        envelope: Value<'a>,
    },
    /// As attributes such as `iodebeziumlsn`.
    CloudEvent(Value<'a>),
    /// As fields or headers such as `__source_lsn` and `__lsn`.
    Flattened {
        row: Value<'a>,
        message: &'m Message<'a>,
    },
}

#[inline]
pub fn scalar(value: Value) -> Option<Scalar> {
    match value.cell(false).ok()?? {
        Cell::Known(value) | Cell::Undescribed(value) => Some(value),
        Cell::WallClock(_) => None,
    }
}

impl<'a> Metadata<'_, 'a> {
    /// `prefix` and `name` together are the name of a field or a header that flattening has added.
    fn added(row: Value<'a>, message: &Message<'a>, prefix: &str, name: &str) -> Option<Scalar<'a>> {
        let is_wanted = |own: &str| own.strip_prefix(prefix) == Some(name);
        if let Some(field) = row.bare_children().find(|child| is_wanted(child.name())) {
            return scalar(field);
        }
        let (_, header) = message.headers.iter().rfind(|(own, _)| is_wanted(own))?;
        Some(Scalar::Text(Cow::Borrowed(std::str::from_utf8(header).ok()?.trim_matches('"'))))
    }

    fn attribute(event: Value<'a>, name: &str) -> Option<Scalar<'a>> {
        scalar(event.field(&format!("iodebezium{}", name.replace('_', "")))?)
    }

    fn op(self) -> Option<Scalar<'a>> {
        match self {
            Self::Envelope { op, .. } => scalar(op?),
            Self::CloudEvent(_) | Self::Flattened { .. } => self.source("op"),
        }
    }

    #[inline(always)]
    fn source(self, name: &str) -> Option<Scalar<'a>> {
        match self {
            Self::Envelope { source, .. } => {
                scalar(source?.bare_children().find(|child| child.name() == name)?)
            }
            Self::CloudEvent(event) => Self::attribute(event, name),
            // `__ts_ms` is when the connector saw the change, which is later each time that it is sent again.
            Self::Flattened { row, message } => Self::added(row, message, "__source_", name)
                .or_else(|| Self::added(row, message, "__", name).filter(|_| name != "ts_ms")),
        }
    }

    #[inline(always)]
    fn integer(self, name: &str) -> Option<i64> {
        integer(&self.source(name)?)
    }

    fn time(self) -> Option<Timestamp> {
        let milliseconds = match self {
            // Debezium always sends a `source`, but its imitators do not.
            Self::Envelope { source: None, envelope, .. } => envelope.field("ts_ms")?.as_integer(),
            _ => self.integer("ts_ms"),
        };
        Timestamp::from_millisecond(milliseconds.filter(|ms| *ms > 0)?).ok()
    }

    /// PostgreSQL's `lsn`, Oracle's `scn`, MySQL's `file`, `pos` and `row`, or SQL Server's `change_lsn`.
    fn position(self) -> Option<i64> {
        if let Some(number) = self.integer("lsn").or_else(|| self.integer("scn")) {
            return Some(number);
        }
        // These two have more bits than fit. Their highest are dropped, which misplaces only a change in the very
        // millisecond in which those bits turn over.
        if let Some(file) = self.source("file") {
            let number: i64 = file.as_text().rsplit('.').next()?.parse().ok()?;
            let row = self.integer("row").unwrap_or(0).clamp(0, 0xFFF);
            return Some(((number & 0x3FFF) << 48) | ((self.integer("pos")? & 0xF_FFFF_FFFF) << 12) | row);
        }
        let lsn = self.source("change_lsn")?;
        let text = lsn.as_text();
        let [file, block, slot] = text.split(':').collect::<Vec<_>>()[..] else { return None };
        let file = i64::from_str_radix(file, 16).ok()?;
        let block = u32::from_str_radix(block, 16).ok()?;
        // Db2's last part is longer, and its records are ordered by their offsets.
        let slot = u16::from_str_radix(slot, 16).ok().filter(|_| slot.len() <= 4)?;
        Some(((file & 0x3FFF) << 48) | (i64::from(block) << 16) | i64::from(slot))
    }

    fn snapshot(self, operation: Operation) -> Option<SnapshotRow> {
        let marker = self.source("snapshot");
        match marker.as_ref().map(Scalar::as_text).as_deref() {
            Some("true" | "first" | "first_in_data_collection")
                if matches!(marker, Some(Scalar::Text(_))) =>
            {
                Some(SnapshotRow::Blocking { is_last: false })
            }
            Some("last" | "last_in_data_collection") => Some(SnapshotRow::Blocking { is_last: true }),
            Some("incremental") => Some(SnapshotRow::Other),
            _ => (operation == Operation::Read).then_some(SnapshotRow::Other),
        }
    }
}

fn integer(value: &Scalar) -> Option<i64> {
    match value {
        Scalar::Integer(number) => (*number).try_into().ok(),
        Scalar::Text(text) => text.parse().ok(),
        _ => None,
    }
}

impl Capture {
    /// Without an `op`, a record that has no new row is a delete.
    pub fn new(metadata: Metadata, has_new_row: bool) -> Self {
        let stated = metadata.op().and_then(|letter| Operation::of_letter(&letter.as_text()));
        let operation = stated.unwrap_or(if has_new_row { Operation::Update } else { Operation::Delete });
        Self {
            operation,
            time: metadata.time(),
            position: metadata.position(),
            snapshot: metadata.snapshot(operation),
        }
    }

    /// Nothing if the row has no mark of Debezium's.
    pub fn of_flattened<'a>(row: Value<'a>, message: &Message<'a>) -> Option<Self> {
        let added = |name| Metadata::added(row, message, "", name);
        MARKS_OF_FLATTENING.into_iter().find_map(added)?;
        let is_deleted = added("__deleted").is_some_and(|mark| mark.as_text() == "true");
        let capture = Self::new(Metadata::Flattened { row, message }, !is_deleted);
        Some(Self { operation: if is_deleted { Operation::Delete } else { capture.operation }, ..capture })
    }

    /// Orders the changes of one millisecond. A new primary key is a delete and an insert at one position, of which the insert is the later.
    /// A snapshot's row has none, so that it comes before every change of its time.
    pub fn seq(&self) -> Option<i64> {
        let position = self.position.filter(|_| self.snapshot.is_none())?;
        position.checked_mul(2)?.checked_add(i64::from(self.operation != Operation::Delete))
    }
}
