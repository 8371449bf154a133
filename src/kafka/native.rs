//! The calls of librdkafka that rust-rdkafka does not wrap, or wraps with a leak. All unsafe code is here.
//!
//! Three rules make it sound. What librdkafka hands over is held in an [`Owned`], which destroys it once. What is only
//! lent by a result is copied before the result is dropped. A request borrows its client, so that the client outlives it.

#![expect(unsafe_code, reason = "topic ids, batched offsets and ACL rights exist only in the C interface")]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_int};
use std::marker::PhantomData;

use anyhow::{Context as _, bail};
use rdkafka::bindings::*;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::message::BorrowedMessage;
use rdkafka::{Offset, TopicPartitionList};

use super::client::{Consumer, PATIENCE};

const PATIENCE_MS: c_int = PATIENCE.as_millis() as c_int;

/// A topic as the broker describes it.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct TopicLayout {
    /// A topic that is made again has another. Brokers before Kafka 2.8 give none.
    pub id: Option<String>,
    /// By partition.
    pub replicas: Vec<Replicas>,
    /// Nothing where the broker does not say.
    pub rights: Option<Rights>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Replicas {
    pub has_leader: bool,
    pub in_sync: usize,
    pub assigned: usize,
}

/// What the broker's ACLs allow this client.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Rights {
    pub read: bool,
    pub write: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum Boundary {
    /// The oldest offset that has not been deleted.
    Start,
    /// The last stable offset: the first of an open transaction, or else the end.
    Stable,
    /// The high watermark.
    End,
}

pub type ByTopic<T> = BTreeMap<String, Result<T, RDKafkaErrorCode>>;
pub type ByPartition<T> = BTreeMap<(String, i32), Result<T, RDKafkaErrorCode>>;

struct Owned<T> {
    pointer: *mut T,
    destroy: unsafe extern "C" fn(*mut T),
}

impl<T> Owned<T> {
    /// # Safety
    /// `pointer` is null, or is the caller's to end with `destroy`.
    unsafe fn new(pointer: *mut T, destroy: unsafe extern "C" fn(*mut T)) -> anyhow::Result<Self> {
        if pointer.is_null() {
            bail!("librdkafka gave no answer");
        }
        Ok(Self { pointer, destroy })
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: promised to `new`.
        unsafe { (self.destroy)(self.pointer) }
    }
}

/// # Safety
/// `pointer` is null or a C string.
unsafe fn copy_text(pointer: *const c_char) -> String {
    if pointer.is_null() {
        return String::new();
    }
    // SAFETY: promised by the caller.
    unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into_owned()
}

/// Copies an array from a getter that returns its start and writes its length.
///
/// # Safety
/// `get` returns null, or that many valid elements.
unsafe fn copy_array<T: Copy>(get: impl FnOnce(*mut usize) -> *const T) -> Option<Vec<T>> {
    let mut length = 0;
    let start = get(&mut length);
    // SAFETY: promised by the caller.
    (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start, length) }.to_vec())
}

/// One admin request, with a queue of its own for the answer.
struct Request<'client> {
    client: *mut rd_kafka_t,
    options: Owned<rd_kafka_AdminOptions_t>,
    queue: Owned<rd_kafka_queue_t>,
    borrowed: PhantomData<&'client Consumer>,
}

impl<'client> Request<'client> {
    fn new(
        client: &'client Consumer,
        operation: rd_kafka_admin_op_t,
        broker: Option<i32>,
    ) -> anyhow::Result<Self> {
        let client = client.client().native_ptr();
        let mut error = [0; 128];
        // SAFETY: the client is alive, and `error` is as long as is stated. Neither setter can fail on these values.
        unsafe {
            let options =
                Owned::new(rd_kafka_AdminOptions_new(client, operation), rd_kafka_AdminOptions_destroy)?;
            rd_kafka_AdminOptions_set_request_timeout(
                options.pointer,
                PATIENCE_MS,
                error.as_mut_ptr(),
                error.len(),
            );
            if let Some(broker) = broker {
                rd_kafka_AdminOptions_set_broker(options.pointer, broker, error.as_mut_ptr(), error.len());
            }
            let queue = Owned::new(rd_kafka_queue_new(client), rd_kafka_queue_destroy)?;
            Ok(Self { client, options, queue, borrowed: PhantomData })
        }
    }

    /// Waits for the result. librdkafka sends one when the request times out, too.
    fn answer(&self) -> anyhow::Result<Owned<rd_kafka_event_t>> {
        // SAFETY: the queue is alive, and an event that is taken from it is ours.
        unsafe {
            let event =
                Owned::new(rd_kafka_queue_poll(self.queue.pointer, 2 * PATIENCE_MS), rd_kafka_event_destroy)?;
            match RDKafkaErrorCode::from(rd_kafka_event_error(event.pointer)) {
                RDKafkaErrorCode::NoError => Ok(event),
                code => Err(code).context(copy_text(rd_kafka_event_error_string(event.pointer))),
            }
        }
    }
}

