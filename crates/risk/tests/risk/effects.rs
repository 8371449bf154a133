//! Groups, guarantees, contagion and migration losses, against enumeration.

use serde_json::{Value, json};
use statrs::distribution::{Continuous, ContinuousCDF, Normal};
use tailwatch_monitor::analysis::given_default;
use tailwatch_monitor::book::NamedLoans;
use tailwatch_monitor::machine::{DurableState, InputStatus, Monitor};
use tailwatch_monitor::pricing::{Deal, quote};

use tailwatch_risk::simulation::{SimulationOptions, simulate};
use tailwatch_risk::transform::AccuracyTarget;
use tailwatch_testing::*;

/// The mean, the deviation and ES of pairs of a loss and its probability.
fn figures(mut outcomes: Vec<(f64, f64)>, tail: f64) -> [f64; 3] {
    outcomes.sort_by(|a, b| b.0.total_cmp(&a.0));
    let moment = |n| outcomes.iter().map(|(loss, p)| p * loss.powi(n)).sum::<f64>();
    let (_, sum) = outcomes
        .iter()
        .fold((tail, 0.0), |(left, sum), (loss, p)| (left - p.min(left), sum + loss * p.min(left)));
    [moment(1), (moment(2) - moment(1).powi(2)).sqrt(), sum / tail]
}

/// Each obligor's state, for every combination, with its probability. `rows` run from the best state to default.
fn enumerate(rows: &[&[f64]], correlation: f64) -> Vec<(Vec<usize>, f64)> {
    let normal = Normal::standard();
    let below = |row: &[f64], state: usize, y: f64| {
        normal.cdf(
            (normal.inverse_cdf(row[state..].iter().sum::<f64>().clamp(0.0, 1.0)) - correlation.sqrt() * y)
                / (1.0 - correlation).sqrt(),
        )
    };
    let size = rows[0].len();
    let one = |code: usize| {
        let states: Vec<usize> = (0..rows.len() as u32).map(|i| code / size.pow(i) % size).collect();
        let given = |y: f64| {
            rows.iter()
                .zip(&states)
                .map(|(row, state)| below(row, *state, y) - below(row, state + 1, y))
                .product::<f64>()
        };
        let probability =
            (-160..=160).map(|i| f64::from(i) * 0.05).map(|y| 0.05 * normal.pdf(y) * given(y)).sum();
        (states, probability)
    };
    (0..size.pow(rows.len() as u32)).map(one).collect()
}

fn link(from: &str, to: &str, probability: f64) -> String {
    format!("[[contagion]]\nfrom = \"{from}\"\nto = \"{to}\"\nprobability = {probability}\n")
}

/// The report, the live monitor and the simulation all give the exact figures, and their shares add up.
fn all_agree(text: &str, book: Vec<Value>, [mean, deviation, es]: [f64; 3]) {
    let setup = setup(text);
    let view = view_of(&setup, book.clone());
    let monitor =
        Monitor::start(setup.clone(), book_of(&setup, book), DurableState::default(), NOW).unwrap().0;
    let options = SimulationOptions { seed: 5, scenarios: None, importance: true };
    let simulated =
        view.simulated_report(&simulate(&setup.model, &view.snapshot.book, options, &|_, _| {}), NOW);
    for report in [view.report(9, NOW), monitor.view(InputStatus::default()).report(9, NOW), simulated] {
        let found = report.portfolio.figures;
        assert!(
            (found.es - es).abs() <= 2.0 * found.es_error && found.es_error < 0.01 * es,
            "{found:?} against {es}"
        );
        assert_near(found.expected_loss, mean, 0.02);
        assert_near(found.std_dev, deviation, 0.02);
        assert_near(report.obligors.iter().map(|line| line.line.capital).sum(), found.capital, 1e-6);
        assert_near(report.segments.iter().map(|line| line.line.capital).sum(), found.capital, 1e-6);
    }
}

