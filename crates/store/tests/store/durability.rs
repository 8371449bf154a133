//! What the store keeps through releases, damage and compaction.

use std::fs;

use jiff::SignedDuration;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use tailwatch_monitor::limits::Incident;
use tailwatch_store::{StoreSettings, verify};
use tailwatch_testing::{naive, *};

use crate::sample::{contents, fill, fill_as_format_1_was, open};

fn at(folder: &tempfile::TempDir, name: &str) -> StoreSettings {
    StoreSettings { path: folder.path().join(name), ..StoreSettings::default() }
}

#[test]
fn a_store_of_format_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let fixture = in_repository("tests/fixtures/store-1");
    let mut expected = contents(&fill_as_format_1_was(&at(&folder, "today")));
    // The release that wrote it noted only that a loan had named a reservation, and not whose or how large it was.
    expected.durable.workflow.drawdowns.clear();
    expected.durable.workflow.consumed.insert("used".into(), NOW);
    // Nor when the record behind an incident was written.
    let incidents = expected.durable.incidents.into_iter();
    expected.durable.incidents =
        incidents.map(|(key, incident)| (key, Incident { record_written: None, ..incident })).collect();
    copy_folder(&fixture, &folder.path().join("old"));
    let mut found = contents(&open(&at(&folder, "old")).unwrap());
    // Nor did it take a later event of the same id for the correction of one that it held.
    let held = std::mem::take(&mut found.durable.held);
    assert_eq!(held.values().map(|held| held.rejected.amount).collect::<Vec<_>>(), [1500.0]);
    expected.durable.counters.events.held = 1;
    expected.durable.counters.events.held_amount = 1500.0;
    assert_eq!(found, expected);
}

#[test]
fn a_flipped_byte_is_refused_or_harmless() {
    let folder = tempfile::tempdir().unwrap();
    let expected = contents(&fill(&at(&folder, "data")));
    let bytes = fs::read(folder.path().join("data/sled/db")).unwrap();
    let rng = &mut StdRng::seed_from_u64(1);
    let mut refused = 0;
    let used: Vec<usize> = (0..bytes.len()).filter(|place| bytes[*place] != 0).collect();
    for round in 0..scale("TAILWATCH_CASES", 30) {
        let name = round.to_string();
        let mut spoilt = bytes.clone();
        spoilt[used[rng.random_range(0..used.len())]] ^= 1 << rng.random_range(0..8);
        copy_folder(&folder.path().join("data"), &folder.path().join(&name));
        fs::write(folder.path().join(&name).join("sled/db"), spoilt).unwrap();
        match open(&at(&folder, &name)) {
            Ok(stored) => assert_eq!(contents(&stored), expected),
            Err(error) => refused += i32::from(error.to_string().contains("damaged")),
        }
    }
    assert!(refused > 0);
}

#[test]
fn compaction_bounds_the_log_keeps_the_book_and_forgets_old_closed_loans() {
    let folder = tempfile::tempdir().unwrap();
    let settings = StoreSettings { keep_closed_days: 1.0, ..at(&folder, "data") };
    let mut stored = open(&settings).unwrap();
    let mut now = NOW;
    for round in 0..100 {
        let change = |i: usize| match i % 2 {
            0 => loan(&format!("L{}", i / 2), &format!("O{}", i % 499), 1.0 + (i % 7) as f64),
            _ => json!({"type": "loan_closed", "loan": format!("L{}", i as i64 / 2 - 300)}),
        };
        now += SignedDuration::from_hours(6);
        let output = stored
            .monitor
            .process((1000 * round..1000 * (round + 1)).map(|i| record(i, &stamped(i, change(i)))), now);
        stored.commit(output, now).unwrap();
    }
    let expected = naive::summary_of(stored.monitor.book().view());
    drop(stored);
    assert!(verify(&settings).unwrap().log_events < 45_000);
    let stored = open(&settings).unwrap();
    assert_eq!(naive::summary_of(stored.monitor.book().view()), expected);
    assert!(
        stored.monitor.book().entries() < 20_000
            && stored.monitor.book().view().totals.portfolio.loans == 300
    );
}
