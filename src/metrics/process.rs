//! The series that only the running process knows.

use jiff::Timestamp;
use prometheus::core::Collector;
use prometheus::{
    Gauge, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry,
    TextEncoder,
};
use tailwatch_monitor::machine::MonitorView;

use super::families::MetricFamilies;
use super::figures;
use super::inputs::write;

const SECONDS: [f64; 15] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0];

pub struct Metrics {
    registry: Registry,
    pub publisher: Gauge,
    pub publish_failures: IntCounter,
    pub outbox: Gauge,
    pub outbox_age: Gauge,
    pub lag: GaugeVec,
    pub topic_problems: GaugeVec,
    pub current_as_of: Gauge,
    pub store_size: Gauge,
    pub config_valid: Gauge,
    pub batch: Histogram,
    pub event_to_alert: Histogram,
    pub requests: IntCounterVec,
    pub request_duration: HistogramVec,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        fn add<C: Collector + Clone + 'static>(
            registry: &Registry,
            collector: prometheus::Result<C>,
        ) -> prometheus::Result<C> {
            collector.and_then(|collector| registry.register(Box::new(collector.clone())).map(|()| collector))
        }
        let registry = Registry::new_custom(Some("tailwatch".into()), None)?;
        #[cfg(target_os = "linux")]
        registry.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        let gauge = |name: &str, help: &str| add(&registry, Gauge::new(name, help));
        let timing = |name: &str, help: &str| HistogramOpts::new(name, help).buckets(SECONDS.into());
        Ok(Self {
            publisher: gauge("publisher", "1 on the instance that publishes")?,
            publish_failures: add(
                &registry,
                IntCounter::new("publish_failures_total", "Attempts to publish that failed"),
            )?,
            outbox: gauge(
                "outbox_notices",
                "Alerts and rejections that are stored and not known to be published",
            )?,
            outbox_age: gauge("outbox_oldest_age_seconds", "How long the oldest of them has waited")?,
            lag: add(
                &registry,
                GaugeVec::new(
                    Opts::new("input_lag", "Offsets that are written and not yet applied"),
                    &["topic"],
                ),
            )?,
            topic_problems: add(
                &registry,
                GaugeVec::new(
                    Opts::new(
                        "topic_problems",
                        "Partitions with this problem, or 1 if it is the whole topic's",
                    ),
                    &["topic", "problem"],
                ),
            )?,
            current_as_of: gauge(
                "current_as_of_timestamp_seconds",
                "All input up to this time is in the figures",
            )?,
            store_size: gauge("store_size_bytes", "The store's size on disk")?,
            config_valid: gauge(
                "config_valid",
                "0 while the config file is refused and the old one is in force",
            )?,
            batch: add(
                &registry,
                Histogram::with_opts(timing(
                    "batch_duration_seconds",
                    "From a batch's arrival to its commit",
                )),
            )?,
            event_to_alert: add(
                &registry,
                Histogram::with_opts(timing(
                    "event_to_alert_seconds",
                    "From an event's Kafka timestamp to its alert's acknowledgement",
                )),
            )?,
            requests: add(
                &registry,
                IntCounterVec::new(Opts::new("http_requests_total", "HTTP requests"), &["route", "status"]),
            )?,
            request_duration: add(
                &registry,
                HistogramVec::new(
                    timing("http_request_duration_seconds", "Time to answer a request"),
                    &["route"],
                ),
            )?,
            registry,
        })
    }

    /// The text format.
    pub fn render(&self, view: &MonitorView, now: Timestamp) -> String {
        let mut sheet = MetricFamilies::default();
        figures::write(&mut sheet, view, now);
        write(&mut sheet, view);
        TextEncoder::new()
            .encode_to_string(&[sheet.families(), self.registry.gather()].concat())
            .unwrap_or_default()
    }
}
