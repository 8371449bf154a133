//! Whole commands, from the start of the process to its end.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use jiff::Timestamp;
use tailwatch_monitor::book::{Fields, decode};
use tailwatch_risk::simulation::{SimulationOptions, simulate};
use tailwatch_risk::transform::{AccuracyTarget, Risk};
use tailwatch_synthetic::{Bank, write_book};
use tailwatch_testing::*;

use crate::measure::*;
use crate::support::process::Folder;

/// A generated bank's `book.csv` and `events.jsonl`.
#[derive(Clone, Copy)]
pub struct Sample {
    pub loans: usize,
    pub events: usize,
    pub has_own_pds: bool,
    pub is_protected: bool,
}

impl Sample {
    const PLAIN: Self = Self { loans: 15_000, events: 0, has_own_pds: false, is_protected: false };

    /// In a folder with this config.
    pub fn written(self, text: &str) -> Folder {
        let folder = Folder::with_config(text);
        let create = |name| BufWriter::new(File::create(folder.path(name)).unwrap());
        let now = Timestamp::now();
        let mut bank = Bank::new(setup(text).model.catalog.clone(), self.loans, 1, self.has_own_pds, now);
        if self.is_protected {
            bank = bank.with_protection();
        }
        write_book(&mut bank, create("book.csv")).unwrap();
        let mut events = create("events.jsonl");
        for _ in 0..self.events {
            let change = bank.next_change();
            events.write_all(&bank.stamp(change, now).to_json()).unwrap();
            events.write_all(b"\n").unwrap();
        }
        folder
    }
}

pub const REPORT: &[&str] = &["report", "book.csv", "--format", "json"];

/// `TAILWATCH_BENCH_BOOK` names a folder with a `book.csv` and a `config.toml`, in place of the generated bank.
pub fn report() {
    let folder = Sample::PLAIN.written(model());
    if let Some(given) = std::env::var_os("TAILWATCH_BENCH_BOOK").map(PathBuf::from) {
        folder.write("book.csv", std::fs::read(given.join("book.csv")).unwrap());
        folder.write("tailwatch.toml", std::fs::read(given.join("config.toml")).unwrap());
    }
    let cpu = percentile(&mut [(); 5].map(|()| usage(&folder, REPORT).cpu), 0.5);
    let (setup, book) = read(&folder.path("tailwatch.toml"), &folder.path("book.csv"));
    let es = Risk::compute(setup.model.clone(), &book.view().positions, &AccuracyTarget::FULL).es;

    // On one thread, wall time is CPU time. A simulation's error falls as the root of its scenarios.
    let options = SimulationOptions { seed: 1, scenarios: Some(1_000_000), importance: false };
    let mut error = 0.0;
    let simulate = || error = simulate(&setup.model, book.view(), options, &|_, _| {}).es.error();
    let took = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap().install(|| seconds(simulate));
    println!(
        "  ES within {:.3}%; a million plain scenarios take {} and are within {:.2}%",
        100.0 * es.error() / es.value,
        time(took),
        100.0 * error / es.value
    );
    versus(
        "CPU for a report with every contribution",
        cpu,
        "plain simulation, extrapolated to that error",
        took * (error / es.error()).powi(2),
    );
}

fn own_pds(loans: usize) -> Usage {
    let folder = Sample { loans, has_own_pds: true, ..Sample::PLAIN }.written(model());
    let used = usage(&folder, REPORT);
    let read = || csv::Reader::from_path(folder.path("book.csv")).unwrap().byte_records().for_each(drop);
    versus(
        &format!("{loans} loans with their own PDs, in {:.0} MB", used.megabytes),
        used.wall,
        "splitting the CSV",
        seconds(read),
    );
    used
}

pub fn million() {
    own_pds(1_000_000);
}

pub fn ten_million() {
    let one = own_pds(1_000_000);
    let ten = own_pds(10_000_000);
    println!(
        "  {:.1} times the time and {:.1} times the memory",
        ten.wall / one.wall,
        ten.megabytes / one.megabytes
    );
}

/// What a sample's events add to a replay: without reading the book, and without the two reports.
fn replay_seconds(folder: &Folder, flags: &[&str]) -> f64 {
    folder.write("none.jsonl", "");
    let run = |file| usage(folder, &[&["replay", file, "--book", "book.csv"], flags].concat()).wall;
    run("events.jsonl") - run("none.jsonl")
}

fn replay_on(loans: usize, events: usize, flags: &[&str]) {
    let folder = Sample { loans, events, ..Sample::PLAIN }.written(&model_with_capital_limits(loans));
    let took = replay_seconds(&folder, flags);
    let text = std::fs::read_to_string(folder.path("events.jsonl")).unwrap();
    let parse =
        seconds(|| text.lines().for_each(|line| drop(decode(line.as_bytes(), &Fields::default(), NOW))));
    let events = events as f64;
    println!("  {loans} loans {flags:?}: {:.0} events/s", events / took);
    versus("an event", took / events, "decoding it", parse / events);
}

pub fn replay() {
    replay_on(1_000_000, 3_000_000, &[]);
    replay_on(15_000, 2_000_000, &[]);
    replay_on(15_000, 2_000_000, &["--no-recompute", "--batch", "1"]);
}

pub fn studies() {
    let folder = Sample::PLAIN.written(model_with_limits());
    let report = usage(&folder, REPORT).wall;
    for command in [
        "horizon book.csv --years 10 --discount-rate 0.1",
        "horizon book.csv --years 10 --process maturities",
        "horizon book.csv --years 10 --process replacement",
        "optimize book.csv",
        "optimize book.csv --objective rorac",
        "compare book.csv",
    ] {
        versus(command, usage(&folder, &command.split(' ').collect::<Vec<_>>()).wall, "report", report);
    }
}
