//! Rewrites one object or image, and holds the result against `check` before anyone sees it.

use std::{collections::BTreeMap, path::Path};

use super::{
    Error, Options,
    examine::{ModuleVerdicts, examine},
    obstacle::{Obstacle, ObstacleKind},
    plan::{Plan, Repair},
    space::{merged, overlapping},
    write::{self, Patch, WriteError},
};
use crate::{
    binary::{Form, Module, Refusal, load_bytes},
    proof::Verdict,
    toolchain,
};

/// New entries can lead the analysis to more code, which may be wrong in its turn, or make room for
/// a repair that was refused. The last round changes nothing, and a second run would be the same.
const MOST_ROUNDS: usize = 8;

/// What became of one module.
pub(super) struct ModuleRepairs {
    /// As it was.
    pub module: Module,
    /// With its new table, if it has one.
    pub fixed: Option<Module>,
    /// In order.
    pub repairs: Vec<Repair>,
    /// By the start of the function that is left wrong.
    pub obstacles: BTreeMap<u32, Obstacle>,
    /// The table's entries were out of order.
    pub was_unsorted: bool,
    /// The starts of the selected functions that `check` neither proves nor calls wrong.
    pub not_proved: Vec<u32>,
}

pub(super) struct Rewritten {
    /// `None` if nothing changes.
    pub bytes: Option<Vec<u8>>,
    pub outcomes: Vec<ModuleRepairs>,
}

/// `path` names the file, and says where its PDB may lie.
pub(super) fn rewrite(path: &Path, file: &[u8], options: &Options<'_>) -> Result<Rewritten, Error> {
    let modules = load(path, file, options)?;
    let is_hybrid = modules.len() > 1;
    let mut rewritten = Rewritten {
        bytes: None,
        outcomes: Vec::new(),
    };
    for module in modules {
        let (bytes, outcome) = InputFile {
            path,
            file,
            is_hybrid,
        }
        .rewrite(module, options)?;
        rewritten.bytes = rewritten.bytes.or(bytes);
        rewritten.outcomes.push(outcome);
    }
    Ok(rewritten)
}

/// The same for a module that lies only in memory.
pub(super) fn rewrite_module(module: Module) -> Result<ModuleRepairs, Error> {
    let source = InputFile {
        path: Path::new(""),
        file: &[],
        is_hybrid: false,
    };
    let options = Options {
        writes: false,
        ..Options::default()
    };
    Ok(source.rewrite(module, &options)?.1)
}

/// The file that a module comes from.
#[derive(Clone, Copy)]
struct InputFile<'a> {
    path: &'a Path,
    file: &'a [u8],
    is_hybrid: bool,
}

impl InputFile<'_> {
    fn rewrite(
        self,
        module: Module,
        options: &Options<'_>,
    ) -> Result<(Option<Vec<u8>>, ModuleRepairs), Error> {
        let mut examination = examine(&module, options, |_| true)?;
        let mut outcome = ModuleRepairs {
            module,
            fixed: None,
            repairs: Vec::new(),
            obstacles: BTreeMap::new(),
            was_unsorted: examination.is_unsorted,
            not_proved: Vec::new(),
        };
        let mut bytes: Option<Vec<u8>> = None;
        for _ in 0..MOST_ROUNDS {
            let mut plan = std::mem::take(&mut examination.plan);
            let round = Round {
                source: InputFile {
                    file: bytes.as_deref().unwrap_or(self.file),
                    ..self
                },
                options,
                module: outcome.fixed.as_ref().unwrap_or(&outcome.module),
                before: &examination,
            };
            let accepted = round.run(&mut plan)?;
            (outcome.repairs).retain(|old| !plan.repairs.contains_key(&old.start));
            outcome.repairs.extend(plan.repairs.into_values());
            outcome.obstacles = plan.obstacles;
            let Some((new_bytes, module, after)) = accepted else {
                break;
            };
            (bytes, outcome.fixed, examination) = (new_bytes, Some(module), after);
        }
        // A function may have become right through another's entries, or may never have been wrong.
        outcome
            .obstacles
            .retain(|&start, _| examination.verdict(start) == Some(Verdict::Wrong));
        let selected = || examination.functions.iter().filter(|it| it.is_selected);
        for start in selected()
            .filter(|it| it.verdict == Verdict::Wrong)
            .map(|it| it.start)
        {
            outcome
                .obstacles
                .entry(start)
                .or_insert(ObstacleKind::NotProved.at(start));
        }
        outcome.not_proved = selected()
            .filter(|it| it.verdict == Verdict::NotProved)
            .map(|it| it.start)
            .collect();
        outcome.repairs.sort_by_key(|repair| repair.start);
        Ok((bytes, outcome))
    }
}

