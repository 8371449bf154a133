//! `[book]`: how a bank's own loan tape is read.

use indexmap::IndexMap;
use serde::Deserialize;
use tailwatch_risk::setting::{SettingError, require, suggestion};

/// What a column holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ColumnKind {
    Text,
    Amount,
    Fraction,
    Date,
}

/// The fields of `loan_originated` that a book can have as columns. The first four are required.
pub const COLUMNS: [(&str, ColumnKind); 17] = [
    ("loan", ColumnKind::Text),
    ("obligor", ColumnKind::Text),
    ("exposure", ColumnKind::Amount),
    ("lgd", ColumnKind::Fraction),
    ("segment", ColumnKind::Text),
    ("rating", ColumnKind::Text),
    ("pd", ColumnKind::Fraction),
    ("group", ColumnKind::Text),
    ("country", ColumnKind::Text),
    ("multinational", ColumnKind::Text),
    ("lgd_sd", ColumnKind::Fraction),
    ("undrawn", ColumnKind::Amount),
    ("ccf", ColumnKind::Fraction),
    ("currency", ColumnKind::Text),
    ("maturity", ColumnKind::Date),
    ("margin", ColumnKind::Fraction),
    ("desk", ColumnKind::Text),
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
    /// What amounts are multiplied by, for a tape in thousands or in cents.
    pub amount_scale: Option<f64>,
    /// Needed only if several sheets of a workbook have the headers.
    pub sheet: Option<String>,
}

impl TapeSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        require(
            self.amount_scale.is_none_or(|scale| (1e-6..=1e12).contains(&scale)),
            &["book", "amount_scale"],
            "must be from 1e-6 to 1e12",
        )?;
        let names = COLUMNS.map(|(name, _)| name);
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
        match self.percent.iter().find(|name| !COLUMNS.contains(&(name.as_str(), ColumnKind::Fraction))) {
            Some(name) => Err(SettingError::new(
                &["book", "percent"],
                format!("`{name}` is not one of lgd, pd, lgd_sd, ccf and margin"),
            )),
            None => Ok(()),
        }
    }
}
