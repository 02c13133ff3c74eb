//! Where a sweep's subjects come from, and the order in which they are dealt out. A case depends
//! only on the seed, its source's name and its index, so threads and shards cannot change it.

use std::{ops::Range, time::Duration};

use globset::GlobBuilder;
use proptest::{
    strategy::{BoxedStrategy, Strategy, ValueTree},
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};
use winunwind_generators::{Assembler, BuildError, Family, LeftOut, Plan, Space};
use winunwind_model::{Arch, Subject};

use crate::random::{Random, mix};

/// How many cases a sweep runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Amount {
    /// This many for each architecture.
    Cases(u64),
    Time(Duration),
    Exhaustive,
}

/// Which cases a sweep runs.
#[derive(Clone, Debug)]
pub(crate) struct Selection {
    pub(crate) archs: Vec<Arch>,
    /// Globs; none means every family.
    pub(crate) families: Vec<String>,
    pub(crate) amount: Amount,
    pub(crate) seed: u64,
}

#[derive(Clone, Debug)]
enum Kind {
    Family(Family),
    Space(Space),
}

/// A family or an exhaustive space, with its share of a sweep.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub(crate) arch: Arch,
    kind: Kind,
    seed: u64,
    /// Its cases are numbered from 0 up to this.
    pub(crate) count: u64,
}

/// A thread takes about this many cases of one source at a time.
const BATCH: u64 = 128;

impl Selection {
    /// What it leaves out, for the report.
    pub(crate) fn narrowings(&self) -> impl Iterator<Item = String> {
        let archs = Vec::from_iter(self.archs.iter().map(Arch::to_string)).join(",");
        let archs = (self.archs.len() < Arch::ALL.len())
            .then(|| format!("--arch {archs}: no other architecture is swept"));
        let families = self.families.join(" --family ");
        let families = (!self.families.is_empty())
            .then(|| format!("--family {families}: no other family is swept"));
        archs.into_iter().chain(families)
    }

    pub(crate) fn sources(&self) -> Result<Vec<Source>, String> {
        self.sources_among(|_| true)
    }

    /// The same, as if there were no sources but those that `is_wanted` accepts.
    pub(crate) fn sources_among(
        &self,
        is_wanted: impl Fn(&Source) -> bool,
    ) -> Result<Vec<Source>, String> {
        let mut sources = Vec::new();
        for arch in Arch::ALL
            .into_iter()
            .filter(|arch| self.archs.contains(arch))
        {
            let kinds: Vec<Kind> = if self.amount == Amount::Exhaustive {
                let spaces = winunwind_generators::spaces(arch);
                spaces.into_iter().map(Kind::Space).collect()
            } else {
                let families = winunwind_generators::families().iter();
                let families = families.filter(|family| family.arch() == arch);
                families.copied().map(Kind::Family).collect()
            };
            sources.extend(kinds.into_iter().map(|kind| Source {
                arch,
                count: match &kind {
                    Kind::Family(_) => u64::MAX,
                    Kind::Space(space) => space.len(),
                },
                kind,
                seed: self.seed,
            }));
        }
        sources.retain(is_wanted);
        let mut sources = self.keep_named(sources)?;
        if let Amount::Cases(cases) = self.amount {
            for same_arch in sources.chunk_by_mut(|a, b| a.arch == b.arch) {
                share_out(cases, same_arch);
            }
        }
        Ok(sources)
    }

    fn keep_named(&self, mut sources: Vec<Source>) -> Result<Vec<Source>, String> {
        let mut matchers = Vec::new();
        for pattern in &self.families {
            let glob = GlobBuilder::new(pattern).case_insensitive(true).build();
            let matcher = glob.map_err(|error| error.to_string())?.compile_matcher();
            if !sources.iter().any(|source| matcher.is_match(source.name())) {
                let names: Vec<&str> = sources.iter().map(Source::name).collect();
                let names = names.join("\n  ");
                return Err(format!(
                    "no family matches {pattern:?}; there are\n  {names}"
                ));
            }
            matchers.push(matcher);
        }
        if !matchers.is_empty() {
            sources.retain(|source| matchers.iter().any(|it| it.is_match(source.name())));
        }
        Ok(sources)
    }

    /// The flags that ask for this.
    pub(crate) fn arguments(&self) -> Vec<String> {
        let mut words = Vec::new();
        let mut flag = |name: &str, value: String| words.extend([name.to_owned(), value]);
        if !Arch::ALL.iter().all(|arch| self.archs.contains(arch)) {
            let names: Vec<&str> = self.archs.iter().map(|arch| arch.name()).collect();
            flag("--arch", names.join(","));
        }
        for pattern in &self.families {
            flag("--family", pattern.clone());
        }
        flag("--seed", self.seed.to_string());
        match self.amount {
            Amount::Cases(cases) => flag("--cases", cases.to_string()),
            Amount::Time(time) => flag("--time", humantime::format_duration(time).to_string()),
            Amount::Exhaustive => words.push("--exhaustive".to_owned()),
        }
        words
    }
}

