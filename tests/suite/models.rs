//! Dependence models, stress, country risk and the regulatory view.

use serde_json::{Value, json};
use statrs::distribution::{Continuous, ContinuousCDF, Normal};
use tailwatch::internals::*;

use crate::accuracy::{loans, one_factor};
use crate::exact::{Bond, Exact};
use crate::support::process::Folder;
use crate::support::world::*;

/// Basel Committee on Banking Supervision, Basel II, Annex 5: the PD and the risk weights, in percent.
const ANNEX_5: [[f64; 9]; 12] = [
    [0.03, 14.44, 11.30, 4.15, 2.30, 4.45, 8.41, 0.98, 1.85],
    [0.05, 19.65, 15.39, 6.23, 3.46, 6.63, 12.52, 1.51, 2.86],
    [0.10, 29.65, 23.30, 10.69, 5.94, 11.16, 21.08, 2.71, 5.12],
    [0.25, 49.47, 39.01, 21.30, 11.83, 21.15, 39.96, 5.76, 10.88],
    [0.40, 62.72, 49.49, 29.94, 16.64, 28.42, 53.69, 8.41, 15.88],
    [0.50, 69.61, 54.91, 35.08, 19.49, 32.36, 61.13, 10.04, 18.97],
    [0.75, 82.78, 65.14, 46.46, 25.81, 40.10, 75.74, 13.80, 26.06],
    [1.00, 92.32, 72.40, 56.40, 31.33, 45.77, 86.46, 17.22, 32.53],
    [1.30, 100.95, 78.77, 67.00, 37.22, 50.80, 95.95, 21.02, 39.70],
    [1.50, 105.59, 82.11, 73.45, 40.80, 53.37, 100.81, 23.40, 44.19],
    [2.00, 114.86, 88.55, 87.94, 48.85, 57.99, 109.53, 28.92, 54.63],
    [2.50, 122.16, 93.43, 100.64, 55.91, 60.90, 115.03, 33.98, 64.18],
];

#[test]
fn all_96_of_basels_risk_weights() {
    let classes = [
        ("corporate", 0.45),
        ("sme", 0.45),
        ("mortgage", 0.45),
        ("mortgage", 0.25),
        ("other_retail", 0.45),
        ("other_retail", 0.85),
        ("revolving", 0.45),
        ("revolving", 0.85),
    ];
    for ((class, lgd), column) in classes.into_iter().zip(1..) {
        let model =
            config(&format!("[segments]\nall = {{ asset_correlation = \"basel_{class}\", sales = 5 }}"))
                .setup
                .model;
        for row in ANNEX_5 {
            let weight = 1250.0 * lgd * model.regulatory_capital(0, row[0] / 100.0, 2.5);
            assert!((weight - row[column]).abs() <= 0.01, "{class} at {}%: {weight}", row[0]);
        }
    }
    // At five years the weight at 1% grows by 1 + 2.5·b, with b = 0.137486.
    let report = view_of(
        &config(MODEL),
        [merged(loan("1", "A", 100.0), json!({"lgd": 0.45, "maturity": "2040-01-01"}))],
    )
    .report(0, NOW);
    assert_near(report.regulatory.rwa, 92.32 * (1.0 + 2.5 * 0.137_486), 1e-4);
}

#[test]
fn every_model_works_live_in_quotes_and_in_simulation() {
    for dependence in [
        "student_t\", dof = 5",
        "nig\"",
        "normal_mixture\", weights = [0.9, 0.1], variances = [1, 4]",
        "logit\"",
        "creditrisk_plus\"",
    ] {
        let text = MODEL.replace("[model]", &format!("[model]\ndependence = {{ kind = \"{dependence} }}"));
        let text = if dependence.contains("plus") {
            text.replace("asset_correlation = 0.", "factor_variance = 1.")
        } else {
            text
        };
        let mut world = World::new(&text);
        world.send(granular(1500));
        let (before, quote) =
            (world.view().snapshot.risk.capital(), world.quote(loan("big", "N4", 1500.0)).unwrap());
        world.send([loan("big", "N4", 1500.0)]);
        let snapshot = world.view().snapshot;
        assert_near(quote.incremental_capital, snapshot.risk.capital() - before, 0.01);
        let options = montecarlo::SimulationOptions { seed: 1, scenarios: Some(60_000), importance: true };
        let simulated = montecarlo::simulate(snapshot.risk.model(), &snapshot.book, options, &|_, _| {}).es;
        assert!(
            (simulated.value - snapshot.risk.es.value).abs()
                < 2.0 * simulated.error() + snapshot.risk.es.error(),
            "{dependence}"
        );
    }
}

