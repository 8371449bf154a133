//! What groups, guarantees, collateral, countries, contagion, a cyclical LGD and migration losses cost, beside the plain bank.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tailwatch_monitor::machine::{DurableState, InputStatus, Monitor};
use tailwatch_testing::*;

use crate::commands::{REPORT, Sample};
use crate::engine::LOANS;
use crate::measure::*;
use crate::support::process::Folder;

const LINKS: usize = 50;
const EVENTS: usize = 100_000;
const LONGEST_STREAM: Duration = Duration::from_secs(15);
const GUARANTEED_LOANS: usize = 100_000;

/// Two of the bank's countries, which have a fifth of its loans, and links between pairs of its obligors.
fn countries_and_links() -> String {
    let (_, _, book) = generated(model(), LOANS);
    let link = |number: u32| {
        let [from, to] = [0, 1].map(|end| book.view().obligors.name(7 + 160 * number + end));
        format!("[[contagion]]\nfrom = \"{from}\"\nto = \"{to}\"\nprobability = 0.3\n")
    };
    let links: String = (0..LINKS as u32).map(link).collect();
    format!(
        "[countries]\nPL = {{ transfer_pd = 0.002, pass_through = 0.3 }}\nIT = {{ transfer_pd = 0.001, pass_through = 0.3 }}\n{links}"
    )
}

/// The seconds of an event in a folder's stream, for as many as there is time for, and the exact evaluations for each thousand.
fn follow(folder: &Folder, text: &str) -> (f64, f64) {
    folder.write("followed.toml", text);
    let (setup, book) = read(&folder.path("followed.toml"), &folder.path("book.csv"));
    let mut monitor = Monitor::start(setup, book, DurableState::default(), NOW).unwrap().0;
    let events: Vec<Vec<u8>> =
        std::fs::read_to_string(folder.path("events.jsonl")).unwrap().lines().map(Vec::from).collect();
    let now = jiff::Timestamp::now();
    let started = Instant::now();
    let mut done = 0.0;
    for batch in events.chunks(500).take_while(|_| started.elapsed() < LONGEST_STREAM) {
        monitor.process(records(batch, now), now);
        done += batch.len() as f64;
    }
    (
        started.elapsed().as_secs_f64() / done,
        1000.0 * monitor.view(InputStatus::default()).work.anchors as f64 / done,
    )
}

pub fn features() {
    let plain = model_with_capital_limits(LOANS);
    let capital_limits = &plain[model_with_exposure_limits().len()..];
    let costs = |text: &str, is_protected: bool| {
        let folder = Sample { loans: LOANS, events: EVENTS, is_protected, has_own_pds: false }.written(text);
        let (checked, anchors) = follow(&folder, text);
        let (unchecked, _) = follow(&folder, &text.replace(capital_limits, ""));
        println!("    {anchors:.2} exact evaluations for each 1,000 events");
        [usage(&folder, REPORT).cpu, unchecked, checked]
    };
    let [plain_report, plain_unchecked, plain_checked] = costs(&plain, false);

    let together = plain.replace(GROUPS_APART, GROUPS_TOGETHER);
    let linked = together.clone() + &countries_and_links();
    let cyclical = linked.replace("# lgd = \"frye_jacobs\"", "lgd = \"frye_jacobs\"");
    let migrating = cyclical.replace("# loss = \"default\"", "loss = \"migration\"");
    for (what, text) in [
        ("groups, guarantees and collateral", together),
        ("and countries and contagion", linked),
        ("and a cyclical LGD on every loan", cyclical),
        ("and migration losses on every loan", migrating),
    ] {
        println!("  {what}");
        let [report, unchecked, checked] = costs(&text, true);
        versus("  CPU for a report", report, "plain", plain_report);
        versus("  an event with limits on exposure only", unchecked, "plain", plain_unchecked);
        versus("  an event with limits on capital", checked, "plain", plain_checked);
    }
}

/// One scheme guarantees four fifths of every loan.
pub fn guarantor() {
    let setup = setup(&model_with_capital_limits(GUARANTEED_LOANS));
    let scheme = json!({"type": "obligor_updated", "obligor": "SCHEME", "segment": "financials"});
    let rated = |rating| json!({"type": "rating_migrated", "obligor": "SCHEME", "rating": rating});
    let costs = |guarantee: Value| {
        let mut bank = bank(&setup, GUARANTEED_LOANS);
        let loans: Vec<Value> = bank.book().map(|body| merged(json!(body), guarantee.clone())).collect();
        let bodies: Vec<Value> = loans.into_iter().chain([scheme.clone(), rated("AA")]).collect();
        let book = book_of(&setup, bodies.clone());
        let report = seconds(|| drop(view_of(&setup, bodies).report(20, NOW)));

        let mut monitor = Monitor::start(setup.clone(), book, DurableState::default(), NOW).unwrap().0;
        let events = records(&changes(&mut bank, 50_000), NOW);
        let event = seconds(|| drop(monitor.process(events, NOW))) / 50_000.0;
        let downgrade = merged(stamped(0, rated("A")), json!({"id": "downgrade", "time": NOW}));
        let downgrade = seconds(|| {
            monitor.process([record(0, &downgrade)], NOW);
            monitor.view(InputStatus::default());
        });
        [report, event, downgrade]
    };
    let [plain_report, plain_event, _] = costs(json!({}));
    let [report, event, downgrade] = costs(json!({"guarantor": "SCHEME", "guaranteed_share": 0.8}));
    versus("a report on 100,000 guaranteed loans", report, "without the guarantee", plain_report);
    versus("an event", event, "without the guarantee", plain_event);
    versus("the guarantor's downgrade, with fresh figures", downgrade, "a report", report);
}
