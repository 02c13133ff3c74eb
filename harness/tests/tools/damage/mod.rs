//! The miss rate: one thing is changed in each of many functions of a shipped DLL, and one check of
//! the damaged file has to report each change. `./run damage` runs this, and docs/real-world.md has
//! the method and the figures.

mod file;
mod handler_data;
mod kinds;
mod meaning;
mod victim;
mod walk;

use std::{
    collections::{BTreeMap, BTreeSet},
    env, fs,
    ops::Range,
    path::Path,
};

use winunwind_analysis::{PadKind, Program};
use winunwind_checker::{
    binary::{Module, load_bytes},
    proof,
    table::{Table, TableEntry},
    toolchain,
};
use winunwind_judge::random::Random;
use winunwind_model::{Arch, Kind::StackSwitch};
use winunwind_reports::{Caveat, Report};

use self::{
    kinds::{KINDS, Kind, Oracle},
    victim::Victim,
};
use crate::{page, real_world::folder, support_check::check};

const SHORT_FORM: [&str; 7] = [
    "cffi-arm64.pyd",
    "msvcp140-x64.dll",
    "orjson-arm64.pyd",
    "orjson-x64.pyd",
    "wintun-arm.dll",
    "wintun-arm64.dll",
    "wintun-x64.dll",
];
const FULL_FORM_ADDS: [&str; 8] = [
    "System.Linq-x64.dll",
    "dav1d-arm64.dll",
    "kernelbase-x64.dll",
    "msquic-x64.dll",
    "msvcp140-arm64.dll",
    "numpy-arm64.pyd",
    "numpy-x64.pyd",
    "x264-x64.dll",
];
/// Each round damages every fourth function, so that their neighbours stay whole.
const STRIDE: usize = 4;
/// A small file gets more rounds, until about this many of its functions have been damaged.
const SHORT_FORM_CHANGES: usize = 600;
const FULL_FORM_CHANGES: usize = 2400;
const LEAST_PERCENT: u32 = 99;
/// Of the changes to handlers' data, all together.
const LEAST_PERCENT_OF_HANDLERS: u32 = 95;
/// The assumptions under which a function may overwrite a register that it has not saved.
const LISTED_CONVENTIONS: [&str; 2] = ["private convention", "the runtime saves registers"];

/// What became of the changes of one kind.
#[derive(Clone, Copy, Default)]
struct Tally {
    same_meaning: u32,
    private_convention: u32,
    errors: u32,
    warnings: u32,
    missed: u32,
}

impl Tally {
    fn counted(&self) -> u32 {
        self.errors + self.warnings + self.missed
    }

    fn line(&self, name: &str) -> String {
        let hundredths = (self.counted() - self.missed) * 10_000 / self.counted().max(1);
        format!(
            "| {name} | {} | {} | {} | {} | {} | {}.{:02}% |\n",
            self.same_meaning,
            self.private_convention,
            self.errors,
            self.warnings,
            self.missed,
            hundredths / 100,
            hundredths % 100,
        )
    }
}

#[derive(Default)]
struct Results {
    /// By the index of the kind.
    kinds: BTreeMap<usize, Tally>,
    arches: BTreeMap<Arch, Tally>,
}

impl Results {
    fn count(&mut self, kind: usize, arch: Arch, column: fn(&mut Tally) -> &mut u32) {
        *column(self.kinds.entry(kind).or_default()) += 1;
        *column(self.arches.entry(arch).or_default()) += 1;
    }

    fn table(&self) -> String {
        let mut text = "| Change | Same meaning | Private convention | Errors | Warnings alone \
            | Missed | Reported |\n|---|---|---|---|---|---|---|\n"
            .to_owned();
        text.extend((self.kinds.iter()).map(|(&kind, tally)| tally.line(KINDS[kind].name)));
        text.extend((self.arches.iter()).map(|(arch, it)| it.line(&format!("**All on {arch}**"))));
        text
    }
}

fn load(path: &Path, bytes: &[u8]) -> Module {
    load_bytes(path, bytes).remove(0).unwrap()
}

