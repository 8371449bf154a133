//! Rating histories, matrices and files of events as people have them.

use serde_json::{Value, json};
use tailwatch_testing::*;

use crate::support::process::Folder;

/// A history in which each of `count` obligors has these rows, as year and rating, after its id.
fn lives(prefix: &str, count: usize, rows: &[&str]) -> String {
    (0..count).flat_map(|number| rows.iter().map(move |row| format!("{prefix}{number},{row}\n"))).collect()
}

fn without_config(history: &str) -> Folder {
    let folder = Folder::with_config("");
    std::fs::remove_file(folder.path("tailwatch.toml")).unwrap();
    folder.write("history.csv", history);
    folder
}

fn cohort_row(found: &Value, row: usize) -> Vec<f64> {
    found["cohort"]["rows"][row]
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| entry["value"].as_f64().unwrap())
        .collect()
}

const MIGRATION: [&str; 3] = ["calibrate", "migration", "history.csv"];

#[test]
fn agencies_that_disagree_are_no_migration() {
    let rows =
        ["2020-01-01,A-,S&P", "2020-06-01,Baa1,Moody's", "2022-01-01,A *-,S&P", "2022-06-01,Baa2,Moody's"];
    let folder =
        without_config(&format!("customer_id,Rating Date,Rating,Rating Agency\n{}", lives("C", 12, &rows)));
    let found = folder.json(&MIGRATION);
    assert_eq!([cohort_row(&found, 0), cohort_row(&found, 1)], [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]);
    assert_eq!(
        folder.json(&[&MIGRATION[..], &["--only", "Rating Agency=S&P"]].concat())["ratings"],
        json!(["A"])
    );
}

#[test]
fn columns_can_be_named_and_d_can_be_an_ordinary_grade() {
    let rows = lives("C", 12, &["2020,C", "2021,D"])
        + &lives("D", 12, &["2020,D", "2021,E"])
        + &lives("E", 12, &["2020,E", "2021,E"]);
    let folder = without_config(&format!("Wer,Year,Grade\n{rows}"));
    folder.refuses(&MIGRATION, &["--column obligor=HEADER", "Wer"]);
    let found = folder.json(&[&MIGRATION[..], &["--column", "obligor=Wer"]].concat());
    assert_eq!(
        (&found["ratings"], cohort_row(&found, 0)),
        (&json!(["C", "D", "E"]), vec![0.0, 1.0, 0.0, 0.0])
    );
}

#[test]
fn a_numbered_history_must_say_which_number_is_default() {
    let rows = lives("A", 15, &["2020,1", "2021,1"])
        + &lives("B", 5, &["2020,1", "2021,7"])
        + &lives("C", 9, &["2020,1", "2021,8"]);
    let folder = without_config(&format!("ID,Time,State\n{rows}"));
    folder.refuses(&MIGRATION, &["--default-grades", "--unrated"]);
    let found = folder.json(&[&MIGRATION[..], &["--default-grades", "7", "--unrated", "8"]].concat());
    assert_eq!(cohort_row(&found, 0), [0.75, 0.25]);
}

#[test]
fn a_default_after_a_withdrawal_counts_and_a_thin_grade_is_pooled() {
    let history = "obligor,date,rating\n".to_owned()
        + &lives("stays", 15, &["2020-01-01,BB", "2021-01-01,BB"])
        + &lives("hides", 5, &["2020-01-01,BB", "2020-04-01,NR", "2020-07-01,D"])
        + &lives("thin", 1, &["2020-01-01,AAA"]);
    let folder = without_config(&history);
    let found = folder.json(&[&MIGRATION[..], &["--write", "matrix.toml"]].concat());
    assert_eq!(cohort_row(&found, 1), [0.0, 0.75, 0.25]);
    let written: toml::Table = std::fs::read_to_string(folder.path("matrix.toml")).unwrap().parse().unwrap();
    assert_eq!(written["rating_aliases"]["AAA"].as_str(), Some("BB"));
    // Five defaults in 16 × 366 + 5 × 182 days.
    let rate: f64 = 5.0 * 365.25 / (16.0 * 366.0 + 5.0 * 182.0);
    assert_near(written["migration"]["matrix"][0][1].as_float().unwrap(), 1.0 - (-rate).exp(), 1e-6);
}

