//! Several years, and the best portfolio.

use serde_json::{Value, json};
use statrs::distribution::{Binomial, Continuous, ContinuousCDF, Discrete, Normal};
use tailwatch::internals::*;

use crate::accuracy::{loans, one_factor};
use crate::exact::Exact;
use crate::support::process::Folder;
use crate::support::world::*;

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
    let (config, plan) = (
        config(text),
        HorizonPlan { years: 4, discount_rate: 0.1, process: Some(process), independent, cost_rate: 0.0 },
    );
    horizon(&config.setup.model, &book_of(&config, book), plan, &|_| {}).unwrap()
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
        let (measures, income) =
            (found.measures, (1..=4).map(|year| 80.0 * 0.08 * (1.0 - by(year))).sum::<f64>());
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
    let (early, late, mut mass) = (1.0 - 0.95f64.powi(2), 0.95f64.powi(2) - 0.95f64.powi(4), vec![0.0; 61]);
    for (first, second) in (0..=30).flat_map(|first| (0..=30 - first).map(move |second| (first, second))) {
        mass[(2 * first + second) as usize] += Binomial::new(early, 30).unwrap().pmf(first)
            * Binomial::new(late / (1.0 - early), 30 - first).unwrap().pmf(second);
    }
    let (last, exact) = (found.years[3].cumulative, Exact { mass });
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
    let (found, second) = (years(&text, book.clone(), Process::Migration, false), 0.8 * 0.01 + 0.19 * 0.05);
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

/// Three segments of 300 loans, each with an exposure of 3,000.
fn three_segments(more: &str, margins: [f64; 3]) -> (Folder, String, Vec<Value>) {
    let text = format!(
        "{}mining = {{ asset_correlation = 0.15 }}\n{more}",
        MODEL.replace("[model]", "[model]\nconfidence = 0.99").replace("= 0.5", "= 0.2")
    );
    let one = |i: usize| {
        let class = json!({"segment": (["energy", "retail", "mining"][i % 3]), "margin": margins[i % 3], "lgd": ([0.5, 0.7, 0.5][i % 3])});
        merged(loan(&i.to_string(), &i.to_string(), [4.3, 9.1, 11.9, 14.7][i / 3 % 4]), class)
    };
    let (folder, book): (_, Vec<Value>) = (Folder::with_config(&text), (0..900).map(one).collect());
    let fields = ["loan", "obligor", "segment", "rating", "exposure", "lgd", "margin"];
    let rows: String =
        book.iter().map(|loan| fields.map(|field| loan[field].to_string()).join(",") + "\n").collect();
    folder.write("book.csv", format!("{}\n{rows}", fields.join(",")));
    (folder, text, book)
}

const OPTIMIZE: &[&str] = &["optimize", "book.csv", "--min-scale", "0.4", "--max-scale", "1.6"];

#[test]
fn no_point_of_a_grid_beats_the_optimum() {
    let (folder, text, book) = three_segments("", [0.03, 0.012, 0.02]);
    let config = config(&text);
    let (book, steps) = (book_of(&config, book), || (2..=8).map(|step| 0.2 * f64::from(step)));
    // Each point's return, ES and capital.
    let point = |scales: [f64; 3]| {
        let risk = Risk::compute(
            config.setup.model.clone(),
            &scaled(book.view(), &scales).positions,
            &AccuracyTarget::LIVE,
        );
        (3000.0 * (0.025 * scales[0] + 0.005 * scales[1] + 0.015 * scales[2]), risk.es.value, risk.capital())
    };
    let grid: Vec<_> = steps()
        .flat_map(|a| steps().map(move |b| [a, b, 3.0 - a - b]))
        .filter(|scales| (0.39..1.61).contains(&scales[2]))
        .map(point)
        .collect();
    let lowest = |wanted: f64| {
        grid.iter().filter(|point| point.0 >= wanted - 1e-6).map(|point| point.1).fold(f64::MAX, f64::min)
    };
    let number = |value: &Value| value.as_f64().unwrap();

    let found = folder.json(&[OPTIMIZE, &["--svg", "frontier.svg"]].concat());
    let (before, after) = (&found["before"], &found["after"]);
    assert!(
        number(&after["es"]) <= 1.002 * lowest(135.0) && number(&after["es"]) < number(&before["es"]),
        "{after} against {}",
        lowest(135.0)
    );
    assert!(number(&after["expected_return"]) >= 135.0 - 1e-4);
    assert_near(number(&after["exposure"]), 9000.0, 1e-6);
    assert_near(
        number(&after["es"]),
        point([0, 1, 2].map(|i| number(&found["segments"][i]["scale"]))).1,
        0.005,
    );
    let frontier = found["frontier"].as_array().unwrap();
    assert!(
        frontier.len() == 9
            && frontier
                .iter()
                .all(|point| number(&point["es"]) <= 1.015 * lowest(number(&point["expected_return"])))
    );
    assert!(std::fs::read_to_string(folder.path("frontier.svg")).unwrap().contains("Efficient frontier"));
    assert_eq!(found["reliefs"][0]["exposure"], 14.7);

    let best = grid.iter().map(|point| point.0 / point.2).fold(0.0, f64::max);
    let rorac = number(&folder.json(&[OPTIMIZE, &["--objective", "rorac"]].concat())["after"]["rorac"]);
    assert!((0.997 * best..1.03 * best).contains(&rorac), "{rorac} against {best}");
}

#[test]
fn limits_bind_and_those_that_clash_are_named() {
    let limit = |name: &str, rest: &str| format!("[[limits]]\nname = \"{name}\"\n{rest}\n");
    let single = limit("single", "scope = \"obligor\"\nmetric = \"exposure\"\nmax = 22.05");
    let stressed = "[[stress]]\nname = \"oil\"\npd_multiplier = { energy = 3 }\n".to_owned()
        + &limit("oil", "scope = \"portfolio\"\nmetric = \"capital\"\nstress = \"oil\"\nmax = 400");
    let (folder, ..) = three_segments(&format!("{single}{stressed}"), [0.1, 0.012, 0.03]);
    let run = |flags: &[&str]| folder.json(&[OPTIMIZE, &["--objective", "rorac"], flags].concat());
    let (free, bound) = (run(&[]), run(&["--within-limits"]));
    assert!(
        ["single", "oil"].iter().all(|name| free["breaches"]
            .as_array()
            .unwrap()
            .iter()
            .any(|breach| breach["limit"] == *name))
    );
    assert_eq!(bound["breaches"], json!([]));
    assert!(bound["after"]["rorac"].as_f64() < free["after"]["rorac"].as_f64());

    let cap = |key: &str| {
        limit(key, &format!("scope = \"segment\"\nmetric = \"exposure\"\nkey = \"{key}\"\nmax = 1500"))
    };
    let loose = limit("loose", "scope = \"segment\"\nmetric = \"expected_loss\"\nkey = \"retail\"\nmax = 25");
    let (folder, ..) = three_segments(&[cap("energy"), loose, cap("retail")].concat(), [0.0; 3]);
    let words = ["unchanged total exposure", "limit energy for energy", "limit retail for retail"];
    assert!(!folder.refuses(&[OPTIMIZE, &["--within-limits"]].concat(), &words).contains("loose"));
    folder.refuses(
        &["optimize", "book.csv", "--min-scale", "1.1"],
        &["no scales from 1.1", "unchanged total exposure"],
    );
}