#[test]
fn a_cascade_matches_enumeration() {
    // 0 brings down 1, and 1 brings down 2, which cannot default by itself. 2 leads back to 0.
    let links =
        [link("0", "1", 0.5), link("1", "2", 0.3), link("2", "0", 0.9), link("nobody", "0", 1.0)].concat();
    let text = one_factor(0.995, 0.2, "") + &links;
    let bonds = [(10, 0.02), (25, 0.005), (60, 0.0)];
    let mut outcomes = Vec::new();
    for ((states, p), tries) in enumerate(&[&[0.98, 0.02], &[0.995, 0.005]], 0.2)
        .iter()
        .flat_map(|state| (0..8).map(move |tries| (state, tries)))
    {
        let open = [0, 1, 2].map(|bit| tries >> bit & 1 == 1);
        let chance: f64 =
            open.iter().zip([0.5, 0.3, 0.9]).map(|(open, p)| if *open { p } else { 1.0 - p }).product();
        let mut down = [states[0] == 1, states[1] == 1, false];
        for step in 0..6 {
            down[(step + 1) % 3] |= down[step % 3] && open[step % 3];
        }
        outcomes.push((
            down.iter().zip(bonds).map(|(down, bond)| f64::from(*down) * bond.0 as f64).sum(),
            p * chance,
        ));
    }
    all_agree(&text, loans(&bonds), figures(outcomes, 0.005));
    let setup = setup(&text);
    assert_eq!(view_of(&setup, loans(&bonds)).basis().add_on.unwrap().idle_links, 1);
}

#[test]
fn contagion_moves_limits_with_the_event_that_brings_it() {
    let limit = "[[limits]]\nname = \"capital\"\nscope = \"obligor\"\nmetric = \"capital\"\nkey = \"SUPPLIER\"\nmax = 300\n";
    let config = format!("{MODEL}{limit}{}", link("PARENT", "SUPPLIER", 0.9));
    let supplier = |id, exposure| merged(loan(id, "SUPPLIER", exposure), json!({"rating": "A"}));
    let parent = merged(loan("p", "PARENT", 1.0), json!({"rating": "A"}));
    let (mut world, _) = World::with_book(
        &config,
        granular(1000).into_iter().chain([supplier("s", 3000.0), parent]).collect(),
    );

    let downgrade = json!({"type": "rating_migrated", "obligor": "PARENT", "rating": "B"});
    assert_eq!(told(&world.send([downgrade])), ["capital SUPPLIER breach"]);
    let expected_loss = |world: &World| world.quote(supplier("more", 100.0)).unwrap().expected_loss;
    assert_near(expected_loss(&world), 50.0 * (0.001 + 0.9 * 0.05), 0.01);

    world.send([json!({"type": "obligor_defaulted", "obligor": "PARENT"})]);
    assert_near(expected_loss(&world), 50.0 * (0.001 + 0.9 * 0.999), 1e-6);
}

#[test]
fn a_default_that_contagion_can_have_caused_is_a_sign_of_its_source() {
    let setup = setup(&(one_factor(0.99, 0.0, "") + &link("0", "1", 0.4)));
    let snapshot = view_of(&setup, loans(&[(500, 0.02), (500, 0.02)])).snapshot;
    let found = given_default(&snapshot.book, &snapshot.risk, ("1", None), 9, &AccuracyTarget::FULL).unwrap();
    let conditional_pd = 0.02 * (0.02 + 0.98 * 0.4) / (0.02 + 0.98 * 0.02 * 0.4);
    assert_near(found.others[0].conditional_pd, conditional_pd, 1e-5);
    assert_near(found.expected_loss_after, 500.0 * conditional_pd, 1e-5);
}

