//! Kafka: events and commands in; alerts, rejections and the capital feed out; and the choice of who publishes.

mod client;
mod election;
mod feed;
mod handover;
mod load;
mod outbox;
mod publisher;
mod reader;
mod sender;
mod standby;
mod survey;

pub use client::{Cluster, KafkaSettings};
pub use feed::CapitalRecord;
pub use load::Loader;
pub use outbox::Outbox;
pub use publisher::{Observer, Publisher};
pub use reader::{Batch, Discontinuity, Reader};
pub use sender::Sender;
pub use survey::{Survey, Surveyor};
