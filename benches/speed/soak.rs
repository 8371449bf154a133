//! 20 million events over a steady million loans, through the monitor and its store, at a million events a day.

use jiff::SignedDuration;
use tailwatch_store::{StoreSettings, StoredMonitor, verify};
use tailwatch_testing::*;

use crate::measure::*;
use crate::support::process::Folder;
use serde_json::json;

const BATCH: usize = 2000;

fn resident_megabytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kilobytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    kilobytes.unwrap_or(f64::NAN) / 1e3
}

pub fn soak() {
    let setup = setup(&model_with_capital_limits(1_000_000));
    let folder = Folder::with_config("");
    let settings =
        StoreSettings { path: folder.path("data"), keep_closed_days: 1.0, ..StoreSettings::default() };
    let mut stored = StoredMonitor::open(setup.clone(), &settings, NOW).unwrap();
    let mut bank = bank(&setup, 1_000_000);
    let mut now = NOW;
    let feed = |stored: &mut StoredMonitor, events: &[Vec<u8>], now| {
        let output = stored.monitor.process(records(events, now), now);
        stored.commit(output, now).unwrap();
    };
    // The opening book is made a batch at a time, and by a twin, so that its events are never all in memory.
    let mut twin = crate::measure::bank(&setup, 1_000_000);
    let mut opening = twin.book();
    let marker = |body| {
        vec![stamped(0, merged(json!({"load": "opening", "partitions": 1}), body)).to_string().into_bytes()]
    };
    feed(&mut stored, &marker(json!({"type": "load_started"})), now);
    for _ in 0..1_000_000 / BATCH {
        let events: Vec<_> = opening.by_ref().take(BATCH).map(|body| encode(&mut bank, body)).collect();
        feed(&mut stored, &events, now);
    }
    feed(&mut stored, &marker(json!({"type": "load_finished"})), now);
    drop(opening);
    drop(twin);
    bank.book().for_each(drop);
    println!("  loaded: {:.0} MB of memory", resident_megabytes());

    let mut disk: Vec<f64> = Vec::new();
    for millions in 1..=20 {
        for batch in 0..1_000_000 / BATCH {
            now += SignedDuration::from_secs(86_400 * BATCH as i64 / 1_000_000);
            feed(&mut stored, &changes(&mut bank, BATCH), now);
            // As the daemon does each second.
            if batch % 50 == 49 {
                stored.store.syncer().seal().unwrap();
                disk.push(stored.store.syncer().size_bytes() as f64 / 1e6);
            }
        }
        let loans = stored.monitor.book().view().totals.portfolio.loans;

        if millions % 2 == 0 {
            println!(
                "  {millions:2} million events: {loans} loans, {:.0} MB of memory, {:.0} to {:.0} MB of disk",
                resident_megabytes(),
                percentile(&mut disk, 0.0),
                percentile(&mut disk, 1.0)
            );
            disk.clear();
        }
    }
    drop(stored);
    let read = seconds(|| _ = verify(&settings).unwrap());
    versus(
        "a restart",
        seconds(|| std::mem::forget(StoredMonitor::open(setup, &settings, now).unwrap())),
        "reading the store",
        read,
    );
}
