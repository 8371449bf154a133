//! Amounts for people to read.

/// With a suffix, such as `212.4m`.
pub fn short(amount: f64) -> String {
    let (scale, suffix) = [(1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")]
        .into_iter()
        .find(|(scale, _)| amount.abs() >= *scale)
        .unwrap_or((1.0, ""));
    format!("{:.*}{suffix}", if amount.abs() < 100.0 * scale { 2 } else { 1 }, amount / scale)
}

/// With thousands separators, and decimals only while they matter.
pub fn grouped(amount: f64) -> String {
    let decimals = match amount.abs() {
        size if size >= 1000.0 || size.fract() == 0.0 => 0,
        size if size >= 1.0 => 2,
        _ => 4,
    };
    let text = format!("{:.decimals$}", amount.abs());
    let (whole, fraction) = text.split_at(text.find('.').unwrap_or(text.len()));
    let groups: Vec<_> = whole.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    format!("{}{}{fraction}", if amount < 0.0 { "-" } else { "" }, groups.join(","))
}

/// For an axis, whose values are round: such as `2.5m` or `0.05`.
pub fn tick(amount: f64) -> String {
    let text = if amount.abs() < 1000.0 { format!("{amount:.4}") } else { short(amount) };
    let (number, suffix) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    format!("{}{suffix}", number.trim_end_matches('0').trim_end_matches('.'))
}
