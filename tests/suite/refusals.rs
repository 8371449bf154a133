//! TLS, logins, ACLs and replicas on Apache Kafka: what is allowed works, and what is refused is said in words.

use tailwatch_testing::*;

use crate::daemon::breach;
use crate::deafness::until_reported;
use crate::support::broker::{Broker, states};
use crate::support::kafka::{Cluster, Node, free_port, tool};
use crate::support::process::Folder;
use crate::support::until;

/// A broker with ACLs. Its plain port is the tests' own, and may do anything.
struct Secured {
    cluster: Cluster,
    login_port: u16,
    certificate_port: u16,
    keys: Folder,
}

impl Secured {
    fn start() -> Self {
        let keys = Folder::with_config("");
        for name in ["broker", "tailwatch", "stranger"] {
            let make = format!(
                "req -x509 -newkey rsa:2048 -nodes -keyout {name}.key -out {name}.pem -subj /CN={name} \
                 -addext subjectAltName=IP:127.0.0.1"
            );
            assert!(
                keys.command("openssl", &make.split(' ').collect::<Vec<_>>())
                    .output()
                    .unwrap()
                    .status
                    .success()
            );
        }
        let read = |name| std::fs::read(keys.path(name)).unwrap();
        keys.write("keystore.pem", [read("broker.key"), read("broker.pem")].concat());

        let mut node = Node::unstarted();
        let login_port = free_port();
        let certificate_port = free_port();
        let properties = format!(
            "listeners=HOST://127.0.0.1:{},CONTROLLER://127.0.0.1:{},LOGIN://127.0.0.1:{login_port},MUTUAL://127.0.0.1:{certificate_port}
             listener.security.protocol.map=HOST:PLAINTEXT,CONTROLLER:PLAINTEXT,LOGIN:SASL_SSL,MUTUAL:SSL
             ssl.keystore.type=PEM
             ssl.keystore.location={}
             ssl.truststore.type=PEM
             ssl.truststore.location={}
             ssl.principal.mapping.rules=RULE:^CN=(.*)$/$1/
             listener.name.mutual.ssl.client.auth=required
             sasl.enabled.mechanisms=SCRAM-SHA-512,PLAIN
             listener.name.login.scram-sha-512.sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required;
             listener.name.login.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required user_tailwatch=\"right\";
             authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
             super.users=User:ANONYMOUS",
            node.port,
            node.controller_port,
            keys.path("keystore.pem").display(),
            keys.path("tailwatch.pem").display(),
        );
        node.properties = properties.lines().map(|line| line.trim().to_owned()).collect();
        let secured = Self { cluster: Cluster::start(vec![node]), login_port, certificate_port, keys };
        let user =
            "--alter --entity-type users --entity-name tailwatch --add-config SCRAM-SHA-512=[password=right]";
        tool(&secured.cluster.address(), "configs", user);
        secured
    }

    /// The runbook's own commands for the ACLs, on this test's topics.
    fn book_with_the_runbooks_acls(&self) -> Broker {
        let broker = Broker::on(&self.cluster.address(), 2);
        let runbook = std::fs::read_to_string(in_repository("docs/runbook.md")).unwrap();
        let joined = runbook.replace("\\\n", " ");
        let commands: Vec<&str> =
            joined.lines().filter_map(|line| line.strip_prefix("kafka-acls.sh $ADMIN ")).collect();
        assert!(!commands.is_empty());
        for command in commands {
            let own = command
                .replace("loan-events", &broker.topic("events"))
                .replace(" tailwatch.", &format!(" {}.", broker.prefix));
            tool(&self.cluster.address(), "acls", &own);
        }
        broker
    }

    /// `change` is `--add` or `--remove`.
    fn denial(&self, change: &str, what: &str) {
        tool(
            &self.cluster.address(),
            "acls",
            &format!("{change} --force --deny-principal User:tailwatch {what}"),
        );
    }

    fn folder(&self, broker: &Broker, port: u16, properties: &[(&str, &str)]) -> Folder {
        let mut section = broker.section("").replace(&broker.address, &format!("127.0.0.1:{port}"));
        for (key, value) in properties {
            let path = self.keys.path(value).display().to_string();
            section +=
                &format!("\"{key}\" = \"{}\"\n", if key.ends_with(".location") { &path } else { *value });
        }
        Folder::with_config(&format!("{MODEL}{SINGLE_NAME}{section}"))
    }

