//! Reads one topic from the stored offsets on, and makes sure that it is still the topic that they belong to.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use rdkafka::consumer::{CommitMode, Consumer as _};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{BorrowedMessage, Headers};
use rdkafka::{Message, Offset, TopicPartitionList};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::client::{Cluster, Consumer, PATIENCE};
use super::survey::partitions;
use crate::book::{Fields, Scalar, Text};
use crate::monitor::{Origin, Record};
use crate::store::Cursor;

const MAX_BATCH: usize = 2048;
const WAIT: Duration = Duration::from_millis(50);
/// A reader that has not looked for this long could have missed its topic being made again.
const ABSENCE: Duration = Duration::from_secs(2);
const COMMIT_EVERY: Duration = Duration::from_secs(5);

/// What has arrived on one topic.
#[derive(Debug, Default)]
pub struct Batch {
    pub records: Vec<Record>,
    /// Those that have moved.
    pub cursors: Vec<Cursor>,
    /// The `Cursor::key` of each partition that has been read to its end.
    pub ended: Vec<String>,
    /// Input that was passed over, in words.
    pub gaps: Vec<String>,
    /// The `Cursor::key` of each partition that no longer exists.
    pub dropped: Vec<String>,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
            && self.cursors.is_empty()
            && self.ended.is_empty()
            && self.gaps.is_empty()
            && self.dropped.is_empty()
    }
}

/// The stored offsets no longer lead on to the broker's records.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0}. Nothing was skipped. To go on from the oldest records that the broker has, run once with --accept-gap: \
     events that are read twice change nothing, and the figures are flagged until --clear-gaps"
)]
pub struct Discontinuity(pub String);

pub struct Reader {
    consumer: Consumer,
    topic: Text,
    is_control: bool,
    cursors: BTreeMap<i32, Cursor>,
    /// The partitions that were assigned. None while the assignment must be made anew.
    assigned: Option<i32>,
    /// Holds until the stored offsets have been checked once.
    accept_gap: bool,
    /// The partitions whose last record is being read again, to compare it.
    unverified: Vec<i32>,
    committed: Instant,
    polled: Instant,
}

