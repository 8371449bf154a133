//! Timing, and the generated bank that most parts run on.

use std::process::Stdio;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tailwatch_monitor::book::{Book, Fields, decode, wire};
use tailwatch_monitor::machine::{DurableState, Monitor, MonitorSetup, Origin, Record};
use tailwatch_synthetic::Bank;
use tailwatch_tape::{Tape, TapeSettings};
use tailwatch_testing::*;
use wait4::Wait4;

use crate::support::process::{BINARY, Folder};

/// The median seconds of a call, over rounds of `calls` that take a second in all.
pub fn each(calls: usize, mut work: impl FnMut()) -> f64 {
    let started = Instant::now();
    let mut rounds = Vec::new();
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

pub const GROUPS_TOGETHER: &str = "groups = \"together\"";
pub const GROUPS_APART: &str = "groups = \"apart\"";

/// The example config, with groups that default apart.
static PLAIN: LazyLock<String> = LazyLock::new(|| EXAMPLE.replace(GROUPS_TOGETHER, GROUPS_APART));

/// Its model, without its limits, stress scenarios and servers.
pub fn model() -> &'static str {
    PLAIN.split_once("[[limits]]").unwrap().0
}

/// The same with its limits.
pub fn model_with_limits() -> &'static str {
    PLAIN.split_once("[[stress]]").unwrap().0
}

/// The same without the limits on capital.
pub fn model_with_exposure_limits() -> &'static str {
    PLAIN.split_once("[[limits]]\nname = \"segment-share\"").unwrap().0
}

/// The example's limits, and one on each obligor's capital. That of the portfolio is scaled to a book of this many loans.
pub fn model_with_capital_limits(loans: usize) -> String {
    let of_portfolio = format!("{:?}", 260e6 * loans as f64 / 15_000.0);
    model_with_limits().replace("260e6", &of_portfolio)
        + &limit("name-capital", "obligor", "capital", "max = 12e6\nwarn_at = 0.9")
}

pub fn bank(setup: &MonitorSetup, loans: usize) -> Bank {
    Bank::new(setup.model.catalog.clone(), loans, 1, false, NOW)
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
pub fn generated(text: &str, loans: usize) -> (MonitorSetup, Bank, Book) {
    let setup = setup(text);
    let mut bank = bank(&setup, loans);
    let mut book = Book::new(setup.model.clone(), NOW);
    for bytes in opening(&mut bank) {
        let event = decode(&bytes, &Fields::default(), NOW).unwrap();
        book.absorb(&event, event.stamp.clone().into(), 0);
    }
    book.derive(setup.model.clone(), NOW);
    (setup, bank, book)
}

/// The book in `TAILWATCH_BENCH_BOOK`, a folder with a `book.csv` and a `config.toml`.
pub fn given() -> Option<(MonitorSetup, Book)> {
    let folder = std::path::PathBuf::from(std::env::var_os("TAILWATCH_BENCH_BOOK")?);
    Some(read(&folder.join("config.toml"), &folder.join("book.csv")))
}

pub fn read(config_file: &std::path::Path, tape: &std::path::Path) -> (MonitorSetup, Book) {
    let text = std::fs::read_to_string(config_file).unwrap();
    let section = text.parse::<toml::Table>().unwrap().remove("book");
    let settings: TapeSettings = section.map(|section| section.try_into().unwrap()).unwrap_or_default();
    let setup = setup(&text);
    let mut book = Book::new(setup.model.clone(), NOW);
    Tape::open(tape, &settings).unwrap().read_into(&mut book, None, NOW, None, |_| {}).unwrap();
    book.derive(setup.model.clone(), NOW);
    (setup, book)
}

pub fn monitor(text: &str, loans: usize) -> (Monitor, Bank) {
    let (setup, bank, book) = generated(text, loans);
    (Monitor::start(setup, book, DurableState::default(), NOW).unwrap().0, bank)
}