    fn login(&self, broker: &Broker, mechanism: &str, password: &str, trusted: &str) -> Folder {
        let properties = [
            ("security.protocol", "sasl_ssl"),
            ("sasl.mechanism", mechanism),
            ("sasl.username", "tailwatch"),
            ("sasl.password", password),
            ("ssl.ca.location", trusted),
        ];
        self.folder(broker, self.login_port, &properties)
    }

    fn certificate(&self, broker: &Broker, name: &str) -> Folder {
        let certificate = format!("{name}.pem");
        let key = format!("{name}.key");
        let properties = [
            ("security.protocol", "ssl"),
            ("ssl.ca.location", "broker.pem"),
            ("ssl.certificate.location", &certificate),
            ("ssl.key.location", &key),
        ];
        self.folder(broker, self.certificate_port, &properties)
    }
}

#[test]
#[ignore = "needs Apache Kafka and openssl"]
fn each_way_to_log_in_works_and_each_mistake_is_named() {
    let secured = Secured::start();
    let broker = secured.book_with_the_runbooks_acls();
    let accepted = [
        secured.login(&broker, "SCRAM-SHA-512", "right", "broker.pem"),
        secured.login(&broker, "PLAIN", "right", "broker.pem"),
        secured.certificate(&broker, "tailwatch"),
    ];
    for (n, folder) in accepted.iter().enumerate() {
        folder.run(&["check"]);
        let daemon = folder.start(&[]).ready();
        folder.write("book.csv", tape_of(&[loan(&format!("L{n}"), &format!("O{n}"), 2000.0)]));
        folder.run(&["load", "book.csv"]);
        assert_eq!(states(&broker.alerts(n + 1))[n], format!("O{n} breach"));
        // A check beside a daemon that publishes must not fence it.
        folder.run(&["check"]);
        std::thread::sleep(std::time::Duration::from_millis(1500));
        assert_eq!(daemon.metric("publish_failures_total"), Some(0.0));
        daemon.stop();
    }

    let tls_only = [("security.protocol", "ssl"), ("ssl.ca.location", "broker.pem")];
    let refused = [
        (
            secured.login(&broker, "SCRAM-SHA-512", "hunter2", "broker.pem"),
            "refused the user name or password",
        ),
        (
            secured.login(&broker, "SCRAM-SHA-256", "right", "broker.pem"),
            "does not offer this `sasl.mechanism`",
        ),
        (secured.login(&broker, "PLAIN", "right", "stranger.pem"), "certificate is not trusted"),
        (secured.folder(&broker, secured.login_port, &[]), "check `security.protocol`"),
        (secured.folder(&broker, secured.login_port, &tls_only), "`security.protocol`"),
        (secured.folder(&broker, secured.cluster.nodes[0].port, &tls_only), "`security.protocol`"),
        (secured.certificate(&broker, "stranger"), "client certificate"),
        (secured.folder(&broker, secured.certificate_port, &tls_only), "client certificate"),
    ];
    std::thread::scope(|scope| {
        for (folder, words) in &refused {
            scope.spawn(move || {
                let mut daemon = folder.start(&[]);
                folder.write("book.csv", tape_of(&[loan("1", "A", 1.0)]));
                let logs =
                    [folder.refuses(&["check"], &[words]), folder.refuses(&["load", "book.csv"], &[words])];
                daemon.process.until_logged(words);
                until("the flag", || daemon.has_flag("broker_unreachable").then_some(()));
                assert!(!logs.concat().contains("hunter2") && !daemon.stop().contains("hunter2"));
            });
        }
    });
}

