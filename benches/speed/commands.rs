//! Whole commands, from the start of the process to its end.

use std::path::PathBuf;

use tailwatch_monitor::book::{Fields, decode};
use tailwatch_risk::simulation::{SimulationOptions, simulate};
use tailwatch_risk::transform::{AccuracyTarget, Risk};
use tailwatch_testing::*;

use crate::measure::*;
use crate::support::process::Folder;

fn sample(text: &str, flags: &[&str]) -> Folder {
    let folder = Folder::with_config(text);
    folder.run(&[&["generate", "--config", "tailwatch.toml", "--out", "."], flags].concat());
    folder
}

const REPORT: &[&str] = &["report", "book.csv", "--format", "json"];

/// `TAILWATCH_BENCH_BOOK` names a folder with a `book.csv` and a `config.toml`, in place of the generated bank.
pub fn report() {
    let folder = sample(model(), &["--loans", "15000", "--events", "0"]);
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

fn own_pds(loans: &str) -> Usage {
    let folder = sample(model(), &["--loans", loans, "--events", "0", "--own-pds"]);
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
    own_pds("1000000");
}

pub fn ten_million() {
    let one = own_pds("1000000");
    let ten = own_pds("10000000");
    println!(
        "  {:.1} times the time and {:.1} times the memory",
        ten.wall / one.wall,
        ten.megabytes / one.megabytes
    );
}

fn replay_on(loans: usize, events: usize, flags: &[&str]) {
    let folder = sample(
        &model_with_capital_limits(loans),
        &["--loans", &loans.to_string(), "--events", &events.to_string()],
    );
    folder.write("none.jsonl", "");
    let run = |file| usage(&folder, &[&["replay", file, "--book", "book.csv"], flags].concat()).wall;
    let whole = run("events.jsonl");
    let fixed = run("none.jsonl");
    let text = std::fs::read_to_string(folder.path("events.jsonl")).unwrap();
    let parse =
        seconds(|| text.lines().for_each(|line| drop(decode(line.as_bytes(), &Fields::default(), NOW))));
    let events = events as f64;
    println!(
        "  {loans} loans {flags:?}: {:.0} events/s over the whole command, {:.0} without reading the book and the two reports",
        events / whole,
        events / (whole - fixed)
    );
    versus("an event", (whole - fixed) / events, "decoding it", parse / events);
}

pub fn replay() {
    replay_on(1_000_000, 3_000_000, &[]);
    replay_on(15_000, 2_000_000, &[]);
    replay_on(15_000, 2_000_000, &["--no-recompute", "--batch", "1"]);
}

pub fn studies() {
    let folder = sample(model_with_limits(), &["--loans", "15000", "--events", "0"]);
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
    folder.write("tailwatch.toml", model().replace("# loss = \"default\"", "loss = \"migration\""));
    versus("a report with the migration loss", usage(&folder, REPORT).wall, "without", report);
}