#[test]
fn a_loans_lifetime_figures_have_its_guarantee_and_its_contagion() {
    let config = format!("{MODEL}[pricing]\nfunding_curve = [0.03]\n{}", link("BANK", "SUPPLIER", 0.5));
    let bank = merged(loan("b", "BANK", 10.0), json!({"rating": "BB"}));
    let (world, _) = World::with_book(&config, granular(300).into_iter().chain([bank]).collect());
    let quote = |obligor, more: Value| {
        let deal = merged(loan("new", obligor, 100.0), json!({"rating": "B", "maturity": "2027-05-28"}));
        world.quote_without_headroom(merged(deal, more)).unwrap()
    };
    let plain = quote("NEW", json!({}));
    let guaranteed = quote("NEW", json!({"guarantor": "BANK"}));
    let linked = quote("SUPPLIER", json!({}));
    assert!(
        guaranteed.expected_loss < 0.1 * plain.expected_loss
            && linked.expected_loss > 1.05 * plain.expected_loss
    );
    for quote in [plain, guaranteed, linked] {
        assert_near(quote.lifetime_expected_loss.unwrap(), quote.expected_loss, 1e-4);
        let one_year =
            (1.03 + 0.12 * quote.incremental_capital / 100.0) / (1.0 - quote.expected_loss / 100.0) - 1.0;
        assert_near(quote.fair_rate.unwrap(), one_year, 1e-4);
    }
}

/// Of names with these PDs. `loss` is that of a set of defaults.
fn two_state_figures(pds: &[f64], correlation: f64, tail: f64, loss: impl Fn(&[bool]) -> f64) -> [f64; 3] {
    let rows: Vec<[f64; 2]> = pds.iter().map(|pd| [1.0 - pd, *pd]).collect();
    let states = enumerate(&rows.iter().map(|row| &row[..]).collect::<Vec<_>>(), correlation);
    let outcome = |(states, chance): (Vec<usize>, f64)| {
        (loss(&states.iter().map(|state| *state == 1).collect::<Vec<_>>()), chance)
    };
    figures(states.into_iter().map(outcome).collect(), tail)
}

#[test]
fn a_guarantee_is_lost_only_if_both_default() {
    let mut book = loans(&[(10, 0.01), (40, 0.05), (25, 0.08), (7, 0.03)]);
    book[1] = merged(book[1].take(), json!({"guarantor": "0"}));
    book[2] = merged(book[2].take(), json!({"guarantor": "0", "guaranteed_share": 0.6}));
    let loss = |down: &[bool]| {
        let covered = f64::from(down[0]);
        [10.0, 40.0 * covered, 10.0 + 15.0 * covered, 7.0]
            .iter()
            .zip(down)
            .map(|(loss, down)| loss * f64::from(*down))
            .sum()
    };
    all_agree(
        &one_factor(0.995, 0.3, ""),
        book,
        two_state_figures(&[0.01, 0.05, 0.08, 0.03], 0.3, 0.005, loss),
    );
}

#[test]
fn groups_under_one_parent_default_as_one_name() {
    let mut book = loans(&[(10, 0.02), (15, 0.02), (12, 0.02), (30, 0.01)]);
    book[0] = merged(book[0].take(), json!({"group": "EAST", "parent_group": "TOP"}));
    book[1] = merged(book[1].take(), json!({"group": "EAST"}));
    book[2] = merged(book[2].take(), json!({"group": "WEST", "parent_group": "TOP"}));
    let loss = |down: &[bool]| 37.0 * f64::from(down[0]) + 30.0 * f64::from(down[1]);
    all_agree(
        &one_factor(0.995, 0.2, "groups = \"together\""),
        book,
        two_state_figures(&[0.02, 0.01], 0.2, 0.005, loss),
    );
}

const ROWS: [[f64; 4]; 3] = [[0.92, 0.07, 0.009, 0.001], [0.05, 0.85, 0.09, 0.01], [0.01, 0.1, 0.84, 0.05]];
const SPREADS: [f64; 3] = [0.005, 0.03, 0.08];

fn valued() -> String {
    let model = MODEL.replace("[model]", "[model]\nconfidence = 0.98\nloss = \"migration\"");
    format!(
        "{model}[migration]\nratings = [\"A\", \"BB\", \"B\"]\nmatrix = {ROWS:?}\nspreads = {{ A = 0.005, BB = 0.03, B = 0.08 }}\n"
    )
}

/// With four years left, or eight.
fn bond(id: usize, rating: usize, exposure: f64, years: i32) -> Value {
    let maturity = format!("{}-05-28", 2026 + years);
    merged(
        loan(&id.to_string(), &id.to_string(), exposure),
        json!({"rating": (["A", "BB", "B"][rating]), "maturity": maturity}),
    )
}

