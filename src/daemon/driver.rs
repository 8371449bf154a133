//! The thread that owns the monitor: takes what has arrived, commits, and hands the results on.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use crossbeam_channel::{Receiver, Sender, select_biased};
use jiff::Timestamp;

use super::currency::Currency;
use super::hub::{Hub, Message};
use super::ledger::Ledger;
use super::problems::Problems;
use crate::config::Config;
use crate::kafka::{Batch, Discontinuity, Outbox, Problem, Survey};
use crate::monitor::{Flag, Inputs, Job, LOAD_TIMEOUT, Offset, Output, Tidings};
use crate::store::{Cursor, Progress};

const TICK: Duration = Duration::from_millis(20);
/// Batches that have queued up are joined until they have this many records.
const MAX_RECORDS: usize = 16_384;

pub struct Driver {
    pub ledger: Ledger,
    pub hub: Arc<Hub>,
    pub outbox: Arc<Outbox>,
    pub jobs: Sender<Job>,
    pub currency: Currency,
    pub problems: Problems,
    /// As the daemon was started, and the file that it can be read from again.
    pub config: (Config, Option<PathBuf>),
    pub accept_gap: bool,
    /// The flags and the counts of faulty events, as they were last logged.
    pub trouble: (Vec<Flag>, [u64; 3]),
}

/// What readers are told of the input.
pub fn inputs(progress: &Progress, control: &str, mut flags: Vec<Flag>) -> Inputs {
    flags.extend((!progress.gaps.is_empty()).then_some(Flag::Gap));
    flags.sort_unstable();
    flags.dedup();
    let offset = |cursor: &Cursor| Offset {
        topic: cursor.topic.clone(),
        partition: cursor.partition,
        offset: cursor.next,
    };
    Inputs {
        offsets: progress.cursors.values().filter(|cursor| cursor.topic != control).map(offset).collect(),
        flags,
    }
}

impl Driver {
    /// Runs until the daemon is told to stop, or something fails.
    pub fn run(&mut self, batches: &Receiver<Batch>, messages: &Receiver<Message>) -> anyhow::Result<()> {
        let (never, mut ticked, mut told) = (crossbeam_channel::never(), Instant::now(), Instant::now());
        while !self.hub.is_stopping() {
            let open = if self.is_paused() { &never } else { batches };
            select_biased! {
                recv(messages) -> message => message.map_or(Ok(()), |message| self.handle(message))?,
                recv(open) -> batch => batch.map_or(Ok(()), |batch| self.take(batch, batches))?,
                default(TICK) => {}
            }
            if ticked.elapsed() >= TICK {
                ticked = Instant::now();
                self.tick()?;
            }
            if told.elapsed() >= Duration::from_secs(10) {
                told = Instant::now();
                self.tell_of_trouble();
            }
        }
        Ok(())
    }

    fn is_paused(&self) -> bool {
        self.ledger.outbox.len() >= self.hub.cluster.settings.max_unsent
    }

    fn take(&mut self, first: Batch, queued: &Receiver<Batch>) -> anyhow::Result<()> {
        let (started, now) = (Instant::now(), Timestamp::now());
        // Every record can leave a notice, so a batch is no larger than the outbox is allowed to be.
        let most = MAX_RECORDS.min(self.hub.cluster.settings.max_unsent);
        let (mut count, mut batches) = (first.records.len(), vec![first]);
        while let Some(next) = (count < most).then(|| queued.try_recv().ok()).flatten() {
            count += next.records.len();
            batches.push(next);
        }
        let (progress, mut records) = (&mut self.ledger.progress, Vec::with_capacity(count));
        for batch in batches {
            batch.gaps.into_iter().for_each(|gap| note_gap(progress, gap));
            for partition in batch.dropped {
                progress.cursors.remove(&Cursor::key(&batch.topic, partition));
            }
            for cursor in batch.cursors {
                let key = Cursor::key(&cursor.topic, cursor.partition);
                self.currency.confirm(key.clone());
                progress.cursors.insert(key, cursor);
            }
            if let Some(findings) = batch.findings {
                if findings.iter().any(|finding| finding.problem == Problem::LostOffsets) {
                    self.currency.lose(&batch.topic);
                }
                self.problems.found_by_reader(batch.topic, findings);
            }
            records.extend(batch.records);
        }
        if count == 0 && self.ledger.progress == self.ledger.store.saved().progress {
            return Ok(());
        }
        let output = self.ledger.monitor.process(records, now);
        self.commit(output, now)?;
        self.hub.metrics.batch.observe(started.elapsed().as_secs_f64());
        Ok(())
    }

