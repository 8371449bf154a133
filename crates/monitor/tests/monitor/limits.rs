//! Limits, incidents and what officers do about them.

use jiff::SignedDuration;
use serde_json::json;
use tailwatch_monitor::limits::{Alert, Cause, State};
use tailwatch_monitor::machine::{DurableState, Explanation, Flag, InputStatus, Monitor};
use tailwatch_monitor::report::ReportLine;

use tailwatch_testing::{naive, *};

fn limit(scope: &str, metric: &str, rest: &str) -> String {
    tailwatch_testing::limit(&format!("{scope}-{metric}"), scope, metric, rest)
}

#[test]
fn exposure_alerts_are_the_naive_ones_in_batches_of_any_size() {
    let mut count = 0;
    for seed in 0..12 {
        let events = naive::stream(seed, 80);
        let mut world = World::new(&format!("{MODEL}{SINGLE_NAME}"));
        let batches = events.chunks(10 + 7 * seed as usize);
        let alerts = batches.flat_map(|batch| {
            alerts_in(&world.monitor.process(batch.iter().map(|event| record(0, event)), NOW))
        });
        let mut found: Vec<_> = alerts.map(|alert| (alert.key, alert.state, alert.event.unwrap())).collect();
        found.sort();
        assert_eq!(found, naive::changes(&events), "seed {seed}");
        count += found.len();
    }
    assert!(count > 30, "{count} alerts prove little");
}

#[test]
fn a_value_at_the_limit_is_within_it_and_a_cent_more_is_not() {
    let mut world = World::new(&format!("{MODEL}{SINGLE_NAME}"));
    let alerts = world.send([
        loan("1", "A", 899.99),
        loan("2", "A", 0.01),
        drawn("2", 100.01),
        drawn("2", 100.02),
        drawn("1", 0.0),
    ]);
    assert_eq!(told(&alerts), ["single-name A warning", "single-name A breach", "single-name A ok"]);
    assert_eq!(
        (alerts[1].event.as_deref(), alerts[1].value, alerts[1].cause),
        (Some("e4"), Some(1000.01), Cause::NewBusiness)
    );
}

#[test]
fn a_downgrade_alone_breaches_and_a_key_has_its_own_limit() {
    let lower = SINGLE_NAME.replace("max = 1000", "max = 400\nrating = \"B\"");
    let own = SINGLE_NAME.replace("max = 1000", "max = 5000\nkey = \"BIG\"");
    let mut world = World::new(&format!("{MODEL}{SINGLE_NAME}{lower}{own}"));
    assert!(world.send([loan("1", "A", 500.0), loan("2", "BIG", 2000.0)]).is_empty());
    let alerts =
        world.send(["A", "BIG"].map(|id| json!({"type": "rating_migrated", "obligor": id, "rating": "B"})));
    assert_eq!(
        (told(&alerts), alerts[0].cause, alerts[0].threshold),
        (vec!["single-name A breach".into()], Cause::Migration, 400.0)
    );
    assert!(
        world.send([json!({"type": "obligor_defaulted", "obligor": "A"})]).is_empty(),
        "a default frees no exposure"
    );
}

#[test]
fn hysteresis_stops_flapping() {
    let mut world =
        World::new(&format!("{MODEL}{}", limit("portfolio", "exposure", "max = 100\nhysteresis = 0.05")));
    let alerts = world.send(
        [loan("1", "A", 101.0)].into_iter().chain([99.0, 101.0, 96.0, 95.0, 99.0].map(|x| drawn("1", x))),
    );
    assert_eq!(
        alerts.iter().map(|a| (a.state, a.value.unwrap())).collect::<Vec<_>>(),
        [(State::Breach, 101.0), (State::Ok, 95.0)]
    );
}

