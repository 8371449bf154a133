//! Where the events and the rejections of one mapped record go.

use tailwatch_monitor::book::{Code, Event, EventKind, Fields, Rejection, Scalar};
use tailwatch_monitor::machine::{PartitionOrder, Record, RecordContent};
use tailwatch_tape::{CellFault, Field};

use super::cells::Arrival;
use super::rules::{DESCRIPTION, GRADE, Mapping};
use super::settings::Rows;
use crate::envelope::{Capture, Unwrapped};

pub struct Output<'o, 'a> {
    pub arrival: &'a Arrival<'a>,
    pub order: &'o mut PartitionOrder,
    pub records: &'o mut Vec<Record>,
}

/// The field that a whole row is known by.
pub fn subject_of(mapping: &Mapping) -> Field {
    if mapping.rows == Some(Rows::Obligors) { Field::Obligor } else { Field::Loan }
}

pub fn of_column(field: &str, message: String) -> Rejection {
    Rejection { code: Code::InvalidValue, field: Some(field.into()), message }
}

pub fn of_cell(CellFault { field, message }: CellFault) -> Rejection {
    of_column(field.name(), message)
}

pub fn set_kind(fields: &mut Fields, kind: EventKind) {
    fields.kind = Some(Scalar::Text(kind.as_str().into()));
}

/// Names the source's own column, unless the field's name does.
pub fn name_column(mapping: &Mapping, fault: &mut Rejection) {
    let column = fault.field.as_deref().and_then(|field| mapping.column(field));
    if let Some(column) = column.filter(|column| Some(&column.path.text) != fault.field.as_ref()) {
        fault.message = format!("column {:?}: {}", column.path.text, fault.message);
    }
}

impl<'a> Output<'_, 'a> {
    pub fn capture(&self) -> Option<&'a Capture> {
        self.arrival.unwrapped?.capture.as_ref()
    }

    pub fn accept(&mut self, event: Event) {
        self.records.push(Record {
            origin: self.arrival.message.origin.clone(),
            content: RecordContent::Event(event),
        });
    }

    pub fn refuse(&mut self, readable: &Fields, fault: Rejection) {
        let Arrival { message, unwrapped, key, now } = self.arrival;
        let excerpt =
            unwrapped.map(Unwrapped::excerpt).or_else(|| Some(key.ok()??.excerpt())).unwrap_or_default();
        self.records.push(Record::invalid(message.origin.clone(), readable, fault, excerpt, *now));
    }

    /// Any later row of the same loan or obligor makes up for a row that is refused.
    pub fn refuse_under(&mut self, mapping: &Mapping, fields: Fields, mut fault: Rejection) {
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
}
