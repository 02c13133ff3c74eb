//! What holds for every family and space, whatever its architecture.

use std::collections::{BTreeMap, BTreeSet};

use proptest::{
    strategy::{Strategy, ValueTree},
    test_runner::TestRunner,
};
use winunwind_model::{Arch, Function, Region, Subject, Unwind};

use crate::{Assembler, Family, Plan, families, features, not_generated, spaces};

const DRAWS: usize = 200;

fn build(plan: &Plan, assembler: &mut Assembler) -> Subject {
    let subject = plan.build(assembler);
    let subject = subject.unwrap_or_else(|error| panic!("{error}\n{plan:?}"));
    if let Err(error) = subject.validate() {
        panic!("{error}\n{plan:?}");
    }
    subject
}

fn draw(family: &Family, count: usize) -> impl Iterator<Item = Plan> + use<> {
    let (strategy, mut runner) = (family.strategy(), TestRunner::deterministic());
    (0..count).map(move |_| strategy.new_tree(&mut runner).unwrap().current())
}

#[test]
fn plans_stay_valid_as_they_shrink() {
    let mut assembler = Assembler::new();
    for family in families() {
        let strategy = family.strategy();
        let mut tree = strategy.new_tree(&mut TestRunner::deterministic()).unwrap();
        for _ in 0..100 {
            assert_eq!(build(&tree.current(), &mut assembler).arch, family.arch());
            if !tree.simplify() {
                break;
            }
        }
    }
}

#[test]
fn a_subject_does_not_depend_on_the_cache() {
    let mut warm = Assembler::new();
    for plan in families().iter().flat_map(|family| draw(family, 3)) {
        let cold = build(&plan, &mut Assembler::new());
        assert_eq!(build(&plan, &mut warm), cold);
    }
}

#[test]
fn spaces_build_from_end_to_end() {
    let mut assembler = Assembler::new();
    for space in Arch::ALL.into_iter().flat_map(spaces) {
        let stride = (space.len() / 97) as usize | 1;
        let indexes = (0..space.len()).step_by(stride).chain([space.len() - 1]);
        let plans = indexes.filter_map(|index| space.plan(index).ok());
        assert!(
            plans.map(|it| build(&it, &mut assembler)).count() > 0,
            "{space:?}"
        );
        assert!(space.plan(space.len()).is_err());
    }
}

/// A plan drops what its frame has no room for, which must not cost a space one of its values.
#[test]
fn an_x64_space_gives_each_record_once() {
    let mut assembler = Assembler::new();
    for space in spaces(Arch::X64) {
        // The widest spaces are sampled.
        let indexes = (0..space.len()).step_by(1 + space.len() as usize / 4097 * 2);
        let mut seen = BTreeSet::new();
        for plan in indexes.filter_map(|index| space.plan(index).ok()) {
            let subject = build(&plan, &mut assembler);
            let Unwind::Record { parts, .. } = &subject.function("subject").unwrap().unwind else {
                panic!("{plan:?} has no record");
            };
            let bytes = Vec::from_iter(parts.iter().flat_map(|part| part.bytes.clone()));
            assert!(seen.insert(bytes), "{plan:?}");
        }
    }
}

/// For each feature, how often each family labels it.
type Uses = BTreeMap<String, BTreeMap<&'static str, usize>>;

fn cells<'a>(functions: impl Iterator<Item = &'a Function>) -> BTreeSet<(String, Region)> {
    let regions = [Region::Prolog, Region::Body, Region::Epilog, Region::Leaf];
    let pairs = functions.flat_map(|function| regions.map(|region| (function, region)));
    let cells = pairs.flat_map(|(function, region)| {
        let names = function.features_in(region);
        names.map(move |name| (name.to_string(), region))
    });
    cells.collect()
}

/// Draws from each family of `arch`, and checks that whatever is labelled is listed.
fn survey(arch: Arch) -> Uses {
    let (mut uses, mut assembler) = (Uses::new(), Assembler::new());
    for family in families().iter().filter(|family| family.arch() == arch) {
        for plan in draw(family, DRAWS) {
            let mut cells = Vec::from_iter(cells(build(&plan, &mut assembler).functions.iter()));
            for (name, region) in &cells {
                let row = features(arch).iter().find(|row| row.name == name);
                let listed = row.is_some_and(|row| row.regions.contains(region));
                assert!(listed, "{} labels {name} in the {region}", family.name());
            }
            cells.dedup_by(|a, b| a.0 == b.0);
            for (name, _) in cells {
                *uses
                    .entry(name)
                    .or_default()
                    .entry(family.name())
                    .or_default() += 1;
            }
        }
    }
    uses
}

/// The rows of `docs/coverage.md` for `arch`. A row may name any family that has the feature.
fn documented_rows(arch: Arch, page: &str) -> Vec<String> {
    let uses = survey(arch);
    let mut rows = Vec::new();
    for feature in features(arch) {
        let regions: Vec<&str> = feature.regions.iter().map(|it| it.name()).collect();
        let start = format!(
            "| `{}` | {} | {} |",
            feature.name,
            feature.about,
            regions.join(", ")
        );
        let users = uses.get(feature.name);
        let users = users.unwrap_or_else(|| panic!("no {arch} family has {}", feature.name));
        // A stack of many frames, or a frame with its helpers, has nearly every feature by the way.
        let is_direct =
            |family: &str| !family.ends_with("::stacks") && !family.ends_with("::cookie");
        let candidates = users.iter().map(|(family, count)| {
            let rank = (is_direct(family), *count);
            (format!("{start} `{family}` |"), rank)
        });
        let best = candidates
            .rev()
            .max_by_key(|(row, rank)| (page.contains(row), *rank));
        rows.extend(best.map(|(row, _)| row));
    }
    rows
}

/// With `WINUNWIND_BLESS=1`, this writes the tables of the page.
#[test]
fn the_coverage_page_lists_every_feature_beside_a_family_that_has_it() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/coverage.md");
    let page = std::fs::read_to_string(path).unwrap();
    let mut expected = page[..page.find("\n## x64\n").unwrap()].to_owned();
    for arch in Arch::ALL {
        expected += &format!("\n## {arch}\n\n| Family | Its frames |\n|---|---|\n");
        for family in families().iter().filter(|family| family.arch() == arch) {
            expected += &format!("| `{}` | {} |\n", family.name(), family.about());
        }
        expected +=
            "\n| Feature | What it is | Regions | A family that tests it |\n|---|---|---|---|\n";
        expected.extend(
            documented_rows(arch, &page)
                .into_iter()
                .map(|row| row + "\n"),
        );
        expected += "\n| Not generated | Why |\n|---|---|\n";
        for (what, why) in not_generated(arch) {
            expected += &format!("| {what} | {why} |\n");
        }
    }
    if std::env::var_os("WINUNWIND_BLESS").is_some() {
        return std::fs::write(path, expected).unwrap();
    }
    let stale = expected.lines().find(|line| !page.contains(line));
    assert!(
        page == expected,
        "docs/coverage.md is out of date; run this test with WINUNWIND_BLESS=1. It lacks {stale:?}"
    );
}
