//! The ratings that mean default.

use indexmap::IndexMap;

use super::label::{are_alike, plain_label};
use crate::setting::{SettingError, require};

/// What means default where the config names no grade for it.
pub const DEFAULT_RATING: &str = "D";
/// What stands for default on a scale where `D` is an ordinary grade.
const DEFAULT_WORD: &str = "default";
const MAX_GRADES: usize = 100;

#[derive(Debug, Clone, PartialEq)]
pub(super) struct DefaultGrades {
    /// As results spell it.
    pub name: &'static str,
    /// Its other spellings, as plain labels.
    pub others: Vec<String>,
}

impl DefaultGrades {
    /// `named` is `obligors.default_grades`.
    pub fn new(named: Option<&[String]>, aliases: &IndexMap<String, String>) -> Result<Self, SettingError> {
        let is_d = |grade: &String| are_alike(grade, DEFAULT_RATING);
        let name =
            if named.is_none_or(|named| named.iter().any(is_d)) { DEFAULT_RATING } else { DEFAULT_WORD };
        let named = named.unwrap_or_default();
        let message = format!("at most {MAX_GRADES} are allowed");
        require(named.len() <= MAX_GRADES, &["obligors", "default_grades"], message)?;
        let plain = |grade: &String| plain_label(grade).into_string();
        let mut grades =
            Self { name, others: named.iter().filter(|grade| !is_d(grade)).map(plain).collect() };
        let aliased: Vec<String> = aliases
            .iter()
            .filter(|(_, target)| grades.contains(target))
            .map(|(alias, _)| plain(alias))
            .collect();
        grades.others.extend(aliased);
        Ok(grades)
    }

    pub fn contains(&self, rating: &str) -> bool {
        rating.eq_ignore_ascii_case(self.name)
            || (!self.others.is_empty() && self.others.iter().any(|other| are_alike(other, rating)))
    }
}
