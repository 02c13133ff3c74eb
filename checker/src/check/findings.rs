//! Gives what the proof and the table's rules found its names, its listing and its case.

use winunwind_analysis::{Function, Leftover, merge_ranges, range_at};
use winunwind_judge::{
    Candidate,
    baseline::CALLERS_FRAME,
    explain::{self, FindingLocation},
    judge::Judge,
    unwinders::Walker,
};
use winunwind_model::{Kind, case};
use winunwind_reports::{CaseFile, Finding};

use super::{CheckSession, fingerprint::fingerprint, saved_case, shortlist::Details};
use crate::{
    binary::{Form, demangled},
    diagnosis,
    handler_rules::HandlerViolation,
    lint::LintViolation,
    proof::{Proof, ProofFinding},
};

/// A finding's path keeps its start, and this many of its last jumps.
const LAST_JUMPS: usize = 64;

#[derive(Clone, Copy)]
pub(super) struct Context<'c, 'a> {
    pub run: &'c CheckSession,
    pub proof: &'c Proof<'a>,
}

impl<'c> Context<'c, '_> {
    pub fn found(
        &self,
        function: &Function,
        found: &ProofFinding,
        candidate: &Candidate,
        walker: &mut dyn Walker,
    ) -> Finding {
        let (module, settings) = (self.proof.module, &self.run.settings);
        let (evidence, start) = (&found.evidence, self.named_start(function, found));
        let mut finding = self.finding(found.kind, start, found.rva, candidate);
        finding.registers = found.registers.names(module.arch);
        // Baselines store the cause, so it holds nothing that a rebuild changes.
        if function.contract.moves_sp != 0 && found.kind == Kind::WrongRegisters {
            CALLERS_FRAME.clone_into(&mut finding.cause);
        } else if !finding.registers.is_empty() {
            finding.cause = finding.registers.join(",");
        } else if !found.cause.is_empty() {
            found.cause.clone_into(&mut finding.cause);
        }
        finding.message.clone_from(&found.message);
        finding.boundaries = found.spoiled.len() as u64;
        finding.at_call = Some(found.at_call);
        finding.group.clone_from(&found.group);
        if candidate.is_builtin() {
            diagnosis::explain(&mut finding, self.proof, start, found);
        }
        if let Some(confirm) = settings.frontend.confirm {
            finding.notes.extend(confirm(module, found, walker));
        }
        let jumps: Vec<u32> = evidence.witness.jumps().collect();
        let (first, later) = jumps.split_at(jumps.len().min(1));
        let shown = first
            .iter()
            .chain(&later[later.len().saturating_sub(LAST_JUMPS)..]);
        finding.path = shown.map(|&rva| self.place(start, rva)).collect();

        self.run
            .shortlist
            .offer(&finding, settings.is_known(&finding), || {
                let spoiled: Vec<u64> =
                    found.spoiled.iter().map(|&rva| self.address(rva)).collect();
                let location = FindingLocation {
                    function: self.address(start),
                    address: self.address(found.rva),
                    culprit: (finding.culprit.as_ref()).map(|it| self.address(it.rva)),
                    index: Some(evidence.at),
                    spoiled: &spoiled,
                    names: &|address| self.name_of(address),
                };
                let mut judge = Judge::new(&evidence.trace, walker, self.proof.scope.registers);
                Details {
                    viewer: explain::window(
                        &evidence.trace,
                        &mut judge,
                        candidate.name(),
                        &location,
                    ),
                    case: self.case(Some(function), &finding, candidate),
                }
            });
        finding
    }

    /// The function or fragment that a finding's offset counts from.
    fn named_start(&self, function: &Function, found: &ProofFinding) -> u32 {
        let (proof, rva) = (self.proof, found.rva);
        let last = found
            .evidence
            .witness
            .steps
            .last()
            .filter(|_| found.evidence.witness.ends_in_callee);
        let site = last.map_or(rva, |call| call.rva);
        let owner = (!function.owns(site))
            .then(|| proof.program.owner_of(site))
            .flatten();
        let start = owner.map_or(function.start, |index| {
            proof.program.functions()[index].start
        });
        let has_name = |rva: u32| proof.module.symbols.at(rva).is_some();
        match proof.table.entries.at(site).map(|entry| entry.range.start) {
            Some(entry) if start > site || entry > start && has_name(entry) => entry,
            _ if start <= site => start,
            _ => proof.program.territory(site).start,
        }
    }

    /// The bytes outside instructions that belong with the functions at these indexes.
    pub fn leftovers(&self, chosen: &[usize]) -> Vec<&'c Leftover> {
        let program = &self.proof.program;
        if self.run.settings.is_whole() {
            return program.leftovers().iter().collect();
        }
        let entries = chosen
            .iter()
            .flat_map(|&index| program.entries_of(&program.functions()[index]));
        let mut ranges: Vec<_> = entries.map(|entry| entry.range.clone()).collect();
        merge_ranges(&mut ranges);
        program
            .leftovers()
            .iter()
            .filter(|it| range_at(&ranges, it.range.start).is_some())
            .collect()
    }

    pub fn breach(&self, breach: &LintViolation) -> Finding {
        let own = Candidate::winunwind();
        let mut finding = self.finding(breach.rule.kind(), breach.rva, breach.rva, &own);
        finding.cause = breach.rule.name().to_owned();
        finding.message.clone_from(&breach.message);
        diagnosis::advise_on_rule(&mut finding, breach.rule);
        let program = &self.proof.program;
        let owner = program
            .owner_of(breach.rva)
            .filter(|_| breach.rule.shows_in_a_case());
        self.without_path(finding, owner.map(|index| &program.functions()[index]))
    }

    pub fn violation(&self, function: &Function, violation: &HandlerViolation) -> Finding {
        let HandlerViolation { rule, rva, message } = violation;
        let entry = self.proof.table.entries.at(*rva);
        let start = match entry {
            Some(entry) if *rva < function.start => entry.range.start,
            _ => function.start.min(*rva),
        };
        let mut finding = self.finding(rule.kind(), start, *rva, &Candidate::winunwind());
        (finding.cause, finding.message) = (rule.name().to_owned(), message.clone());
        (finding.group, finding.help) = (rule.heading().to_owned(), rule.help().to_owned());
        finding.at_call = Some(true);
        // The handler data of a case is not judged, so none could show this.
        self.without_path(finding, None)
    }

    /// Offers the listing of a finding that no path leads to, and `function` as its case.
    fn without_path(&self, mut finding: Finding, function: Option<&Function>) -> Finding {
        let (own, start) = (Candidate::winunwind(), finding.rva.unwrap_or_default());
        finding.boundaries = 0;
        self.run
            .shortlist
            .offer(&finding, self.run.settings.is_known(&finding), || {
                let location = FindingLocation {
                    function: self.address(start),
                    address: self.address(start + finding.offset),
                    culprit: None,
                    index: None,
                    spoiled: &[],
                    names: &|address| self.name_of(address),
                };
                Details {
                    viewer: explain::unrun(&self.proof.module.process, own.name(), &location),
                    case: self.case(function, &finding, &own),
                }
            });
        finding
    }

    fn finding(&self, kind: Kind, function: u32, rva: u32, candidate: &Candidate) -> Finding {
        let module = self.proof.module;
        let name = module.function_name(function);
        let mut finding = Finding::new(module.arch, kind, name, rva.wrapping_sub(function));
        finding.file.clone_from(&module.name);
        finding.unwinder = candidate.name().to_owned();
        finding.rva = Some(function);
        if module.symbols.at(function).is_none() {
            finding.fingerprint = self.fingerprint(function);
        } else if module.form == Form::Image {
            finding.fingerprint_if_nameless = self.fingerprint(function);
        }
        if module.form != Form::Case {
            let function = match finding.function.starts_with('-') {
                true => vec![format!("--function={}", finding.function)],
                false => vec!["--function".to_owned(), finding.function.clone()],
            };
            let settings = &self.run.settings;
            let flags = [
                function,
                candidate.arguments(),
                settings.judging_arguments(),
            ]
            .concat();
            let file = std::slice::from_ref(&module.path);
            finding.replay = settings.frontend.command_line("check", file, &flags);
        }
        finding
    }

    /// The finding's function as a case, if cases are wanted and one can hold it.
    fn case(
        &self,
        function: Option<&Function>,
        finding: &Finding,
        candidate: &Candidate,
    ) -> Option<CaseFile> {
        let settings = &self.run.settings;
        let mut subject =
            saved_case::cut_out(self.proof, function.filter(|_| settings.makes_cases)?);
        subject.title = finding.case_title();
        subject.validate().ok()?;
        let mut file = CaseFile::new("", case::write(&subject));
        file.arguments = [candidate.arguments(), settings.focus.arguments()].concat();
        Some(file)
    }

    pub fn fingerprint(&self, function: u32) -> String {
        let is_needed = self.run.settings.needs_fingerprints();
        let made = is_needed.then(|| fingerprint(self.proof.module, function));
        made.unwrap_or_default()
    }

    fn address(&self, rva: u32) -> u64 {
        self.proof.module.base() + u64::from(rva)
    }

    fn name_of(&self, address: u64) -> Option<String> {
        self.name_at(
            address
                .wrapping_sub(self.proof.module.base())
                .try_into()
                .ok()?,
        )
    }

    /// The name of the symbol or the import at `rva`.
    pub fn name_at(&self, rva: u32) -> Option<String> {
        let module = self.proof.module;
        let outside = module.externals.get(&rva).map(|name| demangled(name));
        module
            .symbols
            .at(rva)
            .map(|symbol| symbol.demangled())
            .or(outside)
    }

    /// `name+0x1c` for a place under `function`'s entry or under another, and else its RVA.
    pub fn place(&self, function: u32, rva: u32) -> String {
        let entry = self
            .proof
            .table
            .entries
            .at(rva)
            .map(|entry| entry.range.start);
        let start = entry
            .or((rva >= function).then_some(function))
            .unwrap_or(rva);
        format!(
            "{}+{:#x}",
            self.proof.module.function_name(start),
            rva.wrapping_sub(start)
        )
    }
}
