//! Where in a record a value is, as in `terms.amount`, `parties.0.id` or `$key.acct_no`.

use tailwatch_monitor::book::MAX_DEPTH;
use tailwatch_risk::portfolio::Text;
use tailwatch_risk::setting::suggestion;

use crate::format::Value;

/// What a path's steps start from.
#[derive(Debug, Clone, PartialEq)]
pub enum Root {
    Row,
    /// The record with its wrappers.
    Record,
    Key,
    Header(String),
    Timestamp,
    Offset,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Path {
    /// As the config has it, without a `?`.
    pub text: String,
    pub root: Root,
    pub steps: Vec<Text>,
    /// A record may lack it.
    pub is_optional: bool,
}

impl Path {
    pub fn parse(written: &str) -> Result<Self, String> {
        let text = written.strip_suffix('?').unwrap_or(written);
        let (first, rest) = text.split_once('.').unwrap_or((text, ""));
        let (root, steps) = match (first, rest) {
            ("$record", _) => (Root::Record, rest),
            ("$key", _) => (Root::Key, rest),
            ("$header", name) if !name.is_empty() => (Root::Header(name.into()), ""),
            ("$timestamp", "") => (Root::Timestamp, ""),
            ("$offset", "") => (Root::Offset, ""),
            _ if first.starts_with('$') => {
                return Err(
                    "a path with a `$` is $key, $key.NAME, $header.NAME, $record.NAME, $timestamp or $offset"
                        .into(),
                );
            }
            _ => (Root::Row, text),
        };
        // A backslash keeps a dot in a name.
        const KEPT_DOT: &str = "\0";
        let steps = steps.replace("\\.", KEPT_DOT);
        let steps: Vec<Text> =
            steps.split_terminator('.').map(|step| step.replace(KEPT_DOT, ".").into()).collect();
        if steps.len() > MAX_DEPTH
            || steps.iter().any(|step| step.is_empty())
            || (root == Root::Row && steps.is_empty())
        {
            return Err(format!("a path has 1 to {MAX_DEPTH} names, with a dot between each two"));
        }
        Ok(Self { text: text.into(), root, steps, is_optional: text.len() < written.len() })
    }

    /// Takes the steps after the first `taken`, from the value that those lead to. Below a null, and past a list's end, all is null.
    pub fn follow<'a>(&self, mut value: Value<'a>, taken: usize) -> Result<Option<Value<'a>>, String> {
        for step in &self.steps[taken..] {
            if value.is_null() {
                return Ok(None);
            }
            let next = match step.parse().ok().filter(|_| value.is_array()) {
                Some(index) => match value.children().nth(index) {
                    None => return Ok(None),
                    item => item,
                },
                None => value.field_in_any_case(step),
            };
            let Some(next) = next else { return self.lacking(step, Some(value)) };
            value = next;
        }
        Ok(Some(value))
    }

    /// What it means that `object` lacks this step. A misspelt path must not pass for a blank.
    pub fn lacking<T>(&self, step: &str, object: Option<Value>) -> Result<Option<T>, String> {
        if self.is_optional {
            return Ok(None);
        }
        let hint = suggestion(step, object.into_iter().flat_map(Value::bare_children).map(Value::name));
        let remedy = if hint.is_empty() {
            format!("; if a record may lack it, write \"{}?\"", self.text)
        } else {
            hint
        };
        Err(format!("the record has no `{step}`{remedy}"))
    }
}