#[test]
#[ignore = "needs Apache Kafka and openssl"]
fn each_missing_acl_is_named_by_check_and_in_the_log() {
    let secured = Secured::start();
    let broker = secured.book_with_the_runbooks_acls();
    let folder = secured.login(&broker, "SCRAM-SHA-512", "right", "broker.pem");
    let [input, alerts, capital, rejected, publisher] =
        ["events", "alerts", "capital", "rejected", "publisher"].map(|suffix| broker.topic(suffix));
    let refusal = |topic: &str, right: &str| format!("{topic}: the broker's ACLs do not allow {right} on it");
    let denied = |what: String, trial: &dyn Fn()| {
        secured.denial("--add", &what);
        trial();
        secured.denial("--remove", &what);
    };

    denied(format!("--operation Create --topic {alerts}"), &|| {
        folder.refuses(
            &["check"],
            &[&format!("{alerts}: it does not exist, and cannot be created"), "allow Create"],
        );
    });
    denied(format!("--operation Write --transactional-id {publisher}"), &|| {
        folder.refuses(&["check"], &[&refusal(&format!("transactional id {publisher}"), "Write")]);
        folder.start(&[]).process.until_logged(&refusal(&format!("transactional id {publisher}"), "Write"));
    });
    denied(format!("--operation All --resource-pattern-type prefixed --group {}", broker.prefix), &|| {
        folder.refuses(&["check"], &["no publisher can be elected", "do not allow Read on groups"]);
        let mut daemon = folder.start(&[]).ready();
        daemon.process.until_logged("do not allow Read on the groups");
        until("the flag", || daemon.has_flag("alerts_blocked").then_some(()));
    });

    // Alerts do not wait for the feed or for rejections.
    denied(format!("--operation Write --topic {capital} --topic {rejected}"), &|| {
        folder.refuses(&["check"], &[&refusal(&capital, "Write"), &refusal(&rejected, "Write")]);
        let mut daemon = folder.start(&[]).ready();
        daemon.process.until_logged(&refusal(&capital, "Write"));
        broker.send(0, &[serde_json::json!("no event"), breach(0)]);
        assert_eq!(states(&broker.alerts(1)), ["O0 breach"]);
        assert_eq!(daemon.problems(&rejected, "write_refused"), 1.0);
        daemon.stop();
    });
    let daemon = folder.start(&[]).ready();
    until("the rejection", || broker.read("rejected").pop());

    denied(format!("--operation Write --topic {alerts}"), &|| {
        broker.send(0, &[breach(1)]);
        until_reported(&daemon, "alerts_blocked", &alerts, "write_refused", "do not allow Write");
        until("the cause", || {
            let log = daemon.process.log();
            log.lines().any(|line| line.contains("cannot publish") && line.contains(&alerts)).then_some(())
        });
    });
    assert_eq!(states(&broker.alerts(2)), ["O0 breach", "O1 breach"]);

    denied(
        format!("--operation Read --operation Write --operation DescribeConfigs --topic {input}"),
        &|| {
            broker.send(1, &[breach(2)]);
            until_reported(&daemon, "input_stuck", &input, "read_refused", "do not allow Read");
            folder.refuses(&["check"], &[&refusal(&input, "Read"), "do not allow DescribeConfigs"]);
            folder.write("book.csv", tape_of(&[loan("1", "A", 1.0)]));
            folder.refuses(&["load", "book.csv"], &[&refusal(&input, "Write")]);
        },
    );
    assert_eq!(states(&broker.alerts(3))[2], "O2 breach");
    daemon.ready().stop();

    broker.delete("events");
    folder.run(&["check"]);
    secured.denial("--add", &format!("--operation Read --topic {input}"));
    folder.refuses(&["check"], &[&refusal(&input, "Read")]);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn too_few_replicas_are_named_with_their_topic() {
    let mut cluster = Cluster::of_three();
    let broker = Broker::on(&cluster.address(), 3);
    let folder = crate::daemon::folder_for(&broker, "");
    let alerts = broker.topic("alerts");
    let daemon = folder.start(&[]).ready();
    until("a publisher", || daemon.is_publishing().then_some(()));
    broker.configure("alerts", &[("min.insync.replicas", "3")]);
    cluster.nodes[2].stop();
    broker.send(0, &[breach(0)]);

    until_reported(
        &daemon,
        "alerts_blocked",
        &alerts,
        "too_few_replicas",
        "too few replicas in sync, 2 of 3",
    );
    folder.refuses(&["check"], &[&alerts, "min.insync.replicas=3"]);
    cluster.nodes[2].start();
    assert_eq!(states(&broker.alerts(1)), ["O0 breach"]);
    until("no flag", || (!daemon.has_flag("alerts_blocked")).then_some(()));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn alerts_leave_while_the_feed_and_the_rejections_are_refused_for_their_size() {
    let broker = Broker::apache(1);
    broker.create("capital", 1, &[("cleanup.policy", "compact"), ("max.message.bytes", "100")]);
    broker.create("rejected", 1, &[("max.message.bytes", "100")]);
    broker.send(0, &[serde_json::json!({"not": "an event"}), stamped(1, loan("1", "LARGE", 2000.0))]);
    let folder = crate::daemon::folder_for(&broker, "");
    let mut daemon = folder.start(&[]);
    assert_eq!(states(&broker.alerts(1)), ["LARGE breach"]);
    for topic in ["capital", "rejected"] {
        daemon.process.until_logged(&format!("{topic}: the broker refused a record"));
    }
}
