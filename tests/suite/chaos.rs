//! Three brokers and two daemons are killed and frozen at random while events flow. The end must be that of an
//! unbroken replay. `TAILWATCH_FAULTS` sets the number of faults, and `TAILWATCH_SEED` their order.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rustix::process::Signal;
use serde_json::{Value, json};
use tailwatch_testing::*;

use crate::support::broker::Broker;
use crate::support::kafka::Cluster;
use crate::support::process::{Daemon, Folder};
use crate::support::{PATIENCE, until};

const PARTITIONS: usize = 3;
const PROBES: usize = 30;
const EVENTS_PER_FAULT: usize = 20;
/// The whale's balances: within every limit, beyond the stress limit, and beyond the capital limit too.
const WHALE: [f64; 3] = [1.0, 30_000.0, 120_000.0];
const STRESS: &str = "[[stress]]\nname = \"double\"\npd_multiplier = 2\n";

/// The probes lose so little in a default that they move exposure limits and not capital.
fn opening_book() -> Vec<Value> {
    let probe = |n| merged(loan(&format!("P{n}"), &format!("P{n}"), 100.0), json!({"lgd": 0.01}));
    granular(1500)
        .into_iter()
        .chain((0..PROBES).map(probe))
        .chain([loan("whale", "WHALE", WHALE[0])])
        .collect()
}

