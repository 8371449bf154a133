//! Reads a few records of a topic, and leaves no trace on the broker.

use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::{Offset, TopicPartitionList};
use tailwatch_risk::portfolio::Text;
use tailwatch_sources::Message;

use super::client::{Cluster, close_in_background};
use super::findings::{FindingSummary, TopicProblem};
use super::reader::message_of;
use super::settings::Purpose;
use super::survey::Surveyor;

/// For the next record.
const PATIENCE: Duration = Duration::from_secs(10);

/// Hands `each` up to `count` records, from the starts of the partitions or else from their ends.
pub fn sample(
    cluster: &Cluster,
    topic: &str,
    count: usize,
    from_end: bool,
    mut each: impl FnMut(&Message) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let survey =
        Surveyor::new(cluster, [(topic.to_owned(), Purpose::Input)].into()).survey_and_create(|_| false)?;
    let findings = survey.findings(&cluster.settings);
    let blocking = findings.iter().filter(|finding| {
        matches!(finding.problem, TopicProblem::Missing | TopicProblem::ReadRefused | TopicProblem::NoLeader)
    });
    if let Some(summary) = FindingSummary::of(blocking).into_values().next() {
        bail!("{summary}");
    }
    let partitions = survey.topics[topic].offsets.iter().zip(0..);
    let filled: Vec<_> = partitions
        .filter_map(|(offsets, partition)| Some((partition, *offsets.as_ref().ok()?)))
        .filter(|(_, offsets)| offsets.stable > offsets.start)
        .collect();
    let mut assignment = TopicPartitionList::new();
    for (partition, offsets) in &filled {
        let share = count.div_ceil(filled.len()) as i64;
        let first = if from_end { offsets.start.max(offsets.stable - share) } else { offsets.start };
        assignment.add_partition_offset(topic, *partition, Offset::Offset(first))?;
    }

    let consumer = cluster.consumer(&cluster.group_of("map"))?;
    consumer.assign(&assignment)?;
    let topic = Text::from(topic);
    let mut unfinished: Vec<i32> = filled.iter().map(|(partition, _)| *partition).collect();
    let mut taken = 0;
    let mut heard = Instant::now();
    let mut last_error = None;
    while taken < count && !unfinished.is_empty() {
        match consumer.poll(Duration::from_millis(100)) {
            Some(Ok(message)) => {
                each(&message_of(&message, &topic, None))?;
                taken += 1;
                heard = Instant::now();
            }
            Some(Err(KafkaError::PartitionEOF(partition))) => unfinished.retain(|other| *other != partition),
            Some(Err(error)) => last_error = Some(error.to_string()),
            None => {}
        }
        if heard.elapsed() >= PATIENCE {
            close_in_background(consumer);
            return Err(anyhow!(
                "{topic}: {}",
                last_error.as_deref().unwrap_or("its leader sends no records")
            ));
        }
    }
    close_in_background(consumer);
    Ok(())
}
