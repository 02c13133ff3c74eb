//! The shape of the workspace: which crate may use which, and that imports run one way.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
    process::Command,
};

/// The top-level modules that each module of a crate imports.
type Imports = BTreeMap<String, BTreeSet<String>>;

/// Modules whose types name one another by design. Any other cycle is a fault.
const ALLOWED_CYCLES: &[(&str, &[&str])] = &[
    // The sealed trait `Arch` names each architecture's types, and those are generic over it.
    (
        "unwinder",
        &[
            "arch", "arm", "arm64", "error", "machine", "observer", "register", "step", "table",
            "unwinder", "walk", "x64", "xdata",
        ],
    ),
    // An architecture lists its registers, and a register's name depends on the architecture.
    ("model", &["arch", "register"]),
    // A plan builds a program, which reports the plan's errors.
    ("generators", &["plan", "program"]),
];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn members() -> Vec<String> {
    let manifest = fs::read_to_string(root().join("Cargo.toml")).unwrap();
    let (_, list) = manifest.split_once("members = [").unwrap();
    let names = list.split(']').next().unwrap().split('"');
    names.skip(1).step_by(2).map(str::to_owned).collect()
}

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| sources(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|it| it == "rs") => vec![path.to_owned()],
        Err(_) => Vec::new(),
    }
}

/// The text without its comments and its inline tests, which may use anything.
fn code(file: &Path) -> String {
    let text = fs::read_to_string(file).unwrap();
    let lines = text.lines().take_while(|line| *line != "mod tests {");
    let lines = lines.map(|line| line.split("//").next().unwrap());
    lines.collect::<Vec<_>>().join("\n")
}

fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The first segment of each path that follows `prefix`: `a` and `b` of `crate::{a::x, b}`.
fn names_after(code: &str, prefix: &str) -> BTreeSet<String> {
    let name = |text: &str| {
        let name = text.trim_start().chars().take_while(|&c| is_in_name(c));
        name.collect::<String>()
    };
    let mut names = BTreeSet::new();
    for rest in code.split(prefix).skip(1) {
        names.insert(name(rest));
        let mut depth = 0;
        for (at, c) in rest.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (depth, c) {
                (0, _) => break,
                (1, '{' | ',') => drop(names.insert(name(&rest[at + 1..]))),
                _ => {}
            }
        }
    }
    names
}

fn imports(src: &Path) -> Imports {
    let mut named = Imports::new();
    for file in sources(src) {
        let path = file.strip_prefix(src).unwrap().with_extension("");
        let parts: Vec<&str> = path.iter().map(|it| it.to_str().unwrap()).collect();
        if matches!(parts[..], ["lib" | "main"] | [.., "tests"]) {
            continue;
        }
        let depth = parts.len() - usize::from(path.ends_with("mod"));
        let (code, to_root) = (code(&file), "super::".repeat(depth));
        let names = named.entry(parts[0].to_owned()).or_default();
        names.extend(names_after(&code, "crate::"));
        names.extend(names_after(&code, &to_root));
    }
    // A name that the crate's root imports stands for the module that it comes from.
    let mut homes: BTreeMap<&str, &str> = named.keys().map(|it| (&**it, &**it)).collect();
    let lib = code(&src.join("lib.rs")).replace("self::", "");
    for statement in lib.split("use ").skip(1) {
        let words = statement.split(';').next().unwrap();
        let mut words = words.split(|c| !is_in_name(c)).filter(|it| !it.is_empty());
        if let Some(module) = words.next().filter(|it| named.contains_key(*it)) {
            for word in words {
                homes.entry(word).or_insert(module);
            }
        }
    }
    let modules = |(module, names): (&String, &BTreeSet<String>)| {
        let used = names.iter().filter_map(|name| homes.get(&**name));
        let others = used.filter(|it| *it != module).map(|it| it.to_string());
        (module.clone(), others.collect())
    };
    named.iter().map(modules).collect()
}

