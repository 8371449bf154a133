//! Quotes, the pre-deal check, reservations and the capital feed.

use jiff::SignedDuration;
use serde_json::{Value, json};
use tailwatch_monitor::limits::State;
use tailwatch_monitor::pricing::class_prices;
use tailwatch_testing::exact::{Bond, Exact};
use tailwatch_testing::*;

fn deal(obligor: &str, exposure: f64) -> Value {
    loan("deal", obligor, exposure)
}

#[test]
fn incremental_capital_matches_convolution_for_new_and_known_names() {
    let bonds: Vec<Bond> = (0..150).map(|i| (1 + i * 7 % 19, 0.004 * (1 + i % 5) as f64)).collect();
    let mut world = World::new(&one_factor(0.999, 0.2, ""));
    world.send(loans(&bonds));
    let capital = |bonds: &[Bond]| {
        let exact = Exact::new(bonds, 0.2);
        exact.es(0.999) - exact.mean(|x| x)
    };
    let before = capital(&bonds);
    for (known, loss) in [(false, 3), (false, 80), (false, 2500), (true, 5), (true, 150)] {
        let mut after = bonds.clone();
        if known {
            after[8].0 += loss;
        } else {
            after.push((loss, bonds[8].1));
        }
        let body = merged(
            deal(if known { "8" } else { "new" }, 2.0 * loss as f64),
            json!({"rating": null, "pd": bonds[8].1}),
        );
        let quote = world.quote(body).unwrap();
        assert_near(quote.incremental_capital, capital(&after) - before, 0.01);
        assert!(
            quote.concentration_add_on > if loss > 50 { 0.15 * quote.incremental_capital } else { 0.0 },
            "{quote:?}"
        );
    }
}

#[test]
fn a_what_if_is_what_the_events_then_do_and_changes_nothing() {
    let mut world = World::new(MODEL);
    world.send(granular(1000).into_iter().chain([loan("big", "BIG", 1500.0)]));
    let legs = [
        deal("NEW", 400.0),
        json!({"type": "rating_migrated", "obligor": "BIG", "rating": "B"}),
        json!({"type": "loan_closed", "loan": "G2"}),
        json!({"type": "obligor_defaulted", "obligor": "N8"}),
    ];
    let before = world.report();
    let sale = json!({"type": "sale", "obligor": "BIG", "exposure": 500});
    let basket = json!({"legs": legs.iter().chain([&sale]).collect::<Vec<_>>()});
    let quote = world.quote(basket.clone()).unwrap();
    assert_eq!((world.quote(basket).unwrap(), world.report()), (quote.clone(), before.clone()));
    world.send(legs.into_iter().chain([drawn("big", 1000.0)]));
    let old = before.portfolio.figures;
    let new = world.report().portfolio.figures;
    assert_near(quote.expected_loss, new.expected_loss - old.expected_loss, 1e-9);
    assert_near(quote.incremental_capital, new.capital - old.capital, 0.01);
}

#[test]
fn the_hurdle_margin_earns_the_hurdle_and_is_the_fair_rate_of_a_riskless_year() {
    let mut world = World::new(&format!(
        "{MODEL}[pricing]\nhurdle_rate = 0.15\ncost_rate = 0.002\nfunding_curve = [0.03]"
    ));
    world.send(granular(1000));
    let margin = world.quote(deal("NEW", 300.0)).unwrap().hurdle_margin.unwrap();
    let quote =
        world.quote(merged(deal("NEW", 300.0), json!({"margin": margin, "maturity": "2027-05-28"}))).unwrap();
    assert_near(quote.raroc.unwrap(), 0.15, 1e-9);
    // One year: (1 + r)(1 − PD·LGD) = 1 + funding + hurdle × equity share.
    assert_near(
        quote.fair_rate.unwrap(),
        (1.03 + 0.15 * quote.incremental_capital / 300.0) / 0.995 - 1.0 + 0.002,
        1e-9,
    );
}

#[test]
fn the_largest_size_fits_and_a_little_more_does_not() {
    let capital = "\n[[limits]]\nname = \"capital\"\nscope = \"obligor\"\nmetric = \"capital\"\nmax = 60";
    for (limits, step) in [(SINGLE_NAME, 0.01), (capital, 2.0)] {
        let mut world = World::new(&format!("{MODEL}{limits}"));
        world.send(granular(1000).into_iter().chain([loan("1", "A", 123.45)]));
        let most = world.quote(deal("A", 10.0)).unwrap().max_exposure.unwrap().unwrap();
        let over = world.quote(deal("A", most + step)).unwrap();
        assert!(
            !over.within_limits
                && (over.limits[0].key.as_str(), over.limits[0].state) == ("A", State::Breach)
        );
        assert!(world.send([deal("A", most)]).iter().all(|alert| alert.state != State::Breach));
        assert!(world.send([drawn("deal", most + step)]).iter().any(|alert| alert.state == State::Breach));
    }
}

