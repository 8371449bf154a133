//! The error that every folder's settings report, so that `config` can point at the line.

use std::fmt::Display;

/// A setting that parsed but makes no sense.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{}: {message}", path.join("."))]
pub struct SettingError {
    /// Keys and array indexes from the top of the file.
    pub path: Vec<String>,
    pub message: String,
}

impl SettingError {
    pub fn new(path: &[&str], message: impl Display) -> Self {
        Self { path: path.iter().map(ToString::to_string).collect(), message: message.to_string() }
    }
}

/// Fails at `path` with `message` unless `holds`.
pub fn require(holds: bool, path: &[&str], message: impl Display) -> Result<(), SettingError> {
    if holds { Ok(()) } else { Err(SettingError::new(path, message)) }
}

/// "; did you mean `x`?" for the nearest of `known`, or nothing when none is near.
pub fn suggestion<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let given = given.to_lowercase();
    known
        .into_iter()
        .map(|name| (strsim::jaro_winkler(&given, &name.to_lowercase()), name))
        .filter(|(likeness, _)| *likeness > 0.7)
        .max_by(|(a, _), (b, _)| a.total_cmp(b))
        .map_or_else(String::new, |(_, name)| format!("; did you mean `{name}`?"))
}

/// A plain enum's name in JSON, so that labels, tables and fields agree.
pub fn label(value: impl serde::Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|value| value.as_str().map(String::from)).unwrap_or_default()
}
