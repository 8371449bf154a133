//! Avro from an independent client, through a stand-in for the schema registry, to the daemon.

use serde_json::json;
use tailwatch_testing::*;

use crate::support::broker::{Broker, states};
use crate::support::kafka::free_port;
use crate::support::process::{Daemon, Folder, Process};
use crate::support::until;

const MAPPING: &str = r#"
[[mappings]]
topic = "t.events"
rows = "loans"
columns = { loan = "acct", obligor = "cust", exposure = "balance", rating = "grade", time = "changed", maturity = "due?", collateral = "security.amount?" }
defaults = { lgd = 0.5, segment = "energy", collateral_type = "cash" }
[collateral]
cash = { haircut = 0, lgd = 0 }
"#;

fn python(folder: &Folder, script: &str, arguments: &[&str]) -> std::process::Command {
    let script = in_repository("tests/avro").join(script);
    folder.command(
        in_repository("tests/avro/python").to_str().unwrap(),
        &[&[script.to_str().unwrap()], arguments].concat(),
    )
}

fn write(folder: &Folder, arguments: &[&str]) {
    let output = python(folder, "write.py", arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn until_exposure(daemon: &Daemon, exposure: f64) {
    until("the exposure", || (daemon.get("/v1/report")["portfolio"]["exposure"] == exposure).then_some(()));
}

#[test]
#[ignore = "needs openssl, and Python with Confluent's client"]
fn schemas_evolve_in_a_registry_and_input_waits_while_that_is_away() {
    let broker = Broker::embedded(1);
    let port = free_port().to_string();
    let url = format!("https://127.0.0.1:{port}");
    let avro = format!(
        "[avro]\nregistry = \"{url}\"\nusername = \"tailwatch\"\npassword = \"${{file:password}}\"\nca_file = \"cert.pem\"\n"
    );
    let config = format!("{MODEL}{SINGLE_NAME}{}{avro}{}", MAPPING, broker.section(""));
    let folder = Folder::with_config(&config);
    let make = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1";
    assert!(
        folder.command("openssl", &make.split(' ').collect::<Vec<_>>()).output().unwrap().status.success()
    );
    assert!(python(&folder, "write.py", &["fixture"]).output().unwrap().status.success());
    let start_registry = || {
        let mut registry =
            Process::spawn(python(&folder, "registry.py", &[&port, "cert.pem", "key.pem", "schemas.json"]));
        registry.until_logged("listening");
        registry
    };
    let write_phase = |phase| write(&folder, &[phase, &broker.address, "t.events", &url, "cert.pem"]);

    let registry = start_registry();
    folder.write("password", "wrong");
    folder.refuses(&["check"], &["refuses the login"]);
    folder.write("password", "registry-password");
    folder.write("untrusting.toml", config.replace("ca_file = \"cert.pem\"", ""));
    folder.refuses(&["check", "--config", "untrusting.toml"], &["certificate"]);
    write_phase("first");
    let daemon = folder.start(&[]).ready();
    until_exposure(&daemon, 300.75);
    // Two records, and one request.
    assert_eq!(registry.log().matches("GET /schemas/ids/2 ").count(), 1, "{}", registry.log());
    daemon.stop();

    write_phase("second");
    drop(registry);
    let daemon = folder.start(&[]);
    until("the flag", || daemon.has_flag("schema_unavailable").then_some(()));
    assert!(!daemon.is_ready() && daemon.problems("t.events", "schema_unavailable") == 1.0);
    assert_eq!(daemon.events(), 2);

    let _registry = start_registry();
    let daemon = daemon.ready();
    until_exposure(&daemon, 1100.625);
    assert_eq!(states(&broker.alerts(1))[0], "7 breach");
    write_phase("third");
    until_exposure(&daemon, 1150.625);
    let loans = daemon.get("/v1/loans")["loans"].clone();
    assert_eq!(
        (&loans[2]["open"]["maturity"], &loans[3]["open"]["collateral"]),
        (&json!("2031-06-30"), &json!(12.3456))
    );
    assert_eq!(daemon.get("/v1/report")["events"]["rejected"], 0);

    broker.send_with(&broker.client(&[]), 0, [vec![0, 0, 0, 9, 9, 2]]);
    assert_eq!(until("the rejection", || broker.read("rejected").pop())["code"], "unknown_schema");
}

#[test]
#[ignore = "needs Python with Confluent's client"]
fn single_objects_are_read_with_a_folder_of_schemas() {
    let broker = Broker::embedded(1);
    let folder =
        Folder::with_config(&format!("{MODEL}[avro]\nschemas = \"schemas\"\n{}", broker.section("")));
    std::fs::create_dir(folder.path("schemas")).unwrap();
    write(&folder, &["single-object", &broker.address, "t.events", "schemas"]);

    // With another scale, a schema has the same fingerprint.
    let schema = std::fs::read_to_string(folder.path("schemas/event.avsc")).unwrap();
    folder.write("schemas/other.avsc", schema.replace("\"scale\": 2", "\"scale\": 3"));
    folder.refuses(&["check"], &["differ only in a scale"]);
    let daemon = folder.start(&[]);
    until("the flag", || daemon.has_flag("schema_unavailable").then_some(()));
    std::fs::remove_file(folder.path("schemas/other.avsc")).unwrap();
    assert_eq!(daemon.after(2)["portfolio"]["exposure"], 1500.75);
    assert_eq!(daemon.get("/v1/rejected")["rejected"][0]["code"], "unknown_schema");
}
