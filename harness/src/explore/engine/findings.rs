//! Gives what the explorer and the table's rules found its names, its listing and its case.

use winunwind_checker::check::{Run, entries, fingerprint::fingerprint, shortlist::Details};
use winunwind_judge::Candidate;
use winunwind_model::{Kind, case};
use winunwind_reports::{CaseFile, Finding};

use crate::{
    binary::{Form, Module},
    explain::{self, FindingLocation},
    explore::{Found, Survey, Unit},
    judge::Judge,
    lint::Breach,
    unwinders::Walker,
};

#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub run: &'a Run,
    pub module: &'a Module,
    pub survey: &'a Survey<'a>,
}

impl Context<'_> {
    pub fn found(
        &self,
        unit: &Unit,
        found: &Found,
        candidate: &Candidate,
        walker: &mut dyn Walker,
    ) -> Finding {
        let (module, settings) = (self.module, &self.run.settings);
        let mut finding = self.finding(found.kind, found.function, found.rva, candidate);
        finding.registers = found.registers.names(module.arch);
        // Baselines store the cause, so it holds nothing that a rebuild changes.
        if !finding.registers.is_empty() {
            finding.cause = finding.registers.join(",");
        }
        finding.message.clone_from(&found.message);
        finding.boundaries = found.spoiled.len() as u64;
        if found.kind == Kind::UnrecognisedEpilog {
            let image = module.image();
            let why = explain::why_unrecognised(module.arch, image, found.function, found.rva);
            finding.notes.extend(why);
        }
        finding.path = found
            .path
            .iter()
            .map(|&rva| self.place(found.function, rva))
            .collect();

        self.run
            .shortlist
            .offer(&finding, settings.is_known(&finding), || {
                let spoiled: Vec<u64> =
                    found.spoiled.iter().map(|&rva| self.address(rva)).collect();
                let location = FindingLocation {
                    function: self.address(found.function),
                    address: self.address(found.rva),
                    culprit: None,
                    index: Some(found.at),
                    spoiled: &spoiled,
                    names: &|address| self.name_at(address),
                };
                let mut judge =
                    Judge::new(&found.trace, walker, settings.focus.registers(module.arch));
                Details {
                    viewer: explain::window(&found.trace, &mut judge, candidate.name(), &location),
                    case: self.case(Some(unit), &finding, found.path.first(), candidate),
                }
            });
        finding
    }

    pub fn breach(&self, breach: &Breach) -> Finding {
        let own = Candidate::winunwind();
        let mut finding = self.finding(breach.rule.kind(), breach.rva, breach.rva, &own);
        finding.cause = breach.rule.name().to_owned();
        finding.message.clone_from(&breach.message);
        finding.boundaries = 0;
        self.run
            .shortlist
            .offer(&finding, self.run.settings.is_known(&finding), || {
                let location = FindingLocation {
                    function: self.address(breach.rva),
                    address: self.address(breach.rva),
                    culprit: None,
                    index: None,
                    spoiled: &[],
                    names: &|address| self.name_at(address),
                };
                let mut units = self.survey.units().iter();
                let unit = units.find(|unit| unit.starts().any(|start| start == breach.rva));
                Details {
                    viewer: explain::unrun(&self.module.process, own.name(), &location),
                    case: self.case(
                        unit.filter(|_| breach.rule.shows_in_a_case()),
                        &finding,
                        None,
                        &own,
                    ),
                }
            });
        finding
    }

    fn finding(&self, kind: Kind, function: u32, rva: u32, candidate: &Candidate) -> Finding {
        let module = self.module;
        let name = module.function_name(function);
        let mut finding = Finding::new(module.arch, kind, name, rva.wrapping_sub(function));
        finding.file.clone_from(&module.name);
        finding.unwinder = candidate.name().to_owned();
        finding.rva = Some(function);
        if module.symbols.at(function).is_none() {
            finding.fingerprint = fingerprint(module, function);
        }
        if module.form != Form::Case {
            let place = [
                module.path.clone(),
                "--function".into(),
                finding.function.clone(),
            ];
            let judging = self.run.settings.judging_arguments();
            finding.replay = self
                .run
                .settings
                .frontend
                .command_line(&[&place[..], &candidate.arguments(), &judging].concat());
        }
        finding
    }

    /// The finding's unit as a case, if cases are wanted and one can hold it.
    fn case(
        &self,
        unit: Option<&Unit>,
        finding: &Finding,
        start: Option<&u32>,
        candidate: &Candidate,
    ) -> Option<CaseFile> {
        let settings = &self.run.settings;
        let unit = unit.filter(|_| settings.makes_cases)?;
        let mut subject = self.survey.case(unit, start);
        subject.title = finding.case_title();
        subject.validate().ok()?;
        let mut file = CaseFile::new("", case::write(&subject));
        file.arguments = [candidate.arguments(), settings.focus.arguments()].concat();
        Some(file)
    }

    fn address(&self, rva: u32) -> u64 {
        self.module.base() + u64::from(rva)
    }

    fn name_at(&self, address: u64) -> Option<String> {
        let module = self.module;
        let rva = u32::try_from(address.wrapping_sub(module.base())).ok()?;
        let outside = module
            .externals
            .get(&rva)
            .map(|name| crate::binary::demangled(name));
        module
            .symbols
            .at(rva)
            .map(|symbol| symbol.demangled())
            .or(outside)
    }

    /// `name+0x1c` for a place under `function`'s entry or under another, and else its RVA.
    fn place(&self, function: u32, rva: u32) -> String {
        let entry = entries::entry_at(self.module, rva).map(|entry| entry.start);
        let start = entry
            .or((rva >= function).then_some(function))
            .unwrap_or(rva);
        format!(
            "{}+{:#x}",
            self.module.function_name(start),
            rva.wrapping_sub(start)
        )
    }
}
