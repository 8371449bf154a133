//! Chooses the publisher: the member of a consumer group that is assigned the publisher topic's first partition.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use rdkafka::consumer::Consumer as _;

use super::client::{Cluster, Consumer, Quiet};

const LOOK_EVERY: Duration = Duration::from_millis(50);

#[derive(Debug, Default)]
struct Shared {
    standing: AtomicBool,
    /// Counts resignations. An assignment holds only for the term in which it was sought.
    term: AtomicU64,
    /// The term plus one while assigned, and zero otherwise.
    assigned_in: AtomicU64,
    stopped: AtomicBool,
}

/// The group is polled on a thread of its own, so that a slow send cannot cost the membership.
pub struct Election(Arc<Shared>, Option<std::thread::JoinHandle<()>>);

impl Election {
    pub fn start(cluster: &Cluster) -> anyhow::Result<Self> {
        let topic = cluster.topics.publisher.clone();
        // Six seconds is the shortest session that brokers allow by default.
        let defaults = [
            ("session.timeout.ms", "6000"),
            ("heartbeat.interval.ms", "500"),
            ("topic.metadata.refresh.interval.ms", "10000"),
        ];
        let fixed =
            [("group.id", topic.as_str()), ("enable.auto.commit", "false"), ("auto.offset.reset", "latest")];
        let consumer: Consumer = cluster.client(&defaults, &fixed, Quiet)?;
        let shared = Arc::new(Shared::default());
        let own = shared.clone();
        let thread = std::thread::Builder::new()
            .name("election".into())
            .spawn(move || campaign(&consumer, &topic, &own))?;
        Ok(Self(shared, Some(thread)))
    }

    /// Joins the group, if it has not yet.
    pub fn stand(&self) {
        self.0.standing.store(true, Ordering::Release);
    }

    /// Leaves the group and joins anew. A publisher that was frozen still believes in its old assignment, and
    /// would fence its successor if it acted on that.
    pub fn resign(&self) {
        self.0.term.fetch_add(1, Ordering::AcqRel);
    }

    pub fn is_won(&self) -> bool {
        self.0.assigned_in.load(Ordering::Acquire) == self.0.term.load(Ordering::Acquire) + 1
    }
}

impl Drop for Election {
    /// Leaves the group, so that a standby takes over at once.
    fn drop(&mut self) {
        self.0.stopped.store(true, Ordering::Release);
        self.1.take().map(std::thread::JoinHandle::join);
    }
}

fn campaign(consumer: &Consumer, topic: &str, shared: &Shared) {
    let holds = || consumer.assignment().is_ok_and(|assigned| assigned.find_partition(topic, 0).is_some());
    let mut joined_in = None;
    while !shared.stopped.load(Ordering::Acquire) {
        let term = shared.term.load(Ordering::Acquire);
        if joined_in.take_if(|joined| *joined != term).is_some() {
            consumer.unsubscribe();
        }
        if joined_in.is_none() && shared.standing.load(Ordering::Acquire) && !holds() {
            joined_in = consumer
                .subscribe(&[topic])
                .inspect_err(|error| tracing::warn!("cannot join the election: {error}"))
                .ok()
                .map(|()| term);
        }
        let _ = consumer.poll(LOOK_EVERY);
        shared.assigned_in.store(joined_in.filter(|_| holds()).map_or(0, |term| term + 1), Ordering::Release);
    }
}
