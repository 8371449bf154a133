//! A seeded simulation of the monitor and its store: crashes that lose what was not synced, duplicates, reordering
//! and failed sends, checked against the naive model.

use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;
use tailwatch_monitor::limits::{Alert, Metric, State};
use tailwatch_monitor::machine::{DurableState, InputStatus, Monitor, MonitorSetup, NoticeBody};
use tailwatch_store::{Cursor, StoreSettings, StoredMonitor};
use tailwatch_testing::{naive, *};

struct Survivor {
    stored: StoredMonitor,
    /// By id.
    delivered: BTreeMap<String, Alert>,
    crashes: u32,
    repeats: i32,
    _folder: tempfile::TempDir,
}

/// Reads all the events and sends all their alerts, and dies at random on the way.
fn survive(rng: &mut StdRng, setup: &MonitorSetup, events: &[Value]) -> Survivor {
    let mut repeats = 0;
    let folder = tempfile::tempdir().unwrap();
    let place =
        |life: u32| StoreSettings { path: folder.path().join(life.to_string()), ..StoreSettings::default() };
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
                let output =
                    stored.monitor.process((next..end).map(|offset| record(offset, &events[offset])), NOW);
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
                let sent: Vec<_> = stored.outbox.clone().into_iter().take(rng.random_range(1..6)).collect();
                for (_, notice) in &sent {
                    let NoticeBody::Alert(alert) = &notice.body else { panic!("no event is invalid") };
                    let earlier = delivered.insert(alert.id.clone(), alert.clone());
                    repeats += i32::from(earlier.is_some());
                    assert!(earlier.is_none_or(|earlier| earlier == *alert), "{alert:?}");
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

        stored = StoredMonitor::open(setup.clone(), &place(life), NOW).unwrap();
    }

    Survivor { stored, delivered, crashes: life, repeats, _folder: folder }
}

#[test]
fn each_event_counts_once_and_each_alert_arrives_under_one_id() {
    let setup = setup(&format!("{MODEL}{SINGLE_NAME}"));
    let mut crashes = 0;
    let mut repeats = 0;
    for seed in 0..scale("TAILWATCH_CASES", 6) {
        let events = naive::stream(seed, 100);
        let survivor = survive(&mut StdRng::seed_from_u64(seed), &setup, &events);
        let Survivor { stored, delivered, .. } = &survivor;
        let counts = stored.monitor.durable().counters.events;
        assert_eq!(counts.applied + counts.stale, events.len() as u64, "seed {seed}");
        assert_eq!(naive::summary_of(stored.monitor.book().view()), naive::summary(&events), "seed {seed}");
        let mut found: Vec<_> =
            delivered.values().cloned().map(|alert| (alert.key, alert.state, alert.event.unwrap())).collect();
        found.sort();
        assert_eq!(found, naive::changes(&events), "seed {seed}");
        crashes += survivor.crashes;
        repeats += survivor.repeats;
    }
    assert!(crashes > 5 && repeats > 5, "{crashes} crashes and {repeats} repeats prove little");
}

#[test]
fn under_limits_of_every_scope_crashes_change_no_alert_on_a_sum_and_leave_no_incident_wrong() {
    for seed in 0..scale("TAILWATCH_CASES", 3) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let setup = setup(&random::config(&random::model(rng), &random::limits(rng, true)));
        let mut events: Vec<Value> = (0..70).map(|n| stamped(n, random::event(rng))).collect();
        // These would be rejected.
        events.retain(|event| event["type"] != "rating_migrated" || !event["rating"].is_null());
        let survivor = survive(rng, &setup, &events);

        let (mut unbroken, first) =
            Monitor::start(setup.clone(), book_of(&setup, []), DurableState::default(), NOW).unwrap();
        let rest =
            unbroken.process(events.iter().enumerate().map(|(offset, event)| record(offset, event)), NOW);
        let on_sums = |alerts: Vec<Alert>| {
            let is_on_sum =
                |alert: &Alert| matches!(alert.metric, Metric::Exposure | Metric::ExpectedLoss | Metric::Hhi);
            let mut found: Vec<_> = alerts
                .into_iter()
                .filter(is_on_sum)
                .map(|alert| (alert.limit, alert.key, alert.state, alert.event))
                .collect();
            found.sort();
            found
        };
        let expected = on_sums([alerts_in(&first), alerts_in(&rest)].concat());
        assert!(expected.len() > 20, "{} alerts prove little", expected.len());
        assert_eq!(on_sums(survivor.delivered.values().cloned().collect()), expected, "seed {seed}");

        let view = survivor.stored.monitor.view(InputStatus::default());
        let open: BTreeSet<_> = view
            .durable
            .incidents
            .values()
            .map(|incident| incident.alert.clone())
            .map(|alert| (alert.limit, alert.key, alert.state))
            .collect();
        let standings = view.standings(0, NOW).into_iter().filter(|standing| standing.state != State::Ok);
        assert_eq!(
            open,
            standings.map(|standing| (standing.limit, standing.key, standing.state)).collect(),
            "seed {seed}"
        );
    }
}
