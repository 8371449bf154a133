//! Apache Kafka brokers of one test's own, started by `tests/kafka/broker`.

use std::net::TcpListener;
use std::process::Command;
use std::time::Duration;

use rdkafka::ClientConfig;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rustix::process::Signal;
use tailwatch_testing::*;
use tempfile::TempDir;

use super::process::Process;
use super::until;

/// Brokers that live for seconds start sooner without the optimising compiler.
pub const BRIEF_JVM: &str = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC";

/// A port that is free now. It is below the range that the kernel hands out, so nothing takes it during a restart.
pub fn free_port() -> u16 {
    until("a free port", || {
        let port = rand::random_range(20_000..32_000);
        TcpListener::bind(("127.0.0.1", port)).is_ok().then_some(port)
    })
}

pub struct Node {
    pub port: u16,
    pub controller_port: u16,
    /// Take effect at the next start.
    pub properties: Vec<String>,
    pub jvm_options: &'static str,
    process: Option<Process>,
    data: TempDir,
}

impl Node {
    pub fn unstarted() -> Self {
        Self {
            port: free_port(),
            controller_port: free_port(),
            properties: Vec::new(),
            jvm_options: BRIEF_JVM,
            process: None,
            data: tempfile::tempdir().unwrap(),
        }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn start(&mut self) {
        let mut command = Command::new(in_repository("tests/kafka/broker"));
        command
            .args(["--port", &self.port.to_string(), "--controller-port", &self.controller_port.to_string()])
            .arg("--data")
            .arg(self.data.path())
            .args(&self.properties)
            .env("JDK_JAVA_OPTIONS", self.jvm_options);
        self.process = Some(Process::spawn(command));
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        self.process.take().unwrap().wait();
    }
}

pub struct Cluster {
    pub nodes: Vec<Node>,
}

impl Cluster {
    pub fn start(mut nodes: Vec<Node>) -> Self {
        for node in &mut nodes {
            node.start();
        }
        let cluster = Self { nodes };
        cluster.until_up();
        cluster
    }

    pub fn single() -> Self {
        Self::start(vec![Node::unstarted()])
    }

    /// Three brokers that keep three copies, need two, and notice within seconds that one has gone.
    pub fn of_three() -> Self {
        let mut nodes: Vec<Node> = (0..3).map(|_| Node::unstarted()).collect();
        let voters: Vec<String> = nodes
            .iter()
            .zip(1..)
            .map(|(node, id)| format!("{id}@127.0.0.1:{}", node.controller_port))
            .collect();
        for (node, id) in nodes.iter_mut().zip(1..) {
            let properties = format!(
                "node.id={id} controller.quorum.voters={} default.replication.factor=3 min.insync.replicas=2 \
                 offsets.topic.replication.factor=3 transaction.state.log.replication.factor=3 \
                 transaction.state.log.min.isr=2 broker.session.timeout.ms=4000 broker.heartbeat.interval.ms=500 \
                 replica.lag.time.max.ms=5000",
                voters.join(",")
            );
            node.properties = properties.split(' ').map(String::from).collect();
        }
        Self::start(nodes)
    }

    pub fn address(&self) -> String {
        self.nodes.iter().map(Node::address).collect::<Vec<_>>().join(",")
    }

    /// Waits until every broker is listed, and holds all its replicas in sync.
    pub fn until_up(&self) {
        until("the brokers", || self.is_up().then_some(()));
    }

    pub fn is_up(&self) -> bool {
        self.nodes.iter().all(|node| {
            let client: BaseConsumer =
                ClientConfig::new().set("bootstrap.servers", node.address()).create().unwrap();
            client.fetch_metadata(None, Duration::from_millis(500)).is_ok_and(|metadata| {
                let mut partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
                metadata.brokers().len() == self.nodes.len()
                    && partitions.all(|partition| {
                        partition.leader() > 0 && partition.isr().len() == partition.replicas().len()
                    })
            })
        })
    }
}

/// Runs one of Kafka's own commands, such as `acls` or `configs`. No argument may hold a space.
#[track_caller]
pub fn tool(address: &str, name: &str, arguments: &str) {
    let mut command = Command::new(in_repository("tests/kafka/broker"));
    command.args(["tool", name, "--bootstrap-server", address]).args(arguments.split_whitespace());
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
}
