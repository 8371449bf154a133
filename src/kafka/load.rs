//! Publishes a whole book between the markers that tell the daemon when it is whole.

use std::time::{Duration, Instant};

use anyhow::bail;
use jiff::Timestamp;
use tailwatch_monitor::book::wire::{Body, WireEvent};
use tailwatch_monitor::book::{Completeness, MAX_TEXT_BYTES};
use xxhash_rust::xxh3::xxh3_64;

use super::client::Cluster;
use super::findings::{FindingSummary, TopicProblem, WRITE_REFUSED};
use super::native::TopicLayout;
use super::sender::Sender;
use super::settings::Purpose;
use super::survey::{Absence, Surveyor};

/// A long load says this often that it is still at work. It is well within `LOAD_TIMEOUT`.
const HEARTBEAT: Duration = Duration::from_secs(30);

/// Creates an input topic if it is missing, and fails with the cause if a book cannot be written to it.
pub fn prepare_input(cluster: &Cluster, topic: &str) -> anyhow::Result<()> {
    let survey =
        Surveyor::new(cluster, [(topic.to_owned(), Purpose::Input)].into()).survey_and_create(|_| true)?;
    let may_write = |layout: &TopicLayout| layout.rights.is_none_or(|rights| rights.write);
    match &survey.topics[topic].layout {
        Ok(layout) if !may_write(layout) => bail!("{topic}: {WRITE_REFUSED}"),
        Err(Absence::Forbidden) => bail!("{topic}: {WRITE_REFUSED}"),
        _ => {}
    }
    if let Some(cause) = survey.why_unwritable(topic, &cluster.settings) {
        bail!("{cause}");
    }
    let findings = survey.findings(&cluster.settings);
    for summary in
        FindingSummary::of(findings.iter().filter(|finding| finding.problem == TopicProblem::Compacted))
            .values()
    {
        tracing::warn!("{summary}");
    }
    Ok(())
}

pub struct Loader<'a> {
    sender: &'a Sender,
    topic: &'a str,
    id: String,
    book: String,
    completeness: Option<&'a Completeness>,
    rows_sent: u64,
    markers_sent: u64,
    last_heartbeat: Instant,
}

impl<'a> Loader<'a> {
    /// `book` names what is loaded, and `skipped_rows` counts what is left out of it. `write` sends its loans.
    /// If that fails, the load is left unfinished.
    pub fn publish<T>(
        sender: &'a Sender,
        topic: &'a str,
        book: &str,
        skipped_rows: u64,
        completeness: Option<&'a Completeness>,
        write: impl FnOnce(&mut Self) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let mut loader = Self {
            sender,
            topic,
            id: format!("load-{:016x}", rand::random::<u64>()),
            book: marker_text(book),
            completeness,
            rows_sent: 0,
            markers_sent: 0,
            last_heartbeat: Instant::now(),
        };
        let partitions = sender.partitions(topic)?;
        sender.deliver(|_| loader.mark(partitions, loader.started(), Timestamp::now()))?;

        let outcome = sender.deliver(|_| write(&mut loader))?;

        // The broker now has every loan. Partitions may have been added meanwhile.
        let partitions = sender.partitions(topic)?;
        let finished = Body::LoadFinished {
            load: loader.id.clone(),
            partitions,
            skipped_rows: (skipped_rows > 0).then_some(skipped_rows),
            rows: completeness.is_some().then_some(loader.rows_sent),
        };
        sender.deliver(|_| loader.mark(partitions, finished, Timestamp::now()))?;
        Ok(outcome)
    }

    pub fn send(&mut self, key: &str, event: &[u8]) -> anyhow::Result<()> {
        if self.last_heartbeat.elapsed() >= HEARTBEAT {
            self.last_heartbeat = Instant::now();
            self.mark(1, self.started(), Timestamp::now())?;
        }
        self.rows_sent += 1;
        self.sender.send(self.topic, None, key, Some(event))
    }

    fn started(&self) -> Body {
        Body::LoadStarted {
            load: self.id.clone(),
            book: Some(self.book.clone()),
            complete_as_of: self.completeness.map(|complete| complete.as_of),
            row_prefix: self.completeness.map(|complete| complete.row_prefix.to_string()),
        }
    }

    /// Sends a marker to each of the first `partitions`. Each has a key of its own, so that compaction keeps it.
    fn mark(&mut self, partitions: u32, body: Body, time: Timestamp) -> anyhow::Result<()> {
        for partition in 0..partitions {
            self.markers_sent += 1;
            let id = format!("{}:{}", self.id, self.markers_sent);
            let marker = WireEvent { id, time, seq: None, body: body.clone() };
            self.sender.send(self.topic, Some(partition as i32), &marker.id, Some(&marker.to_json()))?;
        }
        Ok(())
    }
}

/// A name that is too long for a marker is cut, and a digest keeps it apart from others that begin alike.
fn marker_text(name: &str) -> String {
    let printable = name.replace(char::is_control, "");
    if printable.len() <= MAX_TEXT_BYTES {
        return printable;
    }
    format!("{}…{:016x}", &printable[..printable.floor_char_boundary(230)], xxh3_64(name.as_bytes()))
}
