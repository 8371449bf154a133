//! Stated errors cover the truth, as exact convolution gives it. `TAILWATCH_CASES` widens the sweep.

use std::collections::BTreeMap;
use std::fmt::Write;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tailwatch_monitor::book::NamedLoans;
use tailwatch_monitor::machine::{Flag, MonitorView};
use tailwatch_monitor::pricing::{Deal, Quote, quote};
use tailwatch_monitor::report::ReportLine;
use tailwatch_risk::simulation::{SimulationOptions, simulate};
use tailwatch_testing::exact::{Bond, Exact, Factors};
use tailwatch_testing::*;

struct Case {
    shape: &'static str,
    bonds: Vec<Bond>,
    factors: Factors,
    confidence: f64,
    measure: &'static str,
}

impl Case {
    fn random(rng: &mut StdRng) -> Self {
        let (shape, count, sizes, segments) = [
            ("few", 5, 500..6000, 1),
            ("few equal", 6, 4000..4001, 1),
            ("nearly equal", 7, 3000..3030, 1),
            ("some", 25, 20..700, 1),
            ("many", 120, 1..70, 1),
            ("many equal", 300, 3..4, 1),
            ("few, sampled", 6, 100..900, 2),
            ("many, sampled", 90, 1..16, 3),
        ]
        .choose(rng)
        .unwrap()
        .clone();
        let mut bonds: Vec<Bond> = (0..count)
            .map(|_| (rng.random_range(sizes.clone()), 10f64.powf(rng.random_range(-2.7..-0.7))))
            .collect();
        if rng.random_bool(0.25) {
            bonds.extend((0..4).map(|_| (rng.random_range(1..4), 0.03)));
        }
        let factor_correlation = if segments == 1 { 1.0 } else { *[0.2, 0.6].choose(rng).unwrap() };
        Self {
            shape,
            bonds,
            factors: Factors { asset_correlation: rng.random_range(0.02..0.3), segments, factor_correlation },
            confidence: *[0.99, 0.999, 0.9999].choose(rng).unwrap(),
            measure: ["es", "es", "var"].choose(rng).unwrap(),
        }
    }

    fn config(&self) -> String {
        let Factors { asset_correlation, segments, factor_correlation } = self.factors;
        let mut text = format!(
            "[model]\nconfidence = {}\nmeasure = {:?}\nfactor_correlation = {factor_correlation:?}\n[segments]\n",
            self.confidence, self.measure
        );
        for segment in 0..segments {
            writeln!(text, "s{segment} = {{ asset_correlation = {asset_correlation} }}").unwrap();
        }
        text
    }

    fn loans(&self, bonds: &[Bond]) -> Vec<Value> {
        let in_segment =
            |(i, loan)| merged(loan, json!({"segment": format!("s{}", i % self.factors.segments)}));
        loans(bonds).into_iter().enumerate().map(in_segment).collect()
    }

    fn measure_of(&self, exact: &Exact) -> f64 {
        if self.measure == "var" { exact.var(self.confidence) as f64 } else { exact.es(self.confidence) }
    }

    /// A deal, and the bonds after it: a new loan, two of them, more for an obligor, or a part of one sold.
    fn random_deal(&self, rng: &mut StdRng) -> (Value, Vec<Bond>) {
        let mut after = self.bonds.clone();
        let obligor = rng.random_range(0..after.len());
        let largest = after.iter().map(|bond| bond.0).max().unwrap();
        let size = (largest as f64).powf(rng.random_range(0.0..1.0)) as usize;
        let deal = match rng.random_range(0..6) {
            0 => {
                after[obligor].0 += size;
                json!({"obligor": obligor.to_string(), "exposure": 2 * size, "lgd": 0.5})
            }
            1 => {
                let sold = size.min(after[obligor].0);
                after[obligor].0 -= sold;
                if after[obligor].0 == 0 {
                    after[obligor].1 = 0.0;
                }
                json!({"type": "sale", "obligor": obligor.to_string(), "exposure": 2 * sold})
            }
            kind => {
                after.extend(std::iter::repeat_n(
                    (size, *[0.005, 0.03, 0.2].choose(rng).unwrap()),
                    if kind == 2 { 2 } else { 1 },
                ));
                json!({"legs": self.loans(&after)[self.bonds.len()..]})
            }
        };
        (deal, after)
    }
}

fn quote_on(view: &MonitorView, deal: &Value) -> Quote {
    let deal = Deal::from_json(deal, &view.snapshot.book.catalog).unwrap();
    quote(&view.snapshot, &deal, &NamedLoans::default(), false, NOW).unwrap()
}

#[derive(Debug, Default)]
struct Coverage {
    figures: usize,
    covered: usize,
    /// Each stated error, as a share of its figure.
    widths: Vec<f64>,
}