/// Wehrspohn (2002), II.A.4, recomputed: a mean PD of 1.16% with a deviation of 0.9%, at 99.9%.
#[test]
fn three_models_with_the_same_two_moments_have_his_quantiles() {
    for (kind, segment, var) in [
        ("gaussian", "asset_correlation = 0.0730", 0.06812),
        ("logit", "asset_correlation = 0.0730", 0.07498),
        ("creditrisk_plus", "factor_variance = 0.60196", 0.05934),
    ] {
        let text =
            format!("[model]\ndependence = {{ kind = \"{kind}\" }}\n[segments]\nenergy = {{ {segment} }}");
        let risk = view_of(&config(&text), loans(&vec![(1, 0.0116); 100_000])).snapshot.risk;
        assert_near(risk.std_dev() / 1e5, 0.009, 0.003);
        assert_near(risk.var.value / 1e5, var, 0.005);
    }
}

#[test]
fn a_transfer_stop_mixes_two_books() {
    let text = one_factor(0.99, 0.2, "[countries]\nXA = { transfer_pd = 0.02, pass_through = 0.25 }");
    let bonds: Vec<Bond> = (0..60).map(|i| (1 + i % 5, 0.01)).collect();
    let place = |(i, loan): (usize, Value)| {
        merged(loan, json!({"country": (i < 20).then_some("XA"), "multinational": i < 8}))
    };
    let risk = view_of(&config(&text), loans(&bonds).into_iter().enumerate().map(place)).snapshot.risk;
    // In a stop twelve default for certain, and eight each with a quarter.
    let (normal, mut stopped) = (Normal::standard(), vec![0.0; 181]);
    for y in (-160..=160).map(|i| f64::from(i) * 0.05) {
        let own = normal.cdf((normal.inverse_cdf(0.01) - 0.2f64.sqrt() * y) / 0.8f64.sqrt());
        let given: Vec<Bond> = bonds
            .iter()
            .enumerate()
            .map(|(i, bond)| {
                (bond.0, own + (1.0 - own) * [0.25, 1.0, 0.0][usize::from(i >= 8) + usize::from(i >= 20)])
            })
            .collect();
        stopped
            .iter_mut()
            .zip(crate::exact::convolve(given.into_iter(), 181))
            .for_each(|(sum, p)| *sum += 0.05 * normal.pdf(y) * p);
    }
    let exact = Exact {
        mass: Exact::new(&bonds, 0.2)
            .mass
            .iter()
            .zip(stopped)
            .map(|(calm, stop)| 0.98 * calm + 0.02 * stop)
            .collect(),
    };
    assert_near(risk.es.value, exact.es(0.99), 0.002);
    assert_near(risk.expected_loss(), exact.mean(|x| x), 1e-6);
}

#[test]
fn a_stress_is_the_book_under_the_changed_settings() {
    let stress = "[[stress]]\nname = \"s\"\nnotches = { energy = 1 }\npd_multiplier = 1.5\nlgd_multiplier = { retail = 1.4 }\ncorrelation_multiplier = 2";
    let mut world = World::new(&format!("{MODEL}{stress}"));
    world.send(granular(1500));
    world.wait(1);
    let stressed = |loan: Value| {
        let (is_energy, rating) = (
            loan["segment"] == "energy",
            ["A", "BB", "B"].iter().position(|name| loan["rating"] == *name).unwrap(),
        );
        merged(
            loan,
            json!({"pd": 1.5 * [0.001, 0.01, 0.05, 0.05][rating + usize::from(is_energy)], "lgd": if is_energy { 0.5 } else { 0.7 }}),
        )
    };
    let changed = config(&MODEL.replace("0.2 }", "0.4 }").replace("0.1 }", "0.2 }"));
    let (found, expected) = (
        world.report().stress.remove(0),
        view_of(&changed, granular(1500).into_iter().map(stressed)).report(0, NOW),
    );
    assert_near(found.figures.es, expected.portfolio.figures.es, 0.005);
    assert_near(found.segments[1].contribution, expected.segments[1].line.contribution, 0.01);
}

#[test]
fn a_shifted_factor_moves_the_others_and_loadings_are_a_matrix() {
    let shifted = view_of(
        &config(&format!("{MODEL}[[stress]]\nname = \"s\"\nfactor_shift = {{ energy = -2 }}")),
        [merged(loan("1", "A", 2.0), json!({"segment": "retail"}))],
    );
    let normal = Normal::standard();
    assert_near(
        shifted.report(0, NOW).stress[0].figures.expected_loss,
        normal.cdf(normal.inverse_cdf(0.01) + 0.1f64.sqrt()),
        1e-6,
    );

    let named = MODEL
        .replace("factor_correlation = 0.5", "")
        .replace(
            "asset_correlation = 0.2",
            &format!("loadings = {{ world = {0}, oil = {0} }}", 0.1f64.sqrt()),
        )
        .replace(
            "asset_correlation = 0.1",
            &format!("loadings = {{ world = {0}, shops = {0} }}", 0.05f64.sqrt()),
        );
    let [a, b] = [&named, MODEL].map(|text| view_of(&config(text), granular(1500)).snapshot.risk);
    assert_near(a.std_dev(), b.std_dev(), 1e-9);
    assert_near(a.es.value, b.es.value, 0.002);
}

