//! Losses over several years, against the binomial law.

use serde_json::{Value, json};
use statrs::distribution::{Binomial, Continuous, ContinuousCDF, Discrete, Normal};
use tailwatch_studies::horizon::{Horizon, HorizonPlan, Process, horizon};
use tailwatch_testing::exact::Exact;
use tailwatch_testing::*;

/// The number of successes in `trials` whose chance depends on one factor.
fn mixed_binomial(trials: u64, chance: impl Fn(f64) -> f64) -> Exact {
    let nodes = || (-160..=160).map(|i| f64::from(i) * 0.05);
    let mass = |k| {
        nodes()
            .map(|y| {
                0.05 * Normal::standard().pdf(y)
                    * Binomial::new(chance(y).clamp(0.0, 1.0), trials).unwrap().pmf(k)
            })
            .sum()
    };
    Exact { mass: (0..=trials).map(mass).collect() }
}

fn given(pd: f64, correlation: f64, y: f64) -> f64 {
    Normal::standard()
        .cdf((Normal::standard().inverse_cdf(pd) - correlation.sqrt() * y) / (1.0 - correlation).sqrt())
}

fn years(text: &str, book: Vec<Value>, process: Process, independent: bool) -> Horizon {
    let setup = setup(text);
    let plan =
        HorizonPlan { years: 4, discount_rate: 0.1, process: Some(process), independent, cost_rate: 0.0 };
    horizon(&setup.model, &book_of(&setup, book), plan, &|_| {}).unwrap()
}

#[test]
fn run_off_and_replacement_match_the_binomial_law() {
    let book =
        || loans(&[(1, 0.03); 80]).into_iter().map(|loan| merged(loan, json!({"margin": 0.04}))).collect();
    let by = |year: i32| 1.0 - 0.97f64.powi(year);
    for (correlation, independent) in [(0.0, true), (0.15, false)] {
        let found = years(&one_factor(0.99, 0.15, ""), book(), Process::RunOff, independent);
        let cumulative =
            [1, 2, 3, 4].map(|year| mixed_binomial(80, |y| given(by(year), correlation, y)).es(0.99));
        let yearly = [1, 2, 3, 4].map(|year| {
            mixed_binomial(80, |y| given(by(year), correlation, y) - given(by(year - 1), correlation, y))
                .es(0.99)
        });
        for (year, (cumulative, yearly)) in found.years.iter().zip(cumulative.iter().zip(yearly)) {
            assert_near(year.cumulative.es, *cumulative, 0.002);
            assert_near(year.yearly.es, yearly, 0.01);
        }
        let carried = |count: usize| {
            cumulative.iter().take(count).zip(1..).map(|(es, t)| 0.1 * es / 1.1f64.powi(t)).sum::<f64>()
        };
        let measures = found.measures;
        let income = (1..=4).map(|year| 80.0 * 0.08 * (1.0 - by(year))).sum::<f64>();
        assert_near(measures.sum, yearly.iter().sum(), 0.01);
        assert_near(measures.discounted, carried(4), 0.002);
        assert_near(measures.weighted, carried(3) + cumulative[3] / 1.331, 0.002);
        assert_near(measures.rorac.unwrap(), (income - 80.0 * by(4)) / (cumulative[3] - 80.0 * by(4)), 0.005);

        let last =
            years(&one_factor(0.99, 0.15, ""), book(), Process::Replacement, independent).years[3].cumulative;
        assert_near(last.es, mixed_binomial(320, |y| given(0.03, correlation, y)).es(0.99), 0.01);
        assert_near(last.expected_loss, 9.6, 1e-9);
    }
}

#[test]
fn loans_leave_at_their_maturities() {
    // Each obligor loses 2 if it defaults in the first two years, and 1 in the next two.
    let pair = |(i, one): (usize, Value)| {
        [merged(one.clone(), json!({"loan": format!("short{i}"), "maturity": "2028-05-28"})), one]
    };
    let found = years(
        &one_factor(0.99, 0.0, ""),
        loans(&[(1, 0.05); 30]).into_iter().enumerate().flat_map(pair).collect(),
        Process::Maturities,
        false,
    );
    let early = 1.0 - 0.95f64.powi(2);
    let late = 0.95f64.powi(2) - 0.95f64.powi(4);
    let mut mass = vec![0.0; 61];
    for (first, second) in (0..=30).flat_map(|first| (0..=30 - first).map(move |second| (first, second))) {
        mass[(2 * first + second) as usize] += Binomial::new(early, 30).unwrap().pmf(first)
            * Binomial::new(late / (1.0 - early), 30 - first).unwrap().pmf(second);
    }
    let last = found.years[3].cumulative;
    let exact = Exact { mass };
    assert_near(last.es, exact.es(0.99), 0.01);
    assert_near(last.expected_loss, exact.mean(|x| x), 1e-9);
}

#[test]
fn migration_follows_the_matrixs_powers_in_horizons_and_quotes() {
    let text = format!(
        "{MODEL}[migration]\nratings = [\"BB\", \"B\"]\nmatrix = [[0.8, 0.19, 0.01], [0.1, 0.85, 0.05]]"
    );
    let book: Vec<Value> =
        granular(300).into_iter().map(|loan| merged(loan, json!({"rating": "BB", "exposure": 2}))).collect();
    let found = years(&text, book.clone(), Process::Migration, false);
    let second = 0.8 * 0.01 + 0.19 * 0.05;
    assert_near(found.years[1].cumulative.expected_loss, 300.0 * (0.01 + second), 1e-9);
    assert_near(
        found.segments.iter().map(|line| line.measures.weighted).sum(),
        found.measures.weighted,
        1e-9,
    );
    assert!(found.segments[0].measures.sum > found.segments[1].measures.sum, "energy is the more correlated");

    let mut world = World::new(&text);
    world.send(book);
    let quote = world.quote(merged(loan("new", "new", 2.0), json!({"maturity": "2028-05-28"}))).unwrap();
    assert_near(quote.lifetime_expected_loss.unwrap(), 0.01 + 0.5 * second, 1e-9);
    assert_near(
        quote.lifetime_capital_cost.unwrap(),
        0.12 * quote.incremental_capital * (1.0 + 0.5 * 0.99),
        1e-9,
    );
}
