//! A source's own records, through a mapping.

use serde_json::{Value, json};
use tailwatch_monitor::machine::Flag;
use tailwatch_testing::*;

use crate::feed::*;

pub const LOANS: &str = r#"
rows = "loans"
columns.loan = "acct"
columns.obligor = "cust"
columns.exposure = "bal"
defaults = { lgd = 0.5, segment = "energy", rating = "BB" }
"#;
const TIMED: &str = "columns.time = \"at\"\n";

pub fn row(acct: &str, balance: f64) -> Value {
    json!({"acct": acct, "cust": "A", "bal": balance})
}

fn at(second: i64, row: Value) -> Value {
    merged(row, json!({"at": 1_770_000_000 + second}))
}

#[test]
fn paths_tables_bands_units_and_defaults_make_an_origination() {
    let mut feed = Feed::mapped(
        r#"
        rows = "loans"
        zone = "Europe/Berlin"
        balance_sign = "negative"
        defaults.desk = "north"
        values.segment = { TL = "energy", "*" = "retail" }
        values.lgd = { TL = 0.45, 17 = 0.2 }
        bands.rating = { 0 = "A", 31 = "B", 91 = "D" }
        units = { exposure = "minor", limit = "thousands", margin = "bp", maturity = "months" }
        [mappings.columns]
        loan = "$key"
        obligor = "parties.0.ID"
        exposure = "terms.balance"
        limit = 'terms.limit\.k'
        currency = "terms.ccy"
        margin = "terms.spread"
        maturity = "terms.months"
        segment = "product"
        lgd = "product"
        rating = "arrears"
        desk = "branch?"
        time = "booked"
        id = "ref"
        "#,
    );
    let record = |product: Value, arrears: i32, ccy: &str| {
        json!({
            "ref": 99, "booked": "2026-03-03 10:00:00", "product": product, "arrears": arrears, "parties": [{"id": 7}],
            "terms": {"balance": -150_050, "limit.k": 200, "ccy": ccy, "spread": 95.5, "months": 12},
        })
    };
    assert_eq!(
        feed.send_keyed(json!("L1"), record(json!("tl"), 30, "EUR")),
        json!({
            "type": "loan_originated", "id": "99", "time": "2026-03-03T09:00:00Z", "seq": 1, "loan": "L1", "obligor": "7",
            "exposure": 1500.5, "undrawn": 198_499.5, "lgd": 0.45, "margin": 0.00955, "currency": "EUR", "maturity": "2027-03-03",
            "desk": "north", "segment": "energy", "caps_rating_at": "A",
        })
    );
    let yen = feed.send_keyed(json!(2), record(json!(17), 31, "JPY"));
    assert_has(
        &yen,
        json!({"loan": "2", "exposure": 150_050.0, "lgd": 0.2, "segment": "retail", "caps_rating_at": "B"}),
    );
    assert_has(&feed.send_keyed(json!(3), record(json!("TL"), 91, "EUR")), json!({"defaults_obligor": true}));
    assert_says(
        &feed.send_keyed(json!(3), record(json!("XX"), 0, "EUR")),
        &["column \"product\"", "[mappings.values.lgd]"],
    );
    assert_says(&feed.send_keyed(json!(3), record(json!("TL"), -1, "EUR")), &["below the lowest"]);
}

#[test]
fn a_column_that_is_misspelt_or_repeated_is_refused_until_a_later_row_comes() {
    let mut feed = Feed::mapped(&format!("{LOANS}{TIMED}columns.currency = \"ccy_cd\""));
    assert_says(
        &feed.send(at(0, merged(row("1", 5.0), json!({"ccy_code": "JPY"})))),
        &["no `ccy_cd`", "`ccy_code`"],
    );
    let twice = br#"{"acct":"1","cust":"A","bal":1,"bal":2,"ccy_cd":null,"at":1770000001}"#;
    assert_says(&feed.send_bytes(None, Some(twice))[0], &["`bal` twice"]);
    assert_eq!(feed.flags(), [Flag::RejectedEvents]);
    feed.send(at(2, merged(row("1", 5.0), json!({"CCY_CD": null}))));
    assert_eq!((feed.balance("1"), feed.flags()), (Some(5.0), vec![]));
}

