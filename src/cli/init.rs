//! `init`: a first config, from a tape's headers, ratings, segments and currencies.

use std::fmt::Write as _;
use std::io::Write as _;
use std::path::Path;

use anyhow::{Context, bail};
use indexmap::IndexMap;
use tailwatch_risk::setting::suggestion;
use tailwatch_tape::{
    HEADERS, InputTable, LETTER_GRADES, TapeSettings, letter_grade, means_default, means_withdrawn,
};

use super::output::create;
use crate::config::toml_key;

const MAX_NAMES: usize = 250;

struct ConfigText {
    table: InputTable,
    columns: IndexMap<&'static str, usize>,
    text: String,
    assumed: usize,
}

impl ConfigText {
    fn line(&mut self, text: impl std::fmt::Display) {
        let _ = writeln!(self.text, "{text}");
    }

    fn assume(&mut self, setting: impl std::fmt::Display, why: &str) {
        self.assumed += 1;
        self.line(format!("{:<40} # ASSUMED: {why}", setting.to_string()));
    }

    /// A column's different values, the most frequent first. Case makes no difference.
    fn names(&self, field: &str) -> anyhow::Result<Vec<String>> {
        let mut counts: IndexMap<String, (&str, usize)> = IndexMap::new();
        let cells = self
            .columns
            .get(field)
            .into_iter()
            .flat_map(|column| self.table.rows.iter().map(|row| self.table.text(row, *column)));
        for cell in cells.filter(|cell| !cell.is_empty()) {
            let (_, count) = counts.entry(cell.to_lowercase()).or_insert((cell, 0));
            *count += 1;
        }
        if counts.len() > MAX_NAMES {
            bail!(
                "the column {:?} has {} values, too many for the {field}; name another with --column {field}=HEADER",
                self.table.headers[self.columns[field]],
                counts.len()
            );
        }
        counts.sort_by(|_, (_, a), _, (_, b)| b.cmp(a));
        Ok(counts.into_values().map(|(spelling, _)| spelling.to_owned()).collect())
    }

    fn has_blanks(&self, field: &str) -> bool {
        self.columns
            .get(field)
            .is_none_or(|column| self.table.rows.iter().any(|row| self.table.text(row, *column).is_empty()))
    }

    /// Whether most of a column is above 1, as percentages without their sign are.
    fn looks_like_percent(&self, field: &str) -> bool {
        let numbers = || {
            self.columns.get(field).into_iter().flat_map(|column| {
                self.table.rows.iter().filter_map(|row| self.table.number(row, *column).ok()?)
            })
        };
        let is_marked =
            self.columns.get(field).is_some_and(|column| self.table.headers[*column].contains('%'));
        numbers().filter(|value| *value > 1.0).count() > if is_marked { 0 } else { numbers().count() / 10 }
    }

    fn ratings(&mut self) -> anyhow::Result<()> {
        let given = self.names("rating")?.into_iter().filter(|name| !name.eq_ignore_ascii_case("D"));
        let (special, mut rated): (Vec<String>, Vec<String>) =
            given.partition(|name| means_default(name) || means_withdrawn(name));
        let by_letter = rated.iter().all(|name| letter_grade(name).is_some());
        self.line("\n[ratings]                                # one-year PDs, best first");
        let mut aliases: Vec<(String, String, bool)> = Vec::new();
        let middle = if by_letter {
            for grade in LETTER_GRADES {
                self.assume(
                    format!("{} = {}", grade.name, grade.usual_pd),
                    "roughly the rating agencies' long-run default rates",
                );
            }
            let folded = rated.iter().filter_map(|name| {
                Some((name.clone(), LETTER_GRADES[letter_grade(name)?].name.to_owned(), false))
            });
            aliases.extend(folded.filter(|(name, letter, _)| !name.eq_ignore_ascii_case(letter)));
            "BB".to_owned()
        } else {
            rated.sort_by_key(|name| {
                (name.trim_matches(|c: char| !c.is_ascii_digit()).parse::<u64>().ok(), name.clone())
            });
            for (place, name) in rated.iter().enumerate() {
                let pd = 0.0005 * 400f64.powf((place as f64 + 0.5) / rated.len() as f64);
                self.assume(
                    format!("{} = {pd:.5}", toml_key(name)),
                    "a guess from the order of the names; put in your scale's PD",
                );
            }
            rated[rated.len() / 2].clone()
        };
        aliases.extend(special.into_iter().map(|name| {
            if means_default(&name) { (name, "D".into(), false) } else { (name, middle.clone(), true) }
        }));
        if !aliases.is_empty() {
            self.line("\n[rating_aliases]");
        }
        for (name, target, is_guess) in aliases {
            let setting = format!("{} = {}", toml_key(&name), toml::Value::from(target));
            if is_guess { self.assume(setting, "a grade for those without one") } else { self.line(setting) }
        }
        Ok(())
    }

