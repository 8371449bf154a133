//! One record of a topic, as it arrived.

use tailwatch_monitor::book::{Fields, Scalar};
use tailwatch_monitor::machine::Origin;

#[derive(Debug, Clone, Default)]
pub struct Message<'a> {
    /// Where it was read. For a line of a file, that is not the place below.
    pub origin: Origin,
    pub topic: &'a str,
    pub partition: i32,
    pub offset: i64,
    pub key: Option<&'a [u8]>,
    /// A tombstone has none.
    pub value: Option<&'a [u8]>,
    pub headers: Vec<(&'a str, &'a [u8])>,
}

impl<'a> Message<'a> {
    /// Of several with one name, the last counts.
    pub fn header(&self, name: &str) -> Option<&'a [u8]> {
        self.headers.iter().rfind(|(own, _)| *own == name).map(|(_, value)| *value)
    }

    pub fn header_text(&self, name: &str) -> Option<Scalar<'a>> {
        Some(Scalar::Text(String::from_utf8_lossy(self.header(name)?)))
    }

    /// The id, time and type that CloudEvents' binary mode puts in headers.
    pub fn cloud_event_headers(&self) -> Fields<'a> {
        Fields {
            id: self.header_text("ce_id"),
            time: self.header_text("ce_time"),
            kind: self.header_text("ce_type"),
            ..Fields::default()
        }
    }

    /// The value as a rejection shows it, if it could not be parsed.
    pub fn text(&self) -> String {
        let value = self.value.unwrap_or_default();
        String::from_utf8_lossy(&value[..value.len().min(2000)]).into_owned()
    }
}