#[test]
fn a_history_can_flag_its_defaults_but_not_mix_kinds_of_rating() {
    let rows = lives("A", 15, &["2020,BB,0,Long", "2020,B,0,Short", "2021,BB,0,Long"])
        + &lives("B", 5, &["2020,BB,0,Long", "2021,BB,1,Long"]);
    let folder = without_config(&format!("obligor,date,rating,default_flag,Rating Type\n{rows}"));
    folder.refuses(&MIGRATION, &["--only 'Rating Type=Long'"]);
    assert_eq!(
        cohort_row(&folder.json(&[&MIGRATION[..], &["--only", "Rating Type=Long"]].concat()), 0),
        [0.75, 0.25]
    );
}

#[test]
fn counts_and_rates_are_read_by_their_headers_and_written_as_a_config_that_loads() {
    let years = |rating: &str, defaults: u32| {
        (0..3).map(|year| format!("{},{rating},1000,{}\n", 2020 + year, defaults + year)).collect::<String>()
    };
    let folder = without_config(&format!(
        "Jahr,rating,obligors,defaults\n{}{}{}{}",
        years("E", 80),
        years("C", 10),
        years("D", 40),
        years("Total", 130)
    ));
    folder.run(&["calibrate", "defaults", "history.csv", "--write", "written.toml"]);
    let written = std::fs::read_to_string(folder.path("written.toml")).unwrap();
    let catalog = setup(&format!("[model]\nfactor_correlation = 0.5\n{written}")).model.catalog.clone();
    assert_eq!(
        catalog.ratings.iter().map(|rating| rating.name.as_str()).collect::<Vec<_>>(),
        ["C", "D", "E"]
    );

    let rates: String = (0..9).map(|year| format!("{},0.25,{}\n", 2010 + year, year % 4)).collect();
    folder.write("economy.csv", format!("Year,Default rate (%),growth\n{rates}"));
    assert_near(
        folder.json(&["calibrate", "macro", "economy.csv"])["mean_default_rate"].as_f64().unwrap(),
        0.0025,
        1e-9,
    );
}

#[test]
fn a_printed_matrix_gives_the_figures_of_its_numbers() {
    let horizon = |migration: &str, file: &str| {
        let folder = Folder::with_config(&format!("{MODEL}[migration]\n{migration}\n"));
        folder.write("matrix.csv", file);
        folder.write("book.csv", tape_of(&granular(6)));
        let mut found = folder.json(&["horizon", "book.csv", "--years", "3", "--independent"]);
        found["years"][2]["expected_loss"].take().as_f64().unwrap()
    };
    let inline = "ratings = [\"A\", \"BB\", \"B\"]\nmatrix = [[0.9, 0.099, 0, 0.001], [0.1, 0.8, 0.09, 0.01], [0, 0.15, 0.8, 0.05]]";
    let printed = "Average transition rates (%)\nFrom/To,Issuers,A,Ba,B,WR,Default\nThree-year\nA,700,70,20,5,4,1\nOne-year\n\
        A,700,90.00,9.90,--,0.00,0.10\n,,(1.20),(0.80),(0.00),(0.00),(0.02)\nBa,400,9.00,72.00,8.10,10.00,0.90\nB,200,-,12.00,64.00,20.00,4.00\nSource: made up\n";
    assert_near(horizon("file = \"matrix.csv\"", printed), horizon(inline, ""), 1e-9);
}

#[test]
fn events_are_read_in_the_encodings_and_line_ends_of_tapes_or_not_at_all() {
    let folder = Folder::with_config(MODEL);
    let events = [loan("1", "Müller", 5.0), loan("2", "Müller", 7.0)]
        .into_iter()
        .enumerate()
        .map(|(n, body)| stamped(n, body).to_string());
    let lines: Vec<String> = events.collect();
    for line_end in ["\n", "\r\n", "\r"] {
        let text = lines.join(line_end) + line_end;
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &encoding_rs::WINDOWS_1252.encode(&text).0, &utf16] {
            folder.write("events", bytes);
            let line = folder.json(&["replay", "events"])["full"]["obligors"][0].take();
            assert_eq!(json!([line["obligor"], line["exposure"]]), json!(["Müller", 12.0]));
        }
    }
    folder.write("events", tape_of(&granular(2)));
    folder.refuses(&["replay", "events"], &["no line is an event"]);
}
