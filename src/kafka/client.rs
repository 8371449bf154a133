//! `[kafka]`, and clients made from it.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use anyhow::anyhow;
use indexmap::IndexMap;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{ClientConfig, ClientContext};
use serde::Deserialize;

use crate::secret::Secret;
use crate::setting::{SettingError, require};

/// How long a request to the broker may take.
pub const PATIENCE: Duration = Duration::from_secs(3);
const MAX_TOPICS: usize = 64;

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KafkaSettings {
    pub brokers: String,
    pub topics: Vec<String>,
    pub output_prefix: String,
    /// Whether instances choose one publisher, which then writes in transactions.
    pub election: bool,
    /// Input pauses while this many alerts and rejections are unsent.
    pub max_unsent: usize,
    pub properties: IndexMap<String, Secret>,
}

impl Default for KafkaSettings {
    fn default() -> Self {
        Self {
            brokers: "127.0.0.1:9092".into(),
            topics: vec!["loan-events".into()],
            output_prefix: "tailwatch".into(),
            election: true,
            max_unsent: 100_000,
            properties: IndexMap::new(),
        }
    }
}

/// The topics that tailwatch owns.
#[derive(Debug, Clone)]
pub struct Topics {
    pub alerts: String,
    pub capital: String,
    pub rejected: String,
    /// Acknowledgements, increases and reservations, in one order for all instances.
    pub control: String,
    /// The publisher notes here that it is alive, and what it has published.
    pub publisher: String,
}

impl KafkaSettings {
    pub fn own_topics(&self) -> Topics {
        let name = |suffix| format!("{}.{suffix}", self.output_prefix);
        Topics {
            alerts: name("alerts"),
            capital: name("capital"),
            rejected: name("rejected"),
            control: name("control"),
            publisher: name("publisher"),
        }
    }

    pub fn validate(&self) -> Result<(), SettingError> {
        let is_name = |name: &String| {
            (1..=230).contains(&name.len())
                && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b))
        };
        const RULE: &str = "a topic's name has up to 230 letters, digits, dots, hyphens and underscores";
        require(!self.brokers.trim().is_empty(), &["kafka", "brokers"], "must not be empty")?;
        require(
            (1..=MAX_TOPICS).contains(&self.topics.len()),
            &["kafka", "topics"],
            format!("must name 1 to {MAX_TOPICS} topics"),
        )?;
        require(self.topics.iter().all(is_name), &["kafka", "topics"], RULE)?;
        require(is_name(&self.output_prefix), &["kafka", "output_prefix"], RULE)?;
        require(self.max_unsent > 0, &["kafka", "max_unsent"], "must be at least 1")?;
        let Topics { alerts, capital, rejected, control, publisher } = self.own_topics();
        let mut seen = vec![alerts, capital, rejected, control, publisher];
        for topic in &self.topics {
            require(
                !seen.contains(topic),
                &["kafka", "topics"],
                format!("`{topic}` is named twice, or is one of tailwatch's own"),
            )?;
            seen.push(topic.clone());
        }
        Ok(())
    }
}

/// Passes librdkafka's errors to the log. Each of its clients retries many times a second, so most are dropped.
#[derive(Default)]
pub struct Quiet;

impl ClientContext for Quiet {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("librdkafka {facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        static LAST_S: AtomicI64 = AtomicI64::new(0);
        let (now_s, last_s) = (jiff::Timestamp::now().as_second(), LAST_S.load(Ordering::Relaxed));
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::PartitionEOF)
            && !matches!(error, KafkaError::PartitionEOF(_))
            && now_s - last_s >= 10
        {
            LAST_S.store(now_s, Ordering::Relaxed);
            tracing::warn!("Kafka: {reason}");
        }
    }
}

impl ConsumerContext for Quiet {}

pub type Consumer = BaseConsumer<Quiet>;

/// Settings with their secrets read.
#[derive(Clone)]
pub struct Cluster {
    pub settings: KafkaSettings,
    pub topics: Topics,
    properties: Vec<(String, String)>,
}

