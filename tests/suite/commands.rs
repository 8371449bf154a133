//! The commands that work on files.

use serde_json::json;
use tailwatch_testing::*;

use crate::support::process::Folder;

pub const BOOK: &str = "loan,obligor,segment,rating,exposure,lgd\nL1,Müller,energy,BB,1250.5,0.45\nL2,Müller,energy,BB,300,0.45\nL3,=SUM(A1),retail,B,800,0.6\n";

pub fn with_book() -> Folder {
    let folder = Folder::with_config(&format!("{MODEL}{SINGLE_NAME}"));
    folder.write("book.csv", BOOK);
    folder
}

#[test]
fn a_report_has_three_forms_and_a_breach_is_no_failure() {
    let folder = with_book();
    let report = folder.json(&["report", "book.csv"]);
    assert_eq!(
        (&report["portfolio"]["exposure"], &report["breaches"][0]["key"]),
        (&json!(2350.5), &json!("Müller"))
    );
    assert!(folder.run(&["report", "book.csv"]).contains("2,350"));
    assert!(folder.run(&["report", "book.csv", "--format", "csv"]).contains("obligor,'=SUM(A1),800,"));
    let simulated = folder.json(&["report", "book.csv", "--method", "montecarlo"]);
    assert_near(
        simulated["portfolio"]["es"].as_f64().unwrap(),
        report["portfolio"]["es"].as_f64().unwrap(),
        0.005,
    );
}

#[test]
fn a_generated_sample_is_repeatable_and_replays_to_its_full_figures() {
    let folder = Folder::with_config("");
    for out in ["a", "b"] {
        folder.run(&["generate", "--loans", "3000", "--events", "1500", "--out", out]);
    }
    assert_eq!(
        std::fs::read(folder.path("a/events.jsonl")).unwrap(),
        std::fs::read(folder.path("b/events.jsonl")).unwrap()
    );
    folder.refuses(&["generate", "--out", "a"], &["exists"]);
    let replay = folder.json(&[
        "replay",
        "a/events.jsonl",
        "--book",
        "a/book.csv",
        "--config",
        "a/tailwatch.toml",
        "--no-recompute",
    ]);
    assert_eq!((&replay["events"]["applied"], &replay["recomputations"]), (&json!(1500), &json!([])));
    assert_near(
        replay["live"]["portfolio"]["es"].as_f64().unwrap(),
        replay["full"]["portfolio"]["es"].as_f64().unwrap(),
        0.005,
    );
}

#[test]
fn a_bad_config_names_its_line_and_cause() {
    let folder = with_book();
    let matrix = "factor_correlation = { segments = [\"energy\", \"retail\", \"x\"], matrix = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]] }";
    for (from, to, words) in [
        ("factor_correlation", "factor_corelation", ["line 3", "did you mean `factor_correlation`"]),
        ("factor_correlation = 0.5", matrix, ["line 3", "smallest eigenvalue is -0.8"]),
        ("BB = 0.01", "BB = 1.5", ["line 6", "fraction"]),
        ("= 0.2 }", "= 20 }", ["line 9", "asset correlation"]),
        ("\"obligor\"", "\"obliger\"", ["line 14", "did you mean `obligor`"]),
        ("[ratings]", "[ratings", ["line 4", "]"]),
    ] {
        folder.write("tailwatch.toml", format!("{MODEL}{SINGLE_NAME}").replace(from, to));
        folder.refuses(&["report", "book.csv"], &words);
    }
    folder.write(
        "tailwatch.toml",
        MODEL.replace("0.5", "{ segments = [\"energy\", \"retail\"], matrix = [[1, 1], [1, 1]] }"),
    );
    let singular = folder.json(&["report", "book.csv"]);
    folder.write("tailwatch.toml", MODEL.replace("0.5", "1.0"));
    assert_eq!(singular["portfolio"], folder.json(&["report", "book.csv"])["portfolio"]);
}

#[test]
fn bad_rows_are_listed_by_line_and_stop_the_run() {
    let folder = with_book();
    folder.write(
        "book.csv",
        format!("{BOOK}L4,A,energy,BB,10,45\nL1,B,energy,BB,20,0.4\nL5,Müller,energy,B,40,0.4\n"),
    );
    let words = [
        "line 5",
        "book.percent",
        "line 6",
        "earlier line",
        "line 7",
        "rating B here and BB",
        "balances of 70",
    ];
    folder.refuses(&["report", "book.csv"], &words);
    let report = folder.json(&["report", "book.csv", "--skip-invalid"]);
    assert_eq!(
        (&report["portfolio"]["loans"], &report["basis"]["flags"]),
        (&json!(3), &json!(["skipped_rows"]))
    );
}

