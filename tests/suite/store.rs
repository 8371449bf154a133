//! The store's commands, and the stores that they and `run` refuse.

use std::fs;

use tailwatch_store::StoreSettings;
use tailwatch_testing::*;

use self::sample::{contents, fill, open};
use crate::support::process::Folder;

#[path = "../../crates/store/tests/store/sample.rs"]
mod sample;

fn text() -> String {
    format!("{MODEL}{SINGLE_NAME}[kafka]\nbrokers = \"127.0.0.1:1\"\n[http]\nlisten = \"127.0.0.1:0\"\n")
}

fn at(folder: &Folder, name: &str) -> StoreSettings {
    StoreSettings { path: folder.path(name), ..StoreSettings::default() }
}

#[test]
fn a_restart_and_an_export_keep_everything() {
    let folder = Folder::with_config(&text());
    let expected = contents(&fill(&at(&folder, "data")));
    assert_eq!(folder.json(&["store", "verify"])["held_events"], 1);
    folder.run(&["store", "export", "all.jsonl"]);
    folder.run(&["store", "import", "all.jsonl", "--store", "copy"]);
    assert_eq!(contents(&open(&at(&folder, "data")).unwrap()), expected);
    assert_eq!(contents(&open(&at(&folder, "copy")).unwrap()), expected);

    let export = fs::read_to_string(folder.path("all.jsonl")).unwrap();
    folder.write("changed.jsonl", export.replacen("\"lgd\":0.5", "\"lgd\":0.4", 1));
    folder.write("short.jsonl", export.trim_end().rsplit_once('\n').unwrap().0);
    folder.refuses(&["store", "import", "changed.jsonl", "--store", "new"], &["digest"]);
    folder.refuses(&["store", "import", "short.jsonl", "--store", "new"], &["cut short"]);
    folder.refuses(&["store", "import", "all.jsonl"], &["not empty"]);
    assert!(!folder.path("new").exists());
}

#[test]
fn a_second_process_a_newer_format_and_damage_are_refused() {
    let folder = Folder::with_config(&text());
    let stored = fill(&at(&folder, "data"));
    folder.refuses(&["run"], &["in use by another process"]);
    drop(stored);
    let spoil = |name: &str, change: &dyn Fn(&std::path::Path), words: &[&str]| {
        copy_folder(&folder.path("data"), &folder.path(name));
        change(&folder.path(name));
        // Twice, because a refusal must not leave a store that then passes for a good one.
        folder.refuses(&["run", "--store", name], words);
        folder.refuses(&["store", "verify", "--store", name], words);
    };
    spoil(
        "newer",
        &|path| fs::write(path.join("tailwatch.json"), r#"{"format":3}"#).unwrap(),
        &["format 3", "newer"],
    );
    spoil(
        "short",
        &|path| fs::File::options().write(true).open(path.join("sled/db")).unwrap().set_len(2000).unwrap(),
        &["damaged"],
    );
    spoil("empty", &|path| fs::write(path.join("sled/db"), "").unwrap(), &["damaged"]);
    spoil("no-log", &|path| fs::remove_file(path.join("log-0")).unwrap(), &["damaged", "log-0 is missing"]);
    spoil(
        "short-log",
        &|path| fs::File::options().write(true).open(path.join("log-0")).unwrap().set_len(2000).unwrap(),
        &["damaged", "log-0 is cut short"],
    );
    spoil("gone", &|path| fs::remove_dir_all(path.join("sled")).unwrap(), &["damaged"]);
    spoil("unmarked", &|path| fs::remove_file(path.join("tailwatch.json")).unwrap(), &["damaged"]);
    folder.refuses(&["store", "verify", "--store", "nowhere"], &["no store"]);
}
