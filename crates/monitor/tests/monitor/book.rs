//! Events into a book.

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tailwatch_monitor::book::{Fields, admit, decode};
use tailwatch_monitor::machine::{Flag, NoticeBody, Origin, Record};
use tailwatch_monitor::report::Portfolio;
use tailwatch_testing::{naive, *};

#[test]
fn any_order_and_any_duplicates_give_the_naive_book() {
    let setup = setup(MODEL);
    for seed in 0..200 {
        let mut events = naive::stream(seed, 90);
        let expected = naive::summary(&events);
        let mut totals = Vec::new();
        for _ in 0..3 {
            events.shuffle(&mut StdRng::seed_from_u64(seed));
            let mut book = book_of(&setup, []);
            for event in &events {
                let mut event = decode(event.to_string().as_bytes(), &Fields::default(), NOW).unwrap();
                admit(&mut event, &setup.model.catalog).unwrap();
                book.merge(&event, 0);
            }
            assert_eq!(naive::summary_of(book.view()), expected, "seed {seed}");
            let total = book.view().totals.portfolio;
            totals.push((
                total.exposure,
                total.defaulted_exposure,
                total.pending_exposure,
                total.expected_loss,
            ));
        }
        assert!(totals.iter().all(|total| *total == totals[0]), "seed {seed}");
    }
}

#[test]
fn currencies_undrawn_amounts_and_statuses_are_kept_apart() {
    let mut world = World::new(&format!("{MODEL}[fx]\nbase = \"EUR\"\nrates = {{ USD = 0.9 }}"));
    world.send([
        merged(loan("1", "A", 100.0), json!({"currency": "USD", "undrawn": 50, "ccf": 0.4})),
        merged(loan("2", "B", 30.0), json!({"rating": "D"})),
        merged(loan("3", "C", 7.0), json!({"rating": null})),
        loan("4", "A", -5.0),
        drawn("unseen", 3.0),
    ]);
    let report = world.report();
    let events = world.view().durable.counters.events;
    let Portfolio { exposure, defaulted_exposure, pending_exposure, unmatched_exposure, .. } =
        report.portfolio;
    assert_eq!((exposure, defaulted_exposure, pending_exposure, unmatched_exposure), (108.0, 30.0, 7.0, 3.0));
    assert_eq!((report.portfolio.figures.expected_loss, events.negative_balances), (0.54, 1));
    assert!(
        report.basis.flags.contains(&Flag::PendingLoans)
            && report.basis.flags.contains(&Flag::UnmatchedLoans)
    );
}

#[test]
fn a_tie_that_disagrees_is_a_conflict_and_a_duplicate_is_stale() {
    let mut world = World::new(MODEL);
    let tied = |id: &str, amount| merged(stamped(5, drawn("1", amount)), json!({"id": id}));
    let events = [stamped(1, loan("1", "A", 1.0)), tied("b", 20.0), tied("a", 10.0), tied("b", 20.0)];
    world.monitor.process(events.iter().map(|event| record(0, event)), NOW);
    let counts = world.view().durable.counters.events;
    assert_eq!(
        (counts.applied, counts.stale, counts.conflicts, world.report().portfolio.exposure),
        (2, 2, 1, 20.0)
    );
}

