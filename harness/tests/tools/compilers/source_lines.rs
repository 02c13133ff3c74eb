//! Findings name the line of source, by each format of debug information that the tools write.

use std::fs;

use object::{Object, ObjectSection};
use proptest::{
    prelude::*,
    sample::Index,
    test_runner::{Config, RngSeed, TestRunner},
};
use winunwind_checker::{
    binary::{Module, load_bytes},
    source_lines::SourceLines,
};
use winunwind_model::Arch;

use super::workshop::{Workshop, triple};

/// Each function changes a non-volatile register behind the compiler's back, at lines 6 and 12. The
/// second has an inlined header before that, and with function sections, both start at offset 0.
const PROGRAM: &str = r#"#include "twice.h"
int other(int);
int first(int a) {
    a = other(a);
    a = other(a);
    __asm__ volatile(CLOBBER);
    return other(a) + 1;
}
int second(int a) {
    a = twice(a);
    a = other(a);
    __asm__ volatile(CLOBBER);
    return other(a) + 2;
}
int other(int a) { return a * 3; }
"#;
const HEADER: &str = "__attribute__((noinline)) int other(int);
static inline __attribute__((always_inline)) int twice(int a) { return other(other(a)); }
";
const GCC: &str = "x86_64-w64-mingw32-gcc";

/// The source is `src/program.c`.
fn workshop(arch: Arch) -> Workshop {
    let clobber = match arch {
        Arch::X64 => "xor %r15, %r15",
        Arch::Arm64 => "mov x28, #0",
        Arch::Arm => "mov r10, #0",
    };
    let shop = Workshop::new();
    fs::create_dir(shop.path().join("src")).unwrap();
    shop.write("src/twice.h", HEADER);
    let program = PROGRAM.replace("CLOBBER", &format!("{clobber:?}"));
    shop.write("src/program.c", &program);
    shop
}

fn clang(shop: &Workshop, target: &str, flags: &str, object: &str) {
    let flags = format!("--target={target} -O0 {flags} -c -o {object}");
    shop.run("clang-22", &flags, &["src/program.c"]);
}

/// The line may be the culprit's, or that of the boundary after it.
#[track_caller]
fn assert_lines(shop: &Workshop, file: &str, has_text: bool) {
    let findings = shop.check(&[file]).report.findings;
    for (function, line) in [("first", 6), ("second", 12)] {
        let finding = findings.iter().find(|it| it.function == function);
        let source = finding.and_then(|it| it.source.as_ref());
        let source = source.unwrap_or_else(|| panic!("{file}: {function} has no line"));
        assert_eq!(source.file, "src/program.c", "{file}");
        assert!((line..=line + 1).contains(&source.line), "{file}: {source}");
        let shown = source.excerpt.iter().find(|it| it.line == line);
        assert_eq!(
            shown.is_some_and(|it| it.text.contains("__asm__")),
            has_text,
            "{file}"
        );
    }
}

fn load(shop: &Workshop, file: &str) -> Module {
    let path = shop.path().join(file);
    load_bytes(&path, &fs::read(&path).unwrap())
        .remove(0)
        .unwrap()
}

#[test]
fn clang_s_codeview_gives_lines_in_objects_libraries_and_pdbs() {
    for arch in Arch::ALL {
        let shop = workshop(arch);
        clang(&shop, triple(arch), "-g -gcodeview", "plain.obj");
        clang(
            &shop,
            triple(arch),
            "-g -gcodeview -ffunction-sections",
            "apart.obj",
        );
        shop.run("llvm-lib-22", "/out:all.lib apart.obj", &[]);
        shop.link(arch, "apart.obj", "/debug", "linked.dll");
        for file in ["plain.obj", "apart.obj", "all.lib", "linked.dll"] {
            assert_lines(&shop, file, true);
        }
    }
}

#[test]
fn clang_s_dwarf_gives_lines_in_objects_and_images() {
    for (arch, version) in Arch::ALL.into_iter().flat_map(|it| [(it, 4), (it, 5)]) {
        let shop = workshop(arch);
        let target = triple(arch).replace("msvc", "gnu");
        let flags = format!("-gdwarf-{version} -ffunction-sections");
        clang(&shop, &target, &flags, "apart.obj");
        shop.link(arch, "apart.obj", "/debug:dwarf -lldmingw", "linked.dll");
        assert_lines(&shop, "apart.obj", true);
        assert_lines(&shop, "linked.dll", true);
    }
}

#[test]
fn gcc_s_dwarf_gives_lines_in_objects_and_images() {
    let shop = workshop(Arch::X64);
    for (flags, file) in [
        ("-g -c", "plain.o"),
        (
            "-gdwarf-4 -O2 -ffunction-sections -Wa,-mbig-obj -c",
            "big.o",
        ),
        ("-g -O1 -shared", "linked.dll"),
    ] {
        shop.run(GCC, flags, &["src/program.c", "-o", file]);
        assert_lines(&shop, file, true);
    }
    let compress = "--compress-debug-sections linked.dll small.dll";
    shop.run("x86_64-w64-mingw32-objcopy", compress, &[]);
    let sections = load(&shop, "small.dll")
        .debug_info
        .image_dwarf
        .unwrap()
        .sections;
    assert!(sections.iter().any(|(name, _)| name == ".zdebug_line"));
    assert_lines(&shop, "small.dll", true);
}

