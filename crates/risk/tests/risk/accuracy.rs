//! The engines against exact answers and published tables.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use statrs::distribution::{Beta, ContinuousCDF, Discrete, NegativeBinomial};
use tailwatch_monitor::machine::{InputStatus, MonitorView};
use tailwatch_risk::simulation::{SimulationOptions, simulate};
use tailwatch_testing::exact::{Bond, Exact};
use tailwatch_testing::*;

#[test]
fn random_lumpy_books_match_convolution() {
    let cases = scale("TAILWATCH_CASES", 40);
    let mut flagged = 0;
    for seed in 0..cases {
        let mut rng = StdRng::seed_from_u64(seed);
        let confidence = *[0.9, 0.95, 0.99, 0.999, 0.9999].choose(&mut rng).unwrap();
        let correlation = *[0.0, 0.05, 0.2, 0.5, 0.9].choose(&mut rng).unwrap();
        let (count, largest) =
            *[(1, 50), (2, 50), (4, 300), (12, 300), (40, 60), (150, 8), (400, 1)].choose(&mut rng).unwrap();
        let pd = |rng: &mut StdRng| match rng.random_range(0..40) {
            0 => 0.0,
            1 => 1.0,
            _ => 10f64.powf(rng.random_range(-4.0..-0.3)),
        };
        let mut bonds: Vec<Bond> =
            (0..count).map(|_| (rng.random_range(1..=largest), pd(&mut rng))).collect();
        // One name far above VaR.
        if rng.random_bool(0.3) {
            bonds.push((3000, 0.1 * (1.0 - confidence)));
        }
        let exact = Exact::new(&bonds, correlation);
        let risk = view_of(&setup(&one_factor(confidence, correlation, "")), loans(&bonds)).snapshot.risk;
        let var = exact.var(confidence) as f64;
        let es = exact.es(confidence);
        let mean = exact.mean(|x| x);
        let case = format!("seed {seed}: exact {var} and {es}, found {:?} and {:?}", risk.var, risk.es);
        let (var_margin, es_margin) =
            if risk.is_accurate() { (0.003 * var, 0.002 * es) } else { (risk.var.error(), risk.es.error()) };
        assert!(
            (risk.var.value - var).abs() <= var_margin + 1e-9
                && (risk.es.value - es).abs() <= es_margin + 1e-9,
            "{case}"
        );
        assert!(
            (risk.std_dev() - exact.mean(|x| (x - mean).powi(2)).sqrt()).abs()
                <= 1e-3 * risk.std_dev() + 1e-4,
            "{case}"
        );
        flagged += u64::from(!risk.is_accurate());
    }
    println!("{flagged} of {cases} were flagged");
    assert!(flagged * 10 <= cases, "{flagged} of {cases} were flagged");
}

#[test]
fn a_pd_that_is_exactly_the_tails_probability_is_no_trouble() {
    for (confidence, pd) in [(0.995, 0.005), (0.999, 0.001), (0.99, 0.01)] {
        for (large, correlation) in [(25, 0.2), (25, 0.0), (21, 0.5), (40, 0.2), (300, 0.2)] {
            let bonds = [(10, 0.02), (large, pd)];
            let es = Exact::new(&bonds, correlation).es(confidence);
            let alone = one_factor(confidence, correlation, "factor_correlation = 0.5");
            // An empty second segment makes the scenarios sampled.
            for text in [format!("{alone}other = {{ asset_correlation = 0.2 }}"), alone.clone()] {
                let mut world = World::new(&text);
                world.send(loans(&bonds));
                assert_near(world.view().snapshot.risk.es.value, es, 0.005);
                assert_near(view_of(&setup(&text), loans(&bonds)).snapshot.risk.es.value, es, 0.002);
            }
        }
    }
}

#[test]
fn contributions_to_both_measures_match_convolution() {
    let bonds: Vec<Bond> =
        (0..60).map(|i| (1 + i * 7 % 23, 0.002 * (1 + i % 9) as f64)).chain([(120, 0.004)]).collect();
    let exact = Exact::new(&bonds, 0.2);
    let found = ["var", "es"].map(|measure| {
        view_of(&setup(&one_factor(0.995, 0.2, &format!("measure = \"{measure}\""))), loans(&bonds))
            .contributions()
    });
    for bond in [0, 3, 17, 60] {
        let (to_var, to_es) = exact.contributions(&bonds, 0.2, bond, 0.995);
        assert_near(found[0][bond], to_var, 0.01);
        assert_near(found[1][bond], to_es, 0.005);
    }
}

