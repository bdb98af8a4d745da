//! The specs and tests that `docs/codes.md` names must exist.

use std::fs;
use std::path::Path;

use regenfs::code::Codec;

#[test]
fn the_table_of_the_papers_names_real_specs_and_tests() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let manual = fs::read_to_string(root.join("docs/codes.md")).unwrap();
    let table = manual.split("| Paper | Result |").nth(1).unwrap();
    let quoted = table.split('`').skip(1).step_by(2);
    let names: Vec<&str> = quoted.filter(|it| it.contains(':')).collect();
    assert!(names.len() > 50);
    for name in names {
        let Some((module, test)) = name.split_once("::") else {
            Codec::parse(name).unwrap();
            continue;
        };
        let files = [
            format!("tests/codes/{module}.rs"),
            format!("src/code/family/{module}/repair.rs"),
        ];
        let has_it = |file: &String| {
            fs::read_to_string(root.join(file)).is_ok_and(|it| it.contains(&format!("fn {test}(")))
        };
        assert!(files.iter().any(has_it), "{name}");
    }
}
