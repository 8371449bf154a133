//! Publishes the outbox and the capital feed while this instance is the publisher, and stands by while it is not.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::client::Cluster;

use super::feed::Feed;
use super::handover::Published;
use super::outbox::{Outbox, Pending};
use super::sender::Sender;
use super::standby::Standby;
use crate::monitor::{Notice, Tidings, View};
use crate::store::{StoreError, Syncer};

const MAX_NOTICES: usize = 2000;
const IDLE: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(500);
const CHECKPOINT_EVERY: Duration = Duration::from_secs(1);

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
    standby: Option<Standby>,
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
        let standby = cluster.settings.election.then(|| Standby::new(&cluster, &instance)).transpose()?;
        Ok(Self { cluster, instance, outbox, syncer, observer, standby, term: None })
    }

    /// Does what is due, or waits briefly. Returns whether this instance has something left to publish. Only the
    /// store's failure is an error: the broker's are retried.
    pub fn step(&mut self) -> Result<bool, StoreError> {
        let pending = self.outbox.take(if self.term.is_some() { IDLE } else { Duration::ZERO });
        let is_due = self.is_due(&pending);
        let has_work = !pending.notices.is_empty() && !matches!(is_due, Ok(false));
        if has_work {
            self.syncer.sync()?;
        }
        if let Err(error) = is_due.and_then(|is_due| if is_due { self.publish(&pending) } else { Ok(()) }) {
            tracing::warn!("cannot publish, and will try again: {error:#}");
            self.observer.failed();
            self.observer.set_publishing(false);
            self.term = None;
            self.standby.iter_mut().for_each(Standby::leave_election);
            std::thread::sleep(RETRY);
        }
        Ok(has_work)
    }

    /// Whether this instance should publish now. If not, it drops the notices that the publisher has dealt with.
    fn is_due(&mut self, pending: &Pending) -> anyhow::Result<bool> {
        let Some(standby) = &mut self.standby else { return Ok(true) };
        if self.term.is_some() {
            standby.leave_election();
            standby.follower.follow(Duration::ZERO);
            return Ok(true);
        }
        let is_called = standby.is_called(&self.cluster, &self.instance, pending.caught_up, IDLE)?;
        let covered =
            pending.notices.iter().take_while(|(_, notice)| standby.follower.published.covers(notice));
        if let Some((key, _)) = covered.last().filter(|_| !is_called) {
            self.outbox.finish(key);
        }
        Ok(is_called)
    }

    /// Tells the others that this publisher has stopped, so that one takes over at once.
    pub fn retire(self) {
        if let Some(Term { sender, record: Some((_, mut now)), .. }) = self.term {
            now.checkpoint.retired = true;
            let _ = sender.deliver(|sender| {
                now.note_progress(sender, &self.cluster.topics.publisher, &self.instance, None)
            });
        }
    }

    fn begin_term(&mut self) -> anyhow::Result<Term> {
        let sender = Sender::new(
            &self.cluster,
            self.standby.as_ref().map(|_| self.cluster.topics.publisher.as_str()),
        )?;
        let before = self.standby.as_mut().map(|standby| standby.follower.catch_up()).transpose()?;
        if before.is_some() {
            tracing::info!("this instance is now the publisher");
        }
        Ok(Term {
            sender,
            feed: Feed::default(),
            record: before.map(|mut before| {
                before.checkpoint.retired = false;
                (before.clone(), before)
            }),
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
