//! The layers of `src/code` import only downwards, which the compiler does not check.

use std::fs;
use std::path::Path;

#[test]
fn no_layer_imports_one_above_it() {
    let code = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/code");
    // A list of what is allowed also catches a detour through the re-exports of `code`.
    let allowed = ["gf", "code::engine", "code::family"];
    check(&code.join("engine"), 0, &allowed[..2]);
    check(&code.join("family"), 0, &allowed);
}

/// Checks every file under `folder`, which lies `depth` modules inside its layer.
fn check(folder: &Path, depth: usize, allowed: &[&str]) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            check(&path, depth + 1, allowed);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let mut depth = depth + usize::from(!path.ends_with("mod.rs"));
            for (number, line) in (1..).zip(fs::read_to_string(&path).unwrap().lines()) {
                depth += usize::from(line == "mod tests {");
                assert!(
                    stays_within(line, depth, allowed),
                    "{}:{number} may name only {allowed:?}, each by its path from `crate`: {line}",
                    path.display()
                );
            }
        }
    }
}

fn stays_within(line: &str, depth: usize, allowed: &[&str]) -> bool {
    let code = line
        .split("//")
        .next()
        .unwrap()
        .replace("(in crate::code)", "");
    let is_allowed = |path: &str| allowed.iter().any(|module| path.starts_with(module));
    code.split("crate::").skip(1).all(is_allowed)
        && !code.contains(&"super::".repeat(depth + 1))
        // This method belongs to the table, and calling it takes no import.
        && !code.contains("Codec::parse")
}
