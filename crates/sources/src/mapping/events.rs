//! The events that a mapped record stands for: a change, or a whole row.

use smallvec::SmallVec;
use tailwatch_monitor::book::{Code, Doubt, Event, EventKind, Fields, Grade, Rejection, Scalar};
use tailwatch_monitor::machine::{PartitionOrder, Record, RecordContent};
use tailwatch_tape::{Field, LoanStatus};
use xxhash_rust::xxh3::xxh3_64;

use super::cells::{Arrival, Cells};
use super::output::{Output, name_column, of_cell, of_column, set_kind, subject_of};
use super::rules::{DESCRIPTION, GRADE, Mapping};
use super::settings::Rows;
use super::stamp::with_suffix;
use crate::envelope::{Operation, Unwrapped};

/// A key costs as much to parse as a small record, and most records need none.
pub fn needs_key(mappings: &[Mapping], unwrapped: Option<&Unwrapped>) -> bool {
    let Some(unwrapped) = unwrapped else { return true };
    mappings.iter().any(|mapping| match unwrapped.operation() {
        Some(Operation::Delete) => true,
        Some(Operation::Update) if mapping.has_rows() && !mapping.filters.is_empty() => true,
        _ => mapping.reads_key,
    })
}

/// Adds at least one record.
pub fn map_record(
    mappings: &[Mapping],
    arrival: &Arrival,
    order: &mut PartitionOrder,
    records: &mut Vec<Record>,
) {
    let operation = arrival.unwrapped.and_then(Unwrapped::operation);
    let key_digest = || arrival.message.key.map(xxh3_64);
    let deleted_key = std::mem::replace(
        &mut order.deleted_key,
        if operation == Some(Operation::Delete) { key_digest() } else { None },
    );
    let before = records.len();
    let mut out = Output { arrival, order, records };
    let of_rows = || mappings.iter().filter(|mapping| mapping.has_rows());

    let why_none = match (arrival.unwrapped, operation) {
        (None, _) if deleted_key.is_some() && deleted_key == key_digest() => {
            "it is the tombstone of the delete before it"
        }
        (None, _) | (_, Some(Operation::Delete)) => {
            for mapping in of_rows() {
                out.deleted_row(mapping);
            }
            if of_rows().next().is_some() {
                FILTERED
            } else {
                "it removes a record, which takes no event back"
            }
        }
        (_, Some(Operation::Truncate)) => {
            if of_rows().next().is_some() {
                let words = "the table was truncated, and no record says which rows are gone; load a tape with --complete";
                out.refuse(&Fields::default(), Rejection::of_record(Code::UnsupportedFormat, words));
            }
            "it empties a table of changes, which takes no event back"
        }
        (_, Some(Operation::Message)) => "it is a message in the database's log",
        (Some(unwrapped), _) => {
            out.present_row(mappings, unwrapped);
            FILTERED
        }
    };
    if records.len() == before {
        records.push(Record {
            origin: arrival.message.origin.clone(),
            content: RecordContent::PassedOver(why_none),
        });
    }
}

const FILTERED: &str = "the mapping's filter leaves it out";

