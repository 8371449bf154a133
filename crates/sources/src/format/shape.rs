//! What a schema says that a record's values do not show: a decimal's scale, and the unit of a date or a time.

use tailwatch_risk::portfolio::Text;

const MILLISECOND: i64 = 1_000_000;
const MICROSECOND: i64 = 1_000;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum LogicalType {
    /// It is what it looks like.
    #[default]
    Plain,
    /// Bytes, which JSON has in base64. The schema gives them no meaning.
    Bytes,
    /// The bytes of a whole number, which is the value times ten to this power.
    Decimal {
        scale: i32,
    },
    /// The same in Avro, where text is never base64.
    AvroDecimal {
        scale: i32,
    },
    /// Sixteen bytes, or their usual text.
    Uuid,
    /// An object that has its own `scale`, and such bytes as its `value`.
    VariableDecimal,
    DaysSince1970,
    /// A count since 1970, of units that have this many nanoseconds.
    Instant {
        unit: i64,
    },
    /// The same for the reading of a clock whose zone is not known.
    WallClock {
        unit: i64,
    },
    /// Such a reading as text, which ends in `Z` all the same.
    WallClockText,
    /// Milliseconds. Debezium uses it for a wall clock, and other connectors for an instant.
    ConnectTimestamp,
    /// The schema has several types here that look alike, or is recursive.
    Unknown,
}

impl LogicalType {
    /// By a type's name in Kafka Connect, or in Avro. Nothing if that name changes no reading.
    pub fn named(name: &str, scale: Option<i32>) -> Option<Self> {
        Some(match name {
            "org.apache.kafka.connect.data.Decimal" | "decimal" => {
                scale.map_or(Self::Bytes, |scale| Self::Decimal { scale })
            }
            "io.debezium.data.VariableScaleDecimal" => Self::VariableDecimal,
            "org.apache.kafka.connect.data.Date" | "io.debezium.time.Date" | "date" => Self::DaysSince1970,
            "org.apache.kafka.connect.data.Timestamp" => Self::ConnectTimestamp,
            "uuid" => Self::Uuid,
            "timestamp-millis" => Self::Instant { unit: MILLISECOND },
            "timestamp-micros" => Self::Instant { unit: MICROSECOND },
            "timestamp-nanos" => Self::Instant { unit: 1 },
            "io.debezium.time.Timestamp" | "local-timestamp-millis" => Self::WallClock { unit: MILLISECOND },
            "io.debezium.time.MicroTimestamp" | "local-timestamp-micros" => {
                Self::WallClock { unit: MICROSECOND }
            }
            "io.debezium.time.NanoTimestamp" | "local-timestamp-nanos" => Self::WallClock { unit: 1 },
            "io.debezium.time.IsoTimestamp" => Self::WallClockText,
            _ => return None,
        })
    }

    /// What a [`Self::ConnectTimestamp`] is.
    pub fn of_connect_timestamp(is_from_debezium: bool) -> Self {
        if is_from_debezium {
            Self::WallClock { unit: MILLISECOND }
        } else {
            Self::Instant { unit: MILLISECOND }
        }
    }
}

/// A schema, as far as it changes how values are read.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Shape {
    pub logical: LogicalType,
    /// Of a record, in their order.
    pub fields: Vec<(Text, Shape)>,
    /// Of an array's items, or a map's values.
    pub items: Option<Box<Shape>>,
}

impl Shape {
    pub fn of(logical: LogicalType) -> Self {
        Self { logical, ..Self::default() }
    }

    /// That of the value with this name, which is the one at `place` inside this one.
    #[inline]
    pub fn inner(&self, name: &str, place: usize) -> Option<&Self> {
        match self.fields.get(place) {
            Some((own, shape)) if own == name => Some(shape),
            _ if self.logical == LogicalType::Unknown => Some(self),
            _ => self
                .fields
                .iter()
                .find(|(own, _)| own == name)
                .map(|(_, shape)| shape)
                .or(self.items.as_deref()),
        }
    }
}
