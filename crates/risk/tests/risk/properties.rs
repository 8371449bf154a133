//! What must hold on any book. `TAILWATCH_CASES` widens the sweep, and `TAILWATCH_FIRST` says where it starts.

use std::fmt::Write;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use serde_json::{Value, json};
use tailwatch_monitor::machine::MonitorView;
use tailwatch_risk::estimate::Estimate;
use tailwatch_risk::portfolio::{Position, Total};
use tailwatch_risk::simulation::{SimulationOptions, simulate};
use tailwatch_risk::transform::{AccuracyTarget, Risk};
use tailwatch_testing::*;

struct Case {
    text: String,
    loans: Vec<Value>,
}

fn case(seed: u64) -> Case {
    let rng = &mut StdRng::seed_from_u64(seed);
    let confidence = [0.9, 0.95, 0.99, 0.999, 0.999, 0.9999].choose(rng).unwrap();
    let segments = *[1, 1, 2, 3, 5, 8, 30, 200].choose(rng).unwrap();
    let between = [0.0, 0.3, 0.6, 0.9, 1.0].choose(rng).unwrap();
    let dependence =
        ["gaussian\"", "gaussian\"", "gaussian\"", "gaussian\"", "student_t\", dof = 6", "nig\"", "logit\""]
            .choose(rng)
            .unwrap();
    let mut text = format!(
        "[model]\nconfidence = {confidence}\nfactor_correlation = {between:?}\ndependence = {{ kind = \"{dependence} }}\n\
         [ratings]\nN = 0.0\nA = 0.0007\nBB = 0.009\nB = 0.045\nC = 0.3\nX = 1.0\n[segments]\n"
    );
    let highest = *[0.0, 0.15, 0.3, 0.3, 0.9].choose(rng).unwrap();
    for segment in 0..segments {
        writeln!(text, "s{segment} = {{ asset_correlation = {:?} }}", highest * rng.random_range(0.3..=1.0))
            .unwrap();
    }
    let count = *[1, 3, 10, 40, 200, 1000, 3000].choose(rng).unwrap();
    let spread = *[0.0, 0.5, 1.0, 1.8].choose(rng).unwrap();
    let own_pds = segments <= 8 && rng.random_bool(0.3);
    let random_lgd = rng.random_bool(0.25);
    let one = |i: usize| {
        let size = (1e6 * (spread * rng.sample::<f64, _>(StandardNormal)).exp()).round();
        let rating = if rng.random_bool(0.02) {
            ["N", "X"].choose(rng)
        } else {
            ["A", "A", "BB", "BB", "BB", "B", "B", "C"].choose(rng)
        };
        let more = json!({
            "segment": format!("s{}", rng.random_range(0..segments)),
            "rating": rating,
            "pd": own_pds.then(|| 10f64.powf(rng.random_range(-4.0..-0.5))),
            "lgd_sd": random_lgd.then_some(0.25),
        });
        merged(loan(&format!("L{i}"), &format!("O{i}"), size), more)
    };
    Case { text, loans: (0..count).map(one).collect() }
}

