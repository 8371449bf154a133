//! The example in `config/debezium`, on PostgreSQL, Kafka Connect with Debezium, and Apache Kafka.

use std::fs::{Permissions, read_to_string};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};
use tailwatch_testing::*;

use crate::support::broker::Broker;
use crate::support::kafka::free_port;
use crate::support::process::{Daemon, Folder, Process};
use crate::support::until;

/// Beside the example's connector: one that flattens its rows, sends no schemas, and sends a delete only as a tombstone.
const FLATTENING: &str = "
value.converter.schemas.enable=false
key.converter.schemas.enable=false
decimal.handling.mode=string
transforms=flatten
transforms.flatten.type=io.debezium.transforms.ExtractNewRecordState
transforms.flatten.add.fields=op,source.ts_ms,source.lsn,source.snapshot
transforms.flatten.replace.null.with.default=false
";

struct Database {
    port: String,
    process: Process,
    _data: tempfile::TempDir,
}

fn stack(arguments: &[&str]) -> Command {
    let mut command = Command::new(in_repository("tests/debezium/stack"));
    command.args(arguments);
    command
}

impl Database {
    fn start() -> Self {
        let data = tempfile::tempdir().unwrap();
        std::fs::set_permissions(data.path(), Permissions::from_mode(0o755)).unwrap();
        let port = free_port().to_string();
        let mut process = Process::spawn(stack(&["postgres", &port, data.path().to_str().unwrap()]));
        process.until_logged("ready to accept connections");
        Self { port, process, _data: data }
    }

