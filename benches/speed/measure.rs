//! Timing, and the generated bank that most parts run on.

use std::process::Stdio;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tailwatch::internals::*;
use wait4::Wait4;

use crate::support::process::{BINARY, Folder};
use crate::support::world::{NOW, config};

/// The median seconds of a call, over rounds of `calls` that take a second in all.
pub fn each(calls: usize, mut work: impl FnMut()) -> f64 {
    let (started, mut rounds) = (Instant::now(), Vec::new());
    while rounds.len() < 5 || started.elapsed() < Duration::from_secs(1) {
        rounds.push(seconds(|| (0..calls).for_each(|_| work())) / calls as f64);
    }
    percentile(&mut rounds, 0.5)
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

pub fn percentile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

pub fn time(seconds: f64) -> String {
    format!("{:.2?}", Duration::from_secs_f64(seconds))
}

/// Prints a time beside its baseline's.
pub fn versus(what: &str, own: f64, baseline: &str, other: f64) {
    println!("  {what}: {}; {baseline}: {}; ratio {:.2}", time(own), time(other), other / own);
}

pub struct Usage {
    pub wall: f64,
    pub cpu: f64,
    pub megabytes: f64,
}

/// Of one command, whose output is discarded.
pub fn usage(folder: &Folder, arguments: &[&str]) -> Usage {
    let started = Instant::now();
    let used = folder.command(BINARY, arguments).stdout(Stdio::null()).spawn().unwrap().wait4().unwrap();
    assert!(used.status.success());
    let cpu = (used.rusage.utime + used.rusage.stime).as_secs_f64();
    Usage { wall: started.elapsed().as_secs_f64(), cpu, megabytes: used.rusage.maxrss as f64 / 1e6 }
}

/// The example config's model, without its limits, stress scenarios and servers.
pub fn model() -> &'static str {
    EXAMPLE.split_once("[[limits]]").unwrap().0
}

/// The same with its limits.
pub fn model_with_limits() -> &'static str {
    EXAMPLE.split_once("[[stress]]").unwrap().0
}

/// The same without the limits on capital.
pub fn model_with_exposure_limits() -> &'static str {
    EXAMPLE.split_once("[[limits]]\nname = \"segment-share\"").unwrap().0
}

pub fn bank(config: &Config, loans: usize) -> Bank {
    Bank::new(config.setup.model.catalog.clone(), loans, 1, false, NOW)
}

pub fn encode(bank: &mut Bank, body: wire::Body) -> Vec<u8> {
    bank.stamp(body, NOW).to_json()
}

pub fn opening(bank: &mut Bank) -> Vec<Vec<u8>> {
    bank.book().collect::<Vec<_>>().into_iter().map(|body| encode(bank, body)).collect()
}

pub fn changes(bank: &mut Bank, count: usize) -> Vec<Vec<u8>> {
    let next = |_| {
        let change = bank.next_change();
        encode(bank, change)
    };
    (0..count).map(next).collect()
}

pub fn records(events: &[Vec<u8>], now: Timestamp) -> Vec<Record> {
    events.iter().map(|bytes| Record::decode(Origin::default(), bytes, &Fields::default(), now)).collect()
}

/// A generated book under this config.
pub fn generated(text: &str, loans: usize) -> (Config, Bank, Book) {
    let config = config(text);
    let (mut bank, mut book) = (bank(&config, loans), Book::new(config.setup.model.catalog.clone(), NOW));
    for bytes in opening(&mut bank) {
        let event = decode(&bytes, &Fields::default(), NOW).unwrap();
        book.absorb(&event, event.stamp.clone().into(), 0);
    }
    book.derive(config.setup.model.catalog.clone(), NOW);
    (config, bank, book)
}

/// The book in `TAILWATCH_BENCH_BOOK`, a folder with a `book.csv` and a `config.toml`.
pub fn given() -> Option<(Config, Book)> {
    let folder = std::path::PathBuf::from(std::env::var_os("TAILWATCH_BENCH_BOOK")?);
    let config = Config::load(&folder.join("config.toml")).unwrap();
    Some((config.clone(), read(&config, &folder.join("book.csv"))))
}

pub fn read(config: &Config, path: &std::path::Path) -> Book {
    let mut book = Book::new(config.setup.model.catalog.clone(), NOW);
    Tape::open(path, &config.tape).unwrap().read_into(&mut book, UNDATED, |_, _| {}, |_| {}).unwrap();
    book.derive(config.setup.model.catalog.clone(), NOW);
    book
}

pub fn monitor(text: &str, loans: usize) -> (Monitor, Bank) {
    let (config, bank, book) = generated(text, loans);
    (Monitor::start(config.setup, book, DurableState::default(), NOW).unwrap().0, bank)
}
