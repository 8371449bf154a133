//! Publishes the outbox and the capital feed while this instance is the publisher, and stands by while it is not.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::client::Cluster;
use super::election::Election;
use super::feed::Feed;
use super::handover::{Follower, Published};
use super::outbox::{Outbox, Pending};
use super::sender::Sender;
use crate::monitor::{Notice, Tidings, View};
use crate::store::{StoreError, Syncer};

const MAX_NOTICES: usize = 2000;
const IDLE: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(500);
const CHECKPOINT_EVERY: Duration = Duration::from_secs(2);
/// After this long without a checkpoint there is taken to be no publisher.
const SILENCE_SECONDS: i64 = 5;

/// What the publisher needs to know of the daemon, and tells it.
pub trait Observer: Send + Sync {
    fn view(&self) -> Arc<View>;
    fn set_publishing(&self, publishing: bool);
    fn published(&self, notice: &Notice);
    fn failed(&self);
}

/// One spell as the publisher.
struct Term {
    sender: Sender,
    feed: Feed,
    /// With an election: what was published before this term, and what is by now.
    record: Option<(Published, Published)>,
    reconciled: bool,
    checkpointed: Option<Instant>,
}

pub struct Publisher {
    cluster: Cluster,
    instance: String,
    outbox: Arc<Outbox>,
    syncer: Syncer,
    observer: Arc<dyn Observer>,
    standby: Option<(Election, Follower)>,
    term: Option<Term>,
}

impl Publisher {
    pub fn new(
        cluster: Cluster,
        instance: String,
        outbox: Arc<Outbox>,
        syncer: Syncer,
        observer: Arc<dyn Observer>,
    ) -> anyhow::Result<Self> {
        let group = format!("{}.{instance}", cluster.settings.output_prefix);
        let standby = if cluster.settings.election {
            Some((Election::start(&cluster)?, Follower::new(&cluster, &group)?))
        } else {
            None
        };
        Ok(Self { cluster, instance, outbox, syncer, observer, standby, term: None })
    }

    /// Does what is due, or waits briefly. Returns whether this instance has something left to publish. Only the
    /// store's failure is an error: the broker's are retried.
    pub fn step(&mut self) -> Result<bool, StoreError> {
        let pending = self.outbox.take(if self.term.is_some() { IDLE } else { Duration::ZERO });
        if let Some((election, follower)) = &mut self.standby {
            let is_read = follower.follow(if self.term.is_some() { Duration::ZERO } else { IDLE });
            if !election.is_won() {
                if self.term.take().is_some() {
                    tracing::info!("this instance now stands by");
                    self.observer.set_publishing(false);
                }
                let published = &follower.published;
                if let Some((key, _)) =
                    pending.notices.iter().take_while(|(_, notice)| published.covers(notice)).last()
                {
                    self.outbox.finish(key);
                }
                // An instance that is still reading stays out, unless nobody else publishes.
                if pending.caught_up
                    || (is_read
                        && Timestamp::now().as_second() - published.checkpoint.time.as_second()
                            > SILENCE_SECONDS)
                {
                    election.stand();
                }
                return Ok(false);
            }
        }
        if !pending.notices.is_empty() {
            self.syncer.sync()?;
        }
        if let Err(error) = self.publish(&pending) {
            tracing::warn!("cannot publish, and will try again: {error:#}");
            self.observer.failed();
            self.observer.set_publishing(false);
            self.term = None;
            self.standby.iter().for_each(|(election, _)| election.resign());
            std::thread::sleep(RETRY);
        }
        Ok(!pending.notices.is_empty())
    }

    fn begin_term(&mut self) -> anyhow::Result<Term> {
        let sender = Sender::new(
            &self.cluster,
            self.standby.as_ref().map(|_| self.cluster.topics.publisher.as_str()),
        )?;
        let before = self.standby.as_mut().map(|(_, follower)| follower.catch_up()).transpose()?;
        if before.is_some() {
            tracing::info!("this instance is now the publisher");
        }
        Ok(Term {
            sender,
            feed: Feed::default(),
            record: before.map(|before| (before.clone(), before)),
            reconciled: false,
            checkpointed: None,
        })
    }

    fn publish(&mut self, pending: &Pending) -> anyhow::Result<()> {
        let mut term = self.term.take().map_or_else(|| self.begin_term(), Ok)?;
        let Term { sender, feed, record, reconciled, checkpointed } = &mut term;
        let topics = &self.cluster.topics;
        let notices: Vec<(&String, &Notice)> = pending.notices.iter().take(MAX_NOTICES).collect();
        let is_all = notices.len() == pending.notices.len();
        // An instance that is behind its predecessor would publish older figures than are out.
        let is_abreast = pending.caught_up
            || record.as_ref().is_none_or(|(before, _)| before.is_reached_by(&pending.cursors));
        let figures = if is_abreast { feed.due(&self.observer.view()) } else { Vec::new() };
        let reconcile = record.is_some() && !*reconciled && is_all && pending.caught_up;
        let checkpoint =
            record.is_some() && checkpointed.is_none_or(|last| last.elapsed() >= CHECKPOINT_EVERY);

        if !notices.is_empty() || !figures.is_empty() || reconcile || checkpoint {
            let mut sent = Vec::new();
            sender.deliver(|sender| {
                let send_alert =
                    |alert: &crate::limits::Alert, record: &mut Option<(Published, Published)>| {
                        let json = serde_json::to_vec(alert)?;
                        sender.send(
                            &topics.alerts,
                            None,
                            &format!("{}/{}", alert.limit, alert.key),
                            Some(&json),
                        )?;
                        record.as_mut().map_or(Ok(()), |(_, now)| {
                            now.note_alert(sender, &topics.publisher, alert, &json)
                        })
                    };
                for (_, notice) in &notices {
                    if record.as_ref().is_some_and(|(before, now)| {
                        (notice.origin.is_some() && before.covers(notice)) || now.repeats(notice)
                    }) {
                        continue;
                    }
                    match &notice.tidings {
                        Tidings::Alert(alert) => send_alert(alert, record)?,
                        Tidings::Rejected(rejected) => {
                            let key = format!(
                                "{}/{}/{}",
                                rejected.origin.topic, rejected.origin.partition, rejected.origin.offset
                            );
                            sender.send(
                                &topics.rejected,
                                None,
                                &key,
                                Some(&serde_json::to_vec(rejected)?),
                            )?;
                        }
                    }
                    sent.push(*notice);
                }
                let mends = record
                    .as_ref()
                    .filter(|_| reconcile)
                    .map(|(_, now)| now.reconcile(&pending.incidents, Timestamp::now()));
                mends.iter().flatten().try_for_each(|alert| send_alert(alert, record))?;
                for (key, figures) in &figures {
                    sender.send(
                        &topics.capital,
                        None,
                        key,
                        figures.as_ref().map(serde_json::to_vec).transpose()?.as_deref(),
                    )?;
                }
                record.as_mut().map_or(Ok(()), |(_, now)| {
                    now.note_progress(
                        sender,
                        &topics.publisher,
                        &self.instance,
                        is_all.then_some(&pending.cursors),
                    )
                })
            })?;
            (*reconciled, *checkpointed) = (*reconciled || reconcile, Some(Instant::now()));
            notices.last().iter().for_each(|(key, _)| self.outbox.finish(key));
            sent.into_iter().for_each(|notice| self.observer.published(notice));
            self.observer.set_publishing(true);
        }
        self.term = Some(term);
        Ok(())
    }
}
