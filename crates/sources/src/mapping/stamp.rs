//! A mapped record's id, time and order.

use compact_str::format_compact;
use tailwatch_monitor::book::{Code, Doubt, Fields, Rejection, Scalar, TOMBSTONE_SEQ};

use super::cells::{Arrival, Cells};
use super::output::{Output, of_column};
use super::path::Root;
use super::rules::Mapping;
use crate::order::{place, place_tombstone};
use crate::own_event::implied_id;

impl<'a> Output<'_, 'a> {
    /// Gives `fields` an id, a time and an order. `is_end` says that the row is gone, and its own columns with it.
    pub fn stamp(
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
}

/// Two events of one record need two ids, or one would pass for the other's correction.
pub fn with_suffix(id: &Scalar, suffix: impl std::fmt::Display) -> Scalar<'static> {
    Scalar::Text(format_compact!("{}/{suffix}", id.as_text()).into_string().into())
}
