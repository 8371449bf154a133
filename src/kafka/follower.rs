//! Reads the publisher topic, to know what has been published and whether its publisher is still at work.

use std::time::{Duration, Instant};

use anyhow::bail;
use jiff::Timestamp;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{Message, Offset, TopicPartitionList};

use super::client::{Cluster, Consumer, close_in_background};
use super::handover::Published;

const READ_WITHIN: Duration = Duration::from_secs(10);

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
                    self.next = Some(message.offset() + 1);
                    self.heard = (self.at_end || self.heard.is_some()).then(Instant::now);
                    let key = String::from_utf8_lossy(message.key().unwrap_or_default());
                    self.published.absorb(&key, message.payload().unwrap_or_default());
                }
                Err(KafkaError::PartitionEOF(_)) => self.at_end = true,
                Err(KafkaError::MessageConsumption(
                    RDKafkaErrorCode::AutoOffsetReset | RDKafkaErrorCode::LogTruncation,
                )) => {
                    // The topic was made again or cut short. Knowing nothing makes every notice be published.
                    self.next = None;
                    self.published = Published::default();
                    let _ = self.assign();
                }
                Err(_) => {}
            }
        }
        self.at_end
    }

    pub fn close(self) {
        close_in_background(self.consumer);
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
        self.consumer.context().take_complaint();
        let started = Instant::now();
        while !self.follow(Duration::from_millis(50)) {
            if started.elapsed() > READ_WITHIN {
                let complaint = self.consumer.context().take_complaint();
                let cause =
                    complaint.map_or("its leader does not answer".into(), |complaint| complaint.words);
                bail!("cannot read {} to its end: {cause}", self.topic);
            }
        }
        Ok(self.published.clone())
    }
}
