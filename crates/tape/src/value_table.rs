//! Tables that turn a source's own codes and numbers into a field's values.

use hashbrown::HashMap;
use indexmap::IndexMap;
use serde::Deserialize;
use tailwatch_monitor::book::Scalar;
use tailwatch_risk::portfolio::{Text, plain_label};
use tailwatch_risk::setting::{SettingError, require};

const MAX_ENTRIES: usize = 10_000;
/// Stands for every code that is not listed.
const ANY_OTHER: &str = "*";

/// A table as the config has it.
pub type TableEntries = IndexMap<String, serde_json::Value>;

#[derive(Debug, Clone)]
pub enum ValueTable {
    /// By the code's plain label.
    Codes(HashMap<Text, Scalar<'static>>),
    /// Each band's lower end and value, the lowest first.
    Bands(Vec<(f64, Scalar<'static>)>),
}

/// A value that the config gives a field. `path` is its key.
pub fn constant(value: &serde_json::Value, path: &[&str]) -> Result<Scalar<'static>, SettingError> {
    let scalar = Scalar::deserialize(value).ok().filter(|scalar| *scalar != Scalar::Other);
    scalar
        .map(Scalar::into_owned)
        .ok_or_else(|| SettingError::new(path, "must be text, a number, true or false"))
}

impl ValueTable {
    /// The table of one field, if it has any. `section` is the key of the section that has `values` and `bands`.
    pub fn new(
        section: &[&str],
        field: &str,
        values: Option<&TableEntries>,
        bands: Option<&TableEntries>,
    ) -> Result<Option<Self>, SettingError> {
        let path = [section, &[if bands.is_some() { "bands" } else { "values" }, field]].concat();
        require(values.is_none() || bands.is_none(), &path, format!("`{field}` has `values` too; keep one"))?;
        let Some(entries) = values.or(bands) else { return Ok(None) };
        require(
            (1..=MAX_ENTRIES).contains(&entries.len()),
            &path,
            format!("must have 1 to {MAX_ENTRIES} entries"),
        )?;

        let mut codes = HashMap::new();
        let mut ranges: Vec<(f64, Scalar)> = Vec::new();
        for (key, value) in entries {
            let path = [&path[..], &[key]].concat();
            let value = constant(value, &path)?;
            let is_new = if bands.is_some() {
                let from = key.parse().ok().filter(|from: &f64| !from.is_nan());
                let from = from.ok_or_else(|| {
                    SettingError::new(&path, "a band's key is the number at which it begins")
                })?;
                let is_new = ranges.iter().all(|(other, _)| *other != from);
                ranges.push((from, value));
                is_new
            } else {
                codes.insert(plain_label(key), value).is_none()
            };
            require(is_new, &path, "an earlier key means the same")?;
        }
        ranges.sort_by(|(one, _), (other, _)| one.total_cmp(other));
        Ok(Some(if bands.is_some() { Self::Bands(ranges) } else { Self::Codes(codes) }))
    }

    /// `number` reads the cell as a number, which only bands need. An error says what is wrong with the cell.
    pub fn look_up(
        &self,
        cell: &Scalar,
        number: impl FnOnce() -> Result<f64, String>,
        field: &str,
    ) -> Result<Scalar<'_>, String> {
        let found = match self {
            Self::Codes(codes) => codes
                .get(&plain_label(&cell.as_text()))
                .or_else(|| codes.get(ANY_OTHER))
                .ok_or_else(|| format!("is not in [book.values.{field}]; add it there"))?,
            Self::Bands(bands) => {
                let number = number()?;
                let band = bands.iter().rfind(|(from, _)| *from <= number);
                &band.ok_or_else(|| format!("is below the lowest of [book.bands.{field}]"))?.1
            }
        };
        Ok(found.borrowed())
    }

    pub fn values(&self) -> Vec<&Scalar<'static>> {
        match self {
            Self::Codes(codes) => codes.values().collect(),
            Self::Bands(bands) => bands.iter().map(|(_, value)| value).collect(),
        }
    }
}
