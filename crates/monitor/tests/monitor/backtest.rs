//! The backtest, and market PDs.

use jiff::SignedDuration;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, StandardNormal};
use serde_json::{Value, json};
use statrs::distribution::{ContinuousCDF, Normal};
use tailwatch_monitor::analysis::{BacktestLine, backtest, watch_list};
use tailwatch_monitor::pricing::Light;
use tailwatch_testing::*;

/// Eight years of 400 obligors at an assumed PD of 5%. Each default is written off and replaced.
fn backtested(seed: u64, pd: f64, loss: f64) -> BacktestLine {
    let rng = &mut StdRng::seed_from_u64(seed);
    let normal = Normal::standard();
    let mut world = World::new("[ratings]\nBB = 0.05\n[segments]\nenergy = { asset_correlation = 0.05 }");
    let start: jiff::Timestamp = "2017-01-01T00:00:00Z".parse().unwrap();
    let at = |years: f64, body: Value| {
        merged(body, json!({"time": start + SignedDuration::from_hours((years * 8766.0) as i64)}))
    };
    let mut events: Vec<Value> =
        (0..400).map(|n| at(0.0, loan(&format!("{n}"), &format!("{n}"), 100.0))).collect();
    let mut oldest = 0;
    let mut time = 0.0;
    for year in 1..=8 {
        let given = normal.cdf(
            (normal.inverse_cdf(pd) - 0.05f64.sqrt() * rng.sample::<f64, _>(StandardNormal)) / 0.95f64.sqrt(),
        );
        while let Some(next) = Some(time - rng.sample::<f64, _>(Exp1) / (400.0 * (-given).ln_1p()))
            .filter(|next| *next < f64::from(year))
        {
            let id = oldest.to_string();
            let new = (oldest + 400).to_string();
            let lost = loss + rng.random_range(-30.0..30.0);
            let bodies = [
                json!({"type": "obligor_defaulted", "obligor": id}),
                json!({"type": "loan_closed", "loan": id, "loss": lost}),
                loan(&new, &new, 100.0),
            ];
            events.extend(bodies.map(|body| at(next, body)));
            oldest += 1;
            time = next;
        }
        time = f64::from(year);
    }
    world.send(events.into_iter().chain([at(8.0, loan("last", "last", 1.0))]));
    let view = world.view();
    backtest(view.snapshot.risk.model(), &view.durable.experience).remove(0)
}

#[test]
fn the_backtest_seldom_cries_wolf_and_catches_doubled_pds() {
    let lights = |pd: f64, loss: f64, runs: u64| {
        let lines: Vec<BacktestLine> = (0..runs).map(|seed| backtested(seed, pd, loss)).collect();
        assert_near(lines[0].defaults.as_ref().unwrap().obligor_years, 3200.0, 0.002);
        let count = |light: &dyn Fn(&BacktestLine) -> Light| {
            [Light::Yellow, Light::Red]
                .map(|wanted| lines.iter().filter(|line| light(line) == wanted).count())
        };
        (
            count(&|line| line.defaults.as_ref().unwrap().light),
            count(&|line| line.lgd.as_ref().unwrap().light.unwrap()),
        )
    };
    let right = lights(0.05, 50.0, 300);
    let wrong = lights(0.1, 56.0, 40);
    println!("yellow and red, for PD and LGD: {right:?} of 300 when right, {wrong:?} of 40 when wrong");
    // 15 yellows are expected of 300, and 0.3 reds.
    assert!([right.0, right.1].iter().all(|[yellow, red]| (5..=26).contains(yellow) && *red <= 2));
    assert!([wrong.0, wrong.1].iter().all(|[yellow, red]| yellow + red >= 38 && *red >= 24));
}

#[test]
fn market_data_feeds_the_watch_list_and_capital_only_when_told_to() {
    let observed = |id: &str, more: Value| merged(json!({"type": "market_observed", "obligor": id}), more);
    let firm = json!({"equity": 3, "equity_volatility": 0.8, "debt": 8, "long_term_debt": 4, "rate": 0.05});
    for (setting, pd) in [("", 0.01), ("[market]\ndrives_capital = true", 0.1270)] {
        let mut world = World::new(&format!("{MODEL}{setting}"));
        world.send([
            observed("FIRM", firm.clone()),
            loan("1", "FIRM", 200.0),
            loan("2", "CALM", 0.01),
            observed("CALM", json!({"spread": 0.007})),
        ]);
        let watched = watch_list(&world.view().snapshot.book);
        assert_eq!(
            json!([watched.len(), watched[0].obligor, watched[0].market_rating, watched[0].notches]),
            json!([1, "FIRM", "B", 1])
        );
        assert_near(world.report().portfolio.figures.expected_loss, 100.0 * pd, 1e-3);
        world.send(
            [
                json!({"equity": 3, "debt": 1}),
                json!({"spread": 0.99}),
                merged(firm.clone(), json!({"equity_volatility": 80})),
            ]
            .map(|bad| observed("FIRM", bad)),
        );
        assert_eq!(world.view().durable.counters.events.rejected, 3);
    }
}
