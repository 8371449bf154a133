//! Reads a record in which a lenient field is given twice, or has a value such as `1e999` that cannot be parsed.

use std::fmt;

use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};

use super::fields::{Fields, Scalar, StrictFields};

/// It goes through the text once for each lenient field, so it is only for records that failed the usual way.
pub fn read_leniently(json: &str) -> serde_json::Result<Fields<'_>> {
    let mut fields = Fields::from(serde_json::from_str::<StrictFields>(json)?);
    for name in Fields::LENIENT {
        let value = serde_json::Deserializer::from_str(json).deserialize_map(OneField(name));
        if let Some(slot) = fields.slot(name) {
            *slot = value.unwrap_or(Some(Scalar::Garbled {}));
        }
    }
    Ok(fields)
}

/// Picks the field of this name out of an object.
struct OneField(&'static str);

impl<'de> Visitor<'de> for OneField {
    type Value = Option<Scalar<'de>>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some(key) = object.next_key::<String>()? {
            if key == self.0 {
                let value = object.next_value()?;
                found = Some(if found.is_some() { Some(Scalar::Garbled {}) } else { value });
            } else {
                object.next_value::<IgnoredAny>()?;
            }
        }
        Ok(found.flatten())
    }
}
