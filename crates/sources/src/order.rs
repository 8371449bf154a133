//! Makes a partition's order count where the records' own times would contradict it.
//!
//! A snapshot's row has the time at which it was read. A change that follows it can have been committed before that. So it sets a floor under
//! the times of the partition's later changes, which their `seq` then orders.

use compact_str::format_compact;
use jiff::{SignedDuration, Timestamp};
use tailwatch_monitor::book::{CLOCK_SKEW, LoadMarker, LoadStage};
use tailwatch_monitor::machine::{Origin, PartitionOrder, Record, RecordContent};

const INSTANT: SignedDuration = SignedDuration::from_nanos(1);

/// The time that a record counts as having. `written` is when it reached Kafka.
pub fn place(
    order: &mut PartitionOrder,
    time: Timestamp,
    is_snapshot_time: bool,
    written: Timestamp,
) -> Timestamp {
    let placed = order.floor.map_or(time, |floor| floor.max(time));
    // A time in the future is flagged, and must not take the later records with it.
    if placed.duration_since(written) <= CLOCK_SKEW {
        order.latest = order.latest.max(Some(placed));
        if is_snapshot_time {
            order.floor = Some(placed);
        }
    }
    placed
}

/// A time after all the partition's earlier records. The book sees to it that a later row of the same key wins.
pub fn place_tombstone(order: &mut PartitionOrder, written: Timestamp) -> Timestamp {
    let after_latest = order.latest.map(|latest| latest.checked_add(INSTANT).unwrap_or(latest));
    let placed = after_latest.map_or(written, |time| time.max(written));
    order.latest = Some(placed);
    placed
}

/// While a connector sends its snapshot of a table, the book is as partial as during a load.
pub fn snapshot_marker(topic: &str, is_end: bool, now: Timestamp) -> Record {
    let load = format_compact!("snapshot of {topic}");
    let stage = if is_end {
        LoadStage::Finished { partitions: 1, has_skipped_rows: false, rows: None }
    } else {
        LoadStage::Started { book: load.clone(), completeness: None }
    };
    let marker = LoadMarker { id: load.clone(), time: now, load, stage, is_implied: true };
    Record { origin: Origin::default(), content: RecordContent::LoadMarker(Box::new(marker)) }
}

pub struct PartitionProgress<'a> {
    pub order: &'a mut PartitionOrder,
    /// All that it had after the snapshot's end has been read.
    pub is_at_end: bool,
}

/// The marker that ends a snapshot, once no partition of its topic can have more rows of it.
pub fn end_of_snapshot(topic: &str, partitions: &mut [PartitionProgress], now: Timestamp) -> Option<Record> {
    let last_row_ms = partitions.iter().filter_map(|partition| partition.order.snapshot_row_ms).max()?;
    let has_seen_end = |partition: &PartitionProgress| partition.order.snapshot_end_ms >= Some(last_row_ms);
    if !partitions.iter().any(has_seen_end)
        || !partitions.iter().all(|partition| partition.is_at_end || has_seen_end(partition))
    {
        return None;
    }
    for partition in partitions {
        partition.order.snapshot_row_ms = None;
    }
    Some(snapshot_marker(topic, true, now))
}