    pub fn commit(&mut self, output: Output, now: Timestamp) -> anyhow::Result<()> {
        let alerts = output.notices.iter().filter_map(|notice| {
            if let Tidings::Alert(alert) = &notice.tidings { Some(alert) } else { None }
        });
        for alert in alerts.take(20) {
            tracing::debug!(
                "{} for {}: {} after {}",
                alert.limit,
                alert.key,
                alert.state.as_str(),
                alert.previous.as_str()
            );
        }
        self.ledger.mark_sent(&self.outbox.done());
        self.ledger.commit(output, now)?;
        self.share();
        Ok(())
    }

    fn inputs(&self) -> Inputs {
        let mut flags = self.problems.flags().to_vec();
        if self.currency.current_as_of.is_none() {
            flags.push(Flag::CatchingUp);
        } else if !self.currency.is_current() {
            flags.push(Flag::Lagging);
        }
        flags.extend(self.is_paused().then_some(Flag::InputPaused));
        inputs(&self.ledger.progress, &self.hub.cluster.topics.control, flags)
    }

    /// The view goes first, so that whoever hears an alert finds it in the API.
    fn share(&self) {
        self.hub.view.store(Arc::new(self.ledger.monitor.view(self.inputs())));
        self.outbox.offer(self.ledger.store.saved(), self.currency.has_read_all_it_can());
    }

    fn tick(&mut self) -> anyhow::Result<()> {
        let now = Timestamp::now();
        self.currency.advance(&self.ledger.progress.cursors);
        self.outbox.set_caught_up(self.currency.has_read_all_it_can());
        let publisher_at_work = *self.hub.publisher_at_work.lock();
        self.problems.review(publisher_at_work, &self.hub.metrics);
        let has_work = self.ledger.mark_sent(&self.outbox.done()) || self.ledger.store.is_compacting();
        if let Some(output) = self.ledger.monitor.tick(now).or(has_work.then(Output::default)) {
            self.commit(output, now)?;
        }
        if self.currency.is_current()
            && let Some(output) = self.ledger.monitor.abandon_silent_loads(now)
        {
            tracing::warn!(
                "a load has been silent for {LOAD_TIMEOUT:#}, so limits no longer wait for it; load the book again"
            );
            self.commit(output, now)?;
        }
        let (before, flags) = (self.hub.view.load().inputs.flags.clone(), self.inputs().flags);
        if before != flags {
            self.share();
            if before.contains(&Flag::CatchingUp) && !flags.contains(&Flag::CatchingUp) {
                tracing::info!(
                    "caught up: {} open loans",
                    self.ledger.monitor.book().view().totals.portfolio.loans
                );
                self.tell_of_trouble();
            }
        }
        if let Some(job) = self.ledger.monitor.next_job(false, now) {
            self.jobs.send(job).ok().context("the recomputation's thread has ended")?;
        }
        let (metrics, outbox) = (&self.hub.metrics, &self.ledger.outbox);
        metrics.outbox.set(outbox.len() as f64);
        metrics
            .outbox_age
            .set(outbox.get_min().map_or(0.0, |(_, notice)| now.duration_since(notice.raised).as_secs_f64()));
        metrics.current_as_of.set(
            self.currency
                .current_as_of
                .map_or(0.0, |as_of| now.as_millisecond() as f64 / 1e3 - as_of.elapsed().as_secs_f64()),
        );
        Ok(())
    }