#[test]
fn every_scope_and_metric_reads_what_the_report_adds_up_to() {
    let labels = json!({"rating": "B", "segment": "retail", "country": "XA", "desk": "rates", "group": "Holding", "margin": 0.03});
    let mut loans = granular(900);
    loans.extend([("P", 900.0), ("Q", 30.0)].map(|(id, size)| merged(loan(id, id, size), labels.clone())));
    let scopes = [
        ("portfolio", "portfolio"),
        ("segment", "retail"),
        ("rating", "B"),
        ("country", "XA"),
        ("desk", "rates"),
        ("group", "Holding"),
        ("obligor", "P"),
    ];
    let metrics =
        ["exposure", "expected_loss", "capital", "capital_share", "capital_per_exposure", "raroc", "hhi"];
    let pairs = || {
        let all = scopes.iter().flat_map(|scope| metrics.map(|metric| (*scope, metric)));
        all.filter(|((scope, _), metric)| {
            ![("portfolio", "capital_share"), ("obligor", "hhi")].contains(&(scope, metric))
        })
    };
    // Each is set so that it breaches, and the alert then tells its value.
    let text = |((scope, key), metric): ((&str, &str), &str)| {
        let key = if scope == "portfolio" { String::new() } else { format!("key = \"{key}\"") };
        limit(scope, metric, &format!("{} \n{key}", if metric == "raroc" { "min = 1" } else { "max = 0" }))
    };
    let setup = setup(&format!("{MODEL}{}", pairs().map(text).collect::<String>()));
    let (monitor, output) =
        Monitor::start(setup.clone(), book_of(&setup, loans.clone()), DurableState::default(), NOW).unwrap();
    let alerts = alerts_in(&output);
    let report = monitor.view(InputStatus::default()).report(usize::MAX, NOW);
    for ((scope, key), metric) in pairs() {
        let members = || loans.iter().filter(|loan| scope == "portfolio" || loan[scope] == key);
        let line = |loan: &serde_json::Value| {
            report.obligors.iter().find(|line| loan["obligor"] == *line.obligor).unwrap().line
        };
        let sum = |of: &dyn Fn(ReportLine, f64) -> f64| {
            members().map(|loan| of(line(loan), loan["margin"].as_f64().unwrap())).sum::<f64>()
        };
        let exposure = sum(&|line, _| line.exposure);
        let capital = sum(&|line, _| line.capital);
        let expected = match metric {
            "exposure" => exposure,
            "expected_loss" => sum(&|line, _| line.expected_loss),
            "capital" => capital,
            "capital_share" => capital / report.portfolio.figures.capital,
            "capital_per_exposure" => capital / exposure,
            "raroc" => sum(&|line, margin| margin * line.exposure - line.expected_loss) / capital,
            _ => sum(&|line, _| (line.exposure / exposure).powi(2)),
        };
        let alert = alerts.iter().find(|alert| alert.limit == format!("{scope}-{metric}")).unwrap();
        assert_eq!((alert.key.as_str(), alert.state), (key, State::Breach));
        assert_near(alert.value.unwrap(), expected, 1e-6);
    }
}

#[test]
fn a_capital_breach_that_comes_and_goes_within_a_batch_is_put_down_to_its_event() {
    let mut world = World::new(&format!("{MODEL}{}", limit("portfolio", "capital", "max = 9000")));
    assert!(world.send(granular(1000)).is_empty());
    let alerts =
        world.send([drawn("G1", 25.0), loan("whale", "W", 40_000.0), drawn("G2", 25.0), drawn("whale", 0.0)]);
    let found: Vec<_> = alerts.iter().map(|alert| (alert.state, alert.event.as_deref().unwrap())).collect();
    assert_eq!(found, [(State::Breach, "e1002"), (State::Ok, "e1004")]);
}

#[test]
fn a_stress_limit_follows_its_scenario() {
    let stress = "[[stress]]\nname = \"double\"\npd_multiplier = 2\n";
    let mut world = World::new(&format!(
        "{MODEL}{stress}{}",
        limit("portfolio", "expected_loss", "max = 1.5\nstress = \"double\"")
    ));
    let summary = |alerts: Vec<Alert>| -> Vec<_> {
        alerts.into_iter().map(|alert| (alert.state, alert.value.unwrap(), alert.event.unwrap())).collect()
    };

    assert_eq!(
        summary(world.send([loan("1", "A", 200.0), drawn("1", 149.0)])),
        [(State::Breach, 2.0, "e1".into()), (State::Ok, 1.49, "e2".into())]
    );

    assert_eq!(summary(world.send([drawn("1", 151.0)])), [(State::Breach, 1.51, "e3".into())]);
}

