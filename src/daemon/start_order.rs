//! Which topic is read first after a start. Kafka keeps no order between topics, and two orders would raise false alerts:
//!
//! - A loan that was granted under an increase breaches its limit if the increase comes second. So the control topic is
//!   read to its end before any input.
//! - On a new store, one event on a second topic is the whole book until the load's marker comes. So the first input
//!   topic, which `load` writes to, is heard before the others.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::kafka::{KafkaSettings, Reader};

/// No topic waits longer than this for another, which may be missing or stuck.
pub const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub struct StartOrder {
    control_topic: String,
    first_topic: String,
    is_control_read: AtomicBool,
    is_first_topic_heard: AtomicBool,
}

impl StartOrder {
    pub fn new(kafka: &KafkaSettings, is_new_store: bool) -> Self {
        Self {
            control_topic: kafka.own_topics().control,
            first_topic: kafka.topics[0].clone(),
            is_control_read: false.into(),
            is_first_topic_heard: (!is_new_store).into(),
        }
    }

    pub fn may_start(&self, topic: &str) -> bool {
        if topic == self.control_topic {
            return true;
        }
        self.is_control_read.load(Ordering::Acquire)
            && (topic == self.first_topic || self.is_first_topic_heard.load(Ordering::Acquire))
    }

    /// Call it once a topic's batch is on its way to the monitor.
    pub fn note_batch(&self, topic: &str, reader: &Reader, had_records: bool) {
        if topic == self.control_topic && reader.is_at_end() {
            self.is_control_read.store(true, Ordering::Release);
        }
        if topic == self.first_topic && (had_records || reader.is_at_end()) {
            self.is_first_topic_heard.store(true, Ordering::Release);
        }
    }
}
