//! Loans in JSON as CSV text, so that one reader serves both: an array of objects, or a document of the FIRE data standard.

use std::io;

use hashbrown::HashMap;
use indexmap::IndexSet;
use serde_json::{Map, Value};

const MAX_BYTES: usize = 1 << 30;
const MAX_COLUMNS: usize = 1000;
/// What FIRE says of the customer, and a tape of its loan.
const OF_CUSTOMER: [&str; 10] = [
    "risk_group_id",
    "ultimate_parent_id",
    "risk_country_code",
    "country_code",
    "snp_lt",
    "moodys_lt",
    "fitch_lt",
    "internal_rating",
    "pd_irb",
    "lgd_irb",
];

type Object = Map<String, Value>;

pub fn is_json(text: &str) -> bool {
    let mut signs = text.chars().filter(|c| !c.is_whitespace());
    matches!((signs.next(), signs.next()), (Some('{'), Some('"')) | (Some('['), Some('{' | ']')))
}

fn objects(value: Option<&Value>) -> Vec<&Object> {
    value.and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_object).collect()
}

pub struct Table {
    pub text: String,
    pub is_fire_document: bool,
    /// The texts that stand beside the loans.
    pub remarks: Vec<String>,
}

/// The first loan is on line 2, under the header.
pub fn table(text: &str) -> io::Result<Table> {
    if text.len() > MAX_BYTES {
        return Err(io::Error::other("a JSON tape may have 1 GiB; save it as CSV"));
    }
    let document: Value = serde_json::from_str(text)
        .map_err(|error| io::Error::other(format!("it is not one JSON document: {error}")))?;
    // FIRE's examples come as an array of documents.
    let parts = document
        .as_array()
        .filter(|parts| parts.iter().all(|part| part.get("data").is_some_and(Value::is_object)));
    let parts = parts.map_or(std::slice::from_ref(&document), Vec::as_slice);
    let mut loans = Vec::new();
    for part in parts {
        let data = part.get("data");
        let listed = data.and_then(|data| data.get("loan")).or(data).or(part.get("loans")).unwrap_or(part);
        let found = objects(Some(listed));
        if listed.as_array().map_or(parts.len() == 1, |all| all.len() != found.len()) {
            return Err(io::Error::other(
                "a JSON tape is an array of loans, each an object, by itself or under `data` or `data.loan`",
            ));
        }
        loans.extend(found);
    }
    let customers: HashMap<String, &Object> = parts
        .iter()
        .flat_map(|part| objects(part.pointer("/data/customer")))
        .filter_map(|customer| Some((spell(customer.get("id")), customer)).filter(|(id, _)| !id.is_empty()))
        .collect();
    let of_customers =
        OF_CUSTOMER.into_iter().filter(|key| customers.values().any(|customer| customer.contains_key(*key)));
    let headers: IndexSet<&str> =
        loans.iter().flat_map(|loan| loan.keys().map(String::as_str)).chain(of_customers).collect();
    if headers.len() > MAX_COLUMNS {
        return Err(io::Error::other(format!("its loans have more than {MAX_COLUMNS} different fields")));
    }
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(&headers)?;
    for loan in loans {
        let customer = customers.get(&spell(loan.get("customer_id")));
        let value =
            |key: &str| loan.get(key).or_else(|| customer.filter(|_| OF_CUSTOMER.contains(&key))?.get(key));
        writer.write_record(headers.iter().map(|key| spell(value(key))))?;
    }
    let bytes = writer.into_inner().map_err(|error| error.into_error())?;
    let is_fire_document = parts.iter().any(|part| part.get("data").is_some())
        && headers.contains("id")
        && headers.contains("balance");
    let remarks = document
        .as_object()
        .into_iter()
        .flat_map(Map::values)
        .filter_map(Value::as_str)
        .map(String::from)
        .collect();
    Ok(Table { text: String::from_utf8(bytes).map_err(io::Error::other)?, is_fire_document, remarks })
}

fn spell(value: Option<&Value>) -> String {
    match value {
        None | Some(Value::Null) => String::new(),
        Some(Value::String(text)) => text.replace(['\r', '\n'], " "),
        Some(Value::Number(number)) if number.is_f64() => {
            crate::workbook::spell_float(number.as_f64().unwrap_or_default())
        }
        Some(other) => other.to_string(),
    }
}