impl Cluster {
    /// Fails on a property that librdkafka does not take. It does not contact the broker.
    pub fn new(settings: &KafkaSettings) -> anyhow::Result<Self> {
        let resolve = |(key, value): (&String, &Secret)| {
            Ok((key.clone(), value.resolve(&["kafka", "properties", key])?))
        };
        let properties = settings.properties.iter().map(resolve).collect::<Result<_, SettingError>>()?;
        let cluster = Self { settings: settings.clone(), topics: settings.own_topics(), properties };
        cluster.client::<_, Consumer>(&[], &[("bootstrap.servers", "")], Quiet)?;
        Ok(cluster)
    }

    /// The user's properties can replace `defaults`. They cannot replace `fixed`, on which the guarantees rest.
    pub(super) fn client<C: ClientContext, T: FromClientConfigAndContext<C>>(
        &self,
        defaults: &[(&str, &str)],
        fixed: &[(&str, &str)],
        context: C,
    ) -> anyhow::Result<T> {
        let common = [
            ("bootstrap.servers", self.settings.brokers.as_str()),
            ("client.id", "tailwatch"),
            ("socket.nagle.disable", "true"),
            ("socket.keepalive.enable", "true"),
            ("reconnect.backoff.max.ms", "1000"),
        ];
        let own = self.properties.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        let mut config = ClientConfig::new();
        for (key, value) in
            common.into_iter().chain(defaults.iter().copied()).chain(own).chain(fixed.iter().copied())
        {
            config.set(key, value);
        }
        config.create_with_context(context).map_err(|error| match error {
            // This error's own text has the value in it.
            KafkaError::ClientConfig(_, reason, key, value) => {
                anyhow!(
                    "kafka.properties.{key:?}: {}",
                    if value.is_empty() {
                        reason
                    } else {
                        reason.replace(&format!("\"{value}\""), "<value>")
                    }
                )
            }
            other => anyhow!("cannot make a Kafka client: {other}"),
        })
    }

    /// A consumer that is told where to read, and fails rather than skips if that is gone.
    pub fn consumer(&self, group: &str) -> anyhow::Result<Consumer> {
        let defaults = [
            ("fetch.wait.max.ms", "100"),
            ("fetch.queue.backoff.ms", "5"),
            ("fetch.error.backoff.ms", "100"),
            ("queued.max.messages.kbytes", "32768"),
        ];
        let fixed = [
            ("group.id", group),
            ("enable.auto.commit", "false"),
            ("auto.offset.reset", "error"),
            ("enable.partition.eof", "true"),
            ("isolation.level", "read_committed"),
            ("check.crcs", "true"),
            ("allow.auto.create.topics", "false"),
        ];
        self.client(&defaults, &fixed, Quiet)
    }

    /// Makes a topic of one partition, with the broker's usual replication. One that exists is no error.
    pub fn create_topic(&self, name: &str) -> anyhow::Result<()> {
        let mut topic = NewTopic::new(name, 1, TopicReplication::Fixed(-1));
        if name == self.topics.capital || name == self.topics.publisher {
            topic = topic.set("cleanup.policy", "compact").set("segment.ms", "3600000");
        } else if ![&self.topics.alerts, &self.topics.rejected].iter().any(|own| *own == name) {
            // A store is rebuilt from the input and the commands, so they must not expire.
            topic = topic.set("retention.ms", "-1");
        }
        let admin: AdminClient<Quiet> = self.client(&[], &[], Quiet)?;
        let options = AdminOptions::new().request_timeout(Some(PATIENCE)).operation_timeout(Some(PATIENCE));
        match tokio::runtime::Builder::new_current_thread()
            .build()?
            .block_on(admin.create_topics([&topic], &options))?
            .pop()
        {
            Some(Err((_, code))) if code != RDKafkaErrorCode::TopicAlreadyExists => Err(anyhow!("{code}")),
            _ => Ok(()),
        }
    }
}