#[test]
fn a_reservation_holds_headroom_until_it_is_used_or_ends() {
    let mut world = World::new(&format!("{MODEL}{SINGLE_NAME}"));
    let headroom = |world: &World| world.quote(deal("A", 1.0)).unwrap().max_exposure.unwrap().unwrap();
    let reserve = |size: f64, after: u64| json!({"action": "reserve", "deal": deal("A", size), "until": NOW + SignedDuration::from_secs(60), "after": after});
    world.command("first", "desk-1", reserve(700.0, 0));
    world.command("raced", "desk-2", reserve(700.0, 0));
    world.command("second", "desk-2", reserve(200.0, 1));
    assert_eq!(headroom(&world), 100.0);
    assert!(world.quote(merged(deal("A", 700.0), json!({"reservation": "first"}))).unwrap().within_limits);
    world.send([merged(loan("1", "A", 650.0), json!({"reservation": "first"}))]);
    assert_eq!(headroom(&world), 100.0, "50 of the first are still held");
    world.send([merged(loan("2", "A", 60.0), json!({"reservation": "first"}))]);
    assert_eq!(headroom(&world), 90.0);
    world.wait(60);
    assert_eq!(headroom(&world), 290.0);
}

#[test]
fn the_feed_prices_as_quotes_do_within_the_sizes_that_it_states() {
    for measure in ["es", "var"] {
        feed_prices_as_quotes_do(measure);
    }
}

fn feed_prices_as_quotes_do(measure: &str) {
    let model = MODEL.replace("[model]", &format!("[model]\nmeasure = \"{measure}\""));
    let mut world = World::new(&format!("{model}empty = {{ asset_correlation = 0.3 }}"));
    world.send(granular(6000));
    let prices = class_prices(&world.view().snapshot);
    assert_eq!(prices.len(), 9);
    for price in prices {
        let quote = |loss: f64| {
            world
                .quote(merged(
                    deal("NEW", 2.0 * loss),
                    json!({"segment": price.segment, "rating": price.rating}),
                ))
                .unwrap()
        };
        let flat = price.per_unit_up_to;
        let curved = price.size_curve_up_to;
        assert_near(quote(flat).marginal_capital, flat * price.marginal_capital, 1e-6);
        assert_near(
            flat * price.marginal_capital,
            quote(flat).incremental_capital,
            price.per_unit_tolerance + 0.002,
        );
        assert_near(
            price.size_curve.iter().rev().fold(0.0, |sum, term| (sum + term) * curved),
            quote(curved).incremental_capital,
            0.01,
        );
        assert!(price.too_small || price.segment != "empty");
    }
}

#[test]
fn advice_follows_raroc() {
    let mut world = World::new(MODEL);
    let priced = |loan: Value| {
        merged(loan.clone(), json!({"margin": if loan["segment"] == "energy" { 0.001 } else { 0.05 }}))
    };
    world.send(granular(1000).into_iter().map(priced));
    let segments = json!(world.report().segments);
    assert_eq!([&segments[0]["zone"], &segments[0]["advice"]], ["destruction", "shrink"]);
    assert_eq!([&segments[1]["zone"], &segments[1]["advice"]], ["above_hurdle", "grow"]);
}

#[test]
fn a_bad_deal_names_its_field() {
    let mut world = World::new(MODEL);
    world.send([loan("1", "A", 10.0), merged(loan("2", "GONE", 10.0), json!({"rating": "D"}))]);
    for (body, field) in [
        (merged(deal("X", 1.0), json!({"lgd": 45})), "lgd"),
        (merged(deal("X", 1.0), json!({"segment": null})), "segment"),
        (deal("X", -1.0), "exposure"),
        (deal("GONE", 1.0), "obligor"),
        (json!({"type": "sale", "obligor": "A", "exposure": 11}), "exposure"),
        (
            json!({"legs": [deal("X", 1.0), {"type": "rating_migrated", "obligor": "A", "rating": "Z"}]}),
            "legs[1].rating",
        ),
    ] {
        assert_eq!(world.quote(body).unwrap_err().field.as_deref(), Some(field));
    }
}
