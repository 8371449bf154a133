//! Turns what the survey and the readers find amiss with Kafka into flags, metrics and lines of the log.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use tailwatch_monitor::machine::Flag;
use tailwatch_risk::setting::label;

use crate::kafka::{Finding, FindingSummary, KafkaSettings, Survey, TopicProblem};
use crate::metrics::Metrics;

/// What a healthy cluster has for a moment counts once it has lasted this long.
const PASSING: Duration = Duration::from_secs(5);
/// A problem that flags the figures is logged again this often, and any other once an hour.
const REMINDER: Duration = Duration::from_secs(60);
const RARE_REMINDER: Duration = Duration::from_secs(3600);
/// A new publisher takes 5 s to be missed, and a few more to be elected.
const WITHOUT_PUBLISHER: Duration = Duration::from_secs(15);

/// What makes a finding the same one from survey to survey.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct FindingKey {
    topic: String,
    problem: TopicProblem,
    partition: Option<i32>,
    offset: Option<i64>,
}

struct OpenFinding {
    finding: Finding,
    since: Instant,
}

struct Outage {
    /// When the first survey that failed began.
    since: Instant,
    cause: String,
    logged: Option<Instant>,
}

#[derive(Default)]
pub struct Problems {
    surveyed: BTreeMap<FindingKey, OpenFinding>,
    /// By topic.
    of_readers: HashMap<String, Vec<Finding>>,
    has_been_answered: bool,
    outage: Option<Outage>,
    lacks_publisher: bool,
    /// The problems in force, and when each was last logged.
    logged: BTreeMap<(String, TopicProblem), Instant>,
    flags: Vec<Flag>,
}

impl Problems {
    pub fn surveyed(&mut self, survey: &Survey, kafka: &KafkaSettings, metrics: &Metrics) {
        if self.outage.take().is_some_and(|outage| outage.logged.is_some()) {
            tracing::info!("the broker answers");
        }
        if !std::mem::replace(&mut self.has_been_answered, true) {
            for topic in survey.topics.keys() {
                for problem in TopicProblem::ALL {
                    count(metrics, topic, problem, 0);
                }
            }
        }
        let before = std::mem::take(&mut self.surveyed);
        for finding in survey.findings(kafka) {
            let Finding { topic, problem, partition, offset, .. } = finding.clone();
            let subject = FindingKey { topic, problem, partition, offset };
            let since = before.get(&subject).map_or(survey.started, |lasting| lasting.since);
            self.surveyed.insert(subject, OpenFinding { finding, since });
        }
    }

    pub fn unanswered(&mut self, started: Instant, cause: String) {
        let outage = self.outage.get_or_insert(Outage { since: started, cause: String::new(), logged: None });
        outage.cause = cause;
        // Whether these still hold is not known, and the outage says more.
        self.surveyed.retain(|subject, _| !subject.problem.may_pass());
    }

    pub fn found_by_reader(&mut self, topic: String, findings: Vec<Finding>) {
        self.of_readers.insert(topic, findings);
    }

    pub fn flags(&self) -> &[Flag] {
        &self.flags
    }

    /// Brings the flags, the metrics and the log up to date.
    pub fn review(&mut self, publisher_at_work: Instant, metrics: &Metrics) {
        let lasting = self.surveyed.values().filter(|lasting| {
            // The daemon makes its own topics, so those are missing for a moment at the first start.
            let finding = &lasting.finding;
            let may_pass = finding.problem.may_pass()
                || (finding.problem == TopicProblem::Missing && finding.purpose.is_own());
            !may_pass || lasting.since.elapsed() >= PASSING
        });
        let summaries = FindingSummary::of(
            lasting.map(|lasting| &lasting.finding).chain(self.of_readers.values().flatten()),
        );
        self.flags = summaries.values().filter_map(|summary| summary.first.flag()).collect();
        self.report(&summaries, metrics);
        self.review_outage();
        self.review_publisher(publisher_at_work);
    }

    fn report(&mut self, summaries: &BTreeMap<(String, TopicProblem), FindingSummary>, metrics: &Metrics) {
        for (key, summary) in summaries {
            let (topic, problem) = key;
            count(metrics, topic, *problem, summary.count);
            let reminder = if summary.first.flag().is_some() { REMINDER } else { RARE_REMINDER };
            if self.logged.get(key).is_none_or(|logged| logged.elapsed() >= reminder) {
                tracing::warn!("{summary}");
                self.logged.insert(key.clone(), Instant::now());
            }
        }
        for ((topic, problem), _) in self.logged.extract_if(.., |key, _| !summaries.contains_key(key)) {
            count(metrics, &topic, problem, 0);
            tracing::info!("{topic}: the problem `{}` has ended", label(problem));
        }
    }

    fn review_outage(&mut self) {
        let Some(outage) = &mut self.outage else { return };
        if self.has_been_answered && outage.since.elapsed() < PASSING {
            return;
        }
        self.flags.push(Flag::BrokerUnreachable);
        if outage.logged.is_none_or(|logged| logged.elapsed() >= REMINDER) {
            tracing::warn!("{}; the daemon keeps trying", outage.cause);
            outage.logged = Some(Instant::now());
        }
    }

    fn review_publisher(&mut self, publisher_at_work: Instant) {
        let lacks_publisher = publisher_at_work.elapsed() >= WITHOUT_PUBLISHER;
        if lacks_publisher {
            self.flags.push(Flag::AlertsBlocked);
            if !self.lacks_publisher {
                tracing::warn!(
                    "no instance has been able to publish for {WITHOUT_PUBLISHER:?}; alerts wait in the store"
                );
            }
        }
        self.lacks_publisher = lacks_publisher;
    }
}

fn count(metrics: &Metrics, topic: &str, problem: TopicProblem, count: usize) {
    metrics.topic_problems.with_label_values(&[topic, &label(problem)]).set(count as f64);
}