#[test]
fn text_that_may_be_base64_is_a_number_only_if_the_mapping_says_so() {
    let record = at(0, merged(row("1", 0.0), json!({"bal": "1234"})));
    assert_says(
        &Feed::mapped(&format!("{LOANS}{TIMED}")).send(record.clone()),
        &["decimal.handling.mode", "decimal = \".\""],
    );
    assert_has(
        &Feed::mapped(&format!("{LOANS}{TIMED}decimal = \".\"")).send(record),
        json!({"exposure": 1234.0}),
    );
}

#[test]
fn a_bare_time_needs_a_zone_and_is_doubted_where_the_clocks_change() {
    let booked = |time: &str| merged(row("1", 5.0), json!({"at": time}));
    assert_says(&Feed::mapped(&format!("{LOANS}{TIMED}")).send(booked("2026-03-03T09:00:00")), &["zone ="]);
    assert_says(&Feed::mapped(LOANS).send(row("1", 5.0)), &["columns.time", "$timestamp"]);
    for (time, written, meant, is_doubted) in [
        ("2025-07-01T12:00:00", "2025-11-01T00:00:00Z", "2025-07-01T10:00:00Z", false),
        ("2025-10-26T02:30:00", "2025-10-26T00:30:01Z", "2025-10-26T00:30:00Z", false),
        ("2025-10-26T02:30:00", "2025-10-26T01:30:01Z", "2025-10-26T01:30:00Z", true),
        ("2025-03-30T02:30:00", "2025-11-01T00:00:00Z", "2025-03-30T01:30:00Z", true),
    ] {
        let mut feed = Feed::mapped(&format!("{LOANS}{TIMED}zone = \"Europe/Berlin\""));
        feed.written_ms = written.parse::<jiff::Timestamp>().unwrap().as_millisecond();
        assert_has(&feed.send(booked(time)), json!({"time": meant}));
        assert_eq!(feed.flags().contains(&Flag::DoubtedEvents), is_doubted, "{time}");
    }
}

#[test]
fn an_obligor_is_in_default_while_any_of_its_open_rows_says_so() {
    let mut feed = Feed::mapped(&format!(
        "{LOANS}{TIMED}columns.status = \"st\"\nstatuses = {{ 1 = \"performing\", 8 = \"defaulted\", 9 = \"closed\" }}"
    ));
    // All have one time, so their offsets order them.
    for (acct, status, defaulted) in [
        ("1", 1, 0.0),
        ("2", 8, 20.0),
        ("1", 1, 20.0),
        ("1", 8, 20.0),
        ("2", 1, 20.0),
        ("1", 9, 0.0),
        ("1", 8, 20.0),
        ("1", 1, 0.0),
    ] {
        feed.send(at(0, merged(row(acct, 10.0), json!({"st": status}))));
        assert_eq!(feed.world.report().portfolio.defaulted_exposure, defaulted, "{acct} {status}");
    }
}

#[test]
fn a_customers_row_restates_it_and_a_blank_takes_a_value_away() {
    let config = "rows = \"obligors\"\ncolumns = { obligor = \"no\", segment = \"sec\", rating = \"grade\", group = \"grp\", time = \"$timestamp\" }\n";
    for cures in [true, false] {
        let mut feed = Feed::mapped(&format!("{config}cures = {cures}"));
        feed.world.send([merged(loan("1", "A", 5.0), json!({"segment": null, "rating": null}))]);
        let mut after = |sec: Value, grade: Value, grp: Value| {
            feed.send(json!({"no": "A", "sec": sec, "grade": grade, "grp": grp}));
            let loan = feed.loan("1").unwrap();
            (json!([loan.segment, loan.rating, loan.group, loan.in_default]), feed.flags())
        };
        assert_eq!(
            after(json!("energy"), json!("A"), json!("G")),
            (json!(["energy", "A", "G", false]), vec![])
        );
        assert_eq!(
            after(json!(null), json!(null), json!(null)),
            (json!([null, null, null, false]), vec![Flag::PendingLoans])
        );
        assert_eq!(
            after(json!("retail"), json!("ZZ"), json!(null)).1,
            [Flag::HeldEvents, Flag::PendingLoans]
        );
        assert_eq!(
            after(json!("retail"), json!("B"), json!(null)),
            (json!(["retail", "B", null, false]), vec![])
        );
        assert_eq!(after(json!("retail"), json!("D"), json!(null)).0[3], true);
        assert_eq!(after(json!("retail"), json!("B"), json!(null)).0[3], !cures);
    }
}