fn load(path: &Path, file: &[u8], options: &Options<'_>) -> Result<Vec<Module>, Refusal> {
    let mut modules: Vec<Module> = load_bytes(path, file)
        .into_iter()
        .collect::<Result<_, _>>()?;
    for module in &mut modules {
        toolchain::apply_mangled_conventions(module);
        toolchain::apply_profile(module);
        (options.prepare)(module);
    }
    Ok(modules)
}

struct Round<'a> {
    source: InputFile<'a>,
    options: &'a Options<'a>,
    module: &'a Module,
    before: &'a ModuleVerdicts,
}

/// The new file, its module, and what `check` says of that.
type Accepted = (Option<Vec<u8>>, Module, ModuleVerdicts);

impl Round<'_> {
    /// Drops repairs from `plan` until `check` proves each that is left. `None` if nothing changes.
    fn run(&self, plan: &mut Plan) -> Result<Option<Accepted>, Error> {
        while !plan.repairs.is_empty() || self.before.is_unsorted {
            let (bytes, module) = self.apply(plan)?;
            let mut refuted = Ok(BTreeMap::new());
            let after = examine(&module, self.options, |after| {
                refuted = self.refuted(plan, after);
                refuted.as_ref().is_ok_and(BTreeMap::is_empty)
            })?;
            let refuted = refuted?;
            if refuted.is_empty() {
                return Ok(Some((bytes, module, after)));
            }
            for (start, obstacle) in refuted {
                plan.leave(start, obstacle);
            }
        }
        Ok(None)
    }

    fn apply(&self, plan: &Plan) -> Result<(Option<Vec<u8>>, Module), Error> {
        let repairs = || plan.repairs.values();
        let patch = Patch {
            cleared: merged(
                repairs()
                    .flat_map(|it| it.cleared.iter().cloned())
                    .collect(),
            ),
            added: repairs().flat_map(|it| &it.entries).collect(),
        };
        let failed = |error| Error::Write {
            name: self.module.name.clone(),
            error,
        };
        // Directives need a proof too, but no file.
        if self.module.form != Form::Object && !self.options.writes {
            return Ok((
                None,
                write::image::in_memory(self.module, &patch).map_err(failed)?,
            ));
        }
        let bytes = match self.module.form {
            Form::Image if self.source.is_hybrid => Err(WriteError::Hybrid),
            Form::Image => write::image::write(self.source.file, self.module, &patch),
            _ => write::object::write(self.source.file, self.module, &patch),
        };
        let bytes = bytes.map_err(failed)?;
        let module = load(self.source.path, &bytes, self.options)
            .ok()
            .and_then(|mut it| it.pop());
        let module = module.filter(|new| new.executable == self.module.executable);
        let module = module
            .ok_or_else(|| failed(WriteError::Damaged("its copy does not load as it does")))?;
        Ok((Some(bytes), module))
    }

    /// The repairs that `after` shows to be none.
    fn refuted(
        &self,
        plan: &Plan,
        after: &ModuleVerdicts,
    ) -> Result<BTreeMap<u32, Obstacle>, Error> {
        let unproved = plan
            .repairs
            .keys()
            .filter(|&&start| after.verdict(start) != Some(Verdict::Proved));
        let mut refuted: BTreeMap<u32, Obstacle> = unproved
            .map(|&start| {
                let place = after.function(start).map_or(start, |it| it.obstacle);
                (start, ObstacleKind::NotProved.at(place))
            })
            .collect();
        let mut changed: Vec<_> = (plan.repairs.values())
            .flat_map(|repair| {
                let added = repair.entries.iter().map(|it| it.entry.range.clone());
                let ranges = merged(added.chain(repair.cleared.iter().cloned()).collect());
                ranges.into_iter().map(|range| (range, repair.start))
            })
            .collect();
        changed.sort_by_key(|(range, _)| range.start);
        let mut unexplained = None;
        for function in after
            .functions
            .iter()
            .filter(|it| it.verdict != Verdict::Proved)
        {
            let before = self.before.verdict(function.start);
            if before == Some(Verdict::Wrong) || before == Some(function.verdict) {
                continue;
            }
            let near = function
                .code
                .iter()
                .flat_map(|code| overlapping(&changed, code, |it| &it.0));
            let mut near = near.peekable();
            // New entries lead to more callers, which can cost a private convention its excuse.
            let old = self.before.function(function.start);
            if old.is_some_and(|it| it.rests_on_its_entries) && near.peek().is_none() {
                unexplained = Some(function.start);
            }
            for &(_, start) in near {
                refuted
                    .entry(start)
                    .or_insert(ObstacleKind::BreaksAnother.at(function.start));
            }
        }
        match unexplained.filter(|_| refuted.is_empty()) {
            Some(start) => Err(Error::Spoils {
                name: self.module.name.clone(),
                function: self.module.function_name(start),
            }),
            None if after.is_unsorted => Err(Error::Write {
                name: self.module.name.clone(),
                error: WriteError::Damaged("its table cannot be put in order"),
            }),
            None => Ok(refuted),
        }
    }
}