#[test]
fn a_tape_as_a_spreadsheet_saves_it_gives_the_same_report() {
    let folder = with_book();
    let expected = folder.json(&["report", "book.csv"]);
    let german = "sep=;\r\nKreditbuch\r\n\r\n Loan ;OBLIGOR;Segment;Rating;Exposure;LGD\r\nL1;Müller;Energy;bb ;1.250,50 €;45%\r\n\
                  L2;Müller;energy;BB;300,00 €;45%\r\n;;;;;\r\nL3;=SUM(A1);retail;B;800,00 €;60%\r\nTotal;;;;2.350,50 €;\r\n";
    let utf16: Vec<u8> =
        format!("\u{feff}{}", BOOK.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [
        format!("\u{feff}{BOOK}").into_bytes(),
        encoding_rs::WINDOWS_1252.encode(german).0.into_owned(),
        utf16,
    ] {
        folder.write("saved.csv", bytes);
        assert_eq!(folder.json(&["report", "saved.csv"]), expected);
    }
}

#[test]
fn a_guessed_encoding_is_named_and_a_mixture_refused() {
    let folder = with_book();
    folder.write("old.csv", encoding_rs::WINDOWS_1252.encode(BOOK).0);
    let output = folder.command(env!("CARGO_BIN_EXE_tailwatch"), &["report", "old.csv"]).output().unwrap();
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stderr).contains("read as Windows-1252")
    );
    folder.write("mixed.csv", [BOOK.as_bytes(), b"L4,M\xFCller,energy,BB,10,0.45\n"].concat());
    folder.refuses(&["report", "mixed.csv"], &["line 5 is not UTF-8"]);
}

/// Overbeck and Stahl (2003), tables 1 and 2, recomputed.
#[test]
fn a_default_raises_the_others_pds() {
    let folder = Folder::with_config(&one_factor(0.999, 0.65, ""));
    folder.write(
        "book.csv",
        "loan,obligor,segment,pd,exposure,lgd\n1,A,energy,0.0133,100,1\n2,B,energy,0.0016,100,1\n",
    );
    let found = folder.json(&["what-if", "book.csv", "--default", "A", "--with", "B"]);
    for (field, expected) in
        [("joint_pd", 0.000_704_4), ("conditional_pd", 0.052_96), ("default_correlation", 0.1492)]
    {
        assert_near(found["others"][0][field].as_f64().unwrap(), expected, 5e-4);
    }
    assert_near(found["capital_after"].as_f64().unwrap(), 100.0 - 5.296, 1e-3);
    folder.refuses(&["what-if", "book.csv", "--default", "C"], &["\"C\" is not a performing obligor"]);
}

#[test]
fn an_unsupported_combination_is_refused_by_name() {
    let plus =
        "[model]\ndependence = { kind = \"creditrisk_plus\" }\n[segments]\na = { factor_variance = 1 }\n";
    for (text, words) in [
        (
            format!("{plus}[countries]\nXA = {{ transfer_pd = 0.01 }}"),
            "creditrisk_plus cannot carry transfer risk",
        ),
        (
            format!("{plus}[[contagion]]\nfrom = \"A\"\nto = \"B\"\nprobability = 1"),
            "creditrisk_plus cannot carry contagion",
        ),
        (
            format!("{plus}[[stress]]\nname = \"s\"\ncorrelation_multiplier = 2"),
            "correlation_multiplier: has no effect",
        ),
        (
            MODEL.replace("[model]", "[model]\nloss = \"migration\"\ndependence = { kind = \"logit\" }"),
            "logit has no asset values",
        ),
        (MODEL.replace("[model]", "[model]\nloss = \"migration\""), "needs [migration]"),
    ] {
        Folder::with_config(&text).refuses(&["check"], &[words, "line"]);
    }
}

#[test]
fn a_wrong_migration_matrix_is_refused_by_row() {
    for (matrix, words) in [
        ("[0.9, 0.099, 0.001],\n[0.1, 0.8, 0.01]", "row of BB adds up to 0.91"),
        ("[0.9, 0.099, 0.001],\n[0.1, 0.9]", "row of BB has 2 entries"),
    ] {
        let text = format!("{MODEL}[migration]\nratings = [\"A\", \"BB\"]\nmatrix = [\n{matrix}]");
        Folder::with_config(&text).refuses(&["check"], &[words, "line 15"]);
    }
}
