//! Which rejected and held events officers have given up on.
//!
//! A command names places in the input, and not events. So it has the same effect on an instance that reads those places
//! only afterwards, as a rebuild may.

use imbl::OrdMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RecordPlace {
    pub topic: String,
    pub partition: i32,
    pub offset: i64,
    /// These two tell the record from one at the same offset of a topic that was made again.
    pub timestamp_ms: i64,
    pub topic_id: Option<String>,
}

impl RecordPlace {
    /// Topics' names hold no slash.
    pub fn partition_key(&self) -> String {
        format!("{}/{}", self.topic, self.partition)
    }

    fn is_in_log_of(&self, other: &Self) -> bool {
        self.topic_id.is_none() || other.topic_id.is_none() || self.topic_id == other.topic_id
    }

    /// Whether `other`, of the same partition, is this record or an earlier one.
    pub fn reaches(&self, other: &Self) -> bool {
        self.is_in_log_of(other) && other.offset <= self.offset && other.timestamp_ms <= self.timestamp_ms
    }

    /// Moves on so that it reaches `other` too, or to `other` if that is in another log.
    pub fn extend_to(&mut self, other: &Self) {
        if self.is_in_log_of(other) {
            self.offset = self.offset.max(other.offset);
            self.timestamp_ms = self.timestamp_ms.max(other.timestamp_ms);
            self.topic_id = self.topic_id.take().or_else(|| other.topic_id.clone());
        } else {
            self.clone_from(other);
        }
    }
}

/// The last place in each partition, by [`RecordPlace::partition_key`].
#[derive(Debug, Clone, Default, PartialEq)]
pub struct LastPlaces {
    pub by_partition: OrdMap<String, RecordPlace>,
}

impl LastPlaces {
    pub fn extend_to(&mut self, place: &RecordPlace) {
        self.by_partition.entry(place.partition_key()).or_insert_with(|| place.clone()).extend_to(place);
    }

    pub fn reach(&self, place: &RecordPlace) -> bool {
        self.by_partition.get(&place.partition_key()).is_some_and(|last| last.reaches(place))
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Discarded {
    pub rejected: LastPlaces,
    pub held: LastPlaces,
}
