//! What is wrong with a file, and where.

#[derive(Debug, thiserror::Error)]
#[error("{file}{}: {message}", line.map_or_else(String::new, |line| format!(", line {line}")))]
pub struct TapeError {
    file: String,
    line: Option<u64>,
    message: String,
}

impl TapeError {
    pub(crate) fn new(file: &str, line: Option<u64>, message: impl std::fmt::Display) -> Self {
        Self { file: file.into(), line, message: message.to_string() }
    }

    pub(crate) fn has_cause(&self) -> bool {
        !self.message.is_empty()
    }
}

/// A flag with its value, as it can be pasted into a shell.
pub(crate) fn option(flag: &str, value: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "_-=.,/:+".contains(c);
    if !value.is_empty() && value.chars().all(is_plain) {
        format!("--{flag} {value}")
    } else {
        format!("--{flag} '{}'", value.replace('\'', r"'\''").replace(char::is_control, " "))
    }
}
