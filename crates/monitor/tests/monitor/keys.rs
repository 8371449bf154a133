//! The monitor, the report and the pre-deal check go by one list of limits and keys.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tailwatch_monitor::limits::State;
use tailwatch_monitor::machine::{Flag, Monitor, MonitorView};
use tailwatch_testing::naive_limits::{NaiveBook, States, folded};
use tailwatch_testing::*;

fn incidents(view: &MonitorView) -> States {
    let alerts = view.durable.incidents.values().map(|incident| &incident.alert);
    alerts.map(|alert| ((alert.limit.clone(), folded(&alert.key)), alert.state)).collect()
}

fn reported(view: &MonitorView) -> States {
    let standings = view.standings(0, NOW).into_iter().filter(|standing| standing.state != State::Ok);
    standings.map(|standing| ((standing.limit, folded(&standing.key)), standing.state)).collect()
}

#[test]
fn the_open_incidents_and_the_report_equal_a_naive_check_of_every_key() {
    let mut compared = 0;
    // In the last two, the grid gives a very small segment more than it can lose.
    for seed in (0..scale("TAILWATCH_CASES", 8)).chain([33, 133]) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let model = random::model(rng);
        let mut limits = random::limits(rng, true);
        let mut world = World::new(&random::config(&model, &limits));
        let mut book = NaiveBook::default();
        let mut expected = book.states(&limits, &world.view(), &States::new());
        for step in 0..60 {
            if rng.random_bool(0.03) {
                // New names, so that no incident carries over into another threshold's hysteresis.
                limits = random::limits(rng, true);
                for limit in &mut limits {
                    limit.name += &format!("-{step}");
                }
                world.monitor.reload(setup(&random::config(&model, &limits)), NOW).unwrap();
            } else {
                let event = random::event(rng);
                let rejected = world.view().durable.counters.events.rejected;
                world.send([event.clone()]);
                if world.view().durable.counters.events.rejected == rejected {
                    book.apply(&event);
                }
            }
            let view = world.view();
            expected = book.states(&limits, &view, &expected);
            for (what, found) in [("incidents", incidents(&view)), ("report", reported(&view))] {
                let differing: Vec<_> = found
                    .keys()
                    .chain(expected.keys())
                    .filter(|name| found.get(name) != expected.get(name))
                    .map(|name| (name, found.get(name), expected.get(name)))
                    .collect();
                assert!(differing.is_empty(), "seed {seed}, step {step}, {what}: {differing:?}");
            }
            compared += expected.len();
        }
    }
    assert!(compared > 3000, "{compared} states prove little");
}

fn with_limit(scope: &str, metric: &str, more: &str) -> String {
    format!("{MODEL}{}", limit("watched", scope, metric, more))
}

#[test]
fn a_label_is_one_key_in_all_its_spellings_and_alerts_spell_it_as_the_config_does() {
    for scope in ["country", "desk", "group"] {
        let mut world = World::new(&with_limit(scope, "exposure", "key = \"New Zealand\"\nmax = 100"));
        let under = |id, label: &str| merged(loan(id, id, 40.0), json!({scope: label}));
        let alerts = world.send([
            under("1", "new zealand"),
            under("2", " NEW  ZEALAND"),
            under("3", "New\u{a0}Zealand"),
        ]);
        assert_eq!(
            (told(&alerts), alerts[0].value),
            (vec!["watched New Zealand breach".into()], Some(120.0))
        );
        let until = NOW + jiff::SignedDuration::from_hours(1);
        let increase = json!({"action": "increase", "limit": "watched", "key": "new zealand", "threshold": 130, "until": until});
        assert_eq!(told(&world.command("up", "officer", increase)), ["watched New Zealand ok"]);
    }
}

#[test]
fn limits_for_two_spellings_of_a_label_stay_valid_and_the_tighter_counts() {
    let second = limit("watched", "desk", "exposure", "key = \"FX\"\nmax = 50");
    let mut world = World::new(&(with_limit("desk", "exposure", "key = \"fx\"\nmax = 100") + &second));
    assert_eq!(world.send([merged(loan("1", "A", 70.0), json!({"desk": "fx"}))])[0].threshold, 50.0);
}

#[test]
fn a_limit_for_an_id_in_another_case_applies_but_never_loosens() {
    let own = |key: &str, max: f64| {
        limit("single-name", "obligor", "exposure", &format!("key = {key:?}\nmax = {max}"))
    };
    let mut world =
        World::new(&format!("{MODEL}{SINGLE_NAME}{}{}", own("small", 10.0), own("large", 5000.0)));
    let alerts =
        world.send([loan("1", "SMALL", 20.0), loan("2", "LARGE", 2000.0), loan("3", "large", 2000.0)]);
    assert_eq!(told(&alerts), ["single-name SMALL breach", "single-name LARGE breach"]);
}

