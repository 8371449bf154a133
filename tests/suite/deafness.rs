//! Every way for input not to arrive must show: as a flag, a metric and a line of the log.

use std::time::{Duration, Instant};

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use rustix::process::Signal;
use serde_json::{Value, json};
use tailwatch_testing::*;

use crate::daemon::{breach, folder_for};
use crate::support::broker::{Broker, states};
use crate::support::kafka::Cluster;
use crate::support::process::{Daemon, RUN};
use crate::support::{PATIENCE, until};

/// Waits for the flag, and checks that the metrics and the log say the same.
#[track_caller]
pub fn until_reported(daemon: &Daemon, flag: &str, topic: &str, problem: &str, cause: &str) {
    let started = Instant::now();
    until(flag, || daemon.has_flag(flag).then_some(()));
    println!("{flag} was raised after {:.1} s", started.elapsed().as_secs_f64());
    assert_eq!(daemon.metric(&format!("flag{{flag=\"{flag}\"}}")), Some(1.0));
    until(problem, || (daemon.problems(topic, problem) > 0.0).then_some(()));
    let log = daemon.process.log();
    assert!(log.lines().any(|line| line.contains(topic) && line.contains(cause)), "{log}");
}

#[track_caller]
fn until_unflagged(daemon: &Daemon) {
    until("no flag", || (daemon.get("/healthz")["flags"] == json!([])).then_some(()));
    assert!(daemon.is_ready());
}

