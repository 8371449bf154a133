//! The events that a mapped record stands for: a change, a whole row, or the end of a row.

use compact_str::format_compact;
use smallvec::SmallVec;
use tailwatch_monitor::book::{
    Code, Doubt, Event, EventKind, Fields, Grade, Rejection, Scalar, TOMBSTONE_SEQ,
};
use tailwatch_monitor::machine::{PartitionOrder, Record, RecordContent};
use tailwatch_tape::{CellFault, Field, LoanStatus};
use xxhash_rust::xxh3::xxh3_64;

use super::cells::{Arrival, Cells};
use super::path::Root;
use super::rules::{DESCRIPTION, GRADE, Mapping};
use super::settings::Rows;
use crate::envelope::{Capture, Operation, Unwrapped};
use crate::format::Value;
use crate::order::{place, place_tombstone};
use crate::own_event::implied_id;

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

struct Output<'o, 'a> {
    arrival: &'a Arrival<'a>,
    order: &'o mut PartitionOrder,
    records: &'o mut Vec<Record>,
}

/// The field that a whole row is known by.
fn subject_of(mapping: &Mapping) -> Field {
    if mapping.rows == Some(Rows::Obligors) { Field::Obligor } else { Field::Loan }
}

fn of_column(field: &str, message: String) -> Rejection {
    Rejection { code: Code::InvalidValue, field: Some(field.into()), message }
}

fn of_cell(CellFault { field, message }: CellFault) -> Rejection {
    of_column(field.name(), message)
}

fn set_kind(fields: &mut Fields, kind: EventKind) {
    fields.kind = Some(Scalar::Text(kind.as_str().into()));
}

/// Names the source's own column, unless the field's name does.
fn name_column(mapping: &Mapping, fault: &mut Rejection) {
    let column = fault.field.as_deref().and_then(|field| mapping.column(field));
    if let Some(column) = column.filter(|column| Some(&column.path.text) != fault.field.as_ref()) {
        fault.message = format!("column {:?}: {}", column.path.text, fault.message);
    }
}

