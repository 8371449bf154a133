//! Chooses a publisher when there is none: the member of a consumer group that is assigned the publisher topic's
//! first partition.
//!
//! Each vacancy has a group of its own. A dead member therefore never holds up a later election, and an instance
//! that starts never unseats a publisher. Two winners would be safe too, since the later fences the earlier.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer as _;

use super::client::{Cluster, Consumer};
use super::client_log::ClientLog;

const LOOK_EVERY: Duration = Duration::from_millis(20);
/// A round that has brought no publisher by now is given up for the next. Brokers wait 3 s for a new group's members.
const ROUND: Duration = Duration::from_secs(7);

/// One instance's part in an election. Dropping it leaves the group.
pub struct Election {
    /// A number for the vacancy that all candidates agree on.
    pub vacancy: i64,
    round: u32,
    started: Instant,
    won: Arc<AtomicBool>,
}

impl Election {
    pub fn group(cluster: &Cluster, vacancy: i64, round: u32) -> String {
        format!("{}.{vacancy}.{round}", cluster.topics.publisher)
    }

    pub fn join(cluster: &Cluster, vacancy: i64, round: u32) -> anyhow::Result<Self> {
        let topic = cluster.topics.publisher.clone();
        let group = Self::group(cluster, vacancy, round);
        // Six seconds is the shortest session that brokers allow by default.
        let defaults = [("session.timeout.ms", "6000"), ("heartbeat.interval.ms", "200")];
        let fixed =
            [("group.id", group.as_str()), ("enable.auto.commit", "false"), ("auto.offset.reset", "latest")];
        let consumer: Consumer = cluster.client(&defaults, &fixed, ClientLog::default())?;
        consumer.subscribe(&[&topic])?;
        let won = Arc::new(AtomicBool::new(false));
        let shared = Arc::downgrade(&won);
        // On a thread of its own, because leaving a group can take seconds.
        std::thread::Builder::new().name("election".into()).spawn(move || {
            while let Some(won) = shared.upgrade() {
                let _ = consumer.poll(LOOK_EVERY);
                let holds =
                    consumer.assignment().is_ok_and(|assigned| assigned.find_partition(&topic, 0).is_some());
                won.store(holds, Ordering::Release);
            }
        })?;
        Ok(Self { vacancy, round, started: Instant::now(), won })
    }

    pub fn is_won(&self) -> bool {
        self.won.load(Ordering::Acquire)
    }

    /// The round to join instead, once this one has run out.
    pub fn next_round(&self) -> Option<u32> {
        (self.started.elapsed() > ROUND).then_some(self.round + 1)
    }
}