#[test]
fn assemblers_give_the_line_of_each_instruction() {
    let shop = Workshop::new();
    shop.write(
        "f.asm",
        "section .text\nglobal f\nf:\n push rbx\n\n pop rbx\n ret\n",
    );
    shop.write(
        "f.s",
        ".text\n.globl f\nf:\n push %rbx\n\n pop %rbx\n ret\n",
    );
    let by_hand =
        ".file 1 \"f.s\"\n.globl f\nf:\n.loc 1 4\npush %rbx\n.loc 1 6\npop %rbx\n.loc 1 7\nret\n";
    shop.write("loc.s", by_hand);
    shop.run("nasm", "-f win64 -g -o nasm.obj f.asm", &[]);
    shop.run(GCC, "-g -c -o gas.obj f.s", &[]);
    shop.assemble("x86_64-pc-windows-gnu", "loc.s", "loc.obj");
    for file in ["nasm.obj", "gas.obj", "loc.obj"] {
        let module = load(&shop, file);
        let start = module.entry_points[0];
        let sources = SourceLines::of(&module).locate(&[start + 2, start, start + 1, 0]);
        let lines = sources.iter().map(|it| Some(it.as_ref()?.line));
        assert_eq!(
            Vec::from_iter(lines),
            [Some(7), Some(4), Some(6), None],
            "{file}"
        );
        assert!(
            sources[1].as_ref().unwrap().excerpt[2]
                .text
                .contains("push"),
            "{file}"
        );
    }
}

#[test]
fn the_terminal_shows_the_text_unless_the_file_has_changed() {
    let shop = workshop(Arch::X64);
    clang(&shop, triple(Arch::X64), "-g -gcodeview", "program.obj");
    let finding = shop.check(&["program.obj"]).report.findings.remove(0);
    let printed = winunwind_reports::text::finding(&finding);
    assert!(printed.contains("--> src/program.c:") && printed.contains("6 |     __asm__"));
    shop.write("src/program.c", &format!("\n\n{PROGRAM}"));
    assert_lines(&shop, "program.obj", false);
}

/// Changes a few bytes of the debug information in `damaged`, again and again, and asks `binary`
/// for every line. It must load and answer each time.
fn survives_damage(shop: &Workshop, binary: &str, damaged: &str) {
    let path = shop.path().join(damaged);
    let whole = fs::read(&path).unwrap();
    let places: Vec<usize> = match object::File::parse(&*whole) {
        Ok(file) => (file.sections())
            .filter(|section| section.name().unwrap().starts_with(".debug"))
            .filter_map(|section| section.file_range())
            .flat_map(|(start, size)| start as usize..(start + size) as usize)
            .collect(),
        // A PDB is mostly the filling of its pages, and the map of those that are free.
        Err(_) => (0..whole.len())
            .filter(|&at| !matches!(whole[at], 0 | 0xFF))
            .collect(),
    };
    let lines = || {
        let module = load(shop, binary);
        let rvas: Vec<u32> = module.executable.iter().cloned().flatten().collect();
        SourceLines::of(&module).locate(&rvas)
    };
    let (undamaged, changes) = (lines(), std::cell::Cell::new(0));
    let mut runner = TestRunner::new(Config {
        cases: 300,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    });
    let byte = prop_oneof![any::<u8>(), Just(0), Just(0xFF)];
    let edits = prop::collection::vec((any::<Index>(), byte), 1..8);
    let outcome = runner.run(&edits, |edits| {
        let mut bytes = whole.clone();
        edits
            .iter()
            .for_each(|(at, byte)| bytes[*at.get(&places)] = *byte);
        fs::write(&path, bytes).unwrap();
        let sources = lines();
        prop_assert_eq!(sources.len(), undamaged.len());
        for source in sources.iter().flatten() {
            let has_own_line = source.excerpt.iter().any(|it| it.line == source.line);
            prop_assert!(source.line > 0 && (has_own_line || source.excerpt.is_empty()));
        }
        changes.set(changes.get() + u32::from(sources != undamaged));
        Ok(())
    });
    outcome.unwrap();
    assert!(
        changes.get() > 20,
        "the damage to {damaged} misses its lines"
    );
}

#[test]
fn damaged_debug_information_costs_only_lines() {
    let shop = workshop(Arch::X64);
    clang(
        &shop,
        triple(Arch::X64),
        "-g -gcodeview -ffunction-sections",
        "cv.obj",
    );
    clang(
        &shop,
        "x86_64-pc-windows-gnu",
        "-gdwarf-5 -ffunction-sections",
        "dwarf.obj",
    );
    shop.link(Arch::X64, "cv.obj", "/debug", "cv.dll");
    shop.link(
        Arch::X64,
        "dwarf.obj",
        "/debug:dwarf -lldmingw",
        "dwarf.dll",
    );
    for file in ["cv.obj", "dwarf.obj", "dwarf.dll"] {
        survives_damage(&shop, file, file);
    }
    survives_damage(&shop, "cv.dll", "cv.pdb");
}

#[test]
fn a_pdb_whose_sizes_overflow_costs_only_names_and_lines() {
    const DEBUG_STREAM_HEADER: [u8; 8] = [0xff, 0xff, 0xff, 0xff, 0x77, 0x09, 0x31, 0x01];
    let shop = workshop(Arch::X64);
    clang(&shop, triple(Arch::X64), "-g -gcodeview", "cv.obj");
    shop.link(Arch::X64, "cv.obj", "/debug", "cv.dll");
    let path = shop.path().join("cv.pdb");
    let mut bytes = fs::read(&path).unwrap();
    let header = bytes.windows(8).position(|it| it == DEBUG_STREAM_HEADER);
    bytes[header.unwrap() + 24..][..8].fill(0xf0);
    fs::write(&path, bytes).unwrap();
    let checked = shop.check(&["cv.dll"]);
    let lines = checked.report.findings.iter().map(|it| it.source.is_some());
    assert_eq!((checked.status, Vec::from_iter(lines)), (1, vec![false; 2]));
}