#[test]
fn an_empty_book_and_one_safe_loan_have_closed_forms() {
    let setup = setup(&one_factor(0.999, 0.2, ""));
    let empty = view_of(&setup, []).report(10, NOW);
    assert_eq!(
        (empty.portfolio.figures.es, empty.portfolio.figures.std_dev, empty.basis.flags.len()),
        (0.0, 0.0, 0)
    );
    let safe = view_of(&setup, loans(&[(500, 0.0004)])).snapshot.risk;
    assert_eq!(safe.var.value, 0.0);
    assert_near(safe.es.value, 200.0, 1e-9);
}

/// Overbeck and Stahl (2003), table 3: PD 0.3% and correlation 12%, at 99%.
#[test]
fn a_fine_book_nears_the_infinitely_granular_one() {
    let risk = view_of(&setup(&one_factor(0.99, 0.12, "")), loans(&vec![(1, 0.003); 200_000])).snapshot.risk;
    assert_near(risk.var.value / 200_000.0, 0.019_222, 0.002);
    assert_near(risk.es.value / 200_000.0, 0.026_733, 0.002);
}

#[test]
fn one_loan_with_a_beta_lgd_has_the_betas_quantile() {
    // Mean 0.4 and deviation 0.2 are the shapes 2 and 3. Given default, the tail is the worst tenth.
    let body = merged(loan("1", "A", 1000.0), json!({"rating": null, "pd": 0.1, "lgd": 0.4, "lgd_sd": 0.2}));
    let risk = view_of(&setup(&one_factor(0.99, 0.2, "")), [body]).snapshot.risk;
    let var = Beta::new(2.0, 3.0).unwrap().inverse_cdf(0.9);
    assert_near(risk.var.value, 1000.0 * var, 0.003);
    assert_near(risk.es.value, 1000.0 * 0.4 * Beta::new(3.0, 3.0).unwrap().sf(var) / 0.1, 0.002);
}

#[test]
fn creditrisk_plus_on_equal_loans_is_negative_binomial() {
    let text = "[model]\ndependence = { kind = \"creditrisk_plus\" }\n[segments]\nenergy = { factor_variance = 0.5 }";
    let risk = view_of(&setup(text), loans(&vec![(1, 0.02); 1000])).snapshot.risk;
    let law = NegativeBinomial::new(2.0, 1.0 / 11.0).unwrap();
    let exact = Exact { mass: (0..2000).map(|k| law.pmf(k)).collect() };
    assert_near(risk.var.value, exact.var(0.999) as f64, 0.003);
    assert_near(risk.es.value, exact.es(0.999), 0.002);
}

#[test]
fn the_simulations_intervals_hold_the_exact_answer_about_as_often_as_they_say() {
    let bonds: Vec<Bond> =
        (0..50).map(|i| (1 + i * 11 % 37, 0.003 * (1 + i % 7) as f64)).chain([(400, 0.0002)]).collect();
    let exact = Exact::new(&bonds, 0.25);
    let setup = setup(&one_factor(0.999, 0.25, ""));
    let book = book_of(&setup, loans(&bonds));
    let mut var_held = 0;
    let mut es_held = 0;
    for seed in 0..60 {
        let options = SimulationOptions { seed, scenarios: Some(10_000), importance: true };
        let found = simulate(&setup.model, book.view(), options, &|_, _| {});
        var_held +=
            i32::from((found.var_interval.0..=found.var_interval.1).contains(&(exact.var(0.999) as f64)));
        es_held += i32::from((found.es.value - exact.es(0.999)).abs() <= found.es.error());
        assert!(found.es.error() < 0.05 * found.es.value);
    }
    // Fewer than 52 of 60 has a chance below 1% at 95% coverage.
    assert!(var_held >= 52 && es_held >= 52, "{var_held} and {es_held} of 60");
}

#[test]
fn both_engines_give_the_same_bits_on_any_number_of_threads() {
    let setup = setup(MODEL);
    let book = book_of(&setup, granular(600));
    let on = |threads| {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
            let options = SimulationOptions { seed: 3, scenarios: Some(30_000), importance: true };
            let found = simulate(&setup.model, book.view(), options, &|_, _| {});
            let view = MonitorView::of_book(&setup, book.view().clone(), InputStatus::default());
            (found.es, found.var, found.contributions, view.contributions())
        })
    };
    assert_eq!(on(1), on(3));
}