    #[track_caller]
    fn run(&self, sql: &str) -> Vec<u8> {
        let options =
            ["-X", "-h", "127.0.0.1", "-p", &self.port, "-U", "postgres", "-v", "ON_ERROR_STOP=1", "-c", sql];
        let output = Command::new("psql").args(options).output().unwrap();
        assert!(output.status.success(), "{sql}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }
}

impl Drop for Database {
    /// A kill would leave its shared memory behind.
    fn drop(&mut self) {
        if self.process.is_running() {
            self.process.signal(Signal::QUIT);
            self.process.wait();
        }
    }
}

/// A daemon, with the example's config on the topics of one connector.
struct Bank {
    folder: Folder,
    daemon: Daemon,
}

impl Bank {
    /// Waits until the live book is the export, loan by loan, and then compares their figures.
    fn until_same_as(&self, database: &Database) {
        self.folder
            .write("book.csv", database.run("COPY (SELECT * FROM loan_tape) TO STDOUT WITH CSV HEADER"));
        let mut last_breaks = json!([]);
        until("the export's book", || {
            let found = self.folder.json(&["load", "book.csv", "--dry-run", "--url", &self.daemon.url]);
            if found["breaks"] != last_breaks {
                last_breaks = found["breaks"].clone();
                eprintln!("flags {}, first break {}", found["flags"], last_breaks[0]);
            }
            // That flag is about the tail of so small a book, and not about what is in it.
            let is_whole = found["flags"].as_array().unwrap().iter().all(|flag| flag == "inaccurate");
            (is_whole && found["agreeing"]["loans"] == found["all"]["loans"]).then_some(())
        });
        let exported = &self.folder.json(&["report", "book.csv"])["portfolio"];
        let is_same = |live: &Value| {
            ["loans", "exposure", "defaulted_exposure", "pending_exposure"]
                .iter()
                .all(|figure| live[figure] == exported[figure])
        };
        let live = until("the export's figures", || {
            Some(self.daemon.get("/v1/report")["portfolio"].clone()).filter(is_same)
        });
        assert_near(
            live["expected_loss"].as_f64().unwrap(),
            exported["expected_loss"].as_f64().unwrap(),
            1e-9,
        );
    }
}

#[test]
#[ignore = "needs PostgreSQL, Kafka Connect with Debezium, and Apache Kafka"]
fn the_live_book_follows_the_tables_and_a_downgrade_raises_an_alert() {
    let example = |name: &str| read_to_string(in_repository("config/debezium").join(name)).unwrap();
    assert!(stack(&["fetch"]).status().unwrap().success());
    let broker = Broker::apache(2);
    let database = Database::start();
    database.run(&example("bank.sql"));

    let connect = Folder::with_config("");
    let mut configs = Vec::new();
    for (name, more) in [("whole", ""), ("flat", FLATTENING)] {
        let prefix = broker.topic(name);
        let own = format!(
            "name={name}\nslot.name={name}\npublication.name={name}\ntopic.prefix={prefix}\ndatabase.port={}",
            database.port
        );
        connect.write(name, format!("{}{own}{more}", example("connector.properties")));
        let mut config = example("tailwatch.toml")
            .replace("core.", &format!("{prefix}."))
            .replace("loan-events", &broker.topic("events"));
        config = config
            .replace("\"127.0.0.1:9092\"", &format!("{:?}\noutput_prefix = {prefix:?}", broker.address));
        if !more.is_empty() {
            config = config.replace(
                "rows = \"loans\"",
                "rows = \"loans\"\ndecimal = \".\"\nunits.maturity = \"epoch_days\"",
            );
        }
        configs.push(config);
    }
    let mut command = stack(&["connect", &broker.address, ".", "whole", "flat"]);
    command.current_dir(connect.path(""));
    let _connect = Process::spawn(command);

    let start = |config: &String| {
        let folder = Folder::with_config(config);
        Bank { daemon: folder.start(&[]), folder }
    };
    let banks: Vec<Bank> = configs.iter().map(start).collect();
    let after = |sql: &str| {
        database.run(sql);
        for bank in &banks {
            bank.until_same_as(&database);
        }
    };
    after("SELECT 1");
    assert_eq!(banks[0].daemon.get("/v1/report")["portfolio"]["loans"], 5);
    assert_eq!(banks[0].daemon.get("/v1/alerts")["alerts"], json!([]));

    after("UPDATE customers SET int_grade = 'B' WHERE cust_no = 1001");
    let alert = until("the alert", || broker.read("whole.alerts").pop());
    assert_eq!(json!([alert["key"], alert["state"], alert["cause"]]), json!(["1001", "breach", "migration"]));

    after("INSERT INTO customers VALUES (1005, 'Larkspur Mills', 'C', 'A', 'Larkspur', 'AT');
           INSERT INTO loans (acct_no, cust_no, product_cd, os_principal) SELECT 'M-' || n, 1005, 'TERM', n * 1234 FROM generate_series(1, 200) n;
           UPDATE loans SET os_principal = os_principal / 2 WHERE cust_no = 1005;
           UPDATE loans SET os_principal = os_principal + 0.01, ccy = 'USD' WHERE acct_no LIKE 'M-1%'");
    after("DELETE FROM loans WHERE acct_no IN ('L-03', 'M-7'); UPDATE loans SET acct_no = 'L-20' WHERE acct_no = 'L-02';
           INSERT INTO loans (acct_no, cust_no, product_cd, os_principal) VALUES ('M-7', 1002, 'RCF', 77)");
    after("UPDATE loans SET dpd = 91 WHERE acct_no = 'M-8'; UPDATE loans SET acct_status = 'CLSD' WHERE acct_no = 'L-05';
           UPDATE customers SET holding = NULL, int_grade = 'D' WHERE cust_no = 1002");

    // The end of a day changes nothing, and the tables' later rows still end the defaults.
    let Bank { folder, daemon } = &banks[0];
    folder.run(&["load", "book.csv", "--complete", "--as-of", &jiff::Timestamp::now().to_string()]);
    after(
        "UPDATE loans SET dpd = 0 WHERE acct_no = 'M-8'; UPDATE customers SET int_grade = 'BB' WHERE cust_no = 1002",
    );
    let report = daemon.get("/v1/report");
    assert_eq!(
        json!([
            report["portfolio"]["defaulted_exposure"],
            report["events"]["rejected"],
            report["events"]["closed_by_tape"]
        ]),
        json!([0.0, 0, 0])
    );

    for bank in banks {
        let Bank { folder, daemon } = bank;
        daemon.stop();
        Bank { daemon: folder.start(&["--store", "rebuilt"]).ready(), folder }.until_same_as(&database);
    }
}
