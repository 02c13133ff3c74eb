//! Programs as a user of release 0.1.0 wrote them, one for each of its crates. A change that needs
//! an edit here breaks such users. `./run semver` compares the interfaces item by item.

use std::{ffi::OsString, fs, path::Path, process::ExitCode};

use super::stored::folder;

/// `push rbx; xor ebx, ebx; pop rbx; ret`
const CODE: [u8; 5] = [0x53, 0x31, 0xDB, 0x5B, 0xC3];
const PUSHES_RBX: [u8; 8] = [1, 1, 1, 0, 1, 0x30, 0, 0];
const PUSHES_RSI: [u8; 8] = [1, 1, 1, 0, 1, 0x60, 0, 0];

#[test]
fn the_unwinder() {
    use winunwind::{
        Arm, Arm64, Callback, Error, Image, Region, Segment, Stack, Table, Unwinder, X64, arm,
        arm64, pe::Pe, x64,
    };

    let file = fs::read(folder().join("stripped.dll")).unwrap();
    let pe = Pe::from_file(&file).unwrap().loaded_at(0x1_0000_0000);
    assert!(pe.table::<Arm64>().is_err());
    let table = pe.table::<X64>().unwrap();
    let entry = table.resolve(table.raw_entries().next().unwrap()).unwrap();
    assert_eq!(table.lookup(entry.begin), Ok(Some(entry)));
    assert_eq!(table.image().bytes_at(entry.begin)[..5], CODE);

    let words = [7_u64, 0].map(u64::to_le_bytes);
    let mut stack = Stack::new(0x7000, words.as_flattened());
    let start = x64::Context::new(pe.base() + u64::from(entry.begin) + 1, 0x7000);
    let unwinder = Unwinder::new(Callback::new(|_| pe.table::<X64>().ok()));
    let mut context = start.clone();
    let step = unwinder.step(&mut context, &mut stack).unwrap();
    assert_eq!((step.handler_address(), context.gpr[3]), (None, 7));
    assert_eq!(context.gpr[x64::Context::RSP], 0x7010);
    let walk = unwinder.walk(start.clone(), &mut stack).max_frames(8);
    assert_eq!(walk.map(Result::unwrap).count(), 1);
    let failed: Result<_, Error> = unwinder.step(&mut { start }, &mut |_: u64, _: &mut [u8]| false);
    assert!(failed.is_err());

    let segments = [Segment {
        rva: 0x1000,
        bytes: &[0; 4],
    }];
    let image = Image::from_segments(&segments);
    let mut context = arm64::Context::new(0x1000, 0x7000);
    context.x[30] = 0x2000;
    let unwinder = Unwinder::new(Table::<Arm64>::new(0, &[], image));
    let unwinder = unwinder.pac_mask(0).sve_vector_length(32);
    let step = unwinder.step(&mut context, &mut stack).unwrap();
    assert_eq!((step.region, context.pc), (Region::Leaf, 0x2000));
    let mut context = arm::Context::new(0x1001, 0x7000);
    context.r[14] = 0x2001;
    let unwinder = Unwinder::new(Table::<Arm>::new(0, &[], image));
    unwinder.step(&mut context, &mut stack).unwrap();
    assert_eq!(context.r[15], 0x2001);

    // These enums are exhaustive, so a new variant would break this match.
    match step.region {
        Region::Prolog | Region::Body | Region::Epilog | Region::Leaf => {}
    }
}

#[test]
fn the_model() {
    use winunwind_model::{
        Arch, Kind, Register, RegisterSet, Registers, Severity, Subject, Unwind,
        case::{self, Assemble, Assembled, Source},
        hex,
        text::{self, TextError},
    };

    struct NoAssembler;
    impl Assemble for NoAssembler {
        fn assemble(&mut self, source: &Source<'_>) -> Result<Assembled, TextError> {
            Err(TextError::at(source.lines[0].number, "no assembler"))
        }
    }
    let bytes = fs::read(folder().join("cases/packed.toml")).unwrap();
    let subject: Subject = case::parse(&text::decode(&bytes).unwrap(), &mut NoAssembler).unwrap();
    assert_eq!(subject.validate(), Ok(()));
    let unwind: &Unwind = &subject.function("subject").unwrap().unwind;
    assert_eq!(
        (subject.arch, unwind.word()),
        (Arch::Arm64, Some(0xE0_0015))
    );
    assert!(case::parse(&case::write(&subject), &mut NoAssembler).is_ok());
    assert_eq!(hex::decode(&hex::encode(&CODE)).unwrap(), CODE);

    let [x64, _, _]: [Arch; 3] = Arch::ALL;
    let rbx = Register::parse(x64, "rbx").unwrap();
    let mut registers = Registers::default();
    registers.set(rbx, 7);
    let changed = registers.differences(&Registers::default(), x64.non_volatile());
    assert_eq!((changed, registers.int[3]), (RegisterSet::of(rbx), 7));
    assert_eq!(changed.names(x64), ["rbx"]);
    let kind: Kind = "missing-entry".parse().unwrap();
    assert_eq!(kind.severity(), Severity::Error);
}