fn c_names<'a>(topics: impl IntoIterator<Item = &'a String>) -> anyhow::Result<Vec<CString>> {
    Ok(topics.into_iter().map(|topic| CString::new(topic.as_str())).collect::<Result<_, _>>()?)
}

/// Asks one broker about all `topics`, in one round trip.
pub fn describe_topics<'a>(
    client: &Consumer,
    broker: i32,
    topics: impl IntoIterator<Item = &'a String>,
) -> anyhow::Result<ByTopic<TopicLayout>> {
    let request = Request::new(client, rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS, Some(broker))?;
    let names = c_names(topics)?;
    let mut pointers: Vec<*const c_char> = names.iter().map(|name| name.as_ptr()).collect();
    // SAFETY: the names outlive the collection, and `event` outlives all that is read from it. Only this request
    // answers on this queue, so the event has this type.
    unsafe {
        let collection = rd_kafka_TopicCollection_of_topic_names(pointers.as_mut_ptr(), pointers.len());
        let collection = Owned::new(collection, rd_kafka_TopicCollection_destroy)?;
        rd_kafka_AdminOptions_set_include_authorized_operations(request.options.pointer, 1);
        rd_kafka_DescribeTopics(
            request.client,
            collection.pointer,
            request.options.pointer,
            request.queue.pointer,
        );
        let event = request.answer()?;
        let result = rd_kafka_event_DescribeTopics_result(event.pointer);
        let topics =
            copy_array(|length| rd_kafka_DescribeTopics_result_topics(result, length)).unwrap_or_default();
        let present = topics.into_iter().filter(|topic| !topic.is_null());
        Ok(present.map(|topic| (copy_text(rd_kafka_TopicDescription_name(topic)), layout(topic))).collect())
    }
}

/// # Safety
/// `topic` is part of a result that is alive.
unsafe fn layout(topic: *const rd_kafka_TopicDescription_t) -> Result<TopicLayout, RDKafkaErrorCode> {
    // SAFETY: everything here is lent by `topic`.
    unsafe {
        let error = rd_kafka_TopicDescription_error(topic);
        if !error.is_null() {
            return Err(rd_kafka_error_code(error).into());
        }
        let uuid = rd_kafka_TopicDescription_topic_id(topic);
        let high = rd_kafka_Uuid_most_significant_bits(uuid);
        let low = rd_kafka_Uuid_least_significant_bits(uuid);

        let mut partitions =
            copy_array(|length| rd_kafka_TopicDescription_partitions(topic, length)).unwrap_or_default();
        partitions.sort_by_key(|partition| rd_kafka_TopicPartitionInfo_partition(*partition));
        let replicas = partitions.into_iter().map(|partition| {
            let mut in_sync = 0;
            let mut assigned = 0;
            rd_kafka_TopicPartitionInfo_isr(partition, &mut in_sync);
            rd_kafka_TopicPartitionInfo_replicas(partition, &mut assigned);
            let leader = rd_kafka_TopicPartitionInfo_leader(partition);
            Replicas { has_leader: !leader.is_null() && rd_kafka_Node_id(leader) >= 0, in_sync, assigned }
        });

        // A topic that could be described allows at least that, so an empty list means that the broker does not say.
        let allowed = copy_array(|length| rd_kafka_TopicDescription_authorized_operations(topic, length));
        let rights = allowed.filter(|allowed| !allowed.is_empty()).map(|allowed| Rights {
            read: allowed.contains(&rd_kafka_AclOperation_t::RD_KAFKA_ACL_OPERATION_READ),
            write: allowed.contains(&rd_kafka_AclOperation_t::RD_KAFKA_ACL_OPERATION_WRITE),
        });
        let id = (high != 0 || low != 0).then(|| format!("{high:016x}{low:016x}"));
        Ok(TopicLayout { id, replicas: replicas.collect(), rights })
    }
}

