//! The end of a whole row: it is deleted, leaves the filter, or gets another id.

use tailwatch_monitor::book::{Code, Doubt, Event, EventKind, Fields, Rejection, Scalar};

use super::cells::Cells;
use super::output::{Output, of_column, set_kind, subject_of};
use super::path::Root;
use super::rules::Mapping;
use super::settings::Rows;
use crate::format::Value;

impl<'a> Output<'_, 'a> {
    /// An update ends a row that leaves the filter, and one that gets another id.
    pub fn end_old_row(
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
    pub fn deleted_row(&mut self, mapping: &'a Mapping) {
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
}

/// In an old row, Debezium puts 0 in the place of a number that the log lacks.
fn is_real_id(id: &Scalar) -> bool {
    id.as_number() != Some(0.0)
}