#[test]
fn each_fault_has_its_code_and_field() {
    let with = |more: Value| merged(stamped(1, loan("1", "A", 1.0)), more).to_string().into_bytes();
    let deep = format!("{{\"x\":{}{}}}", "[".repeat(40), "]".repeat(40));
    let cases: Vec<(Vec<u8>, &str, Option<&str>)> = vec![
        (b"{\"id\":".into(), "bad_json", None),
        (b"  ".into(), "empty_record", None),
        (b"\0\0\0\0\x07\x04e1\x02".into(), "unsupported_format", None),
        (deep.into(), "too_large", None),
        (with(json!({"note": "x".repeat(70_000)})), "too_large", None),
        (with(json!({"loan": "x".repeat(257)})), "too_large", Some("loan")),
        (with(json!({"type": "loan_orginated"})), "unknown_type", Some("type")),
        (with(json!({"lgd": null})), "missing_field", Some("lgd")),
        (with(json!({"lgd": 45})), "out_of_range", Some("lgd")),
        (with(json!({"lgd_sd": 0.5})), "out_of_range", Some("lgd_sd")),
        (with(json!({"exposure": 1e16})), "out_of_range", Some("exposure")),
        (with(json!({"exposure": "NaN"})), "invalid_value", Some("exposure")),
        (with(json!({"time": "2026-01-01 09:00"})), "invalid_value", Some("time")),
        (with(json!({"time": "2031-01-01T00:00:00Z"})), "future_time", Some("time")),
        (with(json!({"rating": "Z"})), "unknown_rating", Some("rating")),
        (with(json!({"segment": "mining"})), "unknown_segment", Some("segment")),
        (with(json!({"currency": "CHF"})), "unknown_currency", Some("currency")),
    ];
    let mut world = World::new(MODEL);
    for (offset, (bytes, code, field)) in (0..).zip(cases) {
        let origin = Origin { offset, ..Origin::default() };
        let output =
            world.monitor.process([Record::decode(origin.clone(), &bytes, &Fields::default(), NOW)], NOW);
        let NoticeBody::Rejected(found) = &output.notices[0].body else { panic!("{code}") };
        assert_eq!(
            (found.rejection.code.as_str(), found.rejection.field.as_deref(), &found.origin),
            (code, field, &origin)
        );
    }
    assert_eq!(world.report().portfolio.loans, 0);
}

#[test]
fn other_spellings_of_an_event_mean_the_same() {
    let read = |bytes: &[u8]| decode(bytes, &Fields::default(), NOW).unwrap();
    let plain =
        br#"{"id":"7","time":"2026-03-03T09:00:00Z","type":"exposure_changed","loan":"12","exposure":5.5}"#;
    for other in [
        br#"{"id":7,"time":1772528400000,"type":"exposure_changed","loan":12.0,"exposure":"5.5","lgd":null}"#.to_vec(),
        br#"{"id":"7","time":"2026-03-03T10:00:00+01:00","type":"exposure_changed","loan":"12","exposure":5.5,"x":[{}]}"#.to_vec(),
        [b"\0\0\0\0\x2a", &plain[..]].concat(),
        [b"\xEF\xBB\xBF", &plain[..], b"\r\n"].concat(),
    ] {
        assert_eq!(read(&other), read(plain));
    }
}

#[test]
fn mutated_records_are_refused_or_in_range() {
    let mut rng = StdRng::seed_from_u64(1);
    let samples: Vec<Vec<u8>> =
        naive::stream(1, 60).iter().map(|event| event.to_string().into_bytes()).collect();
    let pieces: [&[u8]; 12] = [
        b"1e999",
        b"-",
        b"e-320",
        b"\"",
        b"\\u0000",
        b"\xFF",
        b"[",
        b"null",
        b"99999999999999999999",
        b"\"pd\":1,",
        b"\"lgd_sd\":0.49,",
        b"\"maturity\":\"9999-12-31\",",
    ];
    let setup = setup(MODEL);
    let mut accepted = 0;
    let mut book = book_of(&setup, []);
    for _ in 0..scale("TAILWATCH_FUZZ", 100_000) {
        let mut bytes = samples.choose(&mut rng).unwrap().clone();
        for _ in 0..rng.random_range(1..4) {
            let place = rng.random_range(0..bytes.len());
            match rng.random_range(0..3) {
                0 => bytes[place] = rng.random(),
                1 => drop(bytes.remove(place)),
                _ => drop(bytes.splice(place..place, pieces.choose(&mut rng).unwrap().iter().copied())),
            }
        }
        if let Some(event) = decode(&bytes, &Fields::default(), NOW)
            .ok()
            .filter(|e| admit(&mut e.clone(), &book.view().catalog).is_ok())
        {
            assert!(event.is_in_range(), "{event:?}");
            book.merge(&event, 0);
            accepted += 1;
        }
    }
    let incremental = book.view().totals.portfolio.gross_exposure();
    book.derive(setup.model.clone(), NOW);
    assert!(accepted > 1000 && incremental == book.view().totals.portfolio.gross_exposure());
}