#[test]
fn ids_that_differ_only_in_case_are_flagged_until_one_has_no_loans() {
    let mut world = World::new(MODEL);
    world.send(granular(300).into_iter().chain([loan("1", "ACME", 20.0), loan("2", "Acme", 20.0)]));
    assert_eq!(
        (world.view().flags(), world.report().twin_obligors),
        (vec![Flag::TwinObligors], vec![["ACME".into(), "Acme".into()]])
    );
    world.monitor.reload(setup(&format!("{MODEL}[obligors]\nexact_ids = true")), NOW).unwrap();
    assert_eq!(world.view().flags(), []);
    world.monitor.reload(setup(MODEL), NOW).unwrap();
    world.send([loan("2", "ACME", 20.0)]);
    assert_eq!(world.view().flags(), []);
}

#[test]
fn a_minimum_sees_a_key_that_never_had_a_loan_and_lets_go_of_one_that_it_no_longer_names() {
    for scope in ["desk", "obligor"] {
        let floor = |key: &str| setup(&with_limit(scope, "exposure", &format!("key = {key:?}\nmin = 50")));
        let to = |key: &str, exposure| merged(loan(key, key, exposure), json!({"desk": key}));
        let mut world = World::new(MODEL);
        world.send([to("fx", 100.0)]);
        assert_eq!(
            told(&alerts_in(&world.monitor.reload(floor("rates"), NOW).unwrap())),
            ["watched rates breach"]
        );
        let (_, output) = Monitor::start(
            floor("rates"),
            book_of(&floor("rates"), [to("fx", 100.0)]),
            world.monitor.durable(),
            NOW,
        )
        .unwrap();
        assert_eq!(alerts_in(&output), [], "a restart changes nothing");
        assert_eq!(world.send([to("rates", 10.0)]), []);
        assert_eq!(
            told(&world.send([drawn("rates", 60.0), drawn("rates", 0.0)])),
            ["watched rates ok", "watched rates breach"]
        );
        assert_eq!(told(&alerts_in(&world.monitor.reload(floor("fx"), NOW).unwrap())), ["watched rates ok"]);
    }
}

#[test]
fn a_name_that_cannot_default_is_checked_for_the_capital_of_its_migrations() {
    let model = r#"
        [model]
        loss = "migration"
        [ratings]
        AAA = 0.0
        BB = 0.01
        [segments]
        energy = { asset_correlation = 0.2 }
        [migration]
        ratings = ["AAA", "BB"]
        matrix = [[0.95, 0.05, 0.0], [0.04, 0.95, 0.01]]
        spreads = { AAA = 0.003, BB = 0.04 }
    "#;
    let limits = ["obligor", "group"].map(|scope| limit(scope, scope, "capital", "max = 1000"));
    let setup = setup(&format!("{model}{}", limits.concat()));
    let safe = merged(loan("S", "SAFE", 500_000.0), json!({"rating": "AAA", "group": "STATE"}));
    let book = book_of(&setup, [loan("1", "A", 100.0), safe]);
    let (_, output) = Monitor::start(setup, book, Default::default(), NOW).unwrap();
    assert_eq!(told(&alerts_in(&output)), ["group STATE breach", "obligor SAFE breach"]);
}

#[test]
fn a_sale_that_pushes_another_key_over_its_share_is_not_within_the_limits() {
    let sale: Vec<Value> = (0..300)
        .step_by(2)
        .map(|number| json!({"type": "loan_closed", "loan": format!("G{number}")}))
        .collect();
    for (scope, key) in [("segment", "retail"), ("obligor", "BIG"), ("group", "Holding")] {
        let big = merged(
            loan("big", "BIG", 1200.0),
            json!({"segment": "retail", "rating": "B", "group": "Holding"}),
        );
        let mut world = World::new(&with_limit(scope, "capital_share", "max = 1"));
        world.send(granular(600).into_iter().chain([big]));
        let share =
            world.view().standings(1, NOW).into_iter().find(|standing| standing.key == key).unwrap().value;
        // The other segment's share is higher, so only this one may have the limit.
        let named = if scope == "segment" { "key = \"retail\"" } else { "" };
        world
            .monitor
            .reload(
                setup(&with_limit(scope, "capital_share", &format!("max = {}\n{named}", 1.1 * share))),
                NOW,
            )
            .unwrap();

        let quote = world.quote(json!({"legs": sale})).unwrap();
        assert!(!quote.within_limits, "{scope}");
        assert_eq!(told(&world.send(sale.clone())), [format!("watched {key} breach")]);
        assert_near(quote.limits[0].value, world.report().breaches[0].value, 0.01);
        let small = world.quote_without_headroom(json!({"type": "loan_closed", "loan": "G300"})).unwrap();
        assert!(small.within_limits, "a deal that hardly moves another key does not deepen its breach");
    }
}

#[test]
fn a_warning_ends_although_the_hysteresis_is_wider_than_its_level() {
    let mut world =
        World::new(&with_limit("obligor", "exposure", "max = 100\nwarn_at = 0.4\nhysteresis = 0.5"));
    assert_eq!(told(&world.send([loan("1", "A", 40.0), drawn("1", 20.0)])), ["watched A warning"]);
    assert_eq!(world.report().warnings.len(), 1, "the report knows of the hysteresis too");
    assert_eq!(told(&world.send([drawn("1", 19.0)])), ["watched A ok"]);
}