#[test]
fn two_and_three_bonds_match_enumeration() {
    let all = [(0, 400.0, 8), (1, 200.0, 4), (2, 60.0, 4)];
    for bonds in [&all[..2], &all] {
        let loss = |((from, exposure, years), to): (&(usize, f64, i32), &usize)| match to {
            3 => 0.5 * exposure,
            _ => exposure * (1.0 - ((SPREADS[*from] - SPREADS[*to]) * f64::from(years - 1)).exp()),
        };
        let states = enumerate(&bonds.iter().map(|bond| &ROWS[bond.0][..]).collect::<Vec<_>>(), 0.2);
        let outcomes =
            states.into_iter().map(|(states, p)| (bonds.iter().zip(&states).map(loss).sum(), p)).collect();
        all_agree(
            &valued(),
            bonds.iter().enumerate().map(|(id, b)| bond(id, b.0, b.1, b.2)).collect(),
            figures(outcomes, 0.02),
        );
    }
}

/// The BBB bond of CreditMetrics' technical document.
#[test]
fn a_bbb_bond_has_the_known_mean_and_deviation() {
    let names = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC"];
    let values = [109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64];
    let spreads = names
        .iter()
        .zip(values)
        .map(|(name, value)| format!("{name} = {}", (107.55f64 / value).ln() / 3.0))
        .collect::<Vec<_>>()
        .join(", ");
    let matrix = [[0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18]; 7];
    let text = one_factor(
        0.99,
        0.2,
        &format!(
            "loss = \"migration\"\n[ratings]\nBBB = 0.0018\n[migration]\nratings = {names:?}\nmatrix = {matrix:?}\nspreads = {{ {spreads} }}"
        ),
    );
    let body = merged(bond(0, 0, 107.55, 4), json!({"rating": "BBB", "lgd": 1.0 - 51.13 / 107.55}));
    let found = view_of(&setup(&text), [body]).report(0, NOW).portfolio.figures;
    assert!(
        (107.55 - found.expected_loss - 107.09).abs() < 0.005 && (found.std_dev - 2.99).abs() < 0.03,
        "{found:?}"
    );
}

#[test]
fn a_quote_has_the_migration_loss_of_its_maturity() {
    let setup = setup(&valued());
    let book = || (0..2600).map(|id| bond(id, id % 3, 50.0 + (id % 17) as f64, 4));
    let view = view_of(&setup, book());
    let price = |years| {
        let deal = Deal::from_json(&bond(9999, 1, 40.0, years), &view.snapshot.book.catalog).unwrap();
        quote(&view.snapshot, &deal, &NamedLoans::default(), false, NOW).unwrap()
    };
    assert!(price(8).incremental_capital > 1.5 * price(1).incremental_capital);
    // Equal loans have equal capital, which is the quote's price.
    let report = view.report(usize::MAX, NOW);
    for size in [50.0, 66.0] {
        let alike: Vec<f64> = report
            .obligors
            .iter()
            .filter(|line| line.line.exposure == size && line.obligor.parse::<usize>().unwrap() % 3 == 1)
            .map(|line| line.line.capital)
            .collect();
        assert!(alike.len() > 20 && alike.iter().all(|capital| *capital == alike[0]));
        assert_near(price(4).incremental_capital / 40.0, alike[0] / size, 0.01);
    }
}

#[test]
fn an_agencys_matrix_is_adjusted() {
    let with = |matrix: &str| {
        setup(&format!("{MODEL}[migration]\nratings = [\"A\", \"BB\"]\nmatrix = [\n{matrix}]"))
    };
    for printed in ["[85.5, 9.41, 0.1, 5],\n[9, 80.1, 0.9, 10]", "[85.5, 9.41, 5, 0.1],\n[9, 80.1, 10, 0.9]"]
    {
        let migration = with(printed).model.migration.clone().unwrap();
        for (found, expected) in migration.rows[1].iter().zip([0.1, 0.89, 0.01]) {
            assert_near(*found, expected, 1e-12);
        }
        assert!(
            ["percent", "not rated", "adds up to 100.01"]
                .iter()
                .all(|words| migration.adjustments.join(";").contains(words))
        );
    }
}
