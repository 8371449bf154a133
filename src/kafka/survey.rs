//! Asks the broker what exists. A consumer that is assigned partitions notices no new ones by itself.

use std::collections::BTreeMap;
use std::time::Instant;

use rdkafka::consumer::Consumer as _;
use rdkafka::error::RDKafkaErrorCode;

use super::client::{Cluster, Consumer, PATIENCE};

#[derive(Debug, Clone)]
pub struct Survey {
    pub started: Instant,
    pub cluster: Option<String>,
    /// The end offset of each partition of each input topic. A missing topic has none.
    pub ends: BTreeMap<String, Vec<i64>>,
}

pub struct Surveyor {
    cluster: Cluster,
    client: Consumer,
}

/// Zero for a topic that does not exist.
pub(super) fn partitions(client: &Consumer, topic: &str) -> anyhow::Result<i32> {
    let metadata = client.fetch_metadata(Some(topic), PATIENCE)?;
    let Some(found) = metadata.topics().first() else { return Ok(0) };
    match found.error().map(RDKafkaErrorCode::from) {
        None => Ok(found.partitions().len() as i32),
        Some(RDKafkaErrorCode::UnknownTopicOrPartition | RDKafkaErrorCode::UnknownTopic) => Ok(0),
        Some(code) => anyhow::bail!("topic {topic}: {code}"),
    }
}

impl Surveyor {
    pub fn new(cluster: &Cluster) -> anyhow::Result<Self> {
        Ok(Self { client: cluster.consumer(&cluster.settings.output_prefix)?, cluster: cluster.clone() })
    }

    /// Creates those of `topics` that are missing. Fails only if the broker does not answer: where it refuses, a
    /// producer may still be allowed to make them.
    pub fn ensure(&self, topics: &[&String]) -> anyhow::Result<()> {
        self.serve();
        for topic in topics {
            if partitions(&self.client, topic)? == 0 {
                match self.cluster.create_topic(topic) {
                    Ok(()) => tracing::info!("created the topic {topic}"),
                    Err(error) => {
                        tracing::warn!("the topic {topic} is missing and could not be created: {error}")
                    }
                }
            }
        }
        Ok(())
    }

    pub fn survey(&self, topics: &[String]) -> anyhow::Result<Survey> {
        self.serve();
        let (started, mut ends) = (Instant::now(), BTreeMap::new());
        for topic in topics {
            let end =
                |partition| self.client.fetch_watermarks(topic, partition, PATIENCE).map(|(_, high)| high);
            ends.insert(
                topic.clone(),
                (0..partitions(&self.client, topic)?).map(end).collect::<Result<_, _>>()?,
            );
        }
        Ok(Survey { started, cluster: self.client.client().fetch_cluster_id(PATIENCE), ends })
    }

    /// Takes the client's errors off its queue, which would otherwise grow.
    fn serve(&self) {
        while self.client.poll(std::time::Duration::ZERO).is_some() {}
    }
}
