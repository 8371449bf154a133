//! The daemon on Apache Kafka, which has transactions, groups and an admin API.

use std::io::Write;
use std::process::Stdio;
use std::time::Instant;

use rdkafka::admin::NewPartitions;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{Offset, TopicPartitionList};
use rustix::process::Signal;
use serde_json::{Value, json};
use tailwatch_testing::*;

use crate::daemon::{breach, folder_for, only_one_desk_gets_the_last_headroom, survives_kills};
use crate::support::broker::{Broker, states};
use crate::support::process::{BINARY, Daemon, Folder, RUN};
use crate::support::{PATIENCE, until};

#[test]
#[ignore = "needs Apache Kafka and kcat"]
fn an_independent_client_sees_the_right_alerts_and_capital_across_a_restart() {
    let broker = Broker::apache(3);
    let lower = SINGLE_NAME.replace("max = 1000", "max = 400\nrating = \"B\"");
    let folder = Folder::with_config(&format!("{MODEL}{SINGLE_NAME}{lower}{}", broker.section("")));
    folder.write("book.csv", tape_of(&[granular(2000), vec![loan("mid", "MID", 600.0)]].concat()));
    let kcat = |mode: &[&str], topic: &str, input: &str| {
        let topic = broker.topic(topic);
        let mut command =
            folder.command("kcat", &[&["-q", "-b", &broker.address, "-t", &topic], mode].concat());
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success());
        serde_json::Deserializer::from_slice(&output.stdout)
            .into_iter()
            .map(Result::unwrap)
            .collect::<Vec<Value>>()
    };

    let daemon = folder.start(&[]).ready();
    folder.run(&["load", "book.csv"]);
    let before = daemon.after(2001)["portfolio"].take();
    let events = [
        json!({"type": "rating_migrated", "obligor": "MID", "rating": "B"}),
        json!({"type": "obligor_defaulted", "obligor": "N2"}),
        loan("large", "LARGE", 9000.0),
    ];
    let lines: String =
        events.into_iter().enumerate().map(|(n, body)| format!("{}\n", stamped(n, body))).collect();
    kcat(&["-P", "-p", "1"], "events", &lines);
    let alerts =
        until("the alerts", || Some(kcat(&["-C", "-e"], "alerts", "")).filter(|alerts| alerts.len() >= 2));
    assert_eq!(states(&alerts), ["MID breach", "LARGE breach"]);
    assert_eq!([&alerts[0]["event"], &alerts[1]["event"]], ["e0", "e2"]);

    folder.write("events.jsonl", lines);
    let full = folder.json(&["replay", "events.jsonl", "--book", "book.csv"])["full"]["portfolio"].take();
    let is_current =
        |record: &Value| record["scope"] == "portfolio" && record["exposure"] == full["exposure"];
    let published = until("the feed", || kcat(&["-C", "-e"], "capital", "").into_iter().rfind(is_current));
    assert_near(published["es"].as_f64().unwrap(), full["es"].as_f64().unwrap(), 0.005);
    assert!(
        published["capital"].as_f64() > before["capital"].as_f64()
            && published["defaulted_exposure"] == full["defaulted_exposure"]
    );
    assert_eq!(broker.setting("capital", "cleanup.policy"), "compact");

    // A restart plans its grid from the book, as a recomputation does, so after one the figures agree to rounding.
    let is_settled = |last: &Value| last["events"] == 2004;
    until("the recomputation", || {
        is_settled(&daemon.get("/v1/recomputations")["recomputations"][0]).then_some(())
    });
    let before = daemon.after(2004)["portfolio"].take();
    daemon.stop();
    let daemon = folder.start(&[]).ready();
    let after = daemon.after(2004)["portfolio"].take();
    for field in ["exposure", "defaulted_exposure", "expected_loss", "var", "es", "capital"] {
        assert_near(after[field].as_f64().unwrap(), before[field].as_f64().unwrap(), 1e-9);
    }
    until("it to publish", || daemon.is_publishing().then_some(()));
    daemon.stop();
    assert_eq!(kcat(&["-C", "-e"], "alerts", ""), alerts);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn aborted_records_are_not_read_and_added_partitions_are() {
    let broker = Broker::apache(1);
    let folder = folder_for(&broker, "");
    let producer: BaseProducer = broker.client(&[("transactional.id", &broker.prefix)]);
    producer.init_transactions(PATIENCE).unwrap();
    for (n, commit) in [(0, true), (1, false), (2, true), (3, false)] {
        producer.begin_transaction().unwrap();
        broker.send_with(&producer, 0, [breach(n).to_string().into_bytes()]);
        if commit { producer.commit_transaction(PATIENCE) } else { producer.abort_transaction(PATIENCE) }
            .unwrap();
    }
    let daemon = folder.start(&[]).ready();
    let topic = broker.topic("events");
    until("no lag", || daemon.metric(&format!("input_lag{{topic=\"{topic}\"}}")).filter(|lag| *lag == 0.0));
    broker
        .administer(async |admin, options| {
            admin.create_partitions([&NewPartitions::new(&topic, 3)], options).await
        })
        .unwrap();
    broker.send(2, &[breach(4)]);
    assert_eq!(states(&broker.alerts(3)), ["O0 breach", "O2 breach", "O4 breach"]);
    daemon.stop();
    assert_eq!(folder.start(&[]).ready().after(3)["basis"]["flags"], json!([]));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn offsets_lost_to_retention_stop_it() {
    let broker = Broker::apache(1);
    let folder = folder_for(&broker, "");
    broker.send(0, &[breach(0)]);
    folder.start(&[]).ready().stop();
    for n in 1..5 {
        broker.send(0, &[breach(n)]);
    }
    let mut upto = TopicPartitionList::new();
    upto.add_partition_offset(&broker.topic("events"), 0, Offset::Offset(3)).unwrap();
    broker.administer(async |admin, options| admin.delete_records(&upto, options).await).unwrap();
    folder.refuses(RUN, &["offsets 1 to 2 were deleted", "--accept-gap"]);
    let daemon = folder.start(&["--accept-gap"]).ready();
    assert_eq!(daemon.after(3)["portfolio"]["loans"], 3);
    assert!(daemon.has_flag("gap"));
    daemon.stop();
    assert!(folder.start(&["--store", "fresh"]).ready().has_flag("gap"));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_topic_made_again_stops_the_start_even_with_the_same_last_record() {
    let broker = Broker::apache(1);
    let folder = folder_for(&broker, "");
    let topic = broker.topic("events");
    let send = |events: &[usize]| {
        let producer: BaseProducer = broker.client(&[]);
        for payload in events.iter().map(|n| breach(*n).to_string()) {
            producer
                .send(BaseRecord::<(), _>::to(&topic).payload(&payload).timestamp(1_600_000_000_000))
                .unwrap();
        }
        producer.flush(PATIENCE).unwrap();
    };
    broker.configure("events", &[("retention.ms", "-1")]);
    send(&[0, 1]);
    folder.start(&[]).ready().stop();
    broker.delete("events");
    broker.create("events", 1, &[("retention.ms", "-1")]);
    send(&[2, 1, 3]);
    folder.refuses(RUN, &["made again", "--accept-gap"]);
    assert_eq!(folder.start(&["--accept-gap"]).ready().after(5)["portfolio"]["loans"], 4);
}

fn hands_over(signal: Signal) {
    let broker = Broker::apache(2);
    let folder = folder_for(&broker, "");
    let mut daemons = vec![folder.start(&["--store", "a"]).ready(), folder.start(&["--store", "b"]).ready()];
    broker.send(0, &[breach(0), breach(1)]);
    broker.alerts(2);
    only_one_desk_gets_the_last_headroom(&[&daemons[0], &daemons[1]]);
    until("one audit trail", || (daemons[0].get("/v1/audit") == daemons[1].get("/v1/audit")).then_some(()));
    let roles = |daemons: &[Daemon]| daemons.iter().map(Daemon::is_publishing).collect::<Vec<_>>();
    let first = until("one publisher", || Some(roles(&daemons)).filter(|roles| roles[0] != roles[1]));
    let old = daemons.remove(usize::from(first[1]));
    let new = daemons.remove(0);

    old.process.signal(signal);
    let started = Instant::now();
    // While nobody publishes: a clearing, a breach that passes, and one that stays.
    broker.send(1, &[stamped(10, drawn("L0", 1.0)), breach(11), stamped(12, drawn("L11", 1.0)), breach(13)]);
    let expected = ["O0 breach", "O1 breach", "O0 ok", "O11 breach", "O11 ok", "O13 breach"];
    assert_eq!(states(&broker.alerts(6)), expected);
    println!("the standby published after {:.1} s", started.elapsed().as_secs_f64());

    if signal == Signal::STOP {
        old.process.signal(Signal::CONT);
        broker.send(0, &[breach(14)]);
        old.after(7);
        until("one publisher", || (old.is_publishing() != new.is_publishing()).then_some(()));
        assert_eq!(states(&broker.alerts(7))[6], "O14 breach");
    }
    assert_eq!(broker.read("alerts"), broker.alerts(6), "an alert was published twice");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_standby_takes_over_from_a_killed_publisher() {
    hands_over(Signal::KILL);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_standby_takes_over_from_a_frozen_publisher_and_fences_it() {
    hands_over(Signal::STOP);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_successor_that_disagrees_reconciles_with_what_was_published() {
    let broker = Broker::apache(1);
    broker.send(0, &[breach(0), stamped(1, loan("L1", "O1", 500.0))]);
    let folder = folder_for(&broker, "");
    let daemon = folder.start(&[]);
    broker.alerts(1);
    daemon.stop();
    let own = SINGLE_NAME.replace("max = 1000", "max = 9000\nkey = \"O0\"");
    let other = Folder::with_config(&format!(
        "{MODEL}{}{own}{}",
        SINGLE_NAME.replace("1000", "100"),
        broker.section("")
    ));
    let _successor = other.start(&[]);
    assert_eq!(states(&broker.alerts(3)), ["O0 breach", "O1 breach", "O0 ok"]);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn kills_lose_nothing_with_transactions_either() {
    survives_kills(&Broker::apache(1), 4);
}

#[test]
#[ignore = "needs strace"]
fn the_store_is_synced_before_an_alert_leaves() {
    let broker = Broker::embedded(1);
    let folder = folder_for(&broker, "");
    // With -D the daemon is this test's own child, and strace ends with it.
    let trace =
        ["-D", "-f", "-y", "-s", "2000", "-o", "trace", "-e", "trace=pwrite64,fdatasync,sendmsg", BINARY];
    let daemon = Daemon::spawn(folder.command("strace", &[&trace, RUN].concat())).ready();
    broker.send(0, &[merged(breach(0), json!({"obligor": "TRACED"}))]);
    broker.alerts(1);
    daemon.stop();
    let trace = String::from_utf8_lossy(&std::fs::read(folder.path("trace")).unwrap()).into_owned();
    let lines: Vec<&str> = trace.lines().collect();
    let first =
        |call: &str| lines.iter().position(|line| line.contains(call) && line.contains("TRACED")).unwrap();
    let between = &lines[first("pwrite64")..first("sendmsg")];
    assert!(
        between.iter().any(|line| line.contains("fdatasync(") && line.contains("sled/db")),
        "{between:#?}"
    );
}
