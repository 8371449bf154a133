//! Records in a file. A line is a record's value, or a whole record as `kcat -J` writes it.

use hashbrown::HashMap;
use jiff::Timestamp;
use rayon::prelude::*;
use serde::Deserialize;
use tailwatch_monitor::machine::{Origin, PartitionOrder, Record};
use tailwatch_tape::Line;

use crate::decoder::Decoder;
use crate::format::SchemaUnavailable;
use crate::message::Message;
use crate::order::{PartitionProgress, end_of_snapshot};
use crate::own_event::read_bare;

#[derive(Deserialize)]
struct DumpedRecord {
    topic: String,
    partition: i32,
    offset: i64,
    #[serde(default)]
    ts: i64,
    /// Each name is followed by its value.
    #[serde(default)]
    headers: Vec<Option<String>>,
    key: Option<String>,
    #[serde(deserialize_with = "Option::deserialize")]
    payload: Option<String>,
}

pub struct LineDecoder {
    decoder: Decoder,
    /// That of a line which names none.
    topic: String,
    /// By topic and partition.
    orders: HashMap<String, HashMap<i32, PartitionOrder>>,
}

fn origin_of(line: &Line) -> Origin {
    Origin { topic: line.file.into(), offset: line.number, ..Origin::default() }
}

fn message_of<'a>(line: &'a Line, topic: &'a str) -> Message<'a> {
    Message {
        origin: origin_of(line),
        topic,
        offset: line.number,
        value: Some(line.bytes),
        ..Message::default()
    }
}

impl DumpedRecord {
    fn of(line: &Line) -> Option<Self> {
        line.bytes.starts_with(br#"{"topic":"#).then(|| serde_json::from_slice(line.bytes).ok())?
    }

    fn message(&self, line: &Line) -> Message<'_> {
        let (headers, _) = self.headers.as_chunks();
        Message {
            origin: Origin { timestamp_ms: self.ts, ..origin_of(line) },
            topic: &self.topic,
            partition: self.partition,
            offset: self.offset,
            key: self.key.as_deref().map(str::as_bytes),
            value: self.payload.as_deref().map(str::as_bytes),
            headers: headers
                .iter()
                .filter_map(|[name, value]| Some((name.as_deref()?, value.as_deref()?.as_bytes())))
                .collect(),
        }
    }
}

impl LineDecoder {
    pub fn new(decoder: Decoder, topic: String) -> Self {
        Self { decoder, topic, orders: HashMap::new() }
    }

    /// Hands `read` the message that a line stands for.
    pub fn with_message<T>(line: &Line, topic: &str, read: impl FnOnce(&Message) -> T) -> T {
        match DumpedRecord::of(line) {
            Some(dumped) => read(&dumped.message(line)),
            None => read(&message_of(line, topic)),
        }
    }

    pub fn decode(&mut self, lines: &[Line], now: Timestamp) -> Result<Vec<Record>, SchemaUnavailable> {
        // Our own events need no order, so they are read on all cores.
        let has_mapping = !self.decoder.mappings.of_topic(&self.topic).is_empty();
        let read_alone = |line| if has_mapping { None } else { read_bare(&message_of(line, ""), now) };
        let bare: Vec<Option<Record>> = lines.par_iter().with_min_len(256).map(read_alone).collect();
        if bare.iter().all(Option::is_some) {
            return Ok(bare.into_iter().map(|record| record.expect("all are there")).collect());
        }

        let mut records = Vec::with_capacity(lines.len());
        let Self { decoder, topic, orders } = self;
        for (line, bare) in lines.iter().zip(bare) {
            if let Some(record) = bare {
                records.push(record);
                continue;
            }
            Self::with_message(line, topic, |message| {
                let partitions = orders.entry_ref(message.topic).or_default();
                decoder.decode(
                    message,
                    partitions.entry(message.partition).or_default(),
                    now,
                    &mut records,
                )?;
                records.extend(end_snapshot(message.topic, partitions, false, now));
                Ok(())
            })?;
        }
        Ok(records)
    }

    /// The ends of the snapshots that only the file's end shows.
    pub fn finish(&mut self, now: Timestamp) -> Vec<Record> {
        self.orders
            .iter_mut()
            .filter_map(|(topic, partitions)| end_snapshot(topic, partitions, true, now))
            .collect()
    }
}

fn end_snapshot(
    topic: &str,
    partitions: &mut HashMap<i32, PartitionOrder>,
    is_at_end: bool,
    now: Timestamp,
) -> Option<Record> {
    partitions.values().find(|order| order.snapshot_row_ms.is_some())?;
    let mut progress: Vec<_> =
        partitions.values_mut().map(|order| PartitionProgress { order, is_at_end }).collect();
    end_of_snapshot(topic, &mut progress, now)
}
