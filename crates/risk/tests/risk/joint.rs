//! Books with ties of every kind: against the simulation, and event by event against the same book from nothing.

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use serde_json::Value;
use tailwatch_monitor::book::{Book, Fields, admit, decode};
use tailwatch_risk::model::Measure;
use tailwatch_risk::portfolio::{Position, Scope, ScopeKey};
use tailwatch_risk::simulation::{SimulationOptions, simulate};
use tailwatch_risk::transform::{AccuracyTarget, Engine, NameChange, Risk};
use tailwatch_testing::streams::Stream;
use tailwatch_testing::*;

/// What does not agree, in words.
fn against_simulation((_, stream): (String, Stream)) -> Vec<String> {
    let seed = stream.seed;
    let setup = setup(&stream.model);
    let model = &setup.model;
    let book = book_of(&setup, stream.loans.clone());
    let positions = &book.view().positions;
    let scenarios = Some(scale("TAILWATCH_SCENARIOS", 60_000) as usize);
    let simulated =
        simulate(model, book.view(), SimulationOptions { seed, scenarios, importance: true }, &|_, _| {});

    let mut faults = Vec::new();
    for (name, accuracy) in [("full", &AccuracyTarget::FULL), ("live", &AccuracyTarget::LIVE)] {
        let risk = Risk::compute(model.clone(), positions, accuracy);
        println!(
            "seed {seed} {name}: {} loans, {:?}, ES {:+.2}% ±{:.2} ±{:.2}, accurate {}, {:?}",
            stream.loans.len(),
            risk.resolution(),
            100.0 * (risk.es.value / simulated.es.value - 1.0),
            100.0 * risk.es.error() / risk.es.value,
            100.0 * simulated.es.error() / simulated.es.value,
            risk.is_accurate(),
            stream.features(),
        );

        // Each error covers the truth 95 times in 100, so twice their sum is all but certain to cover the gap.
        let mut compare = |what: &str, found: f64, expected: f64, error: f64| {
            if (found - expected).abs() > 2.0 * error {
                faults.push(format!("seed {seed}, {name} {what}: {found} against {expected} ± {error}"));
            }
        };
        compare("ES", risk.es.value, simulated.es.value, risk.es.error() + simulated.es.error());
        compare("VaR", risk.var.value, simulated.var.value, risk.var.error() + simulated.var.error());
        compare("mean", risk.expected_loss(), simulated.mean.value, simulated.mean.error());
        if model.measure == Measure::Var {
            continue;
        }

        let mut largest: Vec<usize> = (0..positions.len()).collect();
        largest.sort_by(|a, b| simulated.contributions[*b].total_cmp(&simulated.contributions[*a]));
        for obligor in largest.into_iter().take(5) {
            let own = model.credit_name(&positions[obligor]).unwrap();
            let expected = simulated.contributions[obligor];
            let sampled = simulated.contribution_errors.of(ScopeKey::new(Scope::Obligor, obligor as u32))
                + expected * simulated.es.error() / simulated.es.value;
            let error = risk.contribution_error(&own).value() + sampled;
            compare(&format!("contribution of {obligor}"), risk.contribution(&own), expected, error);
        }
    }
    faults
}

#[test]
fn mixed_books_with_several_factors_agree_with_the_simulation() {
    let faults: Vec<String> = Stream::some(0, 6).flat_map(against_simulation).collect();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

/// What each obligor's position says of its ties, by its id, since numbers depend on the order of arrival.
fn ties_of(book: &Book) -> std::collections::BTreeMap<String, String> {
    let view = book.view();
    let name = |obligor: u32| view.obligors.name(obligor).to_string();
    let describe = |(obligor, position): (u32, &Position)| {
        let members = position.seat.iter().flat_map(|seat| &seat.cluster.members);
        let mut mates: Vec<_> =
            members.map(|member| (name(member.party.obligor), member.party.is_switch)).collect();
        mates.sort();
        let mut groups: Vec<_> = position.groups().map(|group| view.key_names.groups.name(group)).collect();
        groups.sort();
        let expected_loss = position.expected_loss(&position.amounts);
        let text = format!(
            "{mates:?} {groups:?} {:.9} {:?} {expected_loss:.3}",
            position.pd, position.indirect_exposure
        );
        (name(obligor), text)
    };
    (0..).zip(&view.positions).map(describe).collect()
}

#[test]
fn ties_that_follow_events_in_any_order_are_those_of_the_book_from_nothing() {
    // The last closes a loan that has no balance.
    for mut stream in Stream::some(0, 10).map(|(_, stream)| stream).chain([Stream::with_ties(58)]) {
        let seed = stream.seed;
        let setup = setup(&stream.model);
        let model = &setup.model;
        let mut bodies: Vec<Value> = stream.loans.clone();
        bodies.extend((0..600).map(|_| stream.next_event()));
        let decoded = |(number, body)| {
            let mut event =
                decode(stamped(number, body).to_string().as_bytes(), &Fields::default(), NOW).unwrap();
            admit(&mut event, &model.catalog).unwrap();
            event
        };
        let mut events: Vec<_> = bodies.into_iter().enumerate().map(decoded).collect();

        let is_evaluated = seed < 2;
        let mut book = book_of(&setup, []);
        let mut engine = Engine::new(model.clone(), &book.view().positions);
        for (number, event) in events.iter().enumerate() {
            for change in book.merge(event, 0).changes {
                engine.apply(
                    change.obligor,
                    &NameChange::between(model, &change.before.position, &change.after.position),
                );
            }
            // Few books are evaluated, since that takes far longer than finding the ties.
            if is_evaluated && [1, 20].contains(&(events.len() - number)) {
                engine.evaluate(&book.view().positions);
            }
        }

        let mut derived = Book::of_facts(book.facts(), model.clone(), NOW);
        derived.derive(model.clone(), NOW);
        for (obligor, (own, other)) in book.view().positions.iter().zip(&derived.view().positions).enumerate()
        {
            assert_eq!(own, other, "seed {seed}, obligor {obligor}");
        }
        if is_evaluated {
            let fresh = Engine::on_plan(engine.plan().clone(), &derived.view().positions);
            assert_near(engine.risk().es.value, fresh.risk().es.value, 1e-6);
            assert_near(engine.risk().expected_loss(), fresh.risk().expected_loss(), 1e-9);
        }

        events.shuffle(&mut StdRng::seed_from_u64(seed));
        let mut shuffled = book_of(&setup, []);
        for event in &events {
            shuffled.merge(event, 0);
        }
        let [in_order, in_disorder] = [&book, &shuffled].map(ties_of);
        for (obligor, ties) in &in_order {
            assert_eq!(Some(ties), in_disorder.get(obligor), "seed {seed}, {obligor}");
        }
    }
}
