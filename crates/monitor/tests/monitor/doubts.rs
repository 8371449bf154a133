//! Events whose names or values may not be what their senders meant.

use serde_json::{Value, json};
use tailwatch_monitor::book::{Fields, decode};
use tailwatch_monitor::machine::Flag;
use tailwatch_testing::*;

const FX: &str = "[fx]\nbase = \"EUR\"\nrates = { JPY = 0.006 }\n";

fn after(config: &str, more: Value) -> World {
    let mut world = World::new(&format!("{MODEL}{FX}{config}"));
    world.send([merged(loan("1", "A", 1000.0), more)]);
    world
}

fn is_doubted(world: &World) -> bool {
    world.view().flags().contains(&Flag::DoubtedEvents)
}

#[test]
fn a_name_is_read_in_any_letter_case() {
    let read = |json: &str| decode(json.as_bytes(), &Fields::default(), NOW).unwrap();
    let plain = r#"{"id":"e","time":1772528400,"type":"loan_originated","loan":"1","obligor":"A","exposure":5,"lgd":0.5,"lgd_sd":0.1,"currency":"JPY"}"#;
    for name in ["LGD_SD", "lgdSd", "Lgd-Sd", "LGD SD"] {
        let other = plain.replace("lgd_sd", name).replace("\"type", "\"TYPE").replace("\"id", "\"Id");
        assert_eq!(read(&other.replace("currency", "Currency")), read(plain), "{name}");
    }
}

#[test]
fn a_time_is_read_in_each_unit_and_a_date_is_not_taken_for_one() {
    let read = |time: Value| {
        let event = merged(drawn("1", 5.0), json!({"id": "e", "time": time}));
        decode(event.to_string().as_bytes(), &Fields::default(), NOW)
            .map(|event| event.stamp.time().to_string())
    };
    for time in [
        json!(1_772_528_400),
        json!("1772528400"),
        json!(1_772_528_400.0),
        json!(1_772_528_400_000_i64),
        json!(1_772_528_400_000_000_i64),
        json!(1_772_528_400_000_000_000_i64),
    ] {
        assert_eq!(read(time).unwrap(), "2026-03-03T09:00:00Z");
    }
    assert_eq!(read(json!(1_772_528_400.25)).unwrap(), "2026-03-03T09:00:00.25Z");
    for time in
        [json!(20_260_303), json!(20_260_303_090_000_i64), json!(0), json!(-1e300), json!("2026-03-03 09:00")]
    {
        assert!(read(time.clone()).is_err(), "{time}");
    }
}

#[test]
fn a_name_that_comes_near_a_missing_field_is_counted_and_flagged_until_the_loan_is_restated() {
    for name in [
        "curency",
        "currencyCode",
        "CURRENCYCD",
        "ccy",
        "loan_currency",
        "undrawn_amt",
        "ccf_pct",
        "ctry",
        "CRNCY",
    ] {
        let mut world = after("", json!({name: "JPY"}));
        let counts = world.view().durable.counters.events;
        assert_eq!(
            (counts.applied, counts.unread_fields, counts.doubted, counts.unresolved),
            (1, 1, 1, 0),
            "{name}"
        );
        assert_eq!(world.view().durable.listed_events(true)[0].rejection.field.as_deref(), Some(name));
        world.send([drawn("1", 900.0)]);
        assert!(is_doubted(&world), "{name}");
        world.send([merged(loan("1", "A", 1000.0), json!({"currency": "JPY", "country": "JP"}))]);
        assert!(!is_doubted(&world), "{name}");
        assert_eq!(world.report().portfolio.exposure, 6.0);
    }
}

#[test]
fn a_default_whose_loan_is_misspelt_is_doubted_where_it_could_mean_one_facility() {
    let retail = "[segments.cards]\nasset_correlation = 0.04\nby_facility = true\n";
    for (config, segment, is_doubted_there) in [(retail, "cards", true), ("", "energy", false)] {
        let mut world = after(config, json!({"segment": segment}));
        world.send([json!({"type": "obligor_defaulted", "obligor": "A", "loanId": "1"})]);
        assert_eq!(is_doubted(&world), is_doubted_there);
        world.send([json!({"type": "obligor_defaulted", "obligor": "A", "loan": "1"})]);
        assert!(!is_doubted(&world));
    }
}

