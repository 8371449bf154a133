//! A request for a quote: one loan, or a basket of loans, sales and rating changes.

use jiff::Timestamp;
use serde_json::Value;
use tailwatch_risk::portfolio::{Catalog, Text, day_of};

use crate::book::{Code, Event, EventKind, Fields, Rejection, Scalar, Stamp, UNDATED, admit};

const MAX_LEGS: usize = 200;
const OPTIONAL: [&str; 15] = [
    "undrawn",
    "ccf",
    "currency",
    "lgd_sd",
    "margin",
    "maturity",
    "repayment",
    "segment",
    "rating",
    "pd",
    "group",
    "country",
    "desk",
    "reservation",
    "share",
];
/// Jaro–Winkler similarity, at which `undrawn_amount` passes for `undrawn`.
const LIKENESS: f64 = 0.88;

#[derive(Debug, Clone, PartialEq)]
pub enum Leg {
    /// As if this event had just arrived.
    Event(Box<Event>),
    /// Part of all loans to an obligor: an amount, or else a share.
    Sale { obligor: Text, exposure: Option<f64>, share: f64 },
}

#[derive(Debug, Clone, PartialEq)]
pub struct Deal {
    pub legs: Vec<Leg>,
    /// For the fair rate: all is repaid at maturity, not in equal yearly parts.
    pub bullet: bool,
}

impl Deal {
    pub fn from_json(json: &Value, catalog: &Catalog) -> Result<Self, Rejection> {
        let bullet = match json.get("repayment").filter(|value| !value.is_null()).map(Value::as_str) {
            None | Some(Some("linear")) => false,
            Some(Some("bullet")) => true,
            Some(_) => {
                return Err(Rejection::of_field(
                    Code::InvalidValue,
                    "repayment",
                    "must be \"linear\" or \"bullet\"",
                ));
            }
        };
        let Some(legs) = json.get("legs").or(json.is_array().then_some(json)) else {
            return Ok(Self { legs: vec![leg(json, catalog)?], bullet });
        };
        let legs = legs.as_array().filter(|legs| (1..=MAX_LEGS).contains(&legs.len()));
        let legs = legs.ok_or_else(|| {
            Rejection::of_field(
                Code::InvalidValue,
                "legs",
                format!("must be a list of 1 to {MAX_LEGS} objects"),
            )
        })?;
        let placed = |(index, json): (usize, &Value)| {
            leg(json, catalog).map_err(|fault| Rejection {
                field: Some(format!(
                    "legs[{index}]{}",
                    fault.field.map_or_else(String::new, |field| format!(".{field}"))
                )),
                message: format!("leg {index}: {}", fault.message),
                ..fault
            })
        };
        Ok(Self { legs: legs.iter().enumerate().map(placed).collect::<Result<_, _>>()?, bullet })
    }

    /// The origination, if the deal is nothing else.
    pub fn single_loan(&self) -> Option<&Event> {
        match self.legs.as_slice() {
            [Leg::Event(event)] if event.stamp.kind == EventKind::LoanOriginated => Some(event),
            _ => None,
        }
    }

    /// The ids of the loans that it sells, which only the book itself can look up.
    pub fn sold_loans(&self) -> Vec<Text> {
        let sold = |leg: &Leg| match leg {
            Leg::Event(event) if event.stamp.kind == EventKind::LoanClosed => {
                event.loan.as_ref().map(|loan| loan.id.clone())
            }
            _ => None,
        };
        self.legs.iter().filter_map(sold).collect()
    }

    /// The same deal with every new loan at `factor` times its size.
    pub fn scaled(&self, factor: f64) -> Self {
        let mut deal = self.clone();
        for leg in &mut deal.legs {
            if let Leg::Event(event) = leg
                && let Some(loan) = &mut event.loan
            {
                loan.drawn = loan.drawn.map(|x| x * factor);
                loan.undrawn = loan.undrawn.map(|x| x * factor);
            }
        }
        deal
    }
}

fn leg(json: &Value, catalog: &Catalog) -> Result<Leg, Rejection> {
    let not_object = || Rejection::of_record(Code::BadJson, "a deal is a JSON object");
    let mut fields: Fields =
        serde::Deserialize::deserialize(Some(json).filter(|json| json.is_object()).ok_or_else(not_object)?)
            .map_err(|_| not_object())?;
    refuse_near_misses(json, &mut fields)?;
    let name = json.get("type").and_then(Value::as_str).unwrap_or(EventKind::LoanOriginated.as_str());
    let is_sale = name == "sale";
    let kind =
        EventKind::ALL.into_iter().find(|kind| kind.as_str() == name && *kind != EventKind::ExposureChanged);
    // A sale names an obligor and nothing more, as a default does.
    let kind = kind.or(is_sale.then_some(EventKind::ObligorDefaulted)).ok_or_else(|| {
        Rejection::of_field(
            Code::UnknownType,
            "type",
            "must be `sale` or an event type other than `exposure_changed`",
        )
    })?;
    if kind == EventKind::LoanOriginated {
        fields.loan = Some(Scalar::Text("deal".into()));
    }
    let mut event = fields.stamped(Stamp::new(UNDATED, None, kind, Text::default()))?;
    admit(&mut event, catalog)?;
    if event.has_negative_balance() {
        return Err(Rejection::of_field(
            Code::OutOfRange,
            "exposure",
            "must not be negative: quote a `sale` instead",
        ));
    }
    if !is_sale {
        return Ok(Leg::Event(Box::new(event)));
    }
    let number = |field: &str, most: f64| {
        let value = json
            .get(field)
            .filter(|value| !value.is_null())
            .map(|value| value.as_f64().filter(|x| (0.0..=most).contains(x)));
        value
            .map(|value| {
                value.ok_or_else(|| {
                    Rejection::of_field(
                        Code::OutOfRange,
                        field,
                        format!("must be a number from 0 to {most:e}"),
                    )
                })
            })
            .transpose()
    };
    let obligor = event.obligor.map(|facts| facts.id).unwrap_or_default();
    Ok(Leg::Sale {
        obligor,
        exposure: number("exposure", 1e15)?,
        share: number("share", 1.0)?.unwrap_or(1.0),
    })
}

/// Unknown fields are ignored, as in events, unless one looks like a missing field that the price or the check rests on.
fn refuse_near_misses(json: &Value, fields: &mut Fields) -> Result<(), Rejection> {
    let is_own = |key: &str| OPTIONAL.contains(&key);
    let keys = json.as_object().into_iter().flat_map(|object| object.keys());
    for key in keys.filter(|key| key.len() <= 64 && !is_own(key) && fields.slot(key).is_none()) {
        let is_meant = |name: &&str| {
            json.get(name).is_none() && strsim::jaro_winkler(&key.to_lowercase(), name) >= LIKENESS
        };
        if let Some(name) = OPTIONAL.into_iter().find(is_meant) {
            return Err(Rejection::of_field(
                Code::InvalidValue,
                key,
                format!("is not a field; did you mean `{name}`?"),
            ));
        }
    }
    Ok(())
}

/// Whole years from `now` to the loan's maturity, at least one. Nothing if that has passed.
pub fn term_years(event: &Event, now: Timestamp) -> Option<usize> {
    let days = event.loan.as_ref()?.terms.as_ref()?.maturity_day? - day_of(now);
    (days >= 0).then(|| (f64::from(days) / 365.25).round().clamp(1.0, 100.0) as usize)
}
