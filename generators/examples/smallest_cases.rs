//! Adds to a corpus the smallest case for each unwind code and layout that has none yet.
//!
//!     cargo run --example smallest_cases -- corpus

use std::{env, error::Error, fs, path::PathBuf};

use proptest::{
    strategy::{BoxedStrategy, Strategy, ValueTree},
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};
use winunwind_generators::{Assembler, Family, FeatureInfo, Plan, families, features};
use winunwind_model::{Arch, Region, Role, Subject, case};

const DRAWS_PER_FAMILY: u64 = 300;
/// Shrinking can end in a local minimum, so it starts from several plans.
const STARTS: usize = 4;

fn main() -> Result<(), Box<dyn Error>> {
    let folder = PathBuf::from(env::args_os().nth(1).ok_or("name the corpus folder")?);
    let mut texts = Vec::new();
    for entry in fs::read_dir(&folder)? {
        texts.push(fs::read_to_string(entry?.path())?);
    }
    let mut assembler = Assembler::new();
    for arch in Arch::ALL {
        let samples = samples(arch, &mut assembler);
        for feature in features(arch) {
            let origin = format!("the smallest generated case for {arch} {}", feature.name);
            if texts
                .iter()
                .any(|text| text.contains(&format!("{origin:?}")))
            {
                continue;
            }
            let found = smallest(&samples, feature, &mut assembler);
            let mut subject =
                found.ok_or_else(|| format!("no family generates {}", feature.name))?;
            subject.title = format!("{}: {}", feature.name, feature.about);
            (subject.origin, subject.strict) = (origin, true);
            let names = (1..).map(|number| folder.join(format!("case{number:03}.toml")));
            let path = names
                .into_iter()
                .find(|path| !path.exists())
                .unwrap_or_default();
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

/// A plan that can be drawn again, and its subject.
struct Sample {
    family: Family,
    number: u64,
    subject: Subject,
}

fn draw(
    strategy: &BoxedStrategy<Plan>,
    number: u64,
) -> Option<impl ValueTree<Value = Plan> + use<>> {
    let seed = [number.to_le_bytes(); 4];
    let rng = TestRng::from_seed(RngAlgorithm::ChaCha, seed.as_flattened());
    strategy
        .new_tree(&mut TestRunner::new_with_rng(Config::default(), rng))
        .ok()
}

/// Subjects of every family, the smallest first.
fn samples(arch: Arch, assembler: &mut Assembler) -> Vec<Sample> {
    let mut samples = Vec::new();
    for &family in families().iter().filter(|family| family.arch() == arch) {
        let strategy = family.strategy();
        samples.extend((0..DRAWS_PER_FAMILY).filter_map(|number| {
            let subject = draw(&strategy, number)?.current().build(assembler).ok()?;
            Some(Sample {
                family,
                number,
                subject,
            })
        }));
    }
    samples.sort_by_cached_key(|sample| size(&sample.subject));
    samples
}

/// The smallest of the subjects that show `feature` in the most regions.
fn smallest(
    samples: &[Sample],
    feature: &FeatureInfo,
    assembler: &mut Assembler,
) -> Option<Subject> {
    let showing = |regions| {
        samples
            .iter()
            .filter(move |it| regions_with(&it.subject, feature) == regions)
    };
    let most = (1..=feature.regions.len()).rfind(|&regions| showing(regions).next().is_some())?;
    let shows = |subject: &Subject| regions_with(subject, feature) == most;
    let starts = showing(most).take(STARTS);
    let trees = starts.filter_map(|start| draw(&start.family.strategy(), start.number));
    trees
        .filter_map(|tree| shrink(tree, shows, assembler))
        .min_by_key(size)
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
