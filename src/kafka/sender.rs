//! A producer that knows when all that it was given has been acknowledged.

use std::fmt::Display;
use std::time::{Duration, Instant};

use anyhow::{Context as _, anyhow, bail};
use parking_lot::{Condvar, Mutex};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer, ProducerContext, ThreadedProducer};
use rdkafka::{ClientContext, Message};

use super::client::Cluster;
use super::client_log::ClientLog;
use super::findings::WRITE_REFUSED;

/// A record that is not acknowledged within this has failed.
const DELIVERY: Duration = Duration::from_secs(10);

/// The broker answered, and would not take a record: it is too large for its topic, for example.
#[derive(Debug, thiserror::Error)]
#[error("{topic}: the broker refused a record: {code}")]
pub struct RefusedRecord {
    pub topic: String,
    code: RDKafkaErrorCode,
}

#[derive(Default)]
struct InFlight {
    records: usize,
    /// The failure that says most: one record that is refused takes all others of its transaction with it.
    failure: Option<Failure>,
}

#[derive(Clone)]
struct Failure {
    topic: String,
    code: RDKafkaErrorCode,
}

impl Failure {
    fn is_consequence(&self) -> bool {
        matches!(self.code, RDKafkaErrorCode::PurgeQueue | RDKafkaErrorCode::PurgeInflight)
    }
}

struct Deliveries {
    in_flight: Mutex<InFlight>,
    settled: Condvar,
    log: ClientLog,
}

impl Deliveries {
    /// What librdkafka has complained of, or else `otherwise`.
    fn cause(&self, otherwise: impl Display) -> String {
        self.log.take_complaint().map_or_else(|| otherwise.to_string(), |complaint| complaint.words)
    }

    fn explain(&self, failure: &Failure) -> anyhow::Error {
        let Failure { topic, code } = failure;
        match code {
            RDKafkaErrorCode::TopicAuthorizationFailed => anyhow!("{topic}: {WRITE_REFUSED}"),
            RDKafkaErrorCode::MessageTimedOut => anyhow!(
                "{topic}: the broker took no record within {DELIVERY:?}: {}",
                self.cause("the partition may lack a leader, or enough replicas in sync")
            ),
            _ if failure.is_consequence() => anyhow!("the transaction failed: {}", self.cause(code)),
            _ => RefusedRecord { topic: topic.clone(), code: *code }.into(),
        }
    }
}

impl ClientContext for Deliveries {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.log.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.log.error(error, reason);
    }
}

impl ProducerContext for Deliveries {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        let mut in_flight = self.in_flight.lock();
        in_flight.records -= 1;
        if let Err((error, record)) = result
            && in_flight.failure.as_ref().is_none_or(Failure::is_consequence)
        {
            let code = error.rdkafka_error_code().unwrap_or(RDKafkaErrorCode::Unknown);
            in_flight.failure = Some(Failure { topic: record.topic().into(), code });
        }
        if in_flight.records == 0 {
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
        if let Some(id) = transactional_id {
            fixed.push(("transactional.id", id));
            fixed.push(("transaction.timeout.ms", timeout_ms.as_str()));
        }
        let deliveries =
            Deliveries { in_flight: Mutex::default(), settled: Condvar::new(), log: ClientLog::silent() };
        let producer: ThreadedProducer<Deliveries> = cluster.client(&defaults, &fixed, deliveries)?;
        if let Some(id) = transactional_id
            && let Err(error) = producer.init_transactions(DELIVERY)
        {
            let cause = match error.rdkafka_error_code() {
                Some(RDKafkaErrorCode::TransactionalIdAuthorizationFailed) => WRITE_REFUSED.into(),
                Some(RDKafkaErrorCode::OperationTimedOut) => format!(
                    "{}. The brokers may be fewer than transaction.state.log.replication.factor or \
                     transaction.state.log.min.isr ask for",
                    producer.context().cause("no transaction coordinator answers")
                ),
                _ => error.to_string(),
            };
            bail!("cannot use the transactional id {id}: {cause}");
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
        let deliveries = self.producer.context();
        loop {
            let mut in_flight = deliveries.in_flight.lock();
            if in_flight.failure.is_some() {
                bail!("an earlier record was not delivered");
            }
            in_flight.records += 1;
            drop(in_flight);
            let Err((error, unsent)) = self.producer.send(record) else { return Ok(()) };
            deliveries.in_flight.lock().records -= 1;
            if error.rdkafka_error_code() != Some(RDKafkaErrorCode::QueueFull) {
                bail!("{topic}: cannot send a record: {}", deliveries.cause(error));
            }
            record = unsent;
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Runs `write`, in a transaction if this sender has them, and returns once the broker has all of it. After a
    /// transaction fails its outcome is unknown, and the sender must be dropped.
    pub fn deliver<T>(&self, write: impl FnOnce(&Self) -> anyhow::Result<T>) -> anyhow::Result<T> {
        let deliveries = self.producer.context();
        deliveries.log.take_complaint();
        if self.transactional {
            self.producer.begin_transaction()?;
        }
        let written = write(self);
        // The producer's own flush looks only ten times a second.
        let deadline = Instant::now() + 2 * DELIVERY;
        let mut in_flight = deliveries.in_flight.lock();
        if deliveries
            .settled
            .wait_while_until(&mut in_flight, |in_flight| in_flight.records > 0, deadline)
            .timed_out()
        {
            bail!("the broker did not acknowledge {} records", in_flight.records);
        }
        if let Some(failure) = in_flight.failure.take() {
            return Err(deliveries.explain(&failure));
        }
        drop(in_flight);
        let written = written?;
        if self.transactional {
            // The last report is counted until its callback has returned.
            while self.producer.in_flight_count() > 0 && Instant::now() < deadline {
                std::thread::sleep(Duration::from_micros(50));
            }
            self.producer
                .commit_transaction(DELIVERY)
                .map_err(|error| anyhow!("the transaction failed: {error}"))?;
        }
        Ok(written)
    }
}
