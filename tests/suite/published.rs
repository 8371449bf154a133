//! What the repository publishes about the product agrees with the product.

use serde_json::json;
use tailwatch_monitor::book::Code;
use tailwatch_monitor::machine::Flag;
use tailwatch_testing::*;

use crate::support::broker::Broker;
use crate::support::process::Folder;
use crate::support::until;

#[test]
fn the_schemas_are_those_of_the_types() {
    let folder = Folder::with_config("");
    folder.run(&["schemas"]);
    for file in folder.path("schemas").read_dir().unwrap().map(Result::unwrap) {
        let kept = std::fs::read(in_repository("docs/schemas").join(file.file_name())).unwrap();
        assert!(kept == std::fs::read(file.path()).unwrap(), "run `tailwatch schemas --out docs/schemas`");
    }
}

/// The words between backticks in a page.
fn named_in(page: &str) -> Vec<String> {
    let text = std::fs::read_to_string(in_repository(page)).unwrap();
    text.split('`').map(|name| name.split('{').next().unwrap().to_owned()).collect()
}

#[test]
fn the_manual_lists_every_metric_route_flag_and_runbook_entry() {
    let broker = Broker::embedded(1);
    let folder =
        Folder::with_config(&format!("{}{}", EXAMPLE.split_once("\n[kafka]").unwrap().0, broker.section("")));
    broker.send(0, &[0, 200_000].map(|n| stamped(n, merged(loan("1", "A", 2e8), json!({"margin": 0.01})))));
    let daemon = folder.start(&[]).ready();
    let listed = named_in("docs/metrics.md");
    for name in daemon
        .call("GET", "/metrics", &[], "")
        .1
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE tailwatch_")?.split(' ').next())
    {
        assert!(
            name.starts_with("process_") || listed.iter().any(|known| known == name),
            "docs/metrics.md lacks {name}"
        );
    }
    let [api, runbook] =
        ["docs/api.md", "docs/runbook.md"].map(|page| std::fs::read_to_string(in_repository(page)).unwrap());
    for path in daemon.get("/v1/openapi.json")["paths"].as_object().unwrap().keys() {
        assert!(api.contains(&format!(" {path}`")), "docs/api.md lacks {path}");
    }
    assert!(
        Flag::ALL
            .iter()
            .all(|flag| named_in("docs/runbook.md").contains(&json!(flag).as_str().unwrap().into()))
    );
    assert!(Code::ALL.iter().all(|code| named_in("docs/events.md").contains(&code.as_str().into())));
    let rules = std::fs::read_to_string(in_repository("config/prometheus/rules.yml")).unwrap();
    for (_, anchor) in rules.lines().filter_map(|line| line.split_once("runbook.md#")) {
        assert!(
            runbook.to_lowercase().replace(' ', "-").replace('\'', "").contains(&format!("#-{anchor}\n")),
            "docs/runbook.md lacks {anchor}"
        );
    }
}

#[test]
fn the_example_consumer_prices_as_the_daemon_does() {
    let broker = Broker::embedded(1);
    broker.send(
        0,
        &granular(3000).into_iter().enumerate().map(|(n, body)| stamped(n, body)).collect::<Vec<_>>(),
    );
    let folder = Folder::with_config(&format!("{MODEL}{}", broker.section("")));
    let daemon = folder.start(&[]).ready();
    let class = until("the feed", || {
        broker.read("capital").into_iter().rfind(|record| {
            record["rating"] == "BB" && record["segment"] == "energy" && record["obligors"] == 500
        })
    });
    let quoted = daemon.post("/v1/quotes", loan("new", "new", 150.0)).1;
    assert_near(
        example::capital(&class, 75.0).unwrap(),
        quoted["incremental_capital"].as_f64().unwrap(),
        0.01,
    );
    assert!(example::capital(&class, 1e6).is_err());
}

#[path = "../../examples/price_from_feed.rs"]
#[expect(dead_code, reason = "its main is not run here")]
mod example;
