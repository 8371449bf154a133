//! From a record's bytes to an [`Event`]: size limits, wrappers, JSON.

use jiff::Timestamp;
use tailwatch_risk::portfolio::Money;

use super::claim::Claim;
use super::event::Event;
use super::fields::{Fields, Scalar};
use super::rejection::{Code, Rejection};
use super::sent::SentFields;

pub const MAX_RECORD_BYTES: usize = 65_536;
pub const MAX_DEPTH: usize = 32;
/// A schema registry puts a zero byte and a four-byte schema id before the record.
const REGISTRY_PREFIX_BYTES: usize = 5;
const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// Decodes one record. `envelope` holds the id, time and type that came beside it, for a body that lacks them.
pub fn decode(record: &[u8], envelope: &Fields, now: Timestamp) -> Result<Event, Rejection> {
    SentFields::from_record(record, envelope)?.validate(now)
}

/// What an invalid record states, as far as it can be read.
pub struct Salvaged {
    pub id: Option<String>,
    pub balance: f64,
    pub claim: Claim,
}

pub fn salvage(fields: &Fields, received: Timestamp) -> Salvaged {
    let balance = fields.exposure.as_ref().and_then(Scalar::as_number).unwrap_or(0.0);
    Salvaged {
        id: fields.id.as_ref().map(|id| id.to_string().trim_matches('"').to_owned()),
        balance: balance.clamp(0.0, Money::MAX_AMOUNT),
        claim: Claim::of_fields(fields, received),
    }
}

impl<'a> SentFields<'a> {
    /// `envelope` is as for [`decode`].
    pub fn from_record(record: &'a [u8], envelope: &Fields<'a>) -> Result<Self, Rejection> {
        let mut sent: Self = serde_json::from_str(json_text(record)?).map_err(bad_json)?;
        sent.complete_stamp(envelope);
        sent.read_other_spellings();
        Ok(sent)
    }
}

pub fn bad_json(error: serde_json::Error) -> Rejection {
    Rejection::of_record(Code::BadJson, format!("bad JSON: {error}"))
}

/// The record without its wrappers, if it is within the limits and may be a JSON object.
pub fn json_text(record: &[u8]) -> Result<&str, Rejection> {
    let refuse = |code, message: String| Err(Rejection::of_record(code, message));
    if record.len() > MAX_RECORD_BYTES {
        return refuse(Code::TooLarge, format!("the record is larger than {MAX_RECORD_BYTES} bytes"));
    }
    let registered = record.first() == Some(&0);
    let body = if registered { record.get(REGISTRY_PREFIX_BYTES..).unwrap_or(record) } else { record };
    let body = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body).trim_ascii();
    if body.is_empty() {
        return refuse(Code::EmptyRecord, "the record is empty".into());
    }
    if body[0] != b'{' {
        let binary = registered || body.iter().take(64).any(|byte| *byte < 9 || (14..32).contains(byte));
        return if binary {
            refuse(
                Code::UnsupportedFormat,
                "the record is binary, perhaps Avro or Protobuf; Avro needs avro.registry or avro.schemas in the config".into(),
            )
        } else {
            refuse(Code::BadJson, "the record is not a JSON object".into())
        };
    }
    if nests_too_deep(body) {
        return refuse(Code::TooLarge, format!("the record nests deeper than {MAX_DEPTH} levels"));
    }
    match std::str::from_utf8(body) {
        Ok(text) => Ok(text),
        Err(error) => refuse(Code::BadJson, format!("the record is not UTF-8: {error}")),
    }
}

fn nests_too_deep(json: &[u8]) -> bool {
    // `[` and `{` differ in one bit. Counting them vectorises, and settles nearly every record.
    if json.iter().filter(|byte| **byte | 0x20 == b'{').count() <= MAX_DEPTH {
        return false;
    }
    let mut depth = 0usize;
    let mut quoted = false;
    let mut escaped = false;
    json.iter().any(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = quoted,
            b'"' => quoted = !quoted,
            b'{' | b'[' if !quoted => depth += 1,
            b'}' | b']' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > MAX_DEPTH
    })
}