/// Each topic's settings by name, in one round trip.
pub fn describe_configs<'a>(
    client: &Consumer,
    broker: i32,
    topics: impl IntoIterator<Item = &'a String>,
) -> anyhow::Result<ByTopic<BTreeMap<String, String>>> {
    let request = Request::new(client, rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_DESCRIBECONFIGS, Some(broker))?;
    let mut found = ByTopic::new();
    // SAFETY: as in `describe_topics`.
    unsafe {
        let mut resources = Vec::new();
        for name in c_names(topics)? {
            let resource =
                rd_kafka_ConfigResource_new(rd_kafka_ResourceType_t::RD_KAFKA_RESOURCE_TOPIC, name.as_ptr());
            resources.push(Owned::new(resource, rd_kafka_ConfigResource_destroy)?);
        }
        if resources.is_empty() {
            return Ok(found);
        }
        let mut pointers: Vec<_> = resources.iter().map(|resource| resource.pointer).collect();
        let options = request.options.pointer;
        let queue = request.queue.pointer;
        rd_kafka_DescribeConfigs(request.client, pointers.as_mut_ptr(), pointers.len(), options, queue);
        let event = request.answer()?;
        let result = rd_kafka_event_DescribeConfigs_result(event.pointer);
        let answers = copy_array(|length| rd_kafka_DescribeConfigs_result_resources(result, length));
        for resource in answers.unwrap_or_default().into_iter().filter(|resource| !resource.is_null()) {
            let entries =
                copy_array(|length| rd_kafka_ConfigResource_configs(resource, length)).unwrap_or_default();
            let settings = entries.into_iter().map(|entry| {
                (copy_text(rd_kafka_ConfigEntry_name(entry)), copy_text(rd_kafka_ConfigEntry_value(entry)))
            });
            let outcome = match RDKafkaErrorCode::from(rd_kafka_ConfigResource_error(resource)) {
                RDKafkaErrorCode::NoError => Ok(settings.collect()),
                code => Err(code),
            };
            found.insert(copy_text(rd_kafka_ConfigResource_name(resource)), outcome);
        }
    }
    Ok(found)
}

/// A question to the leaders of many partitions at once. Several can be under way together.
pub struct OffsetsRequest<'client>(Request<'client>);

impl<'client> OffsetsRequest<'client> {
    pub fn send(
        client: &'client Consumer,
        partitions: &[(String, i32)],
        boundary: Boundary,
    ) -> anyhow::Result<Self> {
        use rd_kafka_IsolationLevel_t::*;
        let request = Request::new(client, rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_LISTOFFSETS, None)?;
        let (offset, isolation) = match boundary {
            Boundary::Start => (Offset::Beginning, RD_KAFKA_ISOLATION_LEVEL_READ_UNCOMMITTED),
            Boundary::Stable => (Offset::End, RD_KAFKA_ISOLATION_LEVEL_READ_COMMITTED),
            Boundary::End => (Offset::End, RD_KAFKA_ISOLATION_LEVEL_READ_UNCOMMITTED),
        };
        let mut list = TopicPartitionList::with_capacity(partitions.len());
        for (topic, partition) in partitions {
            list.add_partition(topic, *partition).set_offset(offset)?;
        }
        // SAFETY: all four are alive, and librdkafka copies the list.
        unsafe {
            rd_kafka_AdminOptions_set_isolation_level(request.options.pointer, isolation);
            rd_kafka_ListOffsets(request.client, list.ptr(), request.options.pointer, request.queue.pointer);
        }
        Ok(Self(request))
    }

    /// A partition whose leader did not answer is left out.
    pub fn answer(self) -> anyhow::Result<ByPartition<i64>> {
        let event = self.0.answer()?;
        let mut found = ByPartition::new();
        // SAFETY: as in `describe_topics`.
        unsafe {
            let result = rd_kafka_event_ListOffsets_result(event.pointer);
            for info in
                copy_array(|length| rd_kafka_ListOffsets_result_infos(result, length)).unwrap_or_default()
            {
                let Some(entry) = rd_kafka_ListOffsetsResultInfo_topic_partition(info).as_ref() else {
                    continue;
                };
                let key = (copy_text(entry.topic), entry.partition);
                match RDKafkaErrorCode::from(entry.err) {
                    RDKafkaErrorCode::NoError if entry.offset < 0 => None,
                    RDKafkaErrorCode::NoError => found.insert(key, Ok(entry.offset)),
                    code => found.insert(key, Err(code)),
                };
            }
        }
        Ok(found)
    }
}

/// The id from the client's last metadata. rust-rdkafka's `fetch_cluster_id` never frees its string.
pub fn cluster_id(client: &Consumer) -> Option<String> {
    let client = client.client().native_ptr();
    // SAFETY: the string is ours, and is freed after it has been copied.
    unsafe {
        let id = rd_kafka_clusterid(client, 0);
        if id.is_null() {
            return None;
        }
        let copy = copy_text(id);
        rd_kafka_mem_free(client, id.cast());
        Some(copy)
    }
}

/// The epoch of the leader that wrote the record. An offset that is used again, after a log was cut short, has a
/// higher one.
pub fn leader_epoch(message: &BorrowedMessage) -> Option<i32> {
    // SAFETY: the message is alive.
    Some(unsafe { rd_kafka_message_leader_epoch(message.ptr()) }).filter(|epoch| *epoch >= 0)
}
