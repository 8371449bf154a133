//! What the publisher has published, as it notes on the publisher topic in the same transactions. A standby follows
//! that to know which of its own notices are covered, and a successor reconciles with it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::bail;
use imbl::OrdMap;
use jiff::{SignedDuration, Timestamp};
use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::{Message, Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};

use super::client::{Cluster, Consumer};
use super::sender::Sender;
use crate::limits::{Alert, Cause, Incidents, State, incident_key};
use crate::monitor::{Notice, Tidings};
use crate::store::Cursor;

const CHECKPOINT: &str = "checkpoint";
const OPEN: &str = "open/";
/// A notice that no record caused counts as the publisher's business once it has been at work this long after.
const GRACE: SignedDuration = SignedDuration::from_secs(10);
const READ_WITHIN: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub instance: String,
    pub time: Timestamp,
    /// The instance has stopped, so nobody need wait for its silence.
    #[serde(default)]
    pub retired: bool,
    /// By `Cursor::key`: the next offset, and the latest timestamp before it. All notices from before are published.
    pub read: BTreeMap<String, (i64, i64)>,
}

#[derive(Debug, Clone, Default)]
pub struct Published {
    pub checkpoint: Checkpoint,
    /// The last alert of each limit and key that is not `ok`, by `incident_key`.
    pub open: BTreeMap<String, Alert>,
}

impl Published {
    /// Whether an earlier publisher has dealt with the record that this notice came from.
    pub fn covers(&self, notice: &Notice) -> bool {
        match &notice.origin {
            // A topic that was made again has the same offsets, but later timestamps.
            Some(origin) => {
                let read = self.checkpoint.read.get(&Cursor::key(&origin.topic, origin.partition));
                read.is_some_and(|(next, timestamp_ms)| {
                    origin.offset < *next && origin.timestamp_ms <= *timestamp_ms
                })
            }
            None => self.checkpoint.time.duration_since(notice.raised) > GRACE,
        }
    }

    /// Whether an alert that no record caused says only what has been said.
    pub fn repeats(&self, notice: &Notice) -> bool {
        match &notice.tidings {
            Tidings::Alert(alert) => {
                notice.origin.is_none() && self.state(&incident_key(&alert.limit, &alert.key)) == alert.state
            }
            Tidings::Rejected(_) => false,
        }
    }

    fn state(&self, key: &str) -> State {
        self.open.get(key).map_or(State::Ok, |alert| alert.state)
    }

    /// Whether these cursors have reached all that was published.
    pub fn is_reached_by(&self, cursors: &OrdMap<String, Cursor>) -> bool {
        let reached = |(key, (next, timestamp_ms)): (&String, &(i64, i64))| {
            cursors.get(key).is_none_or(|own| own.next >= *next || own.timestamp_ms > *timestamp_ms)
        };
        self.checkpoint.read.iter().all(reached)
    }

    /// The alerts that take the published states to `incidents`.
    pub fn reconcile(&self, incidents: &Incidents, now: Timestamp) -> Vec<Alert> {
        let mended = |alert: &Alert, state, previous, value| {
            Alert { state, previous, value, cause: Cause::Reconciliation, time: now, ..alert.clone() }
                .identified(None, 0)
        };
        let opened =
            incidents.iter().filter(|(key, own)| self.state(key) != own.alert.state).map(|(key, own)| {
                match self.state(key) {
                    previous if previous == own.alert.previous => own.alert.clone(),
                    previous => mended(&own.alert, own.alert.state, previous, own.alert.value),
                }
            });
        let cleared = self.open.iter().filter(|(key, _)| !incidents.contains_key(*key));
        opened
            .chain(cleared.map(|(_, alert)| {
                mended(&Alert { event: None, ..alert.clone() }, State::Ok, alert.state, None)
            }))
            .collect()
    }

    /// Notes an alert that is being sent.
    pub fn note_alert(
        &mut self,
        sender: &Sender,
        topic: &str,
        alert: &Alert,
        json: &[u8],
    ) -> anyhow::Result<()> {
        let (key, is_open) = (incident_key(&alert.limit, &alert.key), alert.state != State::Ok);
        sender.send(topic, Some(0), &format!("{OPEN}{key}"), is_open.then_some(json))?;
        if is_open {
            self.open.insert(key, alert.clone())
        } else {
            self.open.remove(&key)
        };
        Ok(())
    }

