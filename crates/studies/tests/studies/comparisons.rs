//! The classical formulas and other allocations, against published and exact figures.

use serde_json::{Value, json};
use tailwatch_studies::compare::compare;
use tailwatch_testing::exact::{Bond, Exact};
use tailwatch_testing::*;

/// Alvarez (2011), 4.3: two names of 500 beside 10,000 of 1, at 99.9%.
#[test]
fn the_classical_formulas_give_her_figures() {
    let setup = setup(&one_factor(0.999, 0.2, ""));
    let book = book_of(&setup, loans(&[vec![(1, 0.01); 10_000], vec![(500, 0.01); 2]].concat()));
    let found = compare(&setup.model, book.view(), &|| 0.0, &|_| {});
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
    let setup = setup(
        &one_factor(0.99, 0.2, "factor_correlation = 1.0")
            .replace("energy =", "retail = { asset_correlation = 0.2 }\nenergy ="),
    );
    let split =
        |(i, loan): (usize, Value)| if i < 100 { merged(loan, json!({"segment": "retail"})) } else { loan };
    let found = compare(
        &setup.model,
        book_of(&setup, loans(&bonds).into_iter().enumerate().map(split)).view(),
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
    for share in [retail.euler, retail.covariance] {
        assert_near(share, whole / 4.0, 0.003);
    }
    let both: f64 =
        found.elasticities.iter().filter(|line| line.segment.is_some()).map(|line| line.elasticity).sum();
    assert_near(both, (capital(&bonds, 0.202) - capital(&bonds, 0.198)) / 0.02 / whole, 0.03);
}
