//! One mapping as the config has it. Where `[book]` has a key of the same name, it means the same.

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::Value;
use tailwatch_tape::{DateOrder, Decimal, LoanStatus, Sign, TableEntries, Unit};

/// What each record restates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rows {
    Loans,
    Obligors,
}

/// The keys of the tables are fields.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MappingSettings {
    pub topic: String,
    /// Without it, each record is one change, whose kind the field `type` gives.
    pub rows: Option<Rows>,
    /// Each field's path in the record.
    pub columns: IndexMap<String, String>,
    pub defaults: IndexMap<String, Value>,
    pub values: IndexMap<String, TableEntries>,
    pub bands: IndexMap<String, TableEntries>,
    pub units: IndexMap<String, Unit>,
    pub statuses: IndexMap<String, LoanStatus>,
    pub default_after_days: Option<u32>,
    /// By path: the value, or the list of values, that a record must have one of.
    pub only_rows: IndexMap<String, Value>,
    /// The same for values that it must not have.
    pub except_rows: IndexMap<String, Value>,
    /// Of the times that have no offset.
    pub zone: Option<String>,
    /// It also says that text in a column of numbers is no base64.
    pub decimal: Option<Decimal>,
    pub date_order: Option<DateOrder>,
    pub balance_sign: Option<Sign>,
    /// Whether a rating or an obligor's row that shows no default ends one. Unless this says otherwise, only a row does.
    pub cures: Option<bool>,
    /// The source's rates are units of the currency for one of the book's, as the ECB's are.
    pub inverse_rates: bool,
}
