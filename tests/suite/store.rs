//! The store: what it keeps, and what it refuses.

use std::fs;

use jiff::SignedDuration;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tailwatch::internals::*;

use crate::naive;
use crate::support::process::{Folder, copy_folder, in_repository};
use crate::support::scale;
use crate::support::world::*;

fn text() -> String {
    format!("{MODEL}{SINGLE_NAME}[kafka]\nbrokers = \"127.0.0.1:1\"\n[http]\nlisten = \"127.0.0.1:0\"\n")
}

fn at(folder: &Folder, name: &str) -> StoreSettings {
    StoreSettings { path: folder.path(name), ..StoreSettings::default() }
}

fn open(settings: &StoreSettings) -> anyhow::Result<StoredMonitor> {
    StoredMonitor::open(config(&text()).setup, settings, NOW)
}

/// Something on every shelf.
fn fill(settings: &StoreSettings) -> StoredMonitor {
    let (mut stored, until) = (open(settings).unwrap(), NOW + SignedDuration::from_hours(1));
    let mut events = naive::stream(5, 120);
    events.extend(
        [json!({"segment": "mining"}), json!({"lgd": 45}), json!({"reservation": "used"})]
            .map(|more| stamped(999, merged(loan("X", "X", 1500.0), more))),
    );
    let actions = [
        json!({"action": "acknowledge", "limit": "single-name", "key": "X", "alert": "none"}),
        json!({"action": "increase", "limit": "single-name", "key": "Y", "threshold": 2000, "until": until}),
        json!({"action": "reserve", "deal": loan("R", "R", 5.0), "until": until, "after": 0}),
    ];
    let command = |action: Value| {
        let command = merged(
            json!({"id": action["action"], "time": NOW, "user": "officer", "comment": "seen"}),
            action,
        );
        Record::decode_command(Origin::default(), command.to_string().as_bytes(), NOW)
    };
    let output =
        stored.monitor.process(events.iter().map(|event| record(0, event)).chain(actions.map(command)), NOW);
    stored
        .progress
        .cursors
        .insert(Cursor::key("events", 0), Cursor { topic: "events".into(), next: 147, ..Cursor::default() });
    stored.progress.gaps.insert("1".into(), "a gap".into());
    stored.commit(output, NOW).unwrap();
    let job = stored.monitor.next_job(true, NOW).unwrap();
    let output = stored.monitor.finish(job.run().0, 1.0, NOW);
    stored.commit(output, NOW).unwrap();
    stored.store.syncer().seal().unwrap();
    stored
}

/// All but the capital marks and recomputations, whose figures may be corrected.
fn contents(stored: &StoredMonitor) -> impl PartialEq + std::fmt::Debug + use<> {
    let StoredState { durable, progress, outbox } = stored.store.saved().clone();
    let runs = durable.recomputations.len();
    let durable = DurableState { marks: Default::default(), recomputations: Default::default(), ..durable };
    (naive::summary_of(stored.monitor.book().view()), durable, runs, progress, outbox)
}

#[test]
fn a_restart_and_an_export_keep_everything() {
    let folder = Folder::with_config(&text());
    let expected = contents(&fill(&at(&folder, "data")));
    assert_eq!(folder.json(&["store", "verify"])["held_events"], 1);
    folder.run(&["store", "export", "all.jsonl"]);
    folder.run(&["store", "import", "all.jsonl", "--store", "copy"]);
    assert_eq!(contents(&open(&at(&folder, "data")).unwrap()), expected);
    assert_eq!(contents(&open(&at(&folder, "copy")).unwrap()), expected);

    let export = fs::read_to_string(folder.path("all.jsonl")).unwrap();
    folder.write("changed.jsonl", export.replacen("\"lgd\":0.5", "\"lgd\":0.4", 1));
    folder.write("short.jsonl", export.trim_end().rsplit_once('\n').unwrap().0);
    folder.refuses(&["store", "import", "changed.jsonl", "--store", "new"], &["digest"]);
    folder.refuses(&["store", "import", "short.jsonl", "--store", "new"], &["cut short"]);
    folder.refuses(&["store", "import", "all.jsonl"], &["not empty"]);
    assert!(!folder.path("new").exists());
}

#[test]
fn a_store_of_format_1_opens_whole() {
    let (folder, fixture) = (Folder::with_config(""), in_repository("tests/fixtures/store-1"));
    let expected = contents(&fill(&at(&folder, "today")));
    if std::env::var_os("TAILWATCH_WRITE_FIXTURE").is_some() {
        copy_folder(&folder.path("today"), &fixture);
    }
    copy_folder(&fixture, &folder.path("old"));
    assert_eq!(contents(&open(&at(&folder, "old")).unwrap()), expected);
}

#[test]
fn a_second_process_a_newer_format_and_damage_are_refused() {
    let folder = Folder::with_config(&text());
    let stored = fill(&at(&folder, "data"));
    folder.refuses(&["run"], &["in use by another process"]);
    drop(stored);
    let spoil = |name: &str, change: &dyn Fn(&std::path::Path), words: &[&str]| {
        copy_folder(&folder.path("data"), &folder.path(name));
        change(&folder.path(name));
        // Twice, because a refusal must not leave a store that then passes for a good one.
        folder.refuses(&["run", "--store", name], words);
        folder.refuses(&["store", "verify", "--store", name], words);
    };
    spoil(
        "newer",
        &|path| fs::write(path.join("tailwatch.json"), r#"{"format":2}"#).unwrap(),
        &["format 2", "newer"],
    );
    spoil(
        "short",
        &|path| fs::File::options().write(true).open(path.join("sled/db")).unwrap().set_len(2000).unwrap(),
        &["damaged"],
    );
    spoil("empty", &|path| fs::write(path.join("sled/db"), "").unwrap(), &["damaged"]);
    spoil("gone", &|path| fs::remove_dir_all(path.join("sled")).unwrap(), &["damaged"]);
    spoil("unmarked", &|path| fs::remove_file(path.join("tailwatch.json")).unwrap(), &["damaged"]);
    folder.refuses(&["store", "verify", "--store", "nowhere"], &["no store"]);
}

#[test]
fn a_flipped_byte_is_refused_or_harmless() {
    let folder = Folder::with_config("");
    let expected = contents(&fill(&at(&folder, "data")));
    let (bytes, rng, mut refused) =
        (fs::read(folder.path("data/sled/db")).unwrap(), &mut StdRng::seed_from_u64(1), 0);
    let used: Vec<usize> = (0..bytes.len()).filter(|place| bytes[*place] != 0).collect();
    for round in 0..scale("TAILWATCH_CASES", 30) {
        let (name, mut spoilt) = (round.to_string(), bytes.clone());
        spoilt[used[rng.random_range(0..used.len())]] ^= 1 << rng.random_range(0..8);
        copy_folder(&folder.path("data"), &folder.path(&name));
        folder.write(&format!("{name}/sled/db"), spoilt);
        match open(&at(&folder, &name)) {
            Ok(stored) => assert_eq!(contents(&stored), expected),
            Err(error) => refused += i32::from(error.to_string().contains("damaged")),
        }
    }
    assert!(refused > 0);
}

#[test]
fn compaction_bounds_the_log_keeps_the_book_and_forgets_old_closed_loans() {
    let folder = Folder::with_config("");
    let settings = StoreSettings { keep_closed_days: 1.0, ..at(&folder, "data") };
    let (mut stored, mut now) = (open(&settings).unwrap(), NOW);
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