/// One shipped file, and what the check says of it while it is whole.
struct Original<'a> {
    name: &'a str,
    bytes: Vec<u8>,
    module: Module,
    table: Table,
    /// The funclets for which the runtime that calls them keeps the registers.
    excused_funclets: BTreeSet<u32>,
    report: Report,
}

impl<'a> Original<'a> {
    fn read(name: &'a str) -> Self {
        let files = folder().join("files");
        let bytes = fs::read(files.join(name)).unwrap();
        let module = load(Path::new(name), &bytes);
        let table = Table::of(&module);
        let mut profiled = module.clone();
        toolchain::apply_profile(&mut profiled);
        let pads = table.hints(&module).pads.into_iter().flatten();
        let catches = pads
            .filter(|pad| pad.kind == PadKind::Catch)
            .map(|pad| pad.target);
        let managed = profiled.profile.into_iter().flat_map(|it| it.funclets);
        Self {
            name,
            bytes,
            table,
            excused_funclets: catches.chain(managed).collect(),
            module,
            report: check(&files, &[name]).report,
        }
    }

    /// The functions in which nothing is found yet, each as the indices of its entries. No table
    /// links an ARM64 or ARM fragment to its function, so the analysis of the whole file does.
    fn sound_functions(&self) -> Vec<Vec<usize>> {
        let program = Program::analyse(proof::input(&self.module, &self.table), 1);
        let start_of = |entry: &TableEntry| {
            let owner = program
                .owner_of(entry.primary)
                .filter(|_| entry.claims.is_fragment());
            let start = owner.map(|index| program.functions()[index].start);
            let first = start.and_then(|start| self.table.entries.starting_at(start));
            first.unwrap_or(entry).primary
        };
        let mut functions: BTreeMap<u32, Vec<usize>> = BTreeMap::new();
        for (index, entry) in self.table.entries.iter().enumerate() {
            functions.entry(start_of(entry)).or_default().push(index);
        }
        let findings = self.report.findings.iter();
        let places = findings.filter_map(|it| Some([it.rva?, it.rva?.wrapping_add(it.offset)]));
        for entry in (places.flatten()).filter_map(|rva| self.table.entries.at(rva)) {
            functions.remove(&start_of(entry));
        }
        functions.into_values().collect()
    }

    /// Gives one entry of `function` the kind of damage that has been used least and fits it.
    fn damage(
        &self,
        function: &[usize],
        uses: &mut [u32],
        random: &mut Random,
    ) -> Option<(usize, Victim<'_>)> {
        let index = function[random.below(function.len() as u64) as usize];
        let whole = Victim::new(
            &self.module,
            &self.table,
            &self.excused_funclets,
            function,
            index,
        )?;
        let mut kinds: Vec<usize> = (0..KINDS.len()).collect();
        kinds.retain(|&kind| KINDS[kind].arches.contains(&self.module.arch));
        kinds.sort_by_key(|&kind| uses[kind]);
        kinds.into_iter().find_map(|kind| {
            let mut victim = whole.clone();
            (KINDS[kind].apply)(&mut victim, random)?;
            uses[kind] += 1;
            Some((kind, victim))
        })
    }