/// Each largest set of modules that all reach one another.
fn cycles(imports: &Imports) -> BTreeSet<Vec<&str>> {
    let reach = |start: &str| {
        let (mut seen, mut pending) = (BTreeSet::new(), Vec::from_iter(&imports[start]));
        while let Some(module) = pending.pop() {
            if seen.insert(module.as_str()) {
                pending.extend(&imports[module]);
            }
        }
        seen
    };
    let cycle = |module: &String| {
        let reached = reach(module).into_iter();
        Vec::from_iter(reached.filter(|other| reach(other).contains(&**module)))
    };
    let cycles = imports.keys().map(cycle);
    cycles.filter(|cycle| !cycle.is_empty()).collect()
}

#[test]
fn imports_run_one_way() {
    let mut faults = Vec::new();
    for member in members() {
        let imports = imports(&root().join(&member).join("src"));
        assert!(imports.values().any(|it| !it.is_empty()), "{member}");
        for cycle in cycles(&imports) {
            let allows = |(name, modules): &(&str, &[&str])| {
                *name == member && cycle.iter().all(|module| modules.contains(module))
            };
            if !ALLOWED_CYCLES.iter().any(allows) {
                faults.extend(cycle.iter().map(|&module| {
                    let used = imports[module].iter().filter(|it| cycle.contains(&&***it));
                    format!("{member}: {module} imports {:?}", Vec::from_iter(used))
                }));
            }
        }
    }
    assert!(faults.is_empty(), "a cycle:\n{}", faults.join("\n"));
}

#[test]
fn a_cycle_is_seen_through_lists_re_exports_and_super() {
    let src = tempfile::tempdir().unwrap();
    fs::create_dir(src.path().join("b")).unwrap();
    for (name, text) in [
        ("lib.rs", "pub use self::c::{Gadget, Thing};"),
        ("a.rs", "use crate::{d::{c, x}, b::Y};"),
        ("b/inner.rs", "fn f() -> crate::Thing {}"),
        ("c.rs", "use super::a;"),
        ("d.rs", "// use crate::a;\nmod tests {\nuse crate::a;\n}"),
    ] {
        fs::write(src.path().join(name), text).unwrap();
    }
    assert_eq!(cycles(&imports(src.path())), [vec!["a", "b", "c"]].into());
}

/// The licence of each package that building `member` needs, by its name.
fn dependencies(member: &str) -> BTreeMap<String, String> {
    let output = Command::new(env!("CARGO"))
        .current_dir(root().join(member))
        .args(["tree", "--frozen", "--edges", "normal,build"])
        .args(["--prefix", "none", "--format", "{p}|{l}"])
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{errors}");
    let package = |line: &str| {
        let (package, licence) = line.rsplit_once('|').unwrap();
        let name = package.split(' ').next().unwrap();
        (name.to_owned(), licence.to_owned())
    };
    let tree = String::from_utf8(output.stdout).unwrap();
    tree.lines().map(package).collect()
}

#[test]
fn the_sources_of_truth_use_neither_the_unwinder_nor_each_other() {
    let members = members();
    for (member, forbidden) in [
        ("generators", &["winunwind", "winunwind-analysis"][..]),
        ("analysis", &["winunwind", "winunwind-generators"]),
        ("judge", &["winunwind-analysis", "winunwind-generators"]),
    ] {
        if members.iter().any(|it| it == member) {
            let used = dependencies(member);
            assert!(used.contains_key("winunwind-model"), "{member}");
            for name in forbidden {
                assert!(!used.contains_key(*name), "{member} uses {name}");
            }
        }
    }
    assert_eq!(dependencies("unwinder").len(), 1);
}

#[test]
fn only_the_generators_and_the_harness_need_an_emulator_cmake_libclang_or_gpl_code() {
    for member in members() {
        let mut heavy = dependencies(&member);
        heavy.retain(|name, licence| {
            ["cmake", "clang-sys", "bindgen"].contains(&&**name)
                || name.contains("unicorn")
                || name.contains("keystone")
                || licence.split(" OR ").all(|choice| choice.contains("GPL"))
        });
        let may = ["generators", "harness"].contains(&&*member);
        assert_eq!(!heavy.is_empty(), may, "{member}: {heavy:?}");
    }
}
