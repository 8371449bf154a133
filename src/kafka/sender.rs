//! A producer that knows when all that it was given has been acknowledged.

use std::time::{Duration, Instant};

use anyhow::{Context as _, anyhow, bail};
use parking_lot::{Condvar, Mutex};
use rdkafka::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer, ProducerContext, ThreadedProducer};

use super::client::{Cluster, Quiet};

/// A record that is not acknowledged within this has failed.
const DELIVERY: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Deliveries {
    /// The records in flight, and the first failure.
    state: Mutex<(usize, Option<KafkaError>)>,
    settled: Condvar,
}

impl ClientContext for Deliveries {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        Quiet.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        Quiet.error(error, reason);
    }
}

impl ProducerContext for Deliveries {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        let mut state = self.state.lock();
        state.0 -= 1;
        if let (Err((error, _)), None) = (result, &state.1) {
            state.1 = Some(error.clone());
        }
        if state.0 == 0 {
            self.settled.notify_all();
        }
    }
}

pub struct Sender {
    producer: ThreadedProducer<Deliveries>,
    transactional: bool,
}

impl Sender {
    /// With a transactional id it fences every earlier producer of that id.
    pub fn new(cluster: &Cluster, transactional_id: Option<&str>) -> anyhow::Result<Self> {
        let timeout_ms = DELIVERY.as_millis().to_string();
        // This partitioner matches the Java client's.
        let defaults = [("linger.ms", "0"), ("partitioner", "murmur2_random"), ("retry.backoff.ms", "20")];
        let mut fixed = vec![
            ("enable.idempotence", "true"),
            ("acks", "all"),
            ("message.timeout.ms", timeout_ms.as_str()),
        ];
        fixed.extend(
            transactional_id
                .into_iter()
                .flat_map(|id| [("transactional.id", id), ("transaction.timeout.ms", timeout_ms.as_str())]),
        );
        let producer: ThreadedProducer<Deliveries> =
            cluster.client(&defaults, &fixed, Deliveries::default())?;
        if transactional_id.is_some() {
            producer.init_transactions(DELIVERY).context("cannot start transactions")?;
        }
        Ok(Self { producer, transactional: transactional_id.is_some() })
    }

    /// The number of partitions that this sender spreads a topic's records over.
    pub fn partitions(&self, topic: &str) -> anyhow::Result<u32> {
        // A topic that has just been made takes a moment to reach every broker.
        let started = Instant::now();
        loop {
            let metadata = self.producer.client().fetch_metadata(Some(topic), DELIVERY)?;
            let found = metadata.topics().first().context("the broker's answer names no topic")?;
            let refusal = found.error().map(RDKafkaErrorCode::from);
            match refusal {
                None if !found.partitions().is_empty() => return Ok(found.partitions().len() as u32),
                Some(code)
                    if code == RDKafkaErrorCode::TopicAuthorizationFailed || started.elapsed() > DELIVERY =>
                {
                    bail!("cannot write to {topic}: {code}")
                }
                None if started.elapsed() > DELIVERY => {
                    bail!("cannot write to {topic}: it has no partitions")
                }
                _ => std::thread::sleep(Duration::from_millis(100)),
            }
        }
    }

    /// Queues a record, waiting while the queue is full. No payload is a tombstone.
    pub fn send(
        &self,
        topic: &str,
        partition: Option<i32>,
        key: &str,
        payload: Option<&[u8]>,
    ) -> anyhow::Result<()> {
        let mut record = BaseRecord::<str, [u8]> { partition, payload, ..BaseRecord::to(topic).key(key) };
        let state = &self.producer.context().state;
        loop {
            if let Some(error) = &state.lock().1 {
                bail!("a record was not delivered: {error}");
            }
            state.lock().0 += 1;
            let Err((error, unsent)) = self.producer.send(record) else { return Ok(()) };
            state.lock().0 -= 1;
            if error.rdkafka_error_code() != Some(RDKafkaErrorCode::QueueFull) {
                bail!("cannot send to {topic}: {error}");
            }
            record = unsent;
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Runs `write`, in a transaction if this sender has them, and returns once the broker has all of it. After a
    /// transaction fails its outcome is unknown, and the sender must be dropped.
    pub fn deliver<T>(&self, write: impl FnOnce(&Self) -> anyhow::Result<T>) -> anyhow::Result<T> {
        if self.transactional {
            self.producer.begin_transaction()?;
        }
        let written = write(self);
        // The producer's own flush looks only ten times a second.
        let (deliveries, deadline) = (self.producer.context(), Instant::now() + 2 * DELIVERY);
        let mut state = deliveries.state.lock();
        if deliveries.settled.wait_while_until(&mut state, |state| state.0 > 0, deadline).timed_out() {
            bail!("the broker did not acknowledge {} records", state.0);
        }
        let written =
            state.1.take().map_or(written, |error| Err(anyhow!("a record was not delivered: {error}")))?;
        drop(state);
        if self.transactional {
            // The last report is counted until its callback has returned.
            while self.producer.in_flight_count() > 0 && Instant::now() < deadline {
                std::thread::sleep(Duration::from_micros(50));
            }
            self.producer.commit_transaction(DELIVERY)?;
        }
        Ok(written)
    }
}