    fn measure(&self, changes: usize, random: &mut Random, results: &mut Results) {
        let functions = self.sound_functions();
        let mut uses = vec![0; KINDS.len()];
        let rounds = (changes * STRIDE).div_ceil(functions.len()).min(16);
        for round in 0..rounds {
            let chosen = functions.iter().skip(round % STRIDE).step_by(STRIDE);
            let (kinds, victims): (Vec<usize>, Vec<Victim<'_>>) = chosen
                .filter_map(|function| self.damage(function, &mut uses, random))
                .unzip();
            let name = format!("{round}-{}", self.name);
            let bytes = file::with_damage(&self.bytes, &self.module, &victims);
            let damaged = load(Path::new(&name), &bytes);
            let place = folder().join("damaged");
            fs::create_dir_all(&place).unwrap();
            fs::write(place.join(&name), bytes).unwrap();
            let checked = check(&place, &[&name]);
            assert_eq!(checked.status, 1, "{name}: {}", checked.stderr);
            for (kind, victim) in kinds.into_iter().zip(&victims) {
                let column = self.outcome(&KINDS[kind], victim, &damaged, &checked.report);
                results.count(kind, self.module.arch, column);
            }
        }
    }

    fn outcome(
        &self,
        kind: &Kind,
        victim: &Victim<'_>,
        damaged: &Module,
        report: &Report,
    ) -> fn(&mut Tally) -> &mut u32 {
        if kind.oracle == Oracle::Unwinding && meaning::is_same(victim, damaged) {
            return |tally| &mut tally.same_meaning;
        }
        let places: Vec<Range<u32>> = victim.places();
        let is_here = |rva: u32| places.iter().any(|place| place.contains(&rva));
        let is_new = |rva, offset| {
            let mut old = self.report.findings.iter();
            !old.any(|old| (old.rva, old.offset) == (Some(rva), offset))
        };
        let findings = report.findings.iter().filter(|it| {
            it.kind != StackSwitch
                && it.rva.is_some_and(|rva| {
                    (is_here(rva) || is_here(rva.wrapping_add(it.offset))) && is_new(rva, it.offset)
                })
        });
        let about_it = |caveat: &&Caveat| caveat.rva.is_some_and(is_here);
        let mut assumptions = report.assumptions.iter().filter(about_it);
        match findings.map(|finding| finding.fails()).max() {
            Some(true) => |tally| &mut tally.errors,
            Some(false) => |tally| &mut tally.warnings,
            None if !victim.patches.is_empty()
                && assumptions.any(|it| {
                    LISTED_CONVENTIONS
                        .iter()
                        .any(|listed| it.reason.contains(listed))
                }) =>
            {
                |tally| &mut tally.private_convention
            }
            None => {
                let caveats = report.not_proved.iter().chain(&report.assumptions);
                let reasons: Vec<_> = caveats.filter(about_it).map(|it| &it.reason).collect();
                println!(
                    "missed in {}: {}: {victim} {reasons:?}",
                    damaged.name, kind.name
                );
                |tally| &mut tally.missed
            }
        }
    }
}

#[test]
fn nearly_every_change_is_reported() {
    let setting = |name| env::var(name).ok().filter(|value| !value.is_empty());
    let (seed, only) = (setting("DAMAGE_SEED"), setting("DAMAGE_FILES"));
    let is_full = setting("DAMAGE_FULL").is_some();
    let (mut names, changes) = match is_full {
        true => (
            [&SHORT_FORM[..], &FULL_FORM_ADDS].concat(),
            FULL_FORM_CHANGES,
        ),
        false => (SHORT_FORM.to_vec(), SHORT_FORM_CHANGES),
    };
    if let Some(only) = &only {
        names = only.split_whitespace().collect();
    }
    let number = (seed.as_ref()).map_or(1, |seed| seed.parse().expect("the seed is a number"));
    let mut results = Results::default();
    for name in names {
        Original::read(name).measure(changes, &mut Random::new(number), &mut results);
    }
    match is_full && seed.is_none() && only.is_none() {
        true => page::hold_tables(&[("damage", results.table())]),
        false => println!("{}", results.table()),
    }
    // Some kinds fit none of a few chosen files, but each must have been tried on the usual ones.
    let tally = |kind| results.kinds.get(&kind).copied().unwrap_or_default();
    let tried = (0..KINDS.len()).filter(|&kind| only.is_none() || tally(kind).counted() > 0);
    let is_of_handlers = |&kind: &usize| KINDS[kind].name.starts_with("Handler");
    let (of_handlers, others): (Vec<usize>, Vec<usize>) = tried.partition(is_of_handlers);
    let is_short = |kinds: &[usize], percent: u32| {
        let counted: u32 = kinds.iter().map(|&kind| tally(kind).counted()).sum();
        let missed: u32 = kinds.iter().map(|&kind| tally(kind).missed).sum();
        kinds.iter().any(|&kind| tally(kind).counted() == 0)
            || 100 * missed > (100 - percent) * counted
    };
    let short = others
        .iter()
        .filter(|&&kind| is_short(&[kind], LEAST_PERCENT));
    let short: Vec<&str> = short.map(|&kind| KINDS[kind].name).collect();
    assert!(short.is_empty(), "under {LEAST_PERCENT}%: {short:?}");
    assert!(!is_short(&of_handlers, LEAST_PERCENT_OF_HANDLERS));
}