#[test]
fn several_mappings_share_a_topic_of_changes_by_their_filters() {
    let mut feed = Feed::mapped(
        r#"
        except_rows.kind = ["FX", "FEE"]
        columns = { type = "kind", loan = "acct", exposure = "bal?", rating = "grade?", time = "at" }
        values.type = { BAL = "exposure_changed", DFLT = "obligor_defaulted", RATE = "rating_migrated" }
        [[mappings]]
        topic = "t"
        only_rows.kind = "FX"
        defaults.type = "exchange_rate_changed"
        columns = { currency = "ccy", rate = "per_euro", time = "at" }
        inverse_rates = true
        "#,
    );
    feed.send(at(1, json!({"kind": "RATE", "acct": "1", "grade": "B"})));
    assert_eq!(feed.flags(), [Flag::HeldEvents]);
    feed.world.send([merged(loan("1", "A", 5.0), json!({"currency": "JPY"}))]);
    // Of one time, the later offset wins, also where it has more digits.
    for balance in [9e3, 8e3, 7e3, 6e3, 5e3, 4e3, 3e3, 2e3, 1.8e3, 1.6e3] {
        feed.send(at(2, json!({"kind": "BAL", "acct": "1", "bal": balance})));
    }
    feed.send(at(3, json!({"kind": "FX", "ccy": "JPY", "per_euro": 160})));
    assert_eq!(feed.send(json!({"kind": "FEE"})), "passed over");
    assert_eq!(feed.send_keyed(json!("1"), Value::Null), "passed over");
    let loan = feed.loan("1").unwrap();
    assert_eq!((loan.exposure, loan.rating.as_deref(), loan.in_default), (10.0, Some("B"), false));
    feed.send(at(4, json!({"kind": "DFLT", "acct": "1"})));
    assert!(feed.loan("1").unwrap().in_default && feed.flags().is_empty());
    assert_says(&feed.send(at(5, json!({"kind": "NEW", "acct": "1"}))), &["[mappings.values.type]"]);
}