impl<'a> Output<'_, 'a> {
    fn capture(&self) -> Option<&'a Capture> {
        self.arrival.unwrapped?.capture.as_ref()
    }

    fn accept(&mut self, event: Event) {
        self.records.push(Record {
            origin: self.arrival.message.origin.clone(),
            content: RecordContent::Event(event),
        });
    }

    fn refuse(&mut self, readable: &Fields, fault: Rejection) {
        let Arrival { message, unwrapped, key, now } = self.arrival;
        let excerpt =
            unwrapped.map(Unwrapped::excerpt).or_else(|| Some(key.ok()??.excerpt())).unwrap_or_default();
        self.records.push(Record::invalid(message.origin.clone(), readable, fault, excerpt, *now));
    }

    /// Any later row of the same loan or obligor makes up for a row that is refused.
    fn refuse_under(&mut self, mapping: &Mapping, fields: Fields, mut fault: Rejection) {
        name_column(mapping, &mut fault);
        let Fields { kind, id, time, seq, loan, obligor, exposure, .. } = fields.clone();
        let mut readable = Fields { kind, id, time, seq, ..Fields::default() };
        match mapping.rows {
            None => readable = fields,
            Some(Rows::Loans) => {
                readable = Fields { loan, exposure, ..readable };
                set_kind(&mut readable, EventKind::LoanOriginated);
            }
            Some(Rows::Obligors) => {
                readable.obligor = obligor;
                let described = DESCRIPTION
                    .into_iter()
                    .find(|field| *field != Field::ParentGroup && mapping.states(*field));
                let kind = match described.and_then(|field| field.slot_in(&mut readable)) {
                    Some(slot) => {
                        *slot = Some(Scalar::Garbled {});
                        EventKind::ObligorUpdated
                    }
                    None if mapping.states_any(&GRADE) => EventKind::RatingMigrated,
                    None => EventKind::ObligorDefaulted,
                };
                set_kind(&mut readable, kind);
            }
        }
        self.refuse(&readable, fault);
    }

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

    /// An update ends a row that leaves the filter, and one that gets another id.
    fn end_old_row(
        &mut self,
        mapping: &'a Mapping,
        row: Value<'a>,
        before: Option<Value<'a>>,
        has_left_filter: bool,
    ) {
        if !has_left_filter && before.is_none() {
            return;
        }
        let id_in = |row| {
            let cells = Cells::new(mapping, self.arrival, Some(row));
            mapping.rules.value(&cells, subject_of(mapping)).ok().flatten().filter(is_real_id)
        };
        let new_id = id_in(row);
        let old_id = before.and_then(id_in);
        let ended = if old_id.is_some() && new_id.is_some() && old_id != new_id {
            old_id
        } else {
            new_id.filter(|_| has_left_filter)
        };
        if let Some(id) = ended.filter(|_| !self.key_fails_filter(mapping)) {
            let mut cells = Cells::new(mapping, self.arrival, Some(row));
            self.end_row(mapping, &mut cells, Ok(id), None);
        }
    }

    /// A row whose key fails the filter was never in the book, and its id may be that of one which is.
    fn key_fails_filter(&self, mapping: &'a Mapping) -> bool {
        let key = self.arrival.key.ok().flatten();
        let cells = Cells::new(mapping, self.arrival, key);
        mapping.filters.iter().any(|filter| {
            let path = &filter.column.path;
            let is_known = match path.root {
                Root::Row => key.is_some_and(|key| key.field_in_any_case(&path.steps[0]).is_some()),
                Root::Key => key.is_some(),
                _ => false,
            };
            is_known && cells.passes(filter) == Ok(false)
        })
    }

    /// A delete, or a tombstone. Without REPLICA IDENTITY FULL, Debezium makes up all of the old row but its key.
    fn deleted_row(&mut self, mapping: &'a Mapping) {
        if self.key_fails_filter(mapping) {
            return;
        }
        let subject = subject_of(mapping);
        let key = self.arrival.key.ok().flatten();
        let old_row = self.arrival.unwrapped.and_then(|unwrapped| unwrapped.row);
        let [in_key, in_old_row] = [key, old_row].map(|row| Cells::new(mapping, self.arrival, row));
        let [by_key, by_old_row] =
            [&in_key, &in_old_row].map(|cells| mapping.rules.value(cells, subject).ok().flatten());
        let mut doubt = None;
        let id = match (by_key, by_old_row) {
            // The key's columns are true in the old row too, and there they may have a schema that the key lacks.
            (Some(_), Some(id)) if in_old_row.is_decimal(subject) => Ok(id),
            (Some(_), _) if self.order.has_decimal_ids && in_key.is_undescribed(subject) => {
                Err("it is a decimal, whose scale only a schema has: set key.converter.schemas.enable=true on the connector".to_owned())
            }
            (Some(id), _) => Ok(id),
            (None, Some(id)) if is_real_id(&id) => {
                // It may be its column's default. A row outside the filter is rightly unknown.
                if key.is_some() && in_old_row.passes_all() != Ok(false) {
                    let message = format!("{id} was deleted, and was never in the book; if Debezium has made that id up, set REPLICA IDENTITY FULL on the table");
                    doubt = Some(Doubt::new("loan", Rejection::of_field(Code::UnknownLoan, "loan", message)));
                }
                Ok(id)
            }
            (None, _) => Err(match (self.arrival.key, key) {
                (Err(fault), _) => fault.to_owned(),
                (_, Some(key)) if !key.is_object() => format!("if the key is the {subject}'s id, set columns.{subject} = \"$key\""),
                _ => "add its column to the connector's message.key.columns, and set REPLICA IDENTITY FULL on the table".into(),
            }),
        };
        let id = id.map_err(|remedy| {
            of_column(
                subject.name(),
                format!("a row was deleted, and its `{subject}` cannot be read; {remedy}"),
            )
        });
        // The old row's own time is not that of the delete.
        self.end_row(mapping, &mut Cells::new(mapping, self.arrival, None), id, doubt);
    }

    fn end_row(
        &mut self,
        mapping: &'a Mapping,
        cells: &mut Cells<'a>,
        id: Result<Scalar<'a>, Rejection>,
        doubt: Option<Doubt>,
    ) {
        let mut fields = Fields::default();
        let outcome = id.and_then(|id| {
            if let Some(slot) = subject_of(mapping).slot_in(&mut fields) {
                *slot = Some(id);
            }
            self.stamp(mapping, cells, &mut fields, true)?;
            if mapping.rows == Some(Rows::Obligors) {
                return self.obligor_events(mapping, &mut fields, None, Vec::new());
            }
            set_kind(&mut fields, EventKind::LoanClosed);
            fields
                .validate(self.arrival.now)
                .map(|event| self.accept(Event { doubts: doubt.into_iter().collect(), ..event }))
        });
        if let Err(fault) = outcome {
            self.refuse_under(mapping, fields, fault);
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

    /// Gives `fields` an id, a time and an order. `is_end` says that the row is gone, and its own columns with it.
    fn stamp(
        &mut self,
        mapping: &'a Mapping,
        cells: &mut Cells<'a>,
        fields: &mut Fields<'a>,
        is_end: bool,
    ) -> Result<Vec<Doubt>, Rejection> {
        let Arrival { message, unwrapped, .. } = self.arrival;
        let capture = self.capture();
        let attributes = unwrapped.map(|unwrapped| &unwrapped.attributes).filter(|_| capture.is_none());
        let given = |name| {
            let field = mapping.other(name)?;
            let column = field
                .column
                .as_ref()
                .filter(|column| !is_end || (unwrapped.is_some() && column.path.root != Root::Row))?;
            Some((field, column))
        };

        let mut id = match given("id") {
            Some((field, _)) => cells.other(field).map_err(|fault| of_column("id", fault))?,
            None => Some(attributes.and_then(|given| given.id.clone()).unwrap_or_else(|| {
                implied_id(capture, fields.loan.as_ref().or(fields.obligor.as_ref()), message)
            })),
        };
        if mapping.number > 0 {
            id = id.map(|id| with_suffix(&id, mapping.number + 1));
        }
        fields.id = id;
        fields.seq = match (given("seq"), capture) {
            (Some((field, _)), _) => cells.other(field).map_err(|fault| of_column("seq", fault))?,
            (None, Some(capture)) if capture.position.is_some() || capture.snapshot.is_some() => {
                capture.seq().map(|seq| Scalar::Integer(seq.into()))
            }
            (None, _) => {
                let seq =
                    attributes.and_then(|given| given.seq).or(mapping.has_rows().then_some(message.offset));
                seq.map(|seq| Scalar::Integer(seq.into()))
            }
        };

        let mut doubts = Vec::new();
        let written = self.arrival.written();
        let time = if let Some((_, column)) = given("time") {
            let read = cells.time(column).map_err(|fault| of_column("time", fault))?;
            let read = read.ok_or_else(|| Rejection::of_field(Code::MissingField, "time", "is required"))?;
            doubts.extend(
                read.doubt
                    .map(|words| Doubt::new("time", Rejection::of_field(Code::InvalidValue, "time", words))),
            );
            if mapping.has_rows() { place(self.order, read.time, false, written) } else { read.time }
        } else if is_end
            && (mapping.other("time").or(mapping.other("seq")).is_some()
                || capture.is_none_or(|capture| capture.time.is_none()))
        {
            // Nothing that this record has can be compared with the rows' own times.
            fields.seq = Some(Scalar::Integer(TOMBSTONE_SEQ.into()));
            place_tombstone(self.order, capture.and_then(|capture| capture.time).unwrap_or(written))
        } else if let Some((capture, time)) = capture.and_then(|capture| Some((capture, capture.time?))) {
            place(self.order, time, capture.snapshot.is_some(), written)
        } else if let Some(time) =
            unwrapped.and_then(|unwrapped| unwrapped.attributes.time.as_ref()?.as_time())
        {
            if mapping.has_rows() { place(self.order, time, false, written) } else { time }
        } else {
            let message = "is not known; set columns.time to the column that has it, or to \"$timestamp\" for the time at which Kafka got the record";
            return Err(Rejection::of_field(Code::MissingField, "time", message));
        };
        cells.time = time;
        fields.time = Some(Scalar::Time(time));
        Ok(doubts)
    }

    /// An obligor's row is two events: what it is, and how good. A mapped column that is blank says that the obligor has no such value.
    /// `status` is nothing for a row that is gone.
    fn obligor_events(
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

/// Two events of one record need two ids, or one would pass for the other's correction.
fn with_suffix(id: &Scalar, suffix: impl std::fmt::Display) -> Scalar<'static> {
    Scalar::Text(format_compact!("{}/{suffix}", id.as_text()).into_string().into())
}

/// In an old row, Debezium puts 0 in the place of a number that the log lacks.
fn is_real_id(id: &Scalar) -> bool {
    id.as_number() != Some(0.0)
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
