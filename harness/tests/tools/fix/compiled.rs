//! Compilers' objects, stripped of their tables, are fixed so well that linkers take them.

use winunwind_model::Arch;

use crate::compilers::workshop::{Workshop, source, triple};

const SOURCES: [&str; 3] = ["classes.cpp", "frames.c", "control.c"];
const FLAGS: [&str; 3] = [
    "-O0",
    "-O2",
    "-Os -ffunction-sections -fno-omit-frame-pointer",
];
const GCC: &str = "x86_64-w64-mingw32-gcc";

/// Strips `whole.o`, and fixes that into `fixed.o`. Gives the functions that `check` does not prove
/// even under the compiler's own table, which `fix` therefore has to leave.
fn strip_and_fix(shop: &Workshop) -> Vec<String> {
    let not_proved = shop.check(&["whole.o"]).report.not_proved;
    let beyond_proof: Vec<String> = not_proved.into_iter().map(|it| it.function).collect();
    assert!(beyond_proof.len() <= 1, "{beyond_proof:?}");
    shop.run(
        "llvm-objcopy-22",
        "--wildcard -R .pdata* -R .xdata* whole.o bare.o",
        &[],
    );
    assert_eq!(shop.check(&["bare.o"]).status, 1);
    let ran = shop.fix(&["bare.o", "-o", "fixed.o"]);
    assert!(ran.status <= beyond_proof.len() as i32, "{ran:#?}");
    shop.assert_proved_but_for("fixed.o", &beyond_proof);
    shop.dump("fixed.o");
    let code = |file| {
        shop.run("llvm-objdump-22", "-dr", &[file])
            .replace(file, "")
    };
    assert_eq!(code("bare.o"), code("fixed.o"));
    beyond_proof
}

/// Links with GNU ld, against a library that has whatever the objects lack.
fn link_with_ld(shop: &Workshop, objects: &[&str], beyond_proof: &[String]) {
    shop.run(
        "x86_64-w64-mingw32-ld",
        "--shared -e 0 --export-all-symbols -o ld.dll",
        &[objects, &["other.lib"]].concat(),
    );
    shop.assert_proved_but_for("ld.dll", beyond_proof);
    shop.dump("ld.dll");
}

fn clang(arch: Arch) {
    let shop = Workshop::new();
    for (name, flags) in SOURCES
        .iter()
        .flat_map(|name| FLAGS.map(|flags| (name, flags)))
    {
        println!("{name} {flags}");
        shop.clang(arch, &format!("{flags} -fno-exceptions"), name, "whole.o");
        let beyond_proof = strip_and_fix(&shop);
        shop.link(arch, "fixed.o", "/debug", "lld.dll");
        shop.assert_proved_but_for("lld.dll", &beyond_proof);
        shop.dump("lld.dll");
    }
}

#[test]
fn clang_for_x64() {
    clang(Arch::X64);
}

#[test]
fn clang_for_arm64() {
    clang(Arch::Arm64);
}

#[test]
fn clang_for_arm() {
    clang(Arch::Arm);
}

#[test]
fn gcc_with_both_linkers() {
    let shop = Workshop::new();
    for (name, flags) in SOURCES
        .iter()
        .flat_map(|name| FLAGS.map(|flags| (name, flags)))
    {
        println!("{name} {flags}");
        shop.run(
            GCC,
            &format!("{flags} -fno-exceptions -c -o whole.o"),
            &[&source(name)],
        );
        let beyond_proof = strip_and_fix(&shop);
        shop.link(Arch::X64, "fixed.o", "-lldmingw /debug:symtab", "lld.dll");
        shop.assert_proved_but_for("lld.dll", &beyond_proof);
        link_with_ld(&shop, &["fixed.o"], &beyond_proof);
    }
}

/// Of two copies of an inline function a linker keeps one, and so it must one entry.
#[test]
fn entries_follow_their_comdat() {
    let shop = Workshop::new();
    shop.write(
        "inline.cpp",
        "int other(int);\n\
         __attribute__((noinline)) inline int twice(int x) { return other(x) + other(x + 1); }\n\
         int NAME(int x) { return twice(x) + 1; }\n",
    );
    let clang = format!("--target={}", triple(Arch::X64));
    for (compiler, target, linking) in [
        ("clang-22", &*clang, ""),
        (GCC, "", "-lldmingw"),
        (GCC, "-Wa,-mbig-obj", "-lldmingw"),
    ] {
        for name in ["first", "second"] {
            shop.run(
                compiler,
                &format!("{target} -O2 -DNAME={name} -c inline.cpp -o {name}.o"),
                &[],
            );
            shop.run(
                "llvm-objcopy-22",
                &format!("--wildcard -R .pdata* -R .xdata* {name}.o"),
                &[],
            );
            shop.fix_into(&format!("{name}.o"), &format!("{name}.o"));
        }
        shop.link(
            Arch::X64,
            "first.o",
            &format!("second.o {linking}"),
            "lld.dll",
        );
        assert_eq!(shop.dump("lld.dll").matches("RuntimeFunction").count(), 3);
        if compiler == GCC {
            link_with_ld(&shop, &["first.o", "second.o"], &[]);
            assert_eq!(shop.dump("ld.dll").matches("RuntimeFunction").count(), 3);
        }
    }
}

/// Every allocation is said to be 16 bytes larger than it is.
#[test]
fn handlers_stay_with_their_data() {
    for (arch, name) in [Arch::X64, Arch::Arm64]
        .into_iter()
        .flat_map(|arch| [(arch, "exceptions.cpp"), (arch, "structured.c")])
    {
        let shop = Workshop::new();
        let flags = format!("--target={} -O2 -S -o -", triple(arch));
        let right = shop.run("clang-22", &flags, &[&source(name)]);
        // llvm-mc cannot read how clang prints the address of an ARM64 continuation.
        let right = right.replace("x0, x0, .LBB", "x0, x0, :lo12:.LBB");
        shop.write("right.s", &right);
        shop.write("wrong.s", &overstate_allocations(&right));
        for stem in ["right", "wrong"] {
            shop.assemble(triple(arch), &format!("{stem}.s"), &format!("{stem}.o"));
        }
        shop.link(arch, "wrong.o", "/debug", "wrong.dll");
        for (wrong, fixed) in [("wrong.o", "fixed.o"), ("wrong.dll", "fixed.dll")] {
            shop.fix_into(wrong, fixed);
            shop.assert_proved(fixed);
            // The rules for handlers read their data, and landing pads are reached only through it.
            let boundaries = |file| shop.check(&[file]).report.totals.boundaries;
            assert_eq!(boundaries(fixed), boundaries(wrong), "{arch} {name}");
            let handlers = |file| {
                shop.dump(file)
                    .lines()
                    .filter(|it| it.contains("Handler: ") || it.contains("Routine: "))
                    .count()
            };
            assert!(
                handlers(fixed) > 0 && handlers(fixed) == handlers(wrong),
                "{arch} {name}"
            );
        }
    }
}

pub(super) fn overstate_allocations(assembly: &str) -> String {
    let line = |line: &str| {
        let is_size = ["stackalloc", "_x\t", "_x "]
            .iter()
            .any(|it| line.contains(it))
            && line.contains(".seh_");
        match line.rsplit_once([' ', '\t']).filter(|_| is_size) {
            Some((directive, size)) => {
                format!("{directive} {}\n", size.parse::<u32>().unwrap() + 16)
            }
            None => format!("{line}\n"),
        }
    };
    assembly.lines().map(line).collect()
}
