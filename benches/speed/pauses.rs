//! The longest that the thread which applies events is held up, on a million loans. Each is beside the work that is done elsewhere.

use std::sync::mpsc;

use jiff::SignedDuration;
use serde_json::json;
use tailwatch_monitor::machine::{InputStatus, Monitor, Planner, Reload};
use tailwatch_risk::transform::{AccuracyTarget, NextPlan, Risk};
use tailwatch_synthetic::Bank;
use tailwatch_testing::*;

use crate::measure::*;

const LOANS: usize = 1_000_000;
/// What arrives in 5 ms at 5,000 events a second.
const BATCH: usize = 25;

/// The seconds of each batch, with its view: of those without an exact evaluation, and of those with one.
#[derive(Default)]
struct Steps {
    plain: Vec<f64>,
    evaluating: Vec<f64>,
}

impl Steps {
    fn take(&mut self, monitor: &mut Monitor, events: &[Vec<u8>]) {
        let mut view = monitor.view(InputStatus::default());
        for batch in events.chunks(BATCH) {
            let batch = records(batch, NOW);
            let anchors = view.work.anchors;
            let took = seconds(|| {
                monitor.process(batch, NOW);
                view = monitor.view(InputStatus::default());
            });
            if view.work.anchors == anchors { &mut self.plain } else { &mut self.evaluating }.push(took);
        }
    }

    fn show(mut self, what: &str) {
        println!(
            "  {what}: median {}, longest {}",
            time(percentile(&mut self.plain, 0.5)),
            time(percentile(&mut self.plain, 1.0))
        );
        if !self.evaluating.is_empty() {
            println!(
                "    {} with an exact evaluation: longest {}",
                self.evaluating.len(),
                time(percentile(&mut self.evaluating, 1.0))
            );
        }
    }
}

pub fn pauses() {
    // It comes first, because the allocator pauses to give a freed million loans back to the system.
    new_grid();

    let text = model_with_capital_limits(LOANS);
    let (mut monitor, mut bank) = monitor(&text, LOANS);
    let mut steps = Steps::default();
    steps.take(&mut monitor, &changes(&mut bank, 200_000));
    steps.show("25 events");

    midnight(&mut monitor);
    reload(
        &mut monitor,
        &mut bank,
        "a reload with a limit on every obligor's RAROC",
        &(text.clone() + &limit("return", "obligor", "raroc", "min = -0.5")),
    );
    let mut steps = Steps::default();
    steps.take(&mut monitor, &changes(&mut bank, 200_000));
    steps.show("25 events under that limit");
    reload(&mut monitor, &mut bank, "a reload with another PD", &text.replace("CCC = 0.", "CCC = 0.1"));
}

fn midnight(monitor: &mut Monitor) {
    let tomorrow = NOW + SignedDuration::from_hours(24);
    let mut ticks = Vec::new();
    let mut goes_on = true;
    while goes_on {
        let _read = monitor.view(InputStatus::default());
        ticks.push(seconds(|| goes_on = monitor.tick(tomorrow).is_some()));
    }
    let all = ticks.iter().sum();
    versus("the longest tick while the day turns", percentile(&mut ticks, 1.0), "all its ticks", all);
}

fn reload(monitor: &mut Monitor, bank: &mut Bank, what: &str, text: &str) {
    let mut prepared = None;
    let beside = seconds(|| prepared = Reload::prepare(monitor.snapshot_for_reload(), setup(text), NOW).ok());
    let mut reload = Box::new(prepared.unwrap());
    monitor.process(records(&changes(bank, 10_000), NOW), NOW);
    reload.catch_up(&monitor.snapshot_for_reload(), NOW).unwrap();
    monitor.process(records(&changes(bank, 2 * BATCH), NOW), NOW);
    let mut output = None;
    let swap = seconds(|| output = monitor.finish_reload(reload, NOW).ok());
    versus(
        &format!("{what}, and {} alerts", output.unwrap().notices.len()),
        swap,
        "getting it ready",
        beside,
    );
}

/// The bank doubles, loan by loan, at 5,000 events a second.
fn new_grid() {
    let (mut monitor, _) = monitor(&model_with_capital_limits(15_000), 15_000);
    let (sender, plans) = mpsc::channel::<NextPlan>();
    // As in the daemon, it gives way to the events.
    let pool = rayon::ThreadPoolBuilder::new()
        .start_handler(|_| rustix::process::setpriority_process(None, 10).unwrap())
        .build()
        .unwrap();
    std::thread::spawn(move || plans.iter().for_each(|plan| pool.install(|| plan.prepare())));
    monitor.planner = Some(Planner(Box::new(move |plan| drop(sender.send(plan)))));
    let mut other = Bank::new(setup(model()).model.catalog.clone(), 20_000, 2, false, NOW);
    let rename = |(n, body)| {
        stamped(n, merged(json!(body), json!({"loan": format!("new{n}"), "obligor": format!("new{n}")})))
            .to_string()
            .into_bytes()
    };
    let events: Vec<Vec<u8>> = other.book().enumerate().map(rename).collect();

    let mut steps = Steps::default();
    for batch in events.chunks(BATCH) {
        steps.take(&mut monitor, batch);
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    let view = monitor.view(InputStatus::default());
    steps.show(&format!("25 events while 15,000 loans grow through {} new grids", view.work.regrids));
    let plan = seconds(|| {
        drop(Risk::compute(setup(model()).model, &view.snapshot.book.positions, &AccuracyTarget::LIVE));
    });
    println!("    planning one: {}", time(plan));
}
