//! The daemon as a process, on Apache Kafka. The broker, the load and the daemon share the machine.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::Message;
use rdkafka::producer::{BaseProducer, BaseRecord};
use serde_json::{Value, json};
use tailwatch_monitor::book::{Fields, decode};
use tailwatch_synthetic::Bank;
use tailwatch_testing::*;

use crate::engine::LOANS;
use crate::measure::*;
use crate::support::broker::Broker;
use crate::support::kafka::{Cluster, Node};
use crate::support::process::{Daemon, Folder};
use crate::support::until;

const RATE: usize = 5000;
const SECONDS: usize = 8;
/// Events are produced in bursts this far apart.
const BURST_MS: usize = 5;

const WARM_UPS: usize = 8;
const PARTITIONS: i32 = 4;

/// One broker for all of a part, with Java's optimising compiler on, unless `TAILWATCH_TEST_BROKERS` names one.
struct Kafka {
    address: String,
    _own: Option<Cluster>,
}

impl Kafka {
    /// A broker that has just started spends much of a core on compiling itself, so it first gets traffic that is not timed.
    fn warmed_up() -> Self {
        let kafka = if let Ok(address) = std::env::var("TAILWATCH_TEST_BROKERS") {
            Self { address, _own: None }
        } else {
            let mut node = Node::unstarted();
            node.jvm_options = "";
            let cluster = Cluster::start(vec![node]);
            Self { address: cluster.address(), _own: Some(cluster) }
        };
        let mut rig = Rig::new(&kafka, model_with_exposure_limits());
        for _ in 0..WARM_UPS {
            rig.event_to_alert(false);
        }
        kafka
    }
}

struct Rig {
    broker: Broker,
    daemon: Daemon,
    bank: Bank,
    _folder: Folder,
}

impl Rig {
    fn new(kafka: &Kafka, text: &str) -> Self {
        let broker = Broker::on(&kafka.address, PARTITIONS);
        let mut bank = bank(&setup(text), LOANS);
        let events = opening(&mut bank);
        for (part, n) in events.chunks(LOANS / PARTITIONS as usize).zip(0..) {
            broker.send_with(&broker.client(&[]), n, part.to_vec());
        }
        let quiet = "[recompute]\nexposure_share = 0\nlarge_event_share = 0\ncapital_move = 0\n";
        let folder = Folder::with_config(&format!("{text}{quiet}{}", broker.section("")));
        let daemon = folder.start(&[]).ready();
        daemon.post("/v1/recomputations", json!({}));
        until("the first run", || {
            daemon.metric("recomputations_total{reason=\"request\"}").filter(|runs| *runs > 0.0)
        });
        Self { broker, daemon, bank, _folder: folder }
    }

    /// Sends the bank's events at `RATE`, and gives `beside` a turn in each burst, with its millisecond.
    fn flow(&mut self, mut beside: impl FnMut(usize, &dyn Fn(&[u8]))) {
        let producer: BaseProducer = self.broker.client(&[("linger.ms", "1")]);
        let topic = self.broker.topic("events");
        let events = changes(&mut self.bank, RATE * SECONDS);
        let started = Instant::now();
        for (tick, part) in (0..).step_by(BURST_MS).zip(events.chunks(RATE * BURST_MS / 1000)) {
            std::thread::sleep(
                (started + Duration::from_millis(tick as u64)).saturating_duration_since(Instant::now()),
            );
            // Probes come at multiples of ten, and must stay in order.
            let record = || BaseRecord::<(), [u8]>::to(&topic).partition(tick as i32 % 10 % PARTITIONS);
            let send = |bytes: &[u8]| producer.send(BaseRecord { payload: Some(bytes), ..record() }).unwrap();
            for bytes in part {
                send(bytes);
            }
            beside(tick, &send);
            producer.poll(Duration::ZERO);
        }
        self.broker.send_with(&producer, 0, []);
    }

    /// The median and the 99th percentile, from producing an event to consuming its alert.
    fn event_to_alert(&mut self, recomputing: bool) -> (f64, f64) {
        let sent = Mutex::new(HashMap::new());
        let consumer = self.broker.consumer("alerts", 1);
        let url = self.daemon.url.clone();
        let probes = SECONDS * 100;
        let name = format!("P{}", rand::random::<u32>());
        let mut delays: Vec<f64> = std::thread::scope(|scope| {
            let listener = scope.spawn(|| {
                let alerts = consumer
                    .iter()
                    .flatten()
                    .map(|message| serde_json::from_slice::<Value>(message.payload().unwrap()).unwrap());
                let delay = |alert: Value| {
                    sent.lock().remove(alert["event"].as_str()?).map(|at: Instant| at.elapsed().as_secs_f64())
                };
                // In the first second the benchmark's own clients are still connecting.
                alerts.filter_map(delay).take(probes).skip(100).collect()
            });
            let mut client = Client::new(&url, "POST /v1/recomputations", "");
            self.flow(|tick, send| {
                // A defaulted obligor, so that the probe moves a limit and not the risk.
                let body = match tick {
                    0 => merged(loan(&name, &name, 200e6), json!({"rating": "D"})),
                    _ if tick % 10 == 0 => drawn(&name, if tick % 20 == 0 { 200e6 } else { 1.0 }),
                    _ => return,
                };
                let id = format!("{name}-{tick}");
                sent.lock().insert(id.clone(), Instant::now());
                let event = merged(json!({"id": id, "time": NOW, "seq": tick}), body).to_string();
                send(event.as_bytes());
                if recomputing && tick % 200 == 0 {
                    client.call();
                }
            });
            listener.join().unwrap()
        });
        (percentile(&mut delays, 0.5), percentile(&mut delays, 0.99))
    }
}

