//! Who may call what, and what never leaves the process.

use serde_json::{Value, json};
use tailwatch_testing::*;

use crate::daemon::folder_for;
use crate::support::broker::Broker;
use crate::support::process::{BINARY, Daemon, Folder};

const READ: &str = "read-0123456789abcdef";
const WRITE: &str = "write-0123456789abcdef";
const TOKENS: &str = r#"
[http]
tokens = [
  { name = "desk", role = "read", token = "${file:token}" },
  { name = "office", role = "write", token = "${OFFICE_TOKEN}" },
]
"#;

#[test]
fn tokens_have_roles_and_name_who_acted() {
    let broker = Broker::embedded(1);
    let folder = Folder::with_config(&format!("{MODEL}{SINGLE_NAME}{}{TOKENS}", broker.section("")));
    folder.write("token", format!("{READ}\n"));
    folder.refuses(&["run", "--listen", "127.0.0.1:0"], &["OFFICE_TOKEN is not set"]);
    let mut command = folder.command(BINARY, &["run", "--listen", "127.0.0.1:0"]);
    command.env("OFFICE_TOKEN", WRITE).env("TAILWATCH_LOG", "debug");
    let daemon = Daemon::spawn(command).ready();
    let call = |method, path, token: &str, body: &Value| {
        daemon.call(method, path, &[("authorization", &format!("Bearer {token}"))], &body.to_string())
    };
    let until = jiff::Timestamp::now() + jiff::SignedDuration::from_hours(1);
    let increase = json!({"limit": "single-name", "key": "A", "threshold": 2000, "until": until, "user": "someone else"});
    for (method, path, body, expected) in [
        ("GET", "/metrics", json!({}), [401, 200, 200]),
        ("GET", "/v1/report", json!({}), [401, 200, 200]),
        ("POST", "/v1/quotes", loan("1", "A", 1.0), [401, 200, 200]),
        ("POST", "/v1/increases", increase, [401, 403, 200]),
    ] {
        assert_eq!(
            ["wrong", READ, WRITE].map(|token| call(method, path, token, &body).0),
            expected,
            "{path}"
        );
    }
    assert!(call("GET", "/v1/audit", READ, &json!({})).1.contains("\"user\":\"office\""));
    let shown = call("GET", "/metrics", READ, &json!({})).1 + &daemon.stop();
    assert!(!shown.contains("0123456789abcdef"));
}

#[test]
fn an_address_off_loopback_is_refused_without_tokens() {
    // The refusal comes before anything is bound.
    let folder = Folder::with_config(&format!(
        "{MODEL}[kafka]\nbrokers = \"127.0.0.1:1\"\n[http]\nlisten = \"0.0.0.0:0\""
    ));
    folder.refuses(&["run"], &["not loopback", "http.tokens"]);
}

#[test]
fn other_sites_pages_and_bad_requests_are_turned_away() {
    let broker = Broker::embedded(1);
    let folder = folder_for(&broker, "");
    let daemon = folder.start(&[]).ready();
    let recompute = |headers: &[(&str, &str)]| daemon.call("POST", "/v1/recomputations", headers, "").0;
    assert_eq!(recompute(&[("origin", "https://other.example")]), 403);
    assert_eq!(recompute(&[("sec-fetch-site", "same-site")]), 403);
    assert_eq!(recompute(&[("host", "rebound.example"), ("sec-fetch-site", "same-origin")]), 403);
    assert_eq!([recompute(&[("origin", &daemon.url)]), recompute(&[])], [200, 200]);

    for (method, path, body, status, field) in [
        ("POST", "/v1/quotes", "{".into(), 400, None),
        ("POST", "/v1/quotes", "[".repeat(60_000), 400, None),
        ("POST", "/v1/quotes", " ".repeat(66_000), 413, None),
        ("POST", "/v1/quotes", merged(loan("1", "A", 1.0), json!({"lgd": 45})).to_string(), 400, Some("lgd")),
        (
            "POST",
            "/v1/increases",
            r#"{"limit":"single-name","threshold":"high"}"#.into(),
            400,
            Some("threshold"),
        ),
        ("GET", "/v1/report?obligors=many", String::new(), 400, Some("obligors")),
        ("GET", "/v1/obligors/nobody", String::new(), 404, None),
        ("GET", "/v1/quotes", String::new(), 405, None),
    ] {
        let (found, problem) = daemon.call(method, path, &[("connection", "close")], &body);
        assert_eq!(
            (found, serde_json::from_str::<Value>(&problem).unwrap()["field"].as_str()),
            (status, field),
            "{path}"
        );
    }
}

#[test]
fn kafka_security_passes_through_and_its_secrets_stay_out_of_the_log() {
    let broker = Broker::embedded(1);
    let with = |properties: &str| Folder::with_config(&format!("{MODEL}{}{properties}", broker.section("")));
    let sasl = "\"security.protocol\" = \"sasl_ssl\"\n\"sasl.mechanism\" = \"SCRAM-SHA-512\"\n\"sasl.username\" = \"u\"\n\"sasl.password\" = \"hunter2\"";
    let folder = with(sasl);
    let mut command = folder.command(BINARY, &["run", "--listen", "127.0.0.1:0"]);
    command.env("TAILWATCH_LOG", "trace");
    let mut daemon = Daemon::spawn(command);
    // The embedded broker speaks no TLS, so the attempt shows that the settings arrived.
    daemon.process.until_logged("sasl_ssl://");
    assert!(!daemon.stop().contains("hunter2"));
    for bad in [
        "\"sasl.pasword\" = \"hunter2\"",
        "\"security.protocol\" = \"hunter2\"",
        "\"sasl.password\" = [\"hunter2\"]",
        "\"sasl.password\" = hunter2",
    ] {
        assert!(!with(bad).refuses(&["run", "--listen", "127.0.0.1:0"], &[]).contains("hunter2"));
    }
}

#[test]
#[ignore = "needs openssl and curl"]
fn it_serves_tls() {
    let broker = Broker::embedded(1);
    let folder = Folder::with_config(&format!(
        "{MODEL}{}[http]\ntls = {{ certificate = \"cert.pem\", key = \"key.pem\" }}",
        broker.section("")
    ));
    let make = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1";
    assert!(
        folder.command("openssl", &make.split(' ').collect::<Vec<_>>()).output().unwrap().status.success()
    );
    let daemon = folder.start(&[]);
    let url = format!("{}/healthz", daemon.url);
    let answer = folder.command("curl", &["--noproxy", "*", "--cacert", "cert.pem", &url]).output().unwrap();
    assert!(url.starts_with("https") && answer.stdout.starts_with(b"{\"status\":\"ok\""), "{answer:?}");
}
