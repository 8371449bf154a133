//! What the repository publishes about the product agrees with the product.

use crate::support::process::{Folder, in_repository};

#[test]
fn the_schemas_are_those_of_the_types() {
    let folder = Folder::with_config("");
    folder.run(&["schemas"]);
    for file in folder.path("schemas").read_dir().unwrap().map(Result::unwrap) {
        let kept = std::fs::read(in_repository("docs/schemas").join(file.file_name())).unwrap();
        assert!(kept == std::fs::read(file.path()).unwrap(), "run `tailwatch schemas --out docs/schemas`");
    }
}
