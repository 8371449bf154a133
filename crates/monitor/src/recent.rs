//! A bounded history, kept in a map whose keys are rising numbers so that the store can save it like any other.

use imbl::OrdMap;

/// Appends `value`, and drops the oldest entry if there are then more than `most`.
pub fn push<T: Clone>(history: &mut OrdMap<String, T>, value: T, most: usize) {
    let last = history.get_max().and_then(|(key, _)| key.parse::<u64>().ok()).unwrap_or(0);
    history.insert(format!("{:020}", last + 1), value);
    if let Some(oldest) = history.get_min().filter(|_| history.len() > most).map(|(key, _)| key.clone()) {
        history.remove(&oldest);
    }
}

/// Up to `count` entries, the newest first.
pub fn latest<T: Clone>(history: &OrdMap<String, T>, count: usize) -> Vec<T> {
    history.values().rev().take(count).cloned().collect()
}
