//! When two spellings are one label: `TR` and `tr`, or `Real Estate` and `real  estate`.

use compact_str::CompactString;

use unicode_normalization::UnicodeNormalization;

/// These have no width, so nobody sees that a label has one.
const INVISIBLE: [char; 4] = ['\u{ad}', '\u{200b}', '\u{2060}', '\u{feff}'];

/// The label in lower case, with one space between its words and none around them.
pub fn plain_label(label: &str) -> CompactString {
    with_plain_bytes(label, CompactString::from_utf8_lossy)
}

pub fn are_alike(one: &str, other: &str) -> bool {
    one == other || with_plain_bytes(one, |one| with_plain_bytes(other, |other| one == other))
}

/// Every event's obligor comes through here, so the usual id needs no allocation.
pub(super) fn with_plain_bytes<T>(label: &str, read: impl FnOnce(&[u8]) -> T) -> T {
    let mut buffer = [0; 64];
    if let Some(plain) = buffer.get_mut(..label.len()) {
        let mut is_usual = true;
        let mut before = b' ';
        for (plain, byte) in plain.iter_mut().zip(label.bytes()) {
            is_usual &= (b' '..=b'~').contains(&byte) & ((byte != b' ') | (before != b' '));
            before = byte;
            *plain = byte.to_ascii_lowercase();
        }
        if is_usual && before != b' ' {
            return read(plain);
        }
    }
    read(plain_text(label).as_bytes())
}

fn plain_text(label: &str) -> String {
    // By way of upper case, so that `ß` meets `SS`. The Turkish `İ` keeps its dot in lower case, and loses it here.
    let lower = label.replace(INVISIBLE, "").to_uppercase().to_lowercase().replace("i\u{307}", "i");
    // An accent can be part of its letter, or follow it.
    let lower: String = lower.nfc().collect();
    lower.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_spacing_are_passed_over_and_nothing_else_is() {
        for spelling in ["REAL ESTATE", " real  estate ", "Real\u{a0}Estate", "\u{feff}real estate\u{200b}"] {
            assert_eq!(plain_label(spelling), "real estate");
        }
        assert!(are_alike("Großbank Süd", "GROSSBANK SÜD"));
        assert!(are_alike("Süd", "Su\u{308}d") && are_alike("İzmir", "izmir"));
        assert!(!are_alike("real estate", "realestate") && !are_alike("Süd", "Sud"));
    }
}