pub fn latency() {
    let show = |what: &str, (median, worst): (f64, f64), usual: f64| {
        println!(
            "  {what}: median {}, 99th percentile {} ({:.2} times the first)",
            time(median),
            time(worst),
            worst / usual
        );
    };
    let kafka = Kafka::warmed_up();
    let mut rig = Rig::new(&kafka, model_with_limits());
    let usual = rig.event_to_alert(false);
    show("event to alert at 5,000 events/s", usual, usual.1);
    show("during recomputations", rig.event_to_alert(true), usual.1);
    println!(
        "  {} runs in that time",
        rig.daemon.metric("recomputations_total{reason=\"request\"}").unwrap() - 1.0
    );
    drop(rig);
    let stresses: String =
        (1..=5).map(|n| format!("[[stress]]\nname = \"s{n}\"\npd_multiplier = 1.{n}\n")).collect();
    let stressed = format!("{}{stresses}", model_with_limits());
    show("with five stress scenarios", Rig::new(&kafka, &stressed).event_to_alert(false), usual.1);
    show(
        "with exposure limits only",
        Rig::new(&kafka, model_with_exposure_limits()).event_to_alert(false),
        usual.1,
    );
}

/// One kept connection that repeats one request. It costs the shared cores less than a general client.
struct Client {
    stream: BufReader<TcpStream>,
    request: String,
}

impl Client {
    fn new(url: &str, route: &str, body: &str) -> Self {
        let stream = TcpStream::connect(url.trim_start_matches("http://")).unwrap();
        stream.set_nodelay(true).unwrap();
        let request =
            format!("{route} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n{body}", body.len());
        Self { stream: BufReader::new(stream), request }
    }

    fn call(&mut self) {
        self.stream.get_mut().write_all(self.request.as_bytes()).unwrap();
        let head: Vec<String> =
            self.stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        assert!(head[0].contains("200"), "{head:?}");
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
        self.stream.read_exact(&mut vec![0; length.parse().unwrap()]).unwrap();
    }
}

pub fn quotes() {
    let kafka = Kafka::warmed_up();
    let mut rig = Rig::new(&kafka, model_with_limits());
    let deal = loan("deal", "NEW", 5e6).to_string();
    let url = rig.daemon.url.clone();
    let rate = |route: &str, body: &str| {
        let calls = |mut client: Client| (0..10_000).for_each(|_| client.call());
        40_000.0
            / seconds(|| {
                std::thread::scope(|scope| {
                    for _ in 0..4 {
                        drop(scope.spawn(|| calls(Client::new(&url, route, body))));
                    }
                });
            })
    };
    let own = rate("POST /v1/quotes", &deal);
    let other = rate("GET /healthz", "");
    println!("  on a still book: {own:.0} quotes/s; /healthz: {other:.0}/s; ratio {:.2}", own / other);

    let done = AtomicBool::new(false);
    let mut delays: Vec<f64> = std::thread::scope(|scope| {
        let desk = scope.spawn(|| {
            let mut client = Client::new(&url, "POST /v1/quotes", &deal);
            let ask = || {
                std::thread::sleep(Duration::from_millis(4));
                (!done.load(Ordering::Relaxed)).then(|| seconds(|| client.call()))
            };
            std::iter::from_fn(ask).collect()
        });
        rig.flow(|_, _| {});
        done.store(true, Ordering::Relaxed);
        desk.join().unwrap()
    });
    println!(
        "  at 5,000 events/s: median {}, 99th percentile {}",
        time(percentile(&mut delays, 0.5)),
        time(percentile(&mut delays, 0.99))
    );
}

pub fn ingest() {
    const PARTS: i32 = 12;
    const EACH: usize = 100_000;
    let kafka = Kafka::warmed_up();
    let broker = Broker::on(&kafka.address, PARTS);
    let events = PARTS as usize * EACH;

    let mut bank = bank(&setup(model()), 200_000);
    let producer = broker.client(&[("linger.ms", "50")]);
    let mut all = opening(&mut bank);
    all.extend(changes(&mut bank, events - all.len()));
    for n in 0..PARTS {
        broker.send_with(&producer, n, all.iter().skip(n as usize).step_by(PARTS as usize).cloned());
    }

    let consumer = broker.consumer("events", PARTS);
    let parse = |message: rdkafka::message::BorrowedMessage| {
        drop(decode(message.payload().unwrap(), &Fields::default(), NOW));
    };
    let other = seconds(|| consumer.iter().flatten().take(events).for_each(parse));
    drop(consumer);
    let folder = Folder::with_config(&format!("{}{}", model_with_exposure_limits(), broker.section("")));
    let daemon = folder.start(&[]);
    // A stop syncs the store.
    let own = seconds(|| {
        until("the events", || (daemon.events() == events as u64).then_some(()));
        daemon.stop();
    });
    let rate = |seconds: f64| events as f64 / seconds;
    println!(
        "  Kafka to durable state: {:.0} events/s; consuming and parsing only: {:.0}/s; ratio {:.2}",
        rate(own),
        rate(other),
        other / own
    );
}
