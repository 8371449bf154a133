//! The markers of a load, and limits that half a book would breach.

use serde_json::{Value, json};

use crate::world::MODEL;

/// `granular(600)` is within all of these, and its first few loans are beyond all but the first.
pub const LIMITS: &str = r#"
[[stress]]
name = "double"
pd_multiplier = 2
[[limits]]
name = "single-name"
scope = "obligor"
metric = "exposure"
max = 1000
[[limits]]
name = "share"
scope = "segment"
metric = "capital_share"
max = 0.8
[[limits]]
name = "concentration"
scope = "portfolio"
metric = "hhi"
max = 0.05
[[limits]]
name = "density"
scope = "portfolio"
metric = "capital_per_exposure"
max = 0.2
[[limits]]
name = "floor"
scope = "rating"
metric = "exposure"
min = 5000
[[limits]]
name = "stressed-floor"
scope = "portfolio"
metric = "capital"
stress = "double"
min = 1000
"#;

pub fn started(load: &str, book: &str) -> Value {
    json!({"type": "load_started", "load": load, "book": book})
}

pub fn finished(load: &str, partitions: u32) -> Value {
    json!({"type": "load_finished", "load": load, "partitions": partitions})
}

/// The minimums are left out, since an empty book is below them before any load begins.
pub fn maximums() -> String {
    format!("{MODEL}{}", LIMITS.split_once("[[limits]]\nname = \"floor\"").unwrap().0)
}