/// Overbeck and Stahl (2003), tables 1 and 2, recomputed.
#[test]
fn a_default_raises_the_others_pds() {
    let folder = Folder::with_config(&one_factor(0.999, 0.65, ""));
    folder.write(
        "book.csv",
        "loan,obligor,segment,pd,exposure,lgd\n1,A,energy,0.0133,100,1\n2,B,energy,0.0016,100,1\n",
    );
    let found = folder.json(&["what-if", "book.csv", "--default", "A", "--with", "B"]);
    for (field, expected) in
        [("joint_pd", 0.000_704_4), ("conditional_pd", 0.052_96), ("default_correlation", 0.1492)]
    {
        assert_near(found["others"][0][field].as_f64().unwrap(), expected, 5e-4);
    }
    assert_near(found["capital_after"].as_f64().unwrap(), 100.0 - 5.296, 1e-3);
    folder.refuses(&["what-if", "book.csv", "--default", "C"], &["\"C\" is not a performing obligor"]);
}

/// Alvarez (2011), 4.3: two names of 500 beside 10,000 of 1, at 99.9%.
#[test]
fn the_classical_formulas_give_her_figures() {
    let config = config(&one_factor(0.999, 0.2, ""));
    let book = book_of(&config, loans(&[vec![(1, 0.01); 10_000], vec![(500, 0.01); 2]].concat()));
    let found = compare(&config.setup.model, book.view(), &|| 0.0, &|_| {});
    let var = |method: &str| found.methods.iter().find(|line| line.method == method).unwrap().var.unwrap();
    assert_near(var("full"), 1703.0, 0.003);
    assert_near(var("asymptotic"), 1600.78, 1e-5);
    assert_near(var("large_names"), 1705.89, 1e-4);
    assert_eq!(found.models.len(), 7);
    assert!(
        found.models[2].capital > found.models[1].capital
            && found.models[1].capital > found.models[0].capital
    );
}

#[test]
fn the_approximations_allocations_and_elasticities_match_exact_ones() {
    let bonds: Vec<Bond> = (0..400).map(|i| (1 + i % 4, 0.02)).collect();
    let config = config(
        &one_factor(0.99, 0.2, "factor_correlation = 1.0")
            .replace("energy =", "retail = { asset_correlation = 0.2 }\nenergy ="),
    );
    let split =
        |(i, loan): (usize, Value)| if i < 100 { merged(loan, json!({"segment": "retail"})) } else { loan };
    let found = compare(
        &config.setup.model,
        book_of(&config, loans(&bonds).into_iter().enumerate().map(split)).view(),
        &|| 0.0,
        &|_| {},
    );
    let capital = |bonds: &[Bond], correlation: f64| {
        let exact = Exact::new(bonds, correlation);
        exact.es(0.99) - exact.mean(|x| x)
    };
    let whole = capital(&bonds, 0.2);
    for (method, within) in [("granularity_adjustment", 0.003), ("normal", 0.003), ("saddlepoint", 0.001)] {
        assert_near(
            found.methods.iter().find(|line| line.method == method).unwrap().es.unwrap(),
            whole + 20.0,
            within,
        );
    }
    let retail = &found.allocations[0];
    assert_near(retail.stand_alone, capital(&bonds[..100], 0.2), 0.005);
    assert_near(retail.with_and_without, whole - capital(&bonds[100..], 0.2), 0.01);
    [retail.euler, retail.covariance].into_iter().for_each(|share| assert_near(share, whole / 4.0, 0.003));
    let both: f64 =
        found.elasticities.iter().filter(|line| line.segment.is_some()).map(|line| line.elasticity).sum();
    assert_near(both, (capital(&bonds, 0.202) - capital(&bonds, 0.198)) / 0.02 / whole, 0.03);
}

#[test]
fn an_unsupported_combination_is_refused_by_name() {
    let plus =
        "[model]\ndependence = { kind = \"creditrisk_plus\" }\n[segments]\na = { factor_variance = 1 }\n";
    for (text, words) in [
        (
            format!("{plus}[countries]\nXA = {{ transfer_pd = 0.01 }}"),
            "creditrisk_plus cannot carry transfer risk",
        ),
        (
            format!("{plus}[[contagion]]\nfrom = \"A\"\nto = \"B\"\nprobability = 1"),
            "creditrisk_plus cannot carry contagion",
        ),
        (
            format!("{plus}[[stress]]\nname = \"s\"\ncorrelation_multiplier = 2"),
            "correlation_multiplier: has no effect",
        ),
        (
            MODEL.replace("[model]", "[model]\nloss = \"migration\"\ndependence = { kind = \"logit\" }"),
            "logit has no asset values",
        ),
        (MODEL.replace("[model]", "[model]\nloss = \"migration\""), "needs [migration]"),
    ] {
        let error = Config::parse(&text, "test.toml").unwrap_err().to_string();
        assert!(error.contains(words) && error.contains("line"), "{error}");
    }
}