/// Each threshold lies halfway between two of the whale's balances.
fn limits() -> String {
    let setup = setup(&format!("{MODEL}{STRESS}"));
    let [small, middle, large] = WHALE
        .map(|balance| view_of(&setup, opening_book().into_iter().chain([drawn("whale", balance)])).snapshot);
    let stressed = (small.stresses[0].capital() + middle.stresses[0].capital()) / 2.0;
    let capital = (middle.risk.capital() + large.risk.capital()) / 2.0;
    let limit =
        |name| format!("[[limits]]\nname = \"{name}\"\nscope = \"portfolio\"\nmetric = \"capital\"\n");
    format!(
        "{STRESS}{SINGLE_NAME}{}max = {capital}\n{}stress = \"double\"\nmax = {stressed}\n",
        limit("capital"),
        limit("stress")
    )
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Target {
    Broker(usize),
    Daemon(usize),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Harm {
    Kill,
    Freeze,
}

/// Six faults of all kinds, in a random order. After each round all heals, and the daemons catch up.
fn draw_round(rng: &mut StdRng) -> Vec<(Target, Harm)> {
    let mut round = Vec::new();
    for harm in [Harm::Kill, Harm::Freeze] {
        round.push((Target::Broker(rng.random_range(0..3)), harm));
        round.push((Target::Daemon(rng.random_range(0..2)), harm));
        round.push((Target::Daemon(rng.random_range(0..2)), harm));
    }
    round.shuffle(rng);
    round
}

struct Fault {
    target: Target,
    harm: Harm,
    until: Instant,
}

struct Stage {
    daemons: [Option<Daemon>; 2],
    folder: Folder,
    producer: BaseProducer,
    topic: String,
    sent: Vec<Value>,
    faults: Vec<Fault>,
    cluster: Cluster,
}

impl Stage {
    fn start_daemon(&mut self, index: usize) {
        self.daemons[index] = Some(self.folder.start(&["--store", &format!("store-{index}")]));
    }

    fn daemon(&self, index: usize) -> &Daemon {
        self.daemons[index].as_ref().unwrap()
    }

    /// By its loan, as `load` sends the opening book. Each loan keeps to one partition, so that its own events stay in order.
    fn send(&mut self, body: Value) {
        let event = stamped(self.sent.len(), body);
        let payload = event.to_string();
        let record = BaseRecord::to(&self.topic).key(event["loan"].as_str().unwrap()).payload(&payload);
        self.producer.send(record).unwrap();
        self.producer.poll(Duration::ZERO);
        self.sent.push(event);
    }

    /// One broker at a time, since two of three are needed. Both daemons can be out at once.
    fn may_harm(&self, target: Target) -> bool {
        match target {
            Target::Daemon(_) => self.faults.iter().all(|fault| fault.target != target),
            Target::Broker(_) => {
                self.faults.iter().all(|fault| matches!(fault.target, Target::Daemon(_)))
                    && self.cluster.is_up()
            }
        }
    }

    fn inflict(&mut self, fault: Fault) {
        match (fault.target, fault.harm) {
            (Target::Broker(index), Harm::Kill) => self.cluster.nodes[index].kill(),
            (Target::Broker(index), Harm::Freeze) => self.cluster.nodes[index].signal(Signal::STOP),
            (Target::Daemon(index), Harm::Kill) => {
                assert!(
                    self.daemons[index].as_mut().unwrap().process.is_running(),
                    "a daemon stopped by itself"
                );
                self.daemons[index] = None;
            }
            (Target::Daemon(index), Harm::Freeze) => self.daemon(index).process.signal(Signal::STOP),
        }
        self.faults.push(fault);
    }

    fn heal_what_is_due(&mut self) {
        let due: Vec<Fault> = self.faults.extract_if(.., |fault| fault.until <= Instant::now()).collect();
        for fault in due {
            match (fault.target, fault.harm) {
                (Target::Broker(index), Harm::Kill) => self.cluster.nodes[index].start(),
                (Target::Broker(index), Harm::Freeze) => self.cluster.nodes[index].signal(Signal::CONT),
                (Target::Daemon(index), Harm::Kill) => self.start_daemon(index),
                (Target::Daemon(index), Harm::Freeze) => self.daemon(index).process.signal(Signal::CONT),
            }
        }
    }

    /// Both daemons' reports, once all has healed and they have applied all that was sent.
    fn recover(&mut self) -> [Value; 2] {
        until("the faults to end", || {
            self.heal_what_is_due();
            self.faults.is_empty().then_some(())
        });
        self.producer.flush(PATIENCE).unwrap();
        [0, 1].map(|index| self.daemon(index).after(opening_book().len() + self.sent.len()))
    }
}

/// For each limit and key, its changes in order. The instances read the partitions in different orders, which only an exposure alert's id does not depend on.
fn histories(alerts: &[Value]) -> BTreeMap<String, Vec<String>> {
    let mut histories = BTreeMap::<String, Vec<String>>::new();
    for alert in alerts {
        let id = if alert["metric"] == "exposure" { &alert["id"] } else { &Value::Null };
        let change = format!("{} to {} by {} {id}", alert["previous"], alert["state"], alert["event"]);
        histories.entry(format!("{} {}", alert["limit"], alert["key"])).or_default().push(change);
    }
    histories
}

#[test]
#[ignore = "needs Apache Kafka"]
fn killed_and_frozen_brokers_and_daemons_change_neither_the_book_nor_the_alerts() {
    let rng = &mut StdRng::seed_from_u64(scale("TAILWATCH_SEED", 1));
    let cluster = Cluster::of_three();
    let broker = Broker::on(&cluster.address(), PARTITIONS as i32);
    let folder = Folder::with_config(&format!("{MODEL}{}{}", limits(), broker.section("")));
    folder.write("book.csv", tape_of(&opening_book()));
    folder.run(&["load", "book.csv"]);
    let producer = broker.client(&[
        ("enable.idempotence", "true"),
        ("partitioner", "murmur2_random"),
        ("topic.metadata.refresh.interval.ms", "1000"),
    ]);
    let topic = broker.topic("events");
    let mut stage = Stage {
        daemons: [None, None],
        folder,
        producer,
        topic,
        sent: Vec::new(),
        faults: Vec::new(),
        cluster,
    };
    for index in 0..2 {
        stage.start_daemon(index);
    }
    until("the book", || (0..2).all(|index| stage.daemon(index).is_ready()).then_some(()));
    // A stop makes the book durable. A daemon that read it again could meet the whale's events before the other partitions' loans.
    for index in 0..2 {
        stage.daemons[index].take().unwrap().stop();
        stage.start_daemon(index);
    }
    until("the restarts", || (0..2).all(|index| stage.daemon(index).is_ready()).then_some(()));

    let mut whale = 0;
    let mut tally = BTreeMap::<String, usize>::new();
    let mut round = Vec::new();
    for number in 1..=scale("TAILWATCH_FAULTS", 12) as usize {
        if round.is_empty() {
            round = draw_round(rng);
        }
        let (target, harm) = round.remove(0);
        let length = Duration::from_millis(rng.random_range(200..9000));
        until("the target to be well", || {
            stage.heal_what_is_due();
            stage.may_harm(target).then_some(())
        });
        let strikes_at = rng.random_range(0..EVENTS_PER_FAULT);
        let whale_at = rng.random_range(0..EVENTS_PER_FAULT);
        for step in 0..EVENTS_PER_FAULT {
            let probe = rng.random_range(0..PROBES);
            stage.send(drawn(&format!("P{probe}"), [100.0, 950.0, 1200.0][rng.random_range(0..3)]));
            if step == whale_at {
                whale = (whale + rng.random_range(1..WHALE.len())) % WHALE.len();
                stage.send(drawn("whale", WHALE[whale]));
            }
            std::thread::sleep(Duration::from_millis(rng.random_range(0..120)));
            if step == strikes_at {
                stage.inflict(Fault { target, harm, until: Instant::now() + length });
            }
            stage.heal_what_is_due();
        }
        let kind = if matches!(target, Target::Broker(_)) { "broker" } else { "daemon" };
        *tally.entry(format!("{kind} {harm:?}")).or_default() += 1;
        println!("fault {number}: {harm:?} {target:?} for {length:?}");
        if round.is_empty() {
            stage.recover();
        }
    }

    let reports = stage.recover();
    stage
        .folder
        .write("events.jsonl", stage.sent.iter().map(|event| format!("{event}\n")).collect::<String>());
    let unbroken = stage.folder.json(&["replay", "events.jsonl", "--book", "book.csv", "--batch", "1"]);
    let full = &unbroken["full"]["portfolio"];
    for report in &reports {
        for field in ["loans", "obligors", "exposure", "expected_loss"] {
            assert_eq!(report["portfolio"][field], full[field], "{field}");
        }
        assert_near(report["portfolio"]["es"].as_f64().unwrap(), full["es"].as_f64().unwrap(), 0.005);
    }
    let expected = unbroken["alerts"].as_array().unwrap();
    let count = |limit: &str| expected.iter().filter(|alert| alert["limit"] == limit).count();
    let counts = ["single-name", "capital", "stress"].map(count);
    assert!(counts.iter().all(|count| *count >= 2), "{counts:?} alerts prove little");

    until("nothing unsent", || {
        (0..2).all(|index| stage.daemon(index).metric("outbox_notices") == Some(0.0)).then_some(())
    });
    let published = broker.read("alerts");
    println!("{tally:?}; {} events; exposure, capital and stress alerts {counts:?}", stage.sent.len());
    assert_eq!(histories(&published), histories(expected));
}