impl<'a> Output<'_, 'a> {
    /// A record that has a row: an insert, an update, a snapshot's row, or any record that is not Debezium's.
    fn present_row(&mut self, mappings: &'a [Mapping], unwrapped: &'a Unwrapped<'a>) {
        let Some(row) = unwrapped.row.filter(|row| row.is_object()) else {
            return self.refuse(
                &Fields::default(),
                Rejection::of_record(Code::BadJson, "the record holds no object"),
            );
        };
        let mut taken_as: SmallVec<[Option<Rows>; 4]> = SmallVec::new();
        for mapping in mappings {
            let mut cells = Cells::new(mapping, self.arrival, Some(row));
            let mut fields = Fields::default();
            let outcome = match cells.passes_all() {
                Ok(false) => continue,
                Ok(true) => self.read(mapping, &mut cells, &mut fields),
                Err(fault) => Err(Rejection::of_record(Code::InvalidValue, fault)),
            };
            if let Err(fault) = outcome {
                self.refuse_under(mapping, fields, fault);
            }
            taken_as.push(mapping.rows);
        }
        if unwrapped.operation() == Some(Operation::Update) {
            for mapping in mappings.iter().filter(|mapping| mapping.has_rows()) {
                let has_left_filter = !mapping.filters.is_empty() && !taken_as.contains(&mapping.rows);
                self.end_old_row(mapping, row, unwrapped.before, has_left_filter);
            }
        }
    }

    /// After an error, `fields` has what could be read.
    fn read(
        &mut self,
        mapping: &'a Mapping,
        cells: &mut Cells<'a>,
        fields: &mut Fields<'a>,
    ) -> Result<(), Rejection> {
        let rules = &mapping.rules;
        if mapping.has_rows() {
            self.order.has_decimal_ids = cells.is_decimal(subject_of(mapping));
        }
        // These come first, so that a rejection is known to be about them.
        fields.loan = rules.value(cells, Field::Loan).map_err(of_cell)?;
        if fields.loan.is_none() || mapping.rows.is_none() {
            fields.obligor = rules.value(cells, Field::Obligor).map_err(of_cell)?;
        }
        if let Some(kind) = mapping.other("type") {
            fields.kind = cells.other(kind).map_err(|fault| of_column("type", fault))?;
        }
        let doubts = self.stamp(mapping, cells, fields, false)?;

        let status = rules.status(cells).map_err(of_cell)?;
        if mapping.rows == Some(Rows::Obligors) {
            let status = Some(status).filter(|status| *status != LoanStatus::Closed);
            if status.is_some() {
                rules.fill(fields, cells, LoanStatus::Performing).map_err(of_cell)?;
            }
            return self.obligor_events(mapping, fields, status, doubts);
        }
        let is_closed = status == LoanStatus::Closed;
        if mapping.rows.is_some() {
            set_kind(fields, if is_closed { EventKind::LoanClosed } else { EventKind::LoanOriginated });
        }
        rules.fill(fields, cells, status).map_err(of_cell)?;
        for field in &mapping.others {
            let is_read = !matches!(field.name, "type" | "id" | "time" | "seq")
                && (mapping.rows.is_none() || is_closed == (field.name == "loss"));
            if is_read && let Some(slot) = fields.slot(field.name) {
                *slot = cells.other(field).map_err(|fault| of_column(field.name, fault))?;
            }
        }
        if mapping.rows.is_none() {
            adapt_change(mapping, fields);
        }

        let mut event = fields.validate(self.arrival.now)?;
        event.doubts = doubts;
        event.is_keyed_row = mapping.has_rows();
        if mapping.rows.is_none() {
            finish_change(mapping, fields, &mut event)?;
        }
        for fault in &mut event.unread {
            let field = fault.field.as_deref().and_then(Field::named);
            if let Some(Err(cause)) = field.map(|field| rules.value(cells, field)) {
                *fault = of_cell(cause);
            }
            name_column(mapping, fault);
        }
        self.accept(event);
        Ok(())
    }

    /// An obligor's row is two events: what it is, and how good. A mapped column that is blank says that the obligor has no such value.
    /// `status` is nothing for a row that is gone.
    pub fn obligor_events(
        &mut self,
        mapping: &Mapping,
        fields: &mut Fields,
        status: Option<LoanStatus>,
        doubts: Vec<Doubt>,
    ) -> Result<(), Rejection> {
        let now = self.arrival.now;
        let mut events = Vec::new();
        if mapping.states_any(&DESCRIPTION) {
            set_kind(fields, EventKind::ObligorUpdated);
            let mut event = fields.validate(now)?;
            if let Some(facts) = &mut event.obligor {
                for (field, value) in [
                    (Field::Segment, &mut facts.segment),
                    (Field::Group, &mut facts.group),
                    (Field::Country, &mut facts.country),
                ] {
                    if mapping.states(field) {
                        value.get_or_insert_default();
                    }
                }
                if mapping.states(Field::Multinational) {
                    facts.multinational.get_or_insert(false);
                }
            }
            events.push(event);
        }
        if mapping.states_any(&GRADE) || mapping.has_status() {
            if !events.is_empty() {
                fields.id = fields.id.as_ref().map(|id| with_suffix(id, "rating"));
            }
            // A cure is the one event that needs neither a rating nor a PD.
            set_kind(fields, EventKind::ObligorCured);
            let mut event = fields.validate(now)?;
            event.stamp.kind = EventKind::RatingMigrated;
            if let Some(facts) = &mut event.obligor {
                if mapping.states_any(&GRADE) {
                    facts.grade.get_or_insert(Grade::NONE);
                }
                facts.defaulted = match status {
                    Some(LoanStatus::Defaulted) => Some(true),
                    Some(_) if mapping.cures => Some(false),
                    _ => None,
                };
            }
            events.push(event);
        }
        if let Some(first) = events.first_mut() {
            first.doubts = doubts;
        }
        for event in events {
            self.accept(Event { is_keyed_row: true, ..event });
        }
        Ok(())
    }
}

fn finish_change(mapping: &Mapping, fields: &Fields, event: &mut Event) -> Result<(), Rejection> {
    let has_amount = [&fields.exposure, &fields.undrawn, &fields.collateral, &fields.loss]
        .into_iter()
        .any(Option::is_some);
    if mapping.has_mixed_minor_units
        && has_amount
        && fields.currency.is_none()
        && event.loan.as_ref().is_some_and(|loan| loan.terms.is_none())
    {
        let message = "is required, since the amount is in minor units, and the currencies in [fx] do not all have the same";
        return Err(Rejection::of_field(Code::MissingField, "currency", message));
    }
    // A rating that means default has the last word when the event is admitted.
    if mapping.cures
        && event.stamp.kind == EventKind::RatingMigrated
        && let Some(facts) = &mut event.obligor
    {
        facts.defaulted = Some(false);
    }
    Ok(())
}

/// Two fields mean something else in a change than on a tape.
fn adapt_change(mapping: &Mapping, fields: &mut Fields) {
    if mapping.states(Field::Recovery) {
        fields.recovery =
            fields.lgd.as_ref().and_then(Scalar::as_number).map(|lgd| Scalar::Number(1.0 - lgd));
    }
    if mapping.inverse_rates
        && fields.has_type(EventKind::ExchangeRateChanged.as_str())
        && let Some(rate) = fields.rate.as_ref().and_then(Scalar::as_number).filter(|rate| *rate > 0.0)
    {
        fields.rate = Some(Scalar::Number(1.0 / rate));
    }
}