#[test]
fn a_tombstone_closes_its_loan_and_the_next_row_opens_it_whatever_their_times() {
    let mut feed = Feed::mapped(&format!("{LOANS}{TIMED}"));
    let key = || json!({"acct": "1"});
    feed.send_keyed(key(), at(50, row("1", 5.0)));
    feed.send_keyed(key(), Value::Null);
    assert_eq!(feed.balance("1"), None);
    feed.send_keyed(key(), at(50, row("1", 6.0)));
    assert_eq!(feed.balance("1"), Some(6.0));
    feed.send_bytes(Some(br#"{"acct":"1"}"#), Some(b"null"));
    assert_eq!(feed.balance("1"), None);
    feed.send_keyed(key(), at(50, row("1", 6.0)));
    // Such a key may be the customer's.
    assert_says(&feed.send_keyed(json!("1"), Value::Null), &["columns.loan = \"$key\""]);
    assert_eq!(feed.balance("1"), Some(6.0));
}

#[test]
fn a_tombstone_moves_no_other_loans_time() {
    let mut feed = Feed::mapped(&format!("{LOANS}{TIMED}"));
    feed.send_keyed(json!({"acct": "1"}), Value::Null);
    let next = feed.send_keyed(json!({"acct": "2"}), at(50, row("2", 5.0)));
    assert_has(&next, json!({"time": "2026-02-02T02:40:50Z"}));
    feed.send_keyed(json!({"acct": "2"}), at(40, row("2", 4.0)));
    assert_eq!(feed.balance("2"), Some(5.0));
}

#[test]
fn the_rows_after_a_tombstone_keep_their_own_times() {
    let mut feed = Feed::mapped(&format!("{LOANS}{TIMED}"));
    let key = || json!({"acct": "1"});
    let history = [at(10, row("1", 5.0)), Value::Null, at(30, row("1", 7.0)), at(20, row("1", 6.0))];
    for record in history.clone() {
        feed.send_keyed(key(), record);
    }
    assert_eq!(feed.balance("1"), Some(7.0));
    // Another topic has a later balance, and the source then sends everything again.
    feed.world.send([merged(drawn("1", 8.0), json!({"time": 1_770_000_040}))]);
    feed.written_ms += 1000;
    for record in history {
        feed.send_keyed(key(), record);
    }
    assert_eq!((feed.balance("1"), feed.flags()), (Some(8.0), vec![]));
}

#[test]
fn a_customers_row_after_a_tombstone_ends_no_later_default() {
    let mut feed = Feed::mapped(
        "rows = \"obligors\"\ncolumns = { obligor = \"no\", segment = \"sec\", rating = \"grade\", time = \"at\" }",
    );
    feed.world.send([
        loan("1", "A", 5.0),
        json!({"type": "obligor_defaulted", "obligor": "A", "time": 1_770_000_040}),
    ]);
    feed.send_keyed(json!({"no": "A"}), Value::Null);
    feed.send_keyed(json!({"no": "A"}), at(30, json!({"no": "A", "sec": "retail", "grade": "B"})));
    let loan = feed.loan("1").unwrap();
    assert_eq!(json!([loan.segment, loan.rating, loan.in_default]), json!(["retail", "B", true]));
}

#[test]
fn the_loan_that_is_furthest_behind_rates_its_obligor() {
    let mut feed = Feed::mapped(&format!(
        "{}{TIMED}columns.rating = \"dpd\"\nbands.rating = {{ 0 = \"A\", 31 = \"B\", 91 = \"D\" }}",
        LOANS.replace(", rating = \"BB\"", "")
    ));
    for (acct, days, rating) in [("1", 0, "A"), ("2", 45, "B"), ("1", 0, "B"), ("2", 100, "B"), ("2", 0, "A")]
    {
        feed.send(at(0, merged(row(acct, 10.0), json!({"dpd": days}))));
        assert_eq!((feed.loan("1").unwrap().rating.as_deref(), feed.flags()), (Some(rating), vec![]));
    }
}

#[test]
fn an_amount_or_a_time_that_could_mean_two_things_is_refused() {
    let mut feed = Feed::mapped(&format!("{LOANS}{TIMED}decimal = \".\""));
    assert_says(&feed.send(at(0, merged(row("1", 0.0), json!({"bal": "USD 500.00"})))), &["currency"]);
    assert_says(
        &feed.send(merged(row("1", 5.0), json!({"at": 202_603_031_000_i64}))),
        &["not read as a date"],
    );

    let mut feed = Feed::mapped(
        "defaults.type = \"exposure_changed\"\nunits.exposure = \"minor\"\n\
         columns = { loan = \"acct\", exposure = \"bal\", currency = \"ccy?\", time = \"at\" }",
    );
    assert_says(&feed.send(at(0, row("1", 500.0))), &["`currency` is required", "minor units"]);
    assert_has(&feed.send(at(0, merged(row("1", 500.0), json!({"ccy": "JPY"})))), json!({"exposure": 500.0}));
}

#[test]
fn a_mapping_that_cannot_work_is_refused_by_its_key() {
    for (mapping, words) in [
        ("columns.loan = \"a\"", "mappings.0: needs rows"),
        ("rows = \"loans\"\ncolumns.loan = \"a\"", "needs columns.obligor"),
        ("+columns.curency = \"c\"", "mappings.0.columns.curency: is not a field; did you mean `currency`?"),
        ("+columns.pd = \"$keys.x\"", "mappings.0.columns.pd: a path with a `$`"),
        ("+columns.pd = \"a..b\"", "mappings.0.columns.pd: a path has"),
        ("+columns.equity = \"e\"", "is not a field of a loan's row"),
        ("+columns.status = \"s\"", "needs `statuses`"),
        ("+zone = \"Berlin\"", "mappings.0.zone"),
        ("+units.exposure = \"percent\"", "mappings.0.units.exposure"),
        ("+values.pd = { a = 0.1 }", "needs columns.pd"),
        ("+columns.segment = \"s\"\nvalues.segment = { a = \"enrgy\" }", "mappings.0.values.segment.a"),
        ("+columns.lgd = \"s\"\nvalues.lgd = { a = 45 }", "not a fraction"),
        ("+columns.lgd = \"s\"\nvalues.lgd = { a = 0.1, A = 0.2 }", "an earlier key means the same"),
        ("+columns.rating = \"s\"\nbands.rating = { low = \"A\" }", "the number at which it begins"),
        ("+only_rows.kind = []", "needs a value"),
        ("defaults.type = \"loan_opened\"", "is not an event type"),
    ] {
        let config = format!("{MODEL}[[mappings]]\ntopic = \"t\"\n{}", mapping.replace('+', LOANS));
        let message = mappings_of(&config).unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
}