#[test]
fn an_increase_needs_a_second_person_and_expires() {
    let mut world = World::new(&format!("{MODEL}{SINGLE_NAME}second_approver = true"));
    let breach = world.send([loan("1", "A", 1200.0)]).remove(0);
    world.command(
        "ack",
        "officer-1",
        json!({"action": "acknowledge", "limit": "single-name", "key": "A", "alert": breach.id}),
    );
    let view = world.view();
    assert_eq!(
        view.snapshot.workflow.acknowledgement(view.durable.incidents.values().next().unwrap()).unwrap().user,
        "officer-1"
    );

    let until = NOW + SignedDuration::from_hours(1);
    let approve = json!({"action": "approve", "increase": "up"});
    assert!(world.command("up", "officer-1", json!({"action": "increase", "limit": "single-name", "key": "A", "threshold": 2000, "until": until})).is_empty());
    assert!(world.command("self", "Officer-1", approve.clone()).is_empty());
    assert_eq!(told(&world.command("other", "officer-2", approve)), ["single-name A ok"]);
    assert!(world.wait(3599).is_empty());
    let again = world.wait(1).remove(0);
    assert_eq!((again.state, again.cause, again.threshold), (State::Breach, Cause::LimitChanged, 1000.0));

    let view = world.view();
    assert!(
        again.id != breach.id
            && view
                .snapshot
                .workflow
                .acknowledgement(view.durable.incidents.values().next().unwrap())
                .is_none()
    );
    let refused: Vec<bool> =
        view.snapshot.workflow.audit.values().map(|entry| entry.refused.is_some()).collect();
    assert_eq!(refused, [false, false, true, false]);
}

#[test]
fn a_new_config_moves_limits_admits_held_events_and_cannot_drop_a_name_in_use() {
    let mut world = World::new(&format!("{MODEL}{SINGLE_NAME}"));
    world.send([loan("1", "A", 500.0), merged(loan("2", "B", 70.0), json!({"segment": "mining"}))]);
    let events = world.view().durable.counters.events;
    assert_eq!((events.held, events.held_amount, world.view().flags()), (1, 70.0, vec![Flag::HeldEvents]));

    let error = world.monitor.reload(setup(&MODEL.replace("BB = 0.01", "")), NOW).unwrap_err();
    assert!(error.to_string().contains("rating `BB` (obligor A)"), "{error}");
    assert_eq!(world.report().portfolio.figures.expected_loss, 2.5);

    let wider =
        format!("{MODEL}mining = {{ asset_correlation = 0.3 }}{}", SINGLE_NAME.replace("1000", "400"));
    let alerts = alerts_in(&world.monitor.reload(setup(&wider), NOW).unwrap());
    assert_eq!((told(&alerts), alerts[0].cause), (vec!["single-name A breach".into()], Cause::LimitChanged));
    assert_eq!((world.report().portfolio.exposure, world.view().durable.counters.events.held), (570.0, 0));
    assert!(world.monitor.due_job(true, NOW).is_some(), "a changed model asks for a recomputation");

    let without = format!("{MODEL}mining = {{ asset_correlation = 0.3 }}");
    assert_eq!(told(&alerts_in(&world.monitor.reload(setup(&without), NOW).unwrap())), ["single-name A ok"]);
}

#[test]
fn the_moves_of_capital_add_up_and_each_has_its_cause() {
    let mut world = World::new(MODEL);
    world.send(granular(1000));
    let steps = [
        loan("new", "N", 900.0),
        drawn("G2", 0.0),
        json!({"type": "rating_migrated", "obligor": "N", "rating": "B"}),
        json!({"type": "obligor_defaulted", "obligor": "N5"}),
    ];
    let mut capitals = vec![world.view().snapshot.risk.capital()];
    for step in steps {
        world.wait(10);
        world.send([step]);
        capitals.push(world.view().snapshot.risk.capital());
    }
    let found = world.explain(NOW, world.now);
    let moves =
        [found.moves.new_business, found.moves.repayments, found.moves.migrations, found.moves.defaults];
    for (moved, pair) in moves.iter().zip(capitals.windows(2)) {
        assert_near(*moved, pair[1] - pair[0], 1e-6);
    }

    world.wait(10);
    world.send([
        loan("a", "X", 50.0),
        drawn("G4", 1.0),
        json!({"type": "rating_migrated", "obligor": "N0", "rating": "B"}),
    ]);
    let Explanation { moves: m, change, .. } = world.explain(NOW, world.now);
    assert_near(m.new_business + m.repayments + m.migrations + m.defaults + m.other, change, 1e-9);
    assert_near(change, world.view().snapshot.risk.capital() - capitals[0], 1e-9);
}
