//! `[book]`: how a bank's own loan tape is read.

use indexmap::IndexMap;
use serde::Deserialize;

use crate::setting::{SettingError, suggestion};

/// What a column holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Holds {
    Text,
    Amount,
    Fraction,
    Date,
}

/// The fields of `loan_originated` that a book can have as columns. The first four are required.
pub const COLUMNS: [(&str, Holds); 17] = [
    ("loan", Holds::Text),
    ("obligor", Holds::Text),
    ("exposure", Holds::Amount),
    ("lgd", Holds::Fraction),
    ("segment", Holds::Text),
    ("rating", Holds::Text),
    ("pd", Holds::Fraction),
    ("group", Holds::Text),
    ("country", Holds::Text),
    ("multinational", Holds::Text),
    ("lgd_sd", Holds::Fraction),
    ("undrawn", Holds::Amount),
    ("ccf", Holds::Fraction),
    ("currency", Holds::Text),
    ("maturity", Holds::Date),
    ("margin", Holds::Fraction),
    ("desk", Holds::Text),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
pub enum Decimal {
    #[serde(rename = ".")]
    Point,
    #[serde(rename = ",")]
    Comma,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sign {
    Positive,
    Negative,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TapeSettings {
    /// The tape's own header for a field.
    pub columns: IndexMap<String, String>,
    /// For a column that it lacks, or a cell that is empty.
    pub defaults: IndexMap<String, serde_json::Value>,
    /// These three are needed only where the tape does not show them.
    pub decimal: Option<Decimal>,
    pub date_order: Option<DateOrder>,
    pub balance_sign: Option<Sign>,
    /// The fields whose columns are in percent without a `%`.
    pub percent: Vec<String>,
}

impl TapeSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        let names = COLUMNS.map(|column| column.0);
        let named = self
            .columns
            .keys()
            .map(|key| ("columns", key))
            .chain(self.defaults.keys().map(|key| ("defaults", key)));
        if let Some((table, key)) = named.into_iter().find(|(_, key)| !names.contains(&key.as_str())) {
            return Err(SettingError::new(
                &["book", table, key],
                format!("unknown key `{key}`{}", suggestion(key, names)),
            ));
        }
        match self.percent.iter().find(|name| !COLUMNS.contains(&(name.as_str(), Holds::Fraction))) {
            Some(name) => Err(SettingError::new(
                &["book", "percent"],
                format!("`{name}` is not one of lgd, pd, lgd_sd, ccf and margin"),
            )),
            None => Ok(()),
        }
    }
}
