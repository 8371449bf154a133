//! Series that are read off a view at each scrape, so that one whose label has gone goes with it.

use std::collections::BTreeMap;

use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{CounterVec, GaugeVec, Opts};

#[derive(Default)]
pub struct MetricFamilies {
    gauges: BTreeMap<&'static str, GaugeVec>,
    counters: BTreeMap<&'static str, CounterVec>,
}

impl MetricFamilies {
    /// A name that ends in `_total` is a counter. The prefix is added here.
    pub fn put(&mut self, name: &'static str, help: &str, labels: &[(&str, &str)], value: f64) {
        const VALID: &str = "names and labels are fixed in the source";
        let (names, values): (Vec<&str>, Vec<&str>) = labels.iter().copied().unzip();
        let options = || Opts::new(format!("tailwatch_{name}"), help);
        if name.ends_with("_total") {
            self.counters
                .entry(name)
                .or_insert_with(|| CounterVec::new(options(), &names).expect(VALID))
                .with_label_values(&values)
                .inc_by(value);
        } else {
            self.gauges
                .entry(name)
                .or_insert_with(|| GaugeVec::new(options(), &names).expect(VALID))
                .with_label_values(&values)
                .set(value);
        }
    }

    pub fn families(&self) -> Vec<MetricFamily> {
        self.gauges
            .values()
            .flat_map(Collector::collect)
            .chain(self.counters.values().flat_map(Collector::collect))
            .collect()
    }
}
