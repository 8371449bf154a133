//! When two spellings are one label: `TR` and `tr`, or `Real Estate` and `real  estate`.

use compact_str::CompactString;
use smallvec::SmallVec;
use unicode_normalization::UnicodeNormalization;

/// These have no width, so nobody sees that a label has one.
const INVISIBLE: [char; 4] = ['\u{ad}', '\u{200b}', '\u{2060}', '\u{feff}'];

/// The label in lower case, with one space between its words and none around them.
pub fn plain_label(label: &str) -> CompactString {
    CompactString::from_utf8_lossy(&plain_bytes(label))
}

pub fn are_alike(one: &str, other: &str) -> bool {
    one == other || plain_bytes(one) == plain_bytes(other)
}

/// Every event's obligor comes through here, so the usual id needs no allocation.
pub(super) fn plain_bytes(label: &str) -> SmallVec<[u8; 64]> {
    let bytes = label.as_bytes();
    let mut plain = SmallVec::from_slice(bytes);
    let mut is_usual = true;
    let mut before = b' ';
    for byte in &mut plain {
        is_usual &= (b' '..=b'~').contains(byte) & ((*byte != b' ') | (before != b' '));
        before = *byte;
        byte.make_ascii_lowercase();
    }
    if is_usual && before != b' ' {
        return plain;
    }
    // By way of upper case, so that `ß` meets `SS`. The Turkish `İ` keeps its dot in lower case, and loses it here.
    let lower = label.replace(INVISIBLE, "").to_uppercase().to_lowercase().replace("i\u{307}", "i");
    // An accent can be part of its letter, or follow it.
    let lower: String = lower.nfc().collect();
    SmallVec::from_slice(lower.split_whitespace().collect::<Vec<_>>().join(" ").as_bytes())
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