#[test]
fn about_95_in_100_stated_errors_cover_the_truth() {
    let mut coverage: BTreeMap<String, Coverage> = BTreeMap::new();
    let first = scale("TAILWATCH_FIRST", 0);
    for seed in first..first + scale("TAILWATCH_CASES", 48) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let case = Case::random(rng);
        let exact = Exact::new(&case.bonds, case.factors);
        let mut live = World::new(&case.config());
        live.send(case.loans(&case.bonds));
        let views = [view_of(&setup(&case.config()), case.loans(&case.bonds)), live.view()];
        let mut note = |what: &str, view: &MonitorView, found: f64, error: f64, truth: f64, size: f64| {
            // The convolution has rounding of its own.
            let is_covered = (found - truth).abs() <= error + 1e-6 * size;
            if !is_covered {
                println!(
                    "seed {seed}, {}, {:?}: {what} is {found} ± {error}, not {truth}, of {size}",
                    case.shape,
                    view.snapshot.risk.resolution()
                );
            }
            let entry = coverage.entry(what.into()).or_default();
            entry.figures += 1;
            entry.covered += usize::from(is_covered);
            entry.widths.push(error / truth.abs().max(0.01 * size));
        };
        let reports = views.each_ref().map(|view| view.report(usize::MAX, NOW));
        for (view, report) in views.iter().zip(&reports) {
            let figures = report.portfolio.figures;
            note("VaR", view, figures.var, figures.var_error, exact.var(case.confidence) as f64, figures.es);
            note("ES", view, figures.es, figures.es_error, exact.es(case.confidence), figures.es);
        }
        for bond in [0, 1, case.bonds.len() - 1] {
            let (to_var, to_es) = exact.contributions(&case.bonds, case.factors, bond, case.confidence);
            let truth = if case.measure == "var" { to_var } else { to_es };
            for (view, report) in views.iter().zip(&reports) {
                let line = report.obligors.iter().find(|line| line.obligor == bond.to_string()).unwrap().line;
                note(
                    &format!("contribution to {}", case.measure),
                    view,
                    line.contribution,
                    line.contribution_error,
                    truth,
                    case.bonds[bond].0 as f64,
                );
            }
        }
        for _ in 0..3 {
            let (deal, after) = case.random_deal(rng);
            let truth = case.measure_of(&Exact::new(&after, case.factors)) - case.measure_of(&exact);
            let total = |bonds: &[Bond]| bonds.iter().map(|bond| bond.0 as f64).sum::<f64>();
            let added_loss = total(&after) - total(&case.bonds);
            for view in &views {
                let quote = quote_on(view, &deal);
                let found = quote.incremental_capital + quote.expected_loss;
                assert!(
                    (-1e-9..=1.0 + 1e-9).contains(&(found / added_loss)),
                    "seed {seed}: {deal} moves the measure by {found}"
                );
                note(
                    &format!("quote under {}", case.measure),
                    view,
                    found,
                    quote.incremental_capital_error,
                    truth,
                    added_loss.abs(),
                );
            }
        }
    }
    for (what, Coverage { figures, covered, widths }) in &mut coverage {
        widths.sort_by(f64::total_cmp);
        println!(
            "{what}: {covered} of {figures} covered, with a median error of {:.5} and {:.5} at the 90th percentile",
            widths[*figures / 2],
            widths[*figures * 9 / 10]
        );
    }
    for (what, Coverage { figures, covered, .. }) in coverage {
        // The figures of one book err together, so the count varies more than a binomial one.
        assert!(covered * 100 >= figures * 90, "{what}: {covered} of {figures}");
    }
}

#[test]
fn contributions_to_var_are_covered_on_books_of_a_few_sizes() {
    let mut figures = 0;
    let mut covered = 0;
    for seed in 0..scale("TAILWATCH_CASES", 16) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let sizes: Vec<usize> = (0..rng.random_range(2..4)).map(|_| rng.random_range(5..90)).collect();
        let pd = rng.random_range(0.01..0.1);
        let bonds: Vec<Bond> = (0..rng.random_range(30..200)).map(|i| (sizes[i % sizes.len()], pd)).collect();
        let case = Case { shape: "", bonds, factors: 0.15.into(), confidence: 0.999, measure: "var" };
        let exact = Exact::new(&case.bonds, case.factors);
        let truths = [0, 1].map(|bond| exact.contributions(&case.bonds, case.factors, bond, 0.999).0);
        let mut live = World::new(&case.config());
        live.send(case.loans(&case.bonds));
        for view in [view_of(&setup(&case.config()), case.loans(&case.bonds)), live.view()] {
            let report = view.report(usize::MAX, NOW);
            let line_of = |bond: &str| report.obligors.iter().find(|line| line.obligor == bond).unwrap().line;
            let whole = report.portfolio.figures;
            for (found, error, truth) in [
                (whole.var, whole.var_error, exact.var(0.999) as f64),
                (line_of("0").contribution, line_of("0").contribution_error, truths[0]),
                (line_of("1").contribution, line_of("1").contribution_error, truths[1]),
            ] {
                let is_covered = (found - truth).abs() <= error + 1e-6 * truth;
                println!("seed {seed}, {sizes:?}: {found:.3} ± {error:.3} for {truth:.3}: {is_covered}");
                figures += 1;
                covered += i32::from(is_covered);
            }
        }
    }
    assert!(covered * 100 >= figures * 90, "{covered} of {figures}");
}

