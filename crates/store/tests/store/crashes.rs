//! A seeded simulation of the monitor and its store: crashes that lose what was not synced, duplicates, reordering
//! and failed sends, checked against the naive model.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tailwatch_monitor::machine::NoticeBody;
use tailwatch_store::{Cursor, StoreSettings, StoredMonitor};
use tailwatch_testing::{naive, *};

#[test]
fn each_event_counts_once_and_each_alert_arrives_under_one_id() {
    let setup = setup(&format!("{MODEL}{SINGLE_NAME}"));
    let mut crashes = 0;
    let mut repeats = 0;
    for seed in 0..scale("TAILWATCH_CASES", 6) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let events = naive::stream(seed, 100);
        let folder = tempfile::tempdir().unwrap();
        let place = |life: u32| StoreSettings {
            path: folder.path().join(life.to_string()),
            ..StoreSettings::default()
        };
        let mut life = 0;
        let mut delivered = BTreeMap::new();
        let mut stored = StoredMonitor::open(setup.clone(), &place(life), NOW).unwrap();
        loop {
            let next = stored.progress.cursors.values().next().map_or(0, |cursor| cursor.next as usize);
            if next == events.len() && stored.outbox.is_empty() {
                break;
            }
            match rng.random_range(0..10) {
                0..5 => {
                    let end = events.len().min(next + rng.random_range(1..15));
                    let output = stored
                        .monitor
                        .process((next..end).map(|offset| record(offset, &events[offset])), NOW);
                    stored
                        .progress
                        .cursors
                        .insert("events".into(), Cursor { next: end as i64, ..Cursor::default() });
                    // Otherwise it dies between the two.
                    if rng.random_bool(0.95) {
                        stored.commit(output, NOW).unwrap();
                        continue;
                    }
                }
                5..9 => {
                    stored.store.syncer().sync().unwrap();
                    let sent: Vec<_> =
                        stored.outbox.clone().into_iter().take(rng.random_range(1..6)).collect();
                    for (_, notice) in &sent {
                        let NoticeBody::Alert(alert) = &notice.body else { panic!("no event is invalid") };
                        let earlier = delivered.insert(alert.id.clone(), alert.clone());
                        repeats += i32::from(earlier.is_some());
                        assert!(earlier.is_none_or(|earlier| earlier == *alert), "seed {seed}");
                    }
                    // Otherwise the acknowledgement is lost.
                    if let Some((key, _)) = sent.last().filter(|_| rng.random_bool(0.7)) {
                        stored.mark_sent(key);
                    }
                    continue;
                }
                _ => {}
            }
            // The files as they are now, without what the process still holds in memory.
            copy_folder(&place(life).path, &place(life + 1).path);
            life += 1;
            crashes += 1;
            stored = StoredMonitor::open(setup.clone(), &place(life), NOW).unwrap();
        }
        let counts = stored.monitor.durable().counters.events;
        assert_eq!(counts.applied + counts.stale, events.len() as u64, "seed {seed}");
        assert_eq!(naive::summary_of(stored.monitor.book().view()), naive::summary(&events), "seed {seed}");
        let mut found: Vec<_> =
            delivered.into_values().map(|alert| (alert.key, alert.state, alert.event.unwrap())).collect();
        found.sort();
        assert_eq!(found, naive::changes(&events), "seed {seed}");
    }
    assert!(crashes > 5 && repeats > 5, "{crashes} crashes and {repeats} repeats prove little");
}