    fn currencies(&mut self) -> anyhow::Result<()> {
        let names = self.names("currency")?;
        let Some((base, others)) = names.split_first() else { return Ok(()) };
        self.line("\n[fx]");
        self.assume(
            format!("base = {}", toml::Value::from(base.as_str())),
            "the tape's most frequent currency",
        );
        for name in others {
            self.line(format!(
                "{:<40} # FILL IN: {base:?} for one unit; 0 is refused",
                format!("rates.{} = 0", toml_key(name))
            ));
            eprintln!("note: fill in the rate of {name:?} under [fx]; no rate is guessed");
        }
        Ok(())
    }

    fn book(&mut self) {
        self.line("\n[book]");
        let percent: Vec<&str> = ["lgd", "pd", "lgd_sd", "ccf", "margin"]
            .into_iter()
            .filter(|field| self.looks_like_percent(field))
            .collect();
        if !percent.is_empty() {
            self.assume(format!("percent = {percent:?}"), "these columns have values above 1");
        }
        if ["id", "customer_id", "balance"].iter().all(|header| self.table.find(&[header]).is_some()) {
            self.assume(
                "amount_scale = 0.01",
                "the FIRE standard, whose headers these are, has amounts in cents",
            );
        }
        self.line("\n[book.columns]                           # the tape's own headers");
        for (field, column) in self.columns.clone() {
            let header = self.table.headers[column].clone();
            let is_shared = self.columns.values().filter(|other| **other == column).count() > 1;
            let setting = format!("{field} = {}", toml::Value::from(header));
            if is_shared && ["loan", "obligor"].contains(&field) {
                self.assume(setting, "each obligor has one loan");
            } else {
                self.line(setting);
            }
        }
        self.line("\n[book.defaults]                          # for columns that it lacks, and empty cells");
        if self.has_blanks("lgd") {
            self.assume("lgd = 0.45", "Basel's value for senior unsecured loans");
        }
        if self.has_blanks("segment") {
            self.assume("segment = \"other\"", "the tape does not give every loan a segment");
        }
        if !self.columns.contains_key("rating") && !self.columns.contains_key("pd") {
            self.assume("rating = \"BB\"", "the tape has neither ratings nor PDs");
        }
    }
}

/// `given` names the header of a field where the usual names do not find it.
pub fn init(book: &Path, given: &[(String, String)], out: &Path) -> anyhow::Result<()> {
    let mut known: Vec<&str> = Vec::new();
    for usual in HEADERS {
        for name in usual.names() {
            known.push(name);
        }
    }
    for (_, header) in given {
        known.push(header);
    }
    let table = InputTable::open(book, &known, &TapeSettings::default())?;
    if let Some((field, _)) = given.iter().find(|(field, _)| HEADERS.iter().all(|known| known.field != field))
    {
        bail!("--column: `{field}` is not a field{}", suggestion(field, HEADERS.map(|known| known.field)));
    }
    let mut columns = IndexMap::new();
    for usual in HEADERS {
        let field = usual.field;
        let own = given
            .iter()
            .rfind(|(named, _)| named == field)
            .map(|(_, header)| table.require(&[header]))
            .transpose()?;
        if let Some(column) = own.or_else(|| table.find(&usual.names().collect::<Vec<_>>())) {
            columns.insert(field, column);
        }
    }
    let lacks = |field: &str| {
        format!(
            "{}: no header looks like the {field}; name it with --column {field}=HEADER. The headers are {:?}",
            book.display(),
            table.headers
        )
    };
    let id = *columns.get("loan").or(columns.get("obligor")).with_context(|| lacks("loan"))?;
    columns.get("exposure").with_context(|| lacks("exposure"))?;
    for field in ["loan", "obligor"] {
        columns.entry(field).or_insert(id);
    }

    let mut draft = ConfigText { table, columns, text: String::new(), assumed: 0 };
    draft.line("# Written by `tailwatch init`. What is marked is not from the tape: replace it before you rely on a figure.\n\n[model]");
    draft.assume("confidence = 0.999", "Basel's level");
    draft.assume("measure = \"es\"", "or \"var\"");
    draft.assume("factor_correlation = 0.5", "between any two segments");
    draft.ratings()?;
    let mut segments = draft.names("segment")?;
    if draft.has_blanks("segment") && !segments.iter().any(|name| name.eq_ignore_ascii_case("other")) {
        segments.push("other".into());
    }
    draft.line("\n[segments]");
    for name in &segments {
        draft.assume(
            format!("{} = {{ asset_correlation = \"basel_corporate\" }}", toml_key(name)),
            "or a number",
        );
    }
    draft.currencies()?;
    draft.book();
    draft.line("\n# [[limits]]\n# name = \"single-name\"\n# scope = \"obligor\"\n# metric = \"exposure\"\n# max = 100e6");
    draft.line("\n# [kafka]                                # for `tailwatch run` and `tailwatch load`\n# brokers = \"127.0.0.1:9092\"\n# topics = [\"loan-events\"]");

    let mut file = create(out)?;
    file.write_all(draft.text.as_bytes()).and_then(|()| file.flush())?;
    eprintln!(
        "wrote {}, with {} values marked ASSUMED. Read them, and then run:",
        out.display(),
        draft.assumed
    );
    eprintln!("  tailwatch report {:?} --config {:?}", book.display().to_string(), out.display().to_string());
    Ok(())
}