#[test]
fn a_deal_far_below_the_lattices_step_is_priced_as_convolution_prices_it() {
    for sizes in [[20_000; 4], [20_000, 26_003, 17_311, 31_007]] {
        for measure in ["es", "var"] {
            let bonds: Vec<Bond> = sizes.iter().map(|size| (*size, 0.1)).collect();
            let case = Case { shape: "", bonds, factors: 0.1.into(), confidence: 0.999, measure };
            let after = [case.bonds.as_slice(), &[(7, 0.15)]].concat();
            let truth =
                case.measure_of(&Exact::new(&after, 0.1)) - case.measure_of(&Exact::new(&case.bonds, 0.1));
            let quote =
                quote_on(&view_of(&setup(&case.config()), case.loans(&case.bonds)), &case.loans(&after)[4]);
            let found = quote.incremental_capital + quote.expected_loss;
            assert!((found - truth).abs() <= 0.01 * 7.0, "{measure} on {sizes:?}: {found}, not {truth}");
        }
    }
}

#[test]
fn a_var_that_hangs_between_two_outcomes_spans_both_and_is_flagged() {
    for others in [vec![(10, 0.02), (15, 0.03)], vec![(10, 1e-9)]] {
        let bonds = [others.as_slice(), &[(900, 0.001)]].concat();
        let report = view_of(&setup(&one_factor(0.999, 0.2, "")), loans(&bonds)).report(0, NOW);
        let figures = report.portfolio.figures;
        assert!(
            figures.var - figures.var_error <= 25.0 && figures.var + figures.var_error >= 900.0,
            "{figures:?}"
        );
        assert_eq!(report.basis.flags, [Flag::Inaccurate]);
    }
}

#[test]
fn on_an_ordinary_book_a_contributions_error_is_within_two_in_a_hundred() {
    let setup = setup(EXAMPLE);
    let mut bank = tailwatch_synthetic::Bank::new(setup.model.catalog.clone(), 1500, 3, false, NOW);
    let report =
        view_of(&setup, bank.book().map(|body| json!(body)).collect::<Vec<_>>()).report(usize::MAX, NOW);
    let is_within = |line: &ReportLine| line.contribution_error <= 0.02 * line.contribution;
    assert!(report.segments.iter().all(|segment| is_within(&segment.line)), "{:?}", report.segments);
    let (within, beyond): (Vec<_>, Vec<_>) =
        report.obligors.iter().map(|obligor| obligor.line).partition(is_within);
    assert!(beyond.iter().all(|line| line.contribution < 0.001 * report.portfolio.figures.es), "{beyond:?}");
    assert!(beyond.len() * 10 < within.len(), "{} of the smallest are beyond it", beyond.len());
}

#[test]
fn the_simulations_contributions_have_errors_that_cover_them_too() {
    let bonds: Vec<Bond> = (0..40).map(|i| (1 + i * 11 % 37, 0.003 * (1 + i % 7) as f64)).collect();
    let exact = Exact::new(&bonds, 0.25);
    let truths: Vec<f64> =
        (0..bonds.len()).map(|bond| exact.contributions(&bonds, 0.25, bond, 0.999).1).collect();
    let setup = setup(&one_factor(0.999, 0.25, ""));
    let view = view_of(&setup, loans(&bonds));
    let mut covered = 0;
    for seed in 0..10 {
        let options = SimulationOptions { seed, scenarios: Some(20_000), importance: true };
        for line in view
            .simulated_report(&simulate(&setup.model, &view.snapshot.book, options, &|_, _| {}), NOW)
            .obligors
        {
            let truth = truths[line.obligor.parse::<usize>().unwrap()];
            covered += i32::from((line.line.contribution - truth).abs() <= line.line.contribution_error);
            assert!(line.line.contribution_error < truth.max(0.5), "{line:?}");
        }
    }
    assert!(covered >= 370, "{covered} of 400");
}