    /// Notes that this instance is at work, and with `cursors` that all before them is being sent.
    pub fn note_progress(
        &mut self,
        sender: &Sender,
        topic: &str,
        instance: &str,
        cursors: Option<&OrdMap<String, Cursor>>,
    ) -> anyhow::Result<()> {
        let checkpoint = &mut self.checkpoint;
        (checkpoint.instance, checkpoint.time) = (instance.into(), Timestamp::now());
        for (key, cursor) in cursors.into_iter().flatten() {
            let read = checkpoint.read.entry(key.clone()).or_default();
            if (cursor.timestamp_ms, cursor.next) > (read.1, read.0) {
                *read = (cursor.next, cursor.timestamp_ms);
            }
        }
        sender.send(topic, Some(0), CHECKPOINT, Some(&serde_json::to_vec(checkpoint)?))
    }
}

/// Reads the publisher topic.
pub struct Follower {
    consumer: Consumer,
    topic: String,
    /// The next offset. None before the first record.
    next: Option<i64>,
    at_end: bool,
    /// When the last record arrived, unless it was already there at the start.
    heard: Option<Instant>,
    pub published: Published,
}

impl Follower {
    pub fn new(cluster: &Cluster, group: &str) -> anyhow::Result<Self> {
        let follower = Self {
            consumer: cluster.consumer(group)?,
            topic: cluster.topics.publisher.clone(),
            next: None,
            at_end: false,
            heard: None,
            published: Published::default(),
        };
        follower.assign()?;
        Ok(follower)
    }

    fn assign(&self) -> anyhow::Result<()> {
        let mut assignment = TopicPartitionList::new();
        assignment.add_partition_offset(
            &self.topic,
            0,
            self.next.map_or(Offset::Beginning, Offset::Offset),
        )?;
        self.consumer.unassign()?;
        Ok(self.consumer.assign(&assignment)?)
    }

    /// Takes in what has arrived. Returns whether the topic has been read to its end since it was assigned.
    pub fn follow(&mut self, mut wait: Duration) -> bool {
        while let Some(polled) = self.consumer.poll(std::mem::take(&mut wait)) {
            match polled {
                Ok(message) => {
                    let (key, json) = (
                        String::from_utf8_lossy(message.key().unwrap_or_default()),
                        message.payload().unwrap_or_default(),
                    );
                    self.next = Some(message.offset() + 1);
                    self.heard = (self.at_end || self.heard.is_some()).then(Instant::now);
                    match (key.strip_prefix(OPEN), serde_json::from_slice(json)) {
                        (Some(key), Ok(alert)) => _ = self.published.open.insert(key.into(), alert),
                        (Some(key), Err(_)) => _ = self.published.open.remove(key),
                        (None, _) => {
                            self.published.checkpoint = serde_json::from_slice(json).unwrap_or_default()
                        }
                    }
                }
                Err(KafkaError::PartitionEOF(_)) => self.at_end = true,
                Err(KafkaError::MessageConsumption(rdkafka::error::RDKafkaErrorCode::AutoOffsetReset)) => {
                    // The topic was made again. Knowing nothing makes every notice be published.
                    (self.next, self.published) = (None, Published::default());
                    let _ = self.assign();
                }
                Err(_) => {}
            }
        }
        self.at_end
    }

    pub fn position(&self) -> i64 {
        self.next.unwrap_or(0)
    }

    /// How long the publisher has not been heard of. Its own clock counts only for what was there at the start.
    pub fn silence(&mut self) -> Duration {
        let checkpoint = &self.published.checkpoint;
        if checkpoint.retired {
            return Duration::MAX;
        }
        let age = Timestamp::now().duration_since(checkpoint.time);
        match self.heard {
            Some(heard) => heard.elapsed(),
            None if age.is_negative() => self.heard.insert(Instant::now()).elapsed(),
            None => age.unsigned_abs(),
        }
    }

    /// Reads all that is there now. Call it after the last publisher has been fenced.
    pub fn catch_up(&mut self) -> anyhow::Result<Published> {
        // Assigning anew discards an end of the partition that was reported before the fencing.
        self.assign()?;
        self.at_end = false;
        let started = Instant::now();
        while !self.follow(Duration::from_millis(50)) {
            if started.elapsed() > READ_WITHIN {
                bail!("cannot read {} to its end", self.topic);
            }
        }
        Ok(self.published.clone())
    }
}
