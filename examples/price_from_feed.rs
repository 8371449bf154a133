//! Prices a loan from the capital feed alone.
//!
//!     cargo run --example price_from_feed -- BROKERS SEGMENT RATING EXPOSURE LGD

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::Value;

const TOPIC: &str = "tailwatch.capital";
const HURDLE_RATE: f64 = 0.12;

/// The capital of a new name with this loss on default.
pub fn capital(class: &Value, loss: f64) -> anyhow::Result<f64> {
    ensure!(
        Some(loss) <= class["size_curve_up_to"].as_f64(),
        "the deal is too large for the curve; ask for a quote"
    );
    let terms = class["size_curve"].as_array().context("the record has no curve")?;
    Ok(terms.iter().rev().filter_map(Value::as_f64).fold(0.0, |sum, term| (sum + term) * loss))
}

fn latest(brokers: &str, key: &str) -> anyhow::Result<Value> {
    let consumer: BaseConsumer = ClientConfig::new()
        .set("bootstrap.servers", brokers)
        .set("group.id", "price-from-feed")
        .set("enable.auto.commit", "false")
        .set("enable.partition.eof", "true")
        .create()?;
    let mut assignment = TopicPartitionList::new();
    let mut found = None;
    assignment.add_partition_offset(TOPIC, 0, Offset::Beginning)?;
    consumer.assign(&assignment)?;
    loop {
        match consumer.poll(Duration::from_secs(10)).context("the broker does not answer")? {
            Ok(record) if record.key() == Some(key.as_bytes()) => {
                found = record.payload().map(serde_json::from_slice).transpose()?;
            }
            Ok(_) => {}
            Err(KafkaError::PartitionEOF(_)) => {
                return found.with_context(|| format!("the feed has no {key}"));
            }
            Err(error) => return Err(error.into()),
        }
    }
}

fn main() -> anyhow::Result<()> {
    let [_, brokers, segment, rating, exposure, lgd] = &std::env::args().collect::<Vec<_>>()[..] else {
        bail!("give BROKERS SEGMENT RATING EXPOSURE LGD");
    };
    let class = latest(brokers, &format!("{segment}/{rating}"))?;
    let exposure: f64 = exposure.parse()?;
    ensure!(
        class["basis"]["flags"] == serde_json::json!([]),
        "the figures are flagged {}",
        class["basis"]["flags"]
    );
    let loss = exposure * lgd.parse::<f64>()?;
    let capital = capital(&class, loss)?;
    let expected_loss = loss * class["pd"].as_f64().unwrap_or(f64::NAN);
    let margin = (expected_loss + HURDLE_RATE * capital) / exposure;
    println!(
        "capital {capital:.0}, expected loss {expected_loss:.0}, margin to meet the hurdle {:.2}%",
        100.0 * margin
    );
    Ok(())
}