#[test]
fn the_generators() {
    use proptest::{strategy::Strategy, test_runner::TestRunner};
    use winunwind_generators::{
        Assembler, Family, Masm, families, features, not_generated, spaces,
    };
    use winunwind_model::Arch;

    let mut assembler = Assembler::new();
    let named = |family: &&Family| family.name() == "x64::pushes";
    let family = families().iter().find(named).unwrap();
    let tree = family.strategy().new_tree(&mut TestRunner::deterministic());
    let subject = tree.unwrap().current().build(&mut assembler).unwrap();
    assert_eq!(subject.arch, family.arch());
    assert_eq!(
        assembler.assemble(Arch::X64, "push rbx", 0).unwrap(),
        [0x53]
    );
    assert!(features(Arch::X64).iter().any(|it| it.name == "version-2"));
    assert!(spaces(Arch::Arm64).iter().all(|space| !space.is_empty()));
    let _: (&[(&str, &str)], Option<Masm>) = (not_generated(Arch::Arm), None);
}

#[test]
fn the_reports() {
    use winunwind_model::{Arch, Kind};
    use winunwind_reports::{
        CaseFile, Command, Finding, Note, Report, Row, SCHEMA, Shard, Status, Totals, merge,
        shell_quote,
        text::{self, Colour},
    };

    let mut report = Report::new(Command::Check);
    let mut row = Row::for_file("winunwind", Arch::X64, "a.dll");
    row.totals.boundaries = 4;
    report.rows.push(row);
    let mut finding = Finding::new(Arch::X64, Kind::WrongRegisters, "subject", 1);
    finding.set_case(CaseFile::new("a b.toml", "arch = 'x64'"));
    assert_eq!(finding.replay, "harness replay 'a b.toml'");
    assert_eq!(shell_quote("a b"), "'a b'");
    report.findings.push(finding);
    report.shard = Some(Shard { index: 1, count: 1 });
    let mut report = merge(vec![("only".to_owned(), report)]).unwrap();
    let totals: Totals = report.totals;
    assert_eq!((totals.boundaries, report.exit_status(), SCHEMA), (4, 1, 1));
    for page in [
        text::report(&report, Colour::Off),
        report.to_html(),
        report.to_junit(),
        report.to_markdown(),
    ] {
        assert!(page.contains("wrong-registers"), "{page}");
    }
    assert_eq!(Report::from_json(&report.to_json()).unwrap(), report);
    report.findings[0].status = Status::Allowed;
    assert_eq!(report.exit_status(), 0);
    report.problems.push(Note::new("a.dll", "cut off"));
    assert_eq!(report.exit_status(), 2);
}

#[test]
fn the_harness() {
    use winunwind_harness::{
        ActiveHandler, Arch, Candidate, Facts, Image, Jit, JitUnwind, Kind, Memory, PcKind,
        Process, Refusal, Region, Register, RegisterSet, Registers, Report, Sweep, Unwinder,
        Winunwind, replay,
    };

    struct Mine;
    impl Unwinder for Mine {
        fn restores(&self, _: Arch) -> RegisterSet {
            RegisterSet::of(Register::Pc) | RegisterSet::of(Register::Sp)
        }

        fn load(&mut self, process: &Process) -> Result<(), Refusal> {
            let image: &Image = &process.images()[0];
            assert!(image.contains(image.base()) && process.image_at(image.base()).is_some());
            assert!(image.bytes()[image.table_rva() as usize..].starts_with(image.table()));
            assert!(process.pe_files().all(|file| file.starts_with(b"MZ")));
            assert!(process.vector_length() >= 16 && process.signature_mask() != 0);
            Ok(())
        }

        fn step(
            &mut self,
            registers: &mut Registers,
            pc_kind: PcKind,
            memory: &Memory<'_>,
        ) -> Result<Facts, Refusal> {
            assert_eq!(memory.process().arch(), Arch::X64);
            assert!(memory.read_pointer(registers.sp).is_some());
            assert_eq!(memory.read(0, &mut [0]), None);
            let facts = Winunwind.step(registers, pc_kind, memory)?;
            let _: (Option<Region>, Option<Option<ActiveHandler>>) = (facts.region, facts.handler);
            Ok(facts)
        }
    }

    let mine = Candidate::new("mine", || Mine);
    let sweep = Sweep::new(mine.clone())
        .archs(&[Arch::X64])
        .family("*::pushes");
    let sweep = sweep.cases(3).seed(2).jobs(1);
    let report: Report = sweep.run();
    assert_eq!((report.totals.functions, report.exit_status()), (3, 0));
    assert_eq!(sweep.subjects().len(), 3);
    let _: Sweep = sweep
        .at_calls_only()
        .baseline("known.toml")
        .corpus("corpus");
    let _: fn(Sweep, &'static Path) -> ExitCode = Sweep::run_as_tests;
    let _: fn(Candidate, Vec<OsString>) -> ExitCode = Candidate::run_harness;

    let named: Result<Candidate, String> = Candidate::named("winunwind");
    assert_eq!(named.unwrap().name(), Candidate::winunwind().name());
    let case = folder().join("cases/assembly.toml");
    assert_eq!(replay(&case, &Candidate::winunwind()).exit_status(), 1);
    assert_eq!(replay(&case, &mine).exit_status(), 0);

    let jit = |record| Jit::new(Arch::X64, &CODE, record).function("f", 0..5, JitUnwind::Record(0));
    assert_eq!(jit(&PUSHES_RBX).check().unwrap().exit_status(), 0);
    let report = jit(&PUSHES_RSI).check().unwrap();
    assert_eq!(report.findings[0].kind, Kind::WrongRegisters);
    let outside = jit(&PUSHES_RBX).function("g", 5..9, JitUnwind::None);
    assert!(outside.at_calls_only().check().is_err());
}
