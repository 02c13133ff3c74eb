//! Adds to a corpus the smallest case for each unwind code and layout that has none yet.
//!
//!     cargo run --example smallest_cases -- corpus

use std::{env, error::Error, fs, path::PathBuf};

use proptest::{
    strategy::{Strategy, ValueTree},
    test_runner::TestRunner,
};
use winunwind_generators::{Assembler, FeatureInfo, Plan, families, features};
use winunwind_model::{Arch, Region, Role, Subject, case};

const DRAWS_PER_FAMILY: usize = 400;
/// Shrinking can end in a local minimum, so it starts from several plans.
const STARTS: usize = 6;

fn main() -> Result<(), Box<dyn Error>> {
    let folder = PathBuf::from(env::args_os().nth(1).ok_or("name the corpus folder")?);
    let mut texts = Vec::new();
    for entry in fs::read_dir(&folder)? {
        texts.push(fs::read_to_string(entry?.path())?);
    }
    let mut assembler = Assembler::new();
    for arch in Arch::ALL {
        for feature in features(arch) {
            let origin = format!("the smallest generated case for {arch} {}", feature.name);
            if texts.iter().any(|text| text.contains(&format!("{origin:?}"))) {
                continue;
            }
            let found = smallest(arch, feature, &mut assembler);
            let mut subject = found.ok_or_else(|| format!("no family generates {}", feature.name))?;
            subject.title = format!("{}: {}", feature.name, feature.about);
            (subject.origin, subject.strict) = (origin, true);
            let names = (1..).map(|number| folder.join(format!("case{number:03}.toml")));
            let path = names.into_iter().find(|path| !path.exists()).unwrap_or_default();
            fs::write(&path, case::write(&subject))?;
            println!("{}: {}", path.display(), subject.title);
        }
    }
    Ok(())
}

/// In how many regions `subject` has `feature`.
fn regions_with(subject: &Subject, feature: &FeatureInfo) -> usize {
    let has = |region: &&Region| {
        let mut functions = subject.functions.iter();
        functions.any(|function| function.features_in(**region).any(|it| it == feature.name))
    };
    feature.regions.iter().filter(has).count()
}

fn size(subject: &Subject) -> usize {
    let functions = subject.functions.iter().filter(|it| it.role != Role::Decoy);
    functions.map(|function| 1 + function.code.len()).sum()
}

/// The smallest of the subjects that show `feature` in the most regions.
fn smallest(arch: Arch, feature: &FeatureInfo, assembler: &mut Assembler) -> Option<Subject> {
    let mut runner = TestRunner::deterministic();
    let mut starts = Vec::new();
    for family in families().iter().filter(|family| family.arch() == arch) {
        let strategy = family.strategy();
        for _ in 0..DRAWS_PER_FAMILY {
            let tree = strategy.new_tree(&mut runner).ok()?;
            let subject = tree.current().build(assembler).ok()?;
            starts.push((regions_with(&subject, feature), size(&subject), tree));
        }
        starts.sort_by_key(|&(regions, size, _)| (std::cmp::Reverse(regions), size));
        starts.truncate(STARTS);
    }
    let most = starts.first().map(|start| start.0).filter(|&regions| regions > 0)?;
    let starts = starts.into_iter().filter(|start| start.0 == most);
    let shows = |subject: &Subject| regions_with(subject, feature) == most;
    starts.filter_map(|(.., tree)| shrink(tree, shows, assembler)).min_by_key(size)
}

fn shrink(
    mut tree: impl ValueTree<Value = Plan>,
    shows: impl Fn(&Subject) -> bool,
    assembler: &mut Assembler,
) -> Option<Subject> {
    let mut smallest = None;
    loop {
        let subject = tree.current().build(assembler).ok().filter(&shows);
        let moved = match subject {
            Some(_) => tree.simplify(),
            None => tree.complicate(),
        };
        smallest = subject.or(smallest);
        if !moved {
            return smallest;
        }
    }
}