impl Reader {
    /// The group is only written to, so that tools that watch lag see this instance.
    pub fn new(
        cluster: &Cluster,
        topic: &str,
        group: &str,
        cursors: impl Iterator<Item = Cursor>,
        accept_gap: bool,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            consumer: cluster.consumer(group)?,
            topic: topic.into(),
            is_control: topic == cluster.topics.control,
            cursors: cursors
                .filter(|cursor| cursor.topic == topic)
                .map(|cursor| (cursor.partition, cursor))
                .collect(),
            assigned: None,
            accept_gap,
            unverified: Vec::new(),
            committed: Instant::now(),
            polled: Instant::now(),
        })
    }

    /// Whatever has arrived, after a short wait if nothing has. `known` is the topic's number of partitions.
    pub fn read(&mut self, known: i32) -> Result<Batch, Discontinuity> {
        let mut batch = Batch::default();
        if self.assigned != Some(known) {
            match self.assign(&mut batch) {
                Ok(count) => (self.assigned, self.polled) = (Some(count), Instant::now()),
                Err(error) => {
                    let error = error.downcast::<Discontinuity>().map_or_else(Ok, Err)?;
                    tracing::debug!("cannot read {} yet: {error}", self.topic);
                    std::thread::sleep(4 * WAIT);
                    return Ok(batch);
                }
            }
        }
        let (mut wait, mut ended, mut moved) = (WAIT, Vec::new(), Vec::new());
        let (mut now, mut changed) = (None, None);
        while batch.records.len() < MAX_BATCH && self.assigned.is_some() && changed.is_none() {
            let polled = self.consumer.poll(std::mem::take(&mut wait));
            let before = std::mem::replace(&mut self.polled, Instant::now());
            if self.polled - before > ABSENCE {
                self.assigned = None;
            }
            let Some(polled) = polled.filter(|_| self.assigned.is_some()) else { break };
            match polled {
                Ok(message) => {
                    let Some(cursor) = self.cursors.get_mut(&message.partition()) else { continue };
                    let (offset, partition) = (message.offset(), message.partition());
                    let timestamp_ms = message.timestamp().to_millis().unwrap_or(0);
                    let bytes = message.payload().unwrap_or_default();
                    let digest = xxh3_64_with_seed(bytes, timestamp_ms as u64);
                    self.unverified.retain(|other| *other != partition);
                    if offset < cursor.next {
                        // Only the last record can lie here, unless compaction has removed it.
                        changed = (cursor.last != Some((offset, digest))).then_some(partition);
                        continue;
                    }
                    (cursor.next, cursor.last, cursor.timestamp_ms) =
                        (offset + 1, Some((offset, digest)), cursor.timestamp_ms.max(timestamp_ms));
                    if moved.last() != Some(&partition) {
                        moved.push(partition);
                        ended.retain(|other| *other != partition);
                    }
                    let (origin, now) = (
                        Origin { topic: self.topic.clone(), partition, offset, timestamp_ms },
                        *now.get_or_insert_with(Timestamp::now),
                    );
                    batch.records.push(match self.is_control {
                        true => Record::decode_command(origin, bytes, now),
                        false => Record::decode(origin, bytes, &envelope(&message), now),
                    });
                }
                Err(KafkaError::PartitionEOF(partition)) => {
                    self.unverified.retain(|other| *other != partition);
                    ended.push(partition);
                    moved.push(-1);
                }
                // Whatever answers next may not have the same records, so the offsets are checked again.
                Err(KafkaError::MessageConsumption(
                    RDKafkaErrorCode::BrokerTransportFailure | RDKafkaErrorCode::AllBrokersDown,
                )) => self.assigned = None,
                Err(error) => {
                    // An offset out of range ends here too, and the new assignment says why.
                    tracing::warn!("reading {}: {error}", self.topic);
                    self.assigned = None;
                    std::thread::sleep(4 * WAIT);
                }
            }
        }
        if let Some(partition) = changed {
            self.restart(
                partition,
                "its last record is not the one that was read, so the topic was made again",
                &mut batch,
            )?;
            self.assigned = None;
        }
        self.accept_gap &= self.assigned.is_none() || !self.unverified.is_empty();
        self.pass_markers(&ended, &mut moved);
        batch
            .cursors
            .extend(self.cursors.values().filter(|cursor| moved.contains(&cursor.partition)).cloned());
        batch.ended = ended.iter().map(|partition| Cursor::key(&self.topic, *partition)).collect();
        self.commit();
        Ok(batch)
    }

    /// Transaction markers and aborted records take up offsets. At a partition's end the position is past them.
    fn pass_markers(&mut self, ended: &[i32], moved: &mut Vec<i32>) {
        let Some(Ok(positions)) =
            (!ended.is_empty() && self.assigned.is_some()).then(|| self.consumer.position())
        else {
            return;
        };
        for entry in positions.elements().iter().filter(|entry| ended.contains(&entry.partition())) {
            if let (Offset::Offset(position), Some(cursor)) =
                (entry.offset(), self.cursors.get_mut(&entry.partition()))
                && position > cursor.next
            {
                cursor.next = position;
                moved.push(cursor.partition);
            }
        }
    }

    fn assign(&mut self, batch: &mut Batch) -> anyhow::Result<i32> {
        self.consumer.unassign()?;
        // Errors from while the broker was away would each undo the new assignment.
        while self.consumer.poll(Duration::ZERO).is_some() {}
        let count = partitions(&self.consumer, &self.topic)?;
        let lost: Vec<i32> =
            self.cursors.keys().copied().filter(|partition| count > 0 && *partition >= count).collect();
        for partition in lost {
            self.restart(partition, "it no longer exists, so the topic was made again", batch)?;
            self.cursors.remove(&partition);
            batch.dropped.push(Cursor::key(&self.topic, partition));
        }
        let mut assignment = TopicPartitionList::new();
        self.unverified.clear();
        for partition in 0..count {
            let (low, high) = self.consumer.fetch_watermarks(&self.topic, partition, PATIENCE)?;
            match self.cursors.get(&partition).map(|cursor| cursor.next) {
                Some(next) if next > high => {
                    self.restart(partition, &format!("it ends at offset {high} but was read up to {next}, so the topic was made again or cut short"), batch)?;
                }
                Some(next) if next < low => self.restart(
                    partition,
                    &format!("offsets {next} to {} were deleted before they were read", low - 1),
                    batch,
                )?,
                None if low > 0 => batch.gaps.push(format!(
                    "{} partition {partition}: offsets below {low} were deleted before this store began",
                    self.topic
                )),
                _ => {}
            }
            let fresh = Cursor { topic: self.topic.to_string(), partition, next: low, ..Cursor::default() };
            let cursor = self.cursors.entry(partition).or_insert(fresh.clone());
            if cursor.next < low {
                *cursor = fresh;
            }
            let last = cursor.last.map(|last| last.0).filter(|offset| *offset >= low);
            self.unverified.extend(last.map(|_| partition));
            assignment.add_partition_offset(
                &self.topic,
                partition,
                Offset::Offset(last.unwrap_or(cursor.next)),
            )?;
            batch.cursors.push(cursor.clone());
        }
        self.consumer.assign(&assignment)?;
        Ok(count)
    }

    /// Stops, unless the operator has said to go on. Then the partition is read again from its oldest record.
    fn restart(&mut self, partition: i32, what: &str, batch: &mut Batch) -> Result<(), Discontinuity> {
        let what = format!("{} partition {partition}: {what}", self.topic);
        if !self.accept_gap {
            return Err(Discontinuity(what));
        }
        batch.gaps.push(what);
        self.cursors.remove(&partition);
        Ok(())
    }

    fn commit(&mut self) {
        if self.committed.elapsed() < COMMIT_EVERY || self.cursors.is_empty() {
            return;
        }
        self.committed = Instant::now();
        let mut offsets = TopicPartitionList::new();
        let added = self.cursors.values().try_for_each(|cursor| {
            offsets.add_partition_offset(&self.topic, cursor.partition, Offset::Offset(cursor.next))
        });
        if let Err(error) = added.and_then(|()| self.consumer.commit(&offsets, CommitMode::Async)) {
            tracing::debug!("cannot commit offsets to the group: {error}");
        }
    }
}

/// The id, time and type that CloudEvents' binary mode puts in headers.
fn envelope<'a>(message: &'a BorrowedMessage) -> Fields<'a> {
    let mut fields = Fields::default();
    for header in message.headers().into_iter().flat_map(Headers::iter) {
        let name = header.key.strip_prefix("ce_").filter(|name| ["id", "time", "type"].contains(name));
        if let Some((slot, value)) = name.and_then(|name| fields.slot(name)).zip(header.value) {
            *slot = Some(Scalar::Text(String::from_utf8_lossy(value)));
        }
    }
    fields
}
