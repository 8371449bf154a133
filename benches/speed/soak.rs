//! 20 million events over a steady million loans, through the monitor and its store, at a million events a day.

use jiff::SignedDuration;
use tailwatch_store::{StoreSettings, StoredMonitor, verify};
use tailwatch_testing::*;

use crate::measure::*;
use crate::support::process::Folder;

const BATCH: usize = 4000;

fn resident_megabytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kilobytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    kilobytes.unwrap_or(f64::NAN) / 1e3
}

pub fn soak() {
    let setup = setup(model());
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
    for events in opening(&mut bank).chunks(BATCH) {
        feed(&mut stored, events, now);
    }
    for millions in 1..=20 {
        for _ in 0..1_000_000 / BATCH {
            now += SignedDuration::from_secs(86_400 * BATCH as i64 / 1_000_000);
            feed(&mut stored, &changes(&mut bank, BATCH), now);
        }
        stored.store.syncer().seal().unwrap();
        let loans = stored.monitor.book().view().totals.portfolio.loans;
        let disk = stored.store.syncer().size_bytes() as f64 / 1e6;
        if millions % 2 == 0 {
            println!(
                "  {millions:2} million events: {loans} loans, {:.0} MB of memory, {disk:.0} MB of disk",
                resident_megabytes()
            );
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