/// Splits exactly `cases` by weight.
fn share_out(cases: u64, sources: &mut [Source]) {
    let whole: u128 = sources
        .iter()
        .map(|source| u128::from(source.weight()))
        .sum();
    let (mut weight_so_far, mut dealt) = (0, 0);
    for source in sources {
        weight_so_far += u128::from(source.weight());
        let due = (u128::from(cases) * weight_so_far).div_ceil(whole) as u64;
        source.count = due - std::mem::replace(&mut dealt, due);
    }
}

/// The cases of `sources`, a few of each in turn, so that a run that is cut short has tried all.
pub(crate) fn batches(sources: &[Source]) -> impl Iterator<Item = (usize, Range<u64>)> {
    let heaviest = sources.iter().map(Source::weight).max().unwrap_or(1);
    let rounds = (0u64..).map(move |round| {
        let batches = sources.iter().enumerate().map(move |(number, source)| {
            let size = (BATCH * source.weight()).div_ceil(heaviest);
            (number, round * size..source.count.min((round + 1) * size))
        });
        batches.filter(|(_, cases)| !cases.is_empty()).peekable()
    });
    rounds
        .map_while(|mut round| round.peek().is_some().then_some(round))
        .flatten()
}

/// A case's source, its index there, and its subject unless it is left out.
pub(crate) type Generated<'a> = (
    &'a Source,
    u64,
    Result<Result<Subject, BuildError>, LeftOut>,
);

/// Every case of `sources`, on this thread.
pub(crate) fn generate(sources: &[Source]) -> impl Iterator<Item = Generated<'_>> {
    let mut drawers: Vec<Drawer<'_>> = sources.iter().map(Source::open).collect();
    let mut assembler = Assembler::new();
    let cases = batches(sources).flat_map(|(number, all)| all.map(move |index| (number, index)));
    cases.map(move |(number, index)| {
        let draw = drawers[number].draw(index);
        (
            &sources[number],
            index,
            draw.map(|draw| draw.build(&mut assembler)),
        )
    })
}

impl Source {
    pub(crate) fn name(&self) -> &'static str {
        match &self.kind {
            Kind::Family(family) => family.name(),
            Kind::Space(space) => space.name(),
        }
    }

    fn weight(&self) -> u64 {
        match &self.kind {
            Kind::Family(family) => family.weight().max(1).into(),
            Kind::Space(_) => 1,
        }
    }

    pub(crate) fn is_exhaustive(&self) -> bool {
        matches!(self.kind, Kind::Space(_))
    }

    /// What a thread needs to draw this source's cases.
    pub(crate) fn open(&self) -> Drawer<'_> {
        let config = Config {
            max_local_rejects: u32::MAX,
            failure_persistence: None,
            ..Config::default()
        };
        Drawer {
            source: self,
            salt: self
                .name()
                .bytes()
                .fold(mix(self.seed), |salt, byte| mix(salt ^ u64::from(byte))),
            strategy: match &self.kind {
                Kind::Family(family) => Some(family.strategy()),
                Kind::Space(_) => None,
            },
            runner: TestRunner::new_with_rng(config, rng(&mut Random::new(0))),
        }
    }
}

fn rng(random: &mut Random) -> TestRng {
    let seed = u128::from(random.next()) << 64 | u128::from(random.next());
    TestRng::from_seed(RngAlgorithm::XorShift, &seed.to_le_bytes())
}

pub(crate) struct Drawer<'a> {
    source: &'a Source,
    salt: u64,
    strategy: Option<BoxedStrategy<Plan>>,
    runner: TestRunner,
}

/// One case's plan, which can be shrunk.
pub(crate) struct Draw {
    pub(crate) tree: Box<dyn ValueTree<Value = Plan>>,
    seed: u32,
}

impl Drawer<'_> {
    pub(crate) fn draw(&mut self, index: u64) -> Result<Draw, LeftOut> {
        let mut random = Random::new(self.salt ^ mix(index));
        *self.runner.rng() = rng(&mut random);
        let tree = match (&self.strategy, &self.source.kind) {
            (_, Kind::Space(space)) => {
                Some(Box::new(proptest::strategy::Just(space.plan(index)?)) as _)
            }
            (strategy, _) => strategy
                .as_ref()
                .and_then(|it| it.new_tree(&mut self.runner).ok()),
        };
        Ok(Draw {
            tree: tree.ok_or(LeftOut("the strategy gave no plan"))?,
            seed: random.next() as u32,
        })
    }
}

impl Draw {
    /// The subject of the plan as it now stands.
    pub(crate) fn build(&self, assembler: &mut Assembler) -> Result<Subject, BuildError> {
        let mut subject = self.tree.current().build(assembler)?;
        (subject.seed, subject.strict) = (self.seed, true);
        Ok(subject)
    }
}