/// Runs a property on every case, and reports all that fail.
fn sweep(usual: u64, property: impl Fn(&Case, &mut dyn FnMut(bool, String))) {
    let first = scale("TAILWATCH_FIRST", 0);
    let mut faults = Vec::new();
    for seed in first..first + scale("TAILWATCH_CASES", usual) {
        property(&case(seed), &mut |holds, what| {
            if !holds {
                faults.push(format!("seed {seed}: {what}"));
            }
        });
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

/// The most that an unflagged error can be, as a share of its figure: the live tolerance for VaR.
const LARGEST_UNFLAGGED_ERROR: f64 = 0.01;
/// The same for the simulations here, which are short.
const LARGEST_SIMULATED_ERROR: f64 = 0.05;

/// Within the stated errors, which `errors.rs` tests against convolution. So that a wide error cannot make this true, the
/// callers bound those too.
fn agree(a: Estimate, b: Estimate) -> bool {
    // The errors are at 95%, and a sweep makes hundreds of comparisons.
    (a.value - b.value).abs() <= 2.0 * (a.error() + b.error()) + 1e-6 * a.value
}

fn is_narrow(estimate: Estimate, share: f64) -> bool {
    estimate.error() <= share * estimate.value
}

#[test]
fn the_engines_agree_and_contributions_are_coherent() {
    sweep(12, |case, check| {
        let setup = setup(&case.text);
        let started = std::time::Instant::now();
        let view = view_of(&setup, case.loans.clone());
        let risk = &view.snapshot.risk;
        let positions = &view.snapshot.book.positions;
        let shares = view.contributions();
        let options = SimulationOptions { seed: 1, scenarios: Some(60_000), importance: true };
        let seconds = started.elapsed().as_secs_f64();
        let other = simulate(&setup.model, &view.snapshot.book, options, &|_, _| {});
        println!(
            "{} names, {} segments at {}: {:?}, {seconds:.1} s, accurate: {}, errors {:.4} and {:.4}",
            positions.len(),
            setup.model.catalog.segments.len(),
            setup.model.confidence,
            risk.resolution(),
            risk.is_accurate(),
            risk.var.error() / risk.var.value,
            risk.es.error() / risk.es.value,
        );
        check(agree(risk.es, other.es), format!("ES {:?} against {:?}", risk.es, other.es));
        check(agree(risk.var, other.var), format!("VaR {:?} against {:?}", risk.var, other.var));
        check(
            is_narrow(risk.es, LARGEST_UNFLAGGED_ERROR) && is_narrow(other.es, LARGEST_SIMULATED_ERROR),
            format!("{:?} and {:?} prove little", risk.es, other.es),
        );
        check(risk.es.value >= risk.var.value, "ES is below VaR".into());
        check(
            (shares.iter().sum::<f64>() - risk.es.value).abs() <= 1e-9 * risk.es.value,
            "the shares do not add up".into(),
        );
        let is_bounded = |(share, p): (&f64, &Position)| {
            (0.0..=Total::of(p, &p.amounts).worst_loss.approx() * (1.0 + 1e-12)).contains(share)
        };
        check(shares.iter().zip(positions).all(is_bounded), "a share is out of bounds".into());
    });
}

#[test]
fn doubling_every_exposure_doubles_the_figures() {
    sweep(6, |case, check| {
        let setup = setup(&case.text);
        let doubled = case
            .loans
            .iter()
            .map(|loan| merged(loan.clone(), json!({"exposure": 2.0 * loan["exposure"].as_f64().unwrap()})));
        let [once, twice] = [book_of(&setup, case.loans.clone()), book_of(&setup, doubled)]
            .map(|book| Risk::compute(setup.model.clone(), &book.view().positions, &AccuracyTarget::LIVE));
        for (a, b) in [
            (once.es.value, twice.es.value),
            (once.var.value, twice.var.value),
            (once.std_dev(), twice.std_dev()),
        ] {
            check((2.0 * a - b).abs() <= 1e-6 * b, format!("{a} became {b}"));
        }
    });
}

#[test]
fn increments_match_a_rebuild_never_lower_es_and_can_be_undone() {
    sweep(10, |case, check| {
        let mut world = World::new(&case.text);
        for batch in case.loans.chunks(case.loans.len().div_ceil(8)) {
            drop(world.send(batch.to_vec()));
        }
        let before = world.view();
        let full = view_of(&setup(&case.text), case.loans.clone()).snapshot.risk;
        let live = before.snapshot.risk.clone();
        check(agree(live.es, full.es), format!("live ES {:?} against {:?}", live.es, full.es));
        check(is_narrow(full.es, LARGEST_UNFLAGGED_ERROR), format!("{:?} proves little", full.es));
        check(agree(live.var, full.var), format!("live VaR {:?} against {:?}", live.var, full.var));
        check(
            !live.is_accurate()
                || !full.is_accurate()
                || (live.es.value - full.es.value).abs() <= 0.005 * full.es.value,
            "live ES missed unflagged".into(),
        );
        for size in [3e4, 2e6, 5e7] {
            world.send([merged(
                case.loans[0].clone(),
                json!({"loan": "new", "obligor": "new", "exposure": size, "rating": "BB"}),
            )]);
            let with = world.view();
            world.send([json!({"type": "loan_closed", "loan": "new"})]);
            let after = world.view();
            // On one grid the errors cancel. A new grid has errors of its own.
            let slack = |view: &MonitorView| {
                if view.work.regrids == before.work.regrids {
                    1e-5 * live.es.value
                } else {
                    2.0 * (live.es.error() + view.snapshot.risk.es.error()) + 1e-6 * live.es.value
                }
            };
            let [added, restored] = [&with, &after].map(|view| view.snapshot.risk.es.value - live.es.value);
            check(added >= -slack(&with), format!("a loan of {size} added {added} to {:?}", live.es));
            check(
                restored.abs() <= slack(&after),
                format!("a loan of {size} left {restored} in {:?}", live.es),
            );
        }
    });
}

#[test]
fn a_book_grows_from_nothing_to_100_000_loans_and_shrinks_back() {
    let mut world = World::new(MODEL);
    let loans = granular(100_000);
    let compare = |world: &World| {
        let snapshot = world.view().snapshot;
        let full =
            Risk::compute(snapshot.risk.model().clone(), &snapshot.book.positions, &AccuracyTarget::FULL);
        assert_near(snapshot.risk.es.value, full.es.value, 0.005);
    };
    let sizes = [0, 1, 2, 5, 30, 300, 3000, 20_000, 60_000, 100_000];
    for pair in sizes.windows(2) {
        world.send(loans[pair[0]..pair[1]].to_vec());
        compare(&world);
    }
    for pair in sizes.windows(2).rev() {
        world.send((pair[0]..pair[1]).map(|i| json!({"type": "loan_closed", "loan": format!("G{i}")})));
        compare(&world);
    }
    assert_eq!(world.report().portfolio.figures.es, 0.0);
}