    fn handle(&mut self, message: Message) -> anyhow::Result<()> {
        let (now, monitor) = (Timestamp::now(), &mut self.ledger.monitor);
        match message {
            Message::Surveyed(survey) => self.surveyed(survey, now)?,
            Message::Unanswered { started, cause } => self.problems.unanswered(started, cause),
            Message::Recomputed(done, seconds) => {
                let output = monitor.finish(*done, seconds, now);
                self.commit(output, now)?;
                if let Some((_, last)) = self.ledger.store.saved().memory.recomputations.get_max() {
                    tracing::info!(
                        "recomputed in {seconds:.2} s for {}; the live figure had drifted {:+.3}%",
                        serde_json::json!(last.reason),
                        100.0 * last.drift
                    );
                }
            }
            Message::Audited(audit) => {
                if audit.disagreement.abs() > audit.allowed {
                    tracing::warn!(
                        "the simulation disagrees with the transform engine by {:+.2}%",
                        100.0 * audit.disagreement
                    );
                }
                monitor.audit = Some(audit);
                self.share();
            }
            Message::OpenLoans(ids, reply) => {
                let loans = ids
                    .into_iter()
                    .filter_map(|id| monitor.book().open_loan(&id).map(|part| (id, part)))
                    .collect();
                let _ = reply.send((self.hub.view.load_full(), loans));
            }
            Message::Recompute => monitor.request_recomputation(now),
            Message::Reload(reply) => {
                let outcome = self.reload(now);
                self.hub.metrics.config_valid.set(f64::from(outcome.is_ok()));
                let outcome = match outcome {
                    Ok(output) => {
                        self.commit(output, now)?;
                        tracing::info!("the config was reloaded");
                        Ok(())
                    }
                    Err(error) => Err(error)
                        .inspect_err(|error| tracing::error!("{error:#}; the old config stays in force")),
                };
                reply.map(|reply| reply.send(outcome));
            }
            Message::DiscardHeld(reply) => {
                tracing::warn!(
                    "discarding {} held events on request",
                    self.ledger.store.saved().memory.held.len()
                );
                monitor.discard_held();
                self.commit(Output::default(), now)?;
                let _ = reply.send(());
            }
            Message::Failed(error) => return Err(error),
        }
        Ok(())
    }

    fn surveyed(&mut self, survey: Arc<Survey>, now: Timestamp) -> anyhow::Result<()> {
        let progress = &mut self.ledger.progress;
        if survey.cluster.is_some() && survey.cluster != progress.cluster {
            if let Some((stored, found)) = progress.cluster.as_ref().zip(survey.cluster.as_ref()) {
                let what =
                    format!("the store was filled from the Kafka cluster {stored}, and this is {found}");
                if !self.accept_gap {
                    return Err(Discontinuity(what).into());
                }
                note_gap(progress, what);
                progress.cursors.clear();
            }
            progress.cluster.clone_from(&survey.cluster);
            self.commit(Output::default(), now)?;
        }
        self.accept_gap = false;
        self.problems.surveyed(&survey, &self.hub.cluster.settings, &self.hub.metrics);
        self.currency.surveyed(survey.clone());
        self.hub.survey.store(Some(survey));
        for (topic, lag) in self.currency.lags(&self.ledger.progress.cursors) {
            self.hub.metrics.lag.with_label_values(&[topic]).set(lag as f64);
        }
        Ok(())
    }

    fn reload(&mut self, now: Timestamp) -> anyhow::Result<Output> {
        let (old, path) = &self.config;
        let new = Config::load(path.as_deref().context("this daemon has no config file")?)?;
        if (&new.kafka, &new.store, &new.http) != (&old.kafka, &old.store, &old.http) {
            tracing::warn!("changes to [kafka], [store] and [http] take effect at the next start");
        }
        Ok(self.ledger.monitor.reload(new.setup, now)?)
    }

    /// Repeats in the log what flags the figures, and what events have been counted against their senders.
    fn tell_of_trouble(&mut self) {
        let view = self.hub.view.load();
        let events = view.memory.counters.events;
        let trouble = (view.flags(), [events.rejected, events.conflicts, events.negative_balances]);
        let (flags, counts) = std::mem::replace(&mut self.trouble, trouble.clone());
        if flags != trouble.0 && !trouble.0.is_empty() {
            tracing::warn!(
                "the figures are flagged {}; docs/runbook.md says what to do",
                serde_json::json!(trouble.0)
            );
        }
        let words = [
            "were rejected; /v1/rejected says why",
            "tied with another on time and seq and disagreed; send `seq`",
            "had a negative balance, which counts as zero",
        ];
        for ((now, before), words) in
            trouble.1.into_iter().zip(counts).zip(words).filter(|((now, before), _)| now > before)
        {
            tracing::warn!("{} events {words}", now - before);
        }
    }
}

fn note_gap(progress: &mut Progress, gap: String) {
    tracing::warn!("{gap}; the figures are flagged until the daemon is started with --clear-gaps");
    crate::recent::push(&mut progress.gaps, gap, 1000);
}
