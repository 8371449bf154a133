//! Hears what librdkafka has to say, and passes the broker's refusals on in words.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};

/// Every client retries many times a second. Each distinct complaint is logged no more often than this.
const REPEAT_AFTER: Duration = Duration::from_secs(60);
const MAX_REMEMBERED: usize = 1000;

/// librdkafka's words for a refusal, and ours. The first that is found counts.
const EXPLANATIONS: &[(&str, &str)] = &[
    ("Unsupported SASL mechanism", "the broker does not offer this `sasl.mechanism`"),
    ("SaslAuthenticateRequest failed: Local:", "the connection broke during the login"),
    ("SASL authentication error", "the broker refused the user name or password"),
    (
        "certificate verify failed",
        "the broker's certificate is not trusted, or is for another host; see `ssl.ca.location`",
    ),
    ("certificate required", "the broker wants a client certificate; see `ssl.certificate.location`"),
    (
        "bad certificate",
        "the broker refused the client certificate, or wants one; see `ssl.certificate.location`",
    ),
    ("certificate unknown", "the broker does not trust the client certificate"),
    ("unknown ca", "the broker does not trust the client certificate"),
    ("SSL handshake failed", "the TLS handshake failed; check `security.protocol` and the port"),
    ("Invalid response size", "the port seems to speak TLS; check `security.protocol`"),
    (
        "Group authorization failed",
        "the broker's ACLs do not allow Read on the groups that start with kafka.output_prefix",
    ),
    ("Transactional Id authorization failed", "the broker's ACLs do not allow Write on the transactional id"),
];

/// One thing that librdkafka reported.
#[derive(Debug, Clone)]
pub struct Complaint {
    pub words: String,
    /// The broker, or its certificate, said no. Otherwise it may simply be away.
    pub is_refusal: bool,
}

impl Complaint {
    /// That is all that a broker does when a client speaks plain text to TLS, or does not log in.
    pub fn is_hang_up(&self) -> bool {
        self.words.contains("Disconnected")
    }

    fn new(text: &str) -> Self {
        // The thread's name and the connection's age differ from one repeat to the next.
        let text = text
            .strip_prefix("[thrd:")
            .and_then(|rest| rest.split_once("]: "))
            .map_or(text, |(_, rest)| rest);
        let text = text.split_once(" (after ").map_or(text, |(start, _)| start);
        match EXPLANATIONS.iter().find(|(sign, _)| text.contains(sign)) {
            Some((_, explanation)) => Self { words: format!("{explanation} ({text})"), is_refusal: true },
            None => Self { words: text.into(), is_refusal: text.contains("authorization failed") },
        }
    }
}

/// The context of one client.
#[derive(Default)]
pub struct ClientLog {
    /// The first refusal since it was last taken, or else the first complaint.
    complaint: Mutex<Option<Complaint>>,
    end_offset: Mutex<Option<i64>>,
    /// Its owner reports what it hears, so the log need not.
    is_silent: bool,
}

impl ClientLog {
    pub fn silent() -> Self {
        Self { is_silent: true, ..Self::default() }
    }

    pub fn take_complaint(&self) -> Option<Complaint> {
        self.complaint.lock().take()
    }

    /// The offset of the end of a partition that `poll` has just reported. rust-rdkafka passes on only its text.
    pub fn take_end_offset(&self) -> Option<i64> {
        self.end_offset.lock().take()
    }

    fn complain(&self, text: &str) {
        let complaint = Complaint::new(text);
        if !self.is_silent && is_news(&complaint.words) {
            tracing::warn!("Kafka: {}", complaint.words);
        }
        self.keep(complaint);
    }

    fn keep(&self, complaint: Complaint) {
        let mut kept = self.complaint.lock();
        if kept.as_ref().is_none_or(|kept| complaint.is_refusal && !kept.is_refusal) {
            *kept = Some(complaint);
        }
    }
}

/// Whether these words have not been logged for a while, by any client.
pub(super) fn is_news(words: &str) -> bool {
    static LOGGED: Mutex<BTreeMap<String, Instant>> = Mutex::new(BTreeMap::new());
    let mut logged = LOGGED.lock();
    logged.retain(|_, time| time.elapsed() < REPEAT_AFTER);
    let is_news = !logged.contains_key(words) && logged.len() < MAX_REMEMBERED;
    if is_news {
        logged.insert(words.into(), Instant::now());
    }
    is_news
}

impl ClientContext for ClientLog {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        // CONFWARN is about producers' properties on a consumer, and all clients share one list.
        if level as i32 <= RDKafkaLogLevel::Warning as i32 && facility != "CONFWARN" {
            return self.complain(message);
        }
        tracing::debug!("librdkafka {facility}: {message}");
        // A broker that hangs up is not worth a warning, but may be the cause of a failure.
        if facility == "FAIL" {
            self.keep(Complaint::new(message));
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::PartitionEOF) => {
                let after = reason.split_once("at offset ").map(|(_, rest)| rest);
                *self.end_offset.lock() = after.and_then(|rest| rest.split(' ').next()?.parse().ok());
            }
            // The reason for each broker is reported too, and says more.
            Some(RDKafkaErrorCode::AllBrokersDown) => tracing::debug!("librdkafka: {reason}"),
            _ => self.complain(reason),
        }
    }
}

impl ConsumerContext for ClientLog {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_is_kept_in_preference_to_the_noise_around_it() {
        let log = ClientLog::silent();
        log.complain("b:1/bootstrap: Connection refused (after 0ms in state CONNECT)");
        log.complain("[thrd:b:2/bootstrap]: b:2/bootstrap: SASL authentication error: no (after 9ms in state AUTH_REQ)");
        log.complain("b:3/bootstrap: Connection refused (after 1ms in state CONNECT)");
        assert_eq!(
            log.take_complaint().unwrap().words,
            "the broker refused the user name or password (b:2/bootstrap: SASL authentication error: no)"
        );
        assert!(log.take_complaint().is_none());
    }
}