#[test]
fn a_balance_in_another_currency_than_its_loans_is_doubted() {
    for (of_loan, of_balance, is_other) in [
        (json!("JPY"), "jpy", false),
        (json!("JPY"), "EUR", true),
        (json!(null), "EUR", false),
        (json!(null), "JPY", true),
    ] {
        let mut world = after("", json!({"currency": of_loan}));
        world.send([merged(drawn("1", 900.0), json!({"currency": of_balance}))]);
        assert_eq!(is_doubted(&world), is_other, "{of_loan} {of_balance}");
        world.send([merged(loan("1", "A", 900.0), json!({"currency": of_balance}))]);
        assert!(!is_doubted(&world));
    }
}

#[test]
fn other_names_raise_no_doubt() {
    for more in [
        json!({"counterparty": "x", "date": "x", "trace_id": 7, "source": "core", "corporate": true, "_id": 9}),
        json!({"currency": "JPY", "currency_name": "yen", "rating_agency": "x", "interest_rate": 0.04}),
        json!({"curency": null, "product_type": "x", "lgd_source": "model", "Exposure": 1000.0}),
    ] {
        assert!(!is_doubted(&after("", more.clone())), "{more}");
    }
}

#[test]
fn a_reload_that_lists_the_name_ends_the_doubt() {
    let listed = "[events.unread]\nage_group = \"of the customer\"\n";
    assert!(!is_doubted(&after(listed, json!({"age_group": 3}))));
    let mut world = after("", json!({"age_group": 3}));
    assert!(is_doubted(&world));
    world.monitor.reload(setup(&format!("{MODEL}{FX}{listed}")), NOW).unwrap();
    assert!(!is_doubted(&world));
}

#[test]
fn an_event_does_without_another_spelling_that_cannot_be_read_or_that_disagrees() {
    for more in
        [json!({"Maturity": "soon", "PD": 2.5}), json!({"EXPOSURE": 7}), json!({"Currency": {"code": "JPY"}})]
    {
        let world = after("", more.clone());
        assert_eq!(world.report().portfolio.exposure, 1000.0, "{more}");
        assert!(is_doubted(&world), "{more}");
    }
}

#[test]
fn a_pd_of_zero_beside_a_rating_is_doubted_until_the_config_or_an_event_settles_it() {
    for (config, expected_loss, flagged) in [
        ("", 0.0, true),
        ("[obligors]\nzero_pd = \"zero\"", 0.0, false),
        ("[obligors]\nzero_pd = \"unset\"", 1000.0 * 0.5 * 0.01, false),
    ] {
        let world = after(config, json!({"pd": 0}));
        assert_eq!(
            (world.report().portfolio.figures.expected_loss, is_doubted(&world)),
            (expected_loss, flagged)
        );
    }
    assert!(!is_doubted(&after("", json!({"pd": 0, "rating": null}))));
    let mut world = after("", json!({"pd": 0}));
    world.send([json!({"type": "rating_migrated", "obligor": "A", "rating": "B"})]);
    assert!(!is_doubted(&world));
}

#[test]
fn a_connectors_own_forms_are_refused_with_its_setting() {
    for (more, words) in [
        (json!({"maturity": 22460}), "days since 1970"),
        (json!({"exposure": "BfXhAA=="}), "decimal.handling.mode"),
        (json!({"loan": null, "loanId": "1"}), "`loanId`"),
    ] {
        let event = stamped(0, merged(loan("1", "A", 1.0), more)).to_string();
        let message = decode(event.as_bytes(), &Fields::default(), NOW).unwrap_err().message;
        assert!(message.contains(words), "{message}");
    }
}