fn send_stamped(broker: &Broker, events: impl IntoIterator<Item = Value>, timestamp_ms: i64) {
    let producer: BaseProducer = broker.client(&[]);
    let topic = broker.topic("events");
    for event in events {
        let payload = event.to_string();
        producer
            .send(BaseRecord::<(), _>::to(&topic).partition(0).payload(&payload).timestamp(timestamp_ms))
            .unwrap();
    }
    producer.flush(PATIENCE).unwrap();
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_topic_made_again_above_leader_epoch_0_is_flagged_and_its_alerts_are_published_once_accepted() {
    let mut cluster = Cluster::single();
    let broker = Broker::on(&cluster.address(), 1);
    let folder = folder_for(&broker, "");
    let topic = broker.topic("events");
    cluster.nodes[0].stop();
    cluster.nodes[0].start();
    cluster.until_up();
    broker.send(0, &(0..5).map(breach).collect::<Vec<_>>());
    let daemon = folder.start(&[]).ready();
    broker.alerts(5);

    // The new topic is shorter than the old one, and its records are stamped earlier.
    broker.delete("events");
    broker.create("events", 1, &[("retention.ms", "-1")]);
    send_stamped(&broker, (5..7).map(breach), 1_700_000_000_000);
    until_reported(&daemon, "lost_offsets", &topic, "lost_offsets", "made again");
    assert!(!daemon.is_ready());
    assert_eq!(daemon.metric(&format!("input_lag{{topic=\"{topic}\"}}")), Some(2.0));
    daemon.stop();

    folder.refuses(&["check", "--store", "data"], &["made again", "--accept-gap"]);
    folder.refuses(RUN, &["made again", "--accept-gap"]);
    let daemon = folder.start(&["--accept-gap"]).ready();
    assert_eq!(states(&broker.alerts(7))[5..], ["O5 breach", "O6 breach"]);

    // The option held only for the start. This time the daemon does not see the topic go, and it grows past the cursor.
    daemon.process.signal(Signal::STOP);
    broker.delete("events");
    broker.create("events", 1, &[("retention.ms", "-1")]);
    send_stamped(&broker, (7..17).map(breach), 1_600_000_000_000);
    daemon.process.signal(Signal::CONT);
    until_reported(&daemon, "lost_offsets", &topic, "lost_offsets", "made again");

    // A fresh standby reads the new topic, and takes over from the publisher that cannot.
    let _standby = folder.start(&["--store", "standby"]).ready();
    until("every breach", || {
        let published = states(&broker.alerts(17));
        (0..17).all(|n| published.contains(&format!("O{n} breach"))).then_some(())
    });
}

#[test]
#[ignore = "needs Apache Kafka"]
fn an_open_transaction_is_flagged_until_it_ends() {
    let broker = Broker::apache(2);
    let folder = folder_for(&broker, "");
    let topic = broker.topic("events");
    let daemon = folder.start(&[]).ready();
    let producer: BaseProducer = broker.client(&[("transactional.id", &broker.prefix)]);
    producer.init_transactions(PATIENCE).unwrap();
    producer.begin_transaction().unwrap();
    broker.send_with(&producer, 0, [breach(0).to_string().into_bytes()]);
    broker.send(0, &[breach(1), breach(2)]);

    until_reported(
        &daemon,
        "input_held_back",
        &topic,
        "held_back",
        "partition 0: a producer's open transaction at offset 0",
    );
    assert!(!daemon.is_ready());
    assert_eq!(daemon.metric(&format!("input_lag{{topic=\"{topic}\"}}")), Some(3.0));
    let quote = daemon.post("/v1/quotes", loan("new", "NEW", 1.0)).1;
    assert!(quote["basis"]["flags"].as_array().unwrap().contains(&json!("input_held_back")));
    broker.send(1, &[breach(3)]);
    assert_eq!(states(&broker.alerts(1)), ["O3 breach"], "the other partition goes on");

    // A daemon that starts now has never had the whole book.
    let late = folder.start(&["--store", "late"]);
    until_reported(&late, "input_held_back", &topic, "held_back", "open transaction");
    assert_eq!(late.post("/v1/quotes", loan("new", "NEW", 1.0)).0, 503);

    producer.abort_transaction(PATIENCE).unwrap();
    assert_eq!(states(&broker.alerts(3)), ["O3 breach", "O1 breach", "O2 breach"]);
    until_unflagged(&daemon);
    until_unflagged(&late);
    assert_eq!(daemon.problems(&topic, "held_back"), 0.0);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_producer_that_always_has_a_short_transaction_open_raises_no_flag() {
    let broker = Broker::apache(1);
    let folder = folder_for(&broker, "");
    let daemon = folder.start(&[]).ready();
    let producer: BaseProducer = broker.client(&[("transactional.id", &broker.prefix)]);
    producer.init_transactions(PATIENCE).unwrap();
    for n in 0..12 {
        producer.begin_transaction().unwrap();
        broker.send_with(&producer, 0, [breach(n).to_string().into_bytes()]);
        std::thread::sleep(Duration::from_millis(700));
        producer.commit_transaction(PATIENCE).unwrap();
    }
    daemon.after(12);
    let log = daemon.stop();
    assert!(!log.contains("open transaction"), "{log}");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_missing_input_topic_gives_neither_readiness_nor_quotes() {
    let broker = Broker::apache(1);
    let folder = folder_for(&broker, "");
    let topic = broker.topic("events");
    broker.delete("events");
    assert!(folder.run(&["check"]).contains("is missing; `load` or a producer creates it"));
    let daemon = folder.start(&[]);
    until_reported(&daemon, "missing_topic", &topic, "missing", "does not exist");
    assert!(!daemon.is_ready());
    assert_eq!(daemon.post("/v1/quotes", loan("new", "NEW", 1.0)).0, 503);

    folder.write("book.csv", tape_of(&[loan("1", "A", 2000.0)]));
    folder.run(&["load", "book.csv"]);
    assert_eq!(states(&broker.alerts(1)), ["A breach"]);
    until_unflagged(&daemon);

    broker.delete("events");
    until_reported(&daemon, "missing_topic", &topic, "missing", "does not exist");
    assert!(!daemon.is_ready());
}

#[test]
#[ignore = "needs Apache Kafka"]
fn settings_that_lose_records_are_reported_by_check_and_while_running() {
    let broker = Broker::apache(1);
    let folder = folder_for(&broker, "");
    let input = broker.topic("events");
    let control = broker.topic("control");
    let checked = folder.run(&["check"]);
    assert!(
        checked.contains(&format!("{input}: its records can expire (retention.ms=604800000)")),
        "{checked}"
    );
    assert!(!checked.contains(&format!("warning: {control}")), "{checked}");
    let daemon = folder.start(&[]).ready();

    broker.configure("control", &[("retention.ms", "86400000")]);
    broker.configure("events", &[("cleanup.policy", "compact")]);
    until_reported(&daemon, "compacted_input", &input, "compacted", "kafka.whole_row_topics");
    assert_eq!(daemon.problems(&control, "expires"), 1.0);
    let expiry = format!("{control}: its records can expire (retention.ms=86400000)");
    assert!(daemon.stop().contains(&expiry));
    folder.refuses(&["check"], &[&format!("{input}: it is compacted"), &expiry]);

    let whole_rows = folder_for(&broker, &format!("whole_row_topics = [\"{input}\"]"));
    whole_rows.run(&["check"]);
    assert_eq!(whole_rows.start(&[]).ready().get("/healthz")["flags"], json!([]));
    folder_for(&broker, "whole_row_topics = [\"other\"]")
        .refuses(&["check"], &["`other` is not in kafka.topics"]);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn its_own_topics_are_made_again_with_their_settings_while_it_runs() {
    let broker = Broker::apache(1);
    let folder = folder_for(&broker, "");
    let daemon = folder.start(&[]).ready();
    broker.send(0, &[breach(0)]);
    broker.alerts(1);
    for suffix in ["capital", "publisher", "alerts"] {
        broker.delete(suffix);
    }
    let made = format!("created the topic {}", broker.topic("alerts"));
    until("the topic", || (daemon.process.log().matches(&made).count() == 2).then_some(()));
    broker.send(0, &[breach(1)]);
    until("the alert", || states(&broker.read("alerts")).contains(&"O1 breach".into()).then_some(()));
    until_unflagged(&daemon);
    assert_eq!(broker.setting("capital", "cleanup.policy"), "compact");
    assert_eq!(broker.setting("publisher", "cleanup.policy"), "compact");

    // The commands on the control topic cannot be made again.
    broker.delete("control");
    until_reported(&daemon, "lost_offsets", &broker.topic("control"), "lost_offsets", "made again");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_standby_on_a_copy_of_the_store_leaves_the_publisher_alone() {
    let broker = Broker::apache(1);
    let folder = folder_for(&broker, "");
    broker.send(0, &[breach(0)]);
    let first = folder.start(&[]).ready();
    broker.alerts(1);
    first.stop();
    assert!(folder.run(&["check", "--store", "data"]).contains("offsets lead on"));
    copy_folder(&folder.path("data"), &folder.path("copy"));
    let original = folder.start(&[]).ready();
    until("a publisher", || original.is_publishing().then_some(()));
    let mut copy = folder.start(&["--store", "copy"]).ready();
    copy.process.until_logged("is a copy of this one");

    for n in 1..5 {
        std::thread::sleep(Duration::from_secs(1));
        broker.send(0, &[breach(n)]);
        broker.alerts(n + 1);
    }
    assert!(original.is_publishing() && !copy.is_publishing());
    assert_eq!(original.metric("publish_failures_total"), Some(0.0));
    drop(original);
    broker.send(0, &[breach(5)]);
    assert_eq!(broker.alerts(6), broker.read("alerts"));
}

#[test]
fn a_partition_that_is_retried_in_silence_is_flagged_as_stuck() {
    let broker = Broker::embedded(1);
    let folder = folder_for(&broker, "");
    let daemon = folder.start(&[]).ready();
    let refusals = [RDKafkaRespErr::RD_KAFKA_RESP_ERR_NOT_LEADER_FOR_PARTITION; 20_000];
    broker.mock().request_errors(RDKafkaApiKey::Fetch, &refusals);
    // A fetch that is under way would still bring the record.
    std::thread::sleep(Duration::from_millis(500));
    broker.send(0, &[breach(0)]);
    until_reported(&daemon, "input_stuck", "t.events", "stuck", "stuck at offset 0");
    assert!(!daemon.is_ready());

    broker.mock().clear_request_errors(RDKafkaApiKey::Fetch);
    assert_eq!(states(&broker.alerts(1)), ["O0 breach"]);
    until_unflagged(&daemon);
}

#[test]
fn a_partition_without_a_leader_is_flagged_and_the_others_are_read() {
    let broker = Broker::embedded(2);
    let folder = folder_for(&broker, "");
    broker.send(0, &[breach(0)]);
    broker.send(1, &[breach(1)]);
    broker.mock().partition_leader("t.events", 1, None).unwrap();
    let daemon = folder.start(&[]);
    assert_eq!(states(&broker.alerts(1)), ["O0 breach"]);
    until_reported(&daemon, "input_stuck", "t.events", "no_leader", "partition 1: it has no leader");
    assert!(daemon.has_flag("catching_up"));

    broker.mock().partition_leader("t.events", 1, Some(1)).unwrap();
    assert_eq!(states(&broker.alerts(2)), ["O0 breach", "O1 breach"]);
    until_unflagged(&daemon);
}

/// One round trip for each partition would take 30 s, and the figures would never be current.
#[test]
fn many_partitions_far_away_are_current() {
    let broker = Broker::embedded(600);
    broker.mock().broker_round_trip_time(1, Duration::from_millis(50)).unwrap();
    let folder = folder_for(&broker, "");
    until_unflagged(&folder.start(&[]));
}

#[test]
fn a_leaders_move_does_not_fail_readiness() {
    let broker = Broker::embedded(1);
    let folder = folder_for(&broker, "");
    let daemon = folder.start(&[]).ready();
    // Two surveys in a row find that the leader has moved.
    broker.mock().request_errors(
        RDKafkaApiKey::ListOffsets,
        &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_NOT_LEADER_FOR_PARTITION; 6],
    );
    for _ in 0..40 {
        assert!(daemon.is_ready());
        std::thread::sleep(Duration::from_millis(50));
    }
    broker.send(0, &[breach(0)]);
    assert_eq!(states(&broker.alerts(1)), ["O0 breach"]);
}
