//! The forms that code comes in: libraries, big objects, hybrid images, PDBs and stripped DLLs.

use std::fs;

use winunwind_model::Arch;

use super::workshop::{HERE, Workshop, source, triple};

fn assemble_pair(shop: &Workshop, triple: &str, twin: &str, object: &str) {
    shop.assemble(triple, &format!("{HERE}/pairs/{twin}.s"), object);
}

#[test]
fn a_library_is_checked_member_by_member() {
    let shop = Workshop::new();
    assemble_pair(&shop, triple(Arch::X64), "x64-push-order.bad", "bad.obj");
    shop.clang(Arch::X64, "-O2", "classes.cpp", "classes.obj");
    shop.link(Arch::X64, "classes.obj", "", "classes.dll");
    shop.run(
        "llvm-lib-22",
        "/out:all.lib bad.obj classes.obj other.lib",
        &[],
    );
    shop.run("llvm-ar-22", "rc --thin thin.a bad.obj classes.obj", &[]);
    for (library, has_imports) in [("all.lib", true), ("thin.a", false)] {
        let checked = shop.check(&[library]);
        assert_eq!(checked.status, 1, "{}", checked.stderr);
        assert_eq!(checked.findings(), ["subject+0x1 wrong-registers"]);
        assert_eq!(
            checked.report.findings[0].file,
            format!("{library}(bad.obj)")
        );
        assert_eq!(!checked.report.skipped.is_empty(), has_imports);
    }
    assert_eq!(shop.check(&["other.lib"]).status, 2);
}

#[test]
fn a_big_object_reads_as_a_plain_one() {
    let shop = Workshop::new();
    let [plain, big] = ["", "-Wa,-mbig-obj"].map(|form| {
        let flags = format!("-Os -g -ffunction-sections {form} -c -o classes.o");
        shop.run("x86_64-w64-mingw32-gcc", &flags, &[&source("classes.cpp")]);
        shop.assert_clean(&["classes.o", "--function", "shapes::*"])
            .report
            .totals
    });
    assert_eq!(plain, big);
}

#[test]
fn names_come_from_the_pdb_of_the_same_build() {
    let shop = Workshop::new();
    shop.clang(Arch::Arm64, "-O2 -g -gcodeview", "control.c", "control.obj");
    shop.link(Arch::Arm64, "control.obj", "/debug", "control.dll");
    shop.assert_clean(&["control.dll", "--function", "local_helper"]);

    shop.clang(Arch::Arm64, "-O0 -g -gcodeview", "control.c", "control.obj");
    shop.link(Arch::Arm64, "control.obj", "/debug", "later.dll");
    fs::rename(
        shop.path().join("later.pdb"),
        shop.path().join("control.pdb"),
    )
    .unwrap();
    assert_eq!(
        shop.check(&["control.dll", "--function", "local_helper"])
            .status,
        2
    );
}

#[test]
fn a_baseline_outlives_a_rebuild_of_a_stripped_dll() {
    for (arch, twin) in [
        (Arch::X64, "x64-push-order.bad"),
        (Arch::Arm64, "arm64-writeback-code.bad"),
        (Arch::Arm, "arm-push-width.bad"),
    ] {
        let shop = Workshop::new();
        assemble_pair(&shop, triple(arch), twin, "bad.obj");
        shop.link(arch, "bad.obj", "", "a.dll");
        let before = shop.check(&["a.dll", "--write-baseline", "known.toml"]);

        let filler = ".text\n.globl filler\nfiller: .fill 20000, 1, 0\n";
        shop.write("filler.s", filler);
        shop.assemble(triple(arch), "filler.s", "filler.obj");
        shop.link(arch, "bad.obj", "filler.obj", "a.dll");
        assert_eq!(shop.check(&["a.dll"]).status, 1, "{arch}");
        let after = shop.check(&["a.dll", "--baseline", "known.toml"]);
        assert_eq!(
            (after.status, after.report.stale_baseline.len()),
            (0, 0),
            "{arch}"
        );
        assert_ne!(before.report.findings[0].rva, after.report.findings[0].rva);
    }
}

#[test]
fn each_part_of_a_hybrid_image_has_its_own_table() {
    let shop = Workshop::new();
    let ec = "arm64ec-pc-windows-msvc";
    shop.assemble(ec, &source("hybrid.s"), "config.obj");
    for (triple, twin, name) in [
        (ec, "arm64-writeback-code.bad", "ec"),
        (triple(Arch::Arm64), "arm64-epilog-frees-more.bad", "native"),
        (triple(Arch::X64), "x64-push-order.bad", "x64"),
    ] {
        let text = fs::read_to_string(format!("{HERE}/pairs/{twin}.s")).unwrap();
        let text = text.replace("callee", "subject").replace("subject", name);
        shop.write("part.s", &text);
        shop.assemble(triple, "part.s", &format!("{name}.obj"));
    }
    shop.assemble(
        triple(Arch::Arm64),
        &source("native.s"),
        "native-config.obj",
    );

    let (ec, native, x64) = ((Arch::Arm64, 0xc), (Arch::Arm64, 0x1c), (Arch::X64, 0x1));
    for (machine, objects, wanted) in [
        ("arm64ec", "", vec![x64, ec]),
        (
            "arm64x",
            "native.obj native-config.obj",
            vec![x64, ec, native],
        ),
    ] {
        let flags = format!("/machine:{machine} /dll /noentry /opt:noref /out:a.dll {objects}");
        shop.run("lld-link-22", &flags, &["config.obj", "ec.obj", "x64.obj"]);
        let findings = shop.check(&["a.dll"]).report.findings;
        let mut found: Vec<_> = findings.iter().map(|f| (f.arch, f.offset)).collect();
        found.sort();
        assert_eq!(found, wanted, "{machine}");
    }
}
