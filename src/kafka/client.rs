//! Clients made from `[kafka]`.

use std::time::Duration;

use anyhow::anyhow;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, Consumer as _};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{ClientConfig, ClientContext};
use tailwatch_risk::setting::SettingError;

use super::client_log::ClientLog;
use super::settings::{KafkaSettings, Purpose, Topics};
use crate::secret::Secret;

/// How long a request to the broker may take.
pub const PATIENCE: Duration = Duration::from_secs(3);

pub type Consumer = BaseConsumer<ClientLog>;

/// Closes a consumer on a thread of its own, since that waits for a broker that may be away.
pub(super) fn close_in_background(consumer: Consumer) {
    // If no thread can be had, the closure is dropped here, and the consumer with it.
    let _ = std::thread::Builder::new().name("closing".into()).spawn(move || drop(consumer));
}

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
        cluster.refuse_missing_logins()?;
        cluster.client::<_, Consumer>(&[], &[("bootstrap.servers", "")], ClientLog::default())?;
        Ok(cluster)
    }

    /// With OAUTHBEARER, librdkafka would wait for a token for ever and say nothing. It can make unsigned ones itself.
    fn refuse_missing_logins(&self) -> anyhow::Result<()> {
        let is_set = |keys: &[&str], wanted: &str| {
            self.properties
                .iter()
                .any(|(key, value)| keys.contains(&key.as_str()) && value.eq_ignore_ascii_case(wanted))
        };
        let uses_sasl =
            is_set(&["security.protocol"], "sasl_ssl") || is_set(&["security.protocol"], "sasl_plaintext");
        let needs_token = is_set(&["sasl.mechanism", "sasl.mechanisms"], "OAUTHBEARER")
            && !is_set(&["enable.sasl.oauthbearer.unsecure.jwt"], "true");
        if uses_sasl && needs_token {
            anyhow::bail!(
                "kafka.properties: OAUTHBEARER is not built in; log in with SCRAM, PLAIN or a client certificate"
            );
        }
        Ok(())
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
            // A frozen broker closes no connection, so nothing else would show that its partitions have moved.
            ("topic.metadata.refresh.interval.ms", "3000"),
            ("socket.connection.setup.timeout.ms", "10000"),
            // A topic that the broker makes by itself has the wrong settings.
            ("allow.auto.create.topics", "false"),
        ];
        let own = self.properties.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        let mut config = ClientConfig::new();
        config.set_log_level(RDKafkaLogLevel::Info);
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

    /// The consumer group that an instance commits its offsets to.
    pub fn group_of(&self, store_id: &str) -> String {
        format!("{}.{store_id}", self.settings.output_prefix)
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
        self.client(&defaults, &fixed, ClientLog::default())
    }

    /// Asks for a topic as a producer does, which a broker with no admin API may answer by making it, with its own
    /// settings. Returns whether it seems to have.
    pub fn let_broker_create(&self, name: &str) -> bool {
        let client =
            self.client::<_, Consumer>(&[], &[("allow.auto.create.topics", "true")], ClientLog::silent());
        let Some(metadata) = client.ok().and_then(|client| client.fetch_metadata(Some(name), PATIENCE).ok())
        else {
            return false;
        };
        let refusal = metadata.topics().first().and_then(|topic| topic.error()).map(RDKafkaErrorCode::from);
        matches!(refusal, None | Some(RDKafkaErrorCode::LeaderNotAvailable))
    }

    /// Makes a topic of one partition, with the broker's usual replication. Returns false if it exists already.
    pub fn create_topic(&self, name: &str, purpose: Purpose) -> anyhow::Result<bool> {
        let mut topic = NewTopic::new(name, 1, TopicReplication::Fixed(-1));
        if purpose.is_compacted() {
            topic = topic.set("cleanup.policy", "compact").set("segment.ms", "3600000");
        } else {
            topic = topic.set("cleanup.policy", "delete");
        }
        if purpose.is_applied() {
            // A store is rebuilt from the input and the commands, so they must not expire.
            topic = topic.set("retention.ms", "-1").set("retention.bytes", "-1");
        }
        let admin: AdminClient<ClientLog> = self.client(&[], &[], ClientLog::default())?;
        let options = AdminOptions::new().request_timeout(Some(PATIENCE)).operation_timeout(Some(PATIENCE));
        let runtime = tokio::runtime::Builder::new_current_thread().build()?;
        match runtime.block_on(admin.create_topics([&topic], &options))?.pop() {
            Some(Err((_, RDKafkaErrorCode::TopicAlreadyExists))) => Ok(false),
            Some(Err((_, RDKafkaErrorCode::TopicAuthorizationFailed))) => {
                Err(anyhow!("the broker's ACLs do not allow Create on it"))
            }
            Some(Err((_, RDKafkaErrorCode::InvalidReplicationFactor))) => {
                Err(anyhow!("fewer brokers are up than its replicas need (default.replication.factor)"))
            }
            Some(Err((_, code))) => Err(anyhow!("{code}")),
            _ => Ok(true),
        }
    }
}
