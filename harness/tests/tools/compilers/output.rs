//! Compilers' output has no false finding, and every instruction of it is judged.

use winunwind_model::Arch;

use super::workshop::{Workshop, source};

const LEVELS: [&str; 3] = ["-O2", "-Os", "-O0"];
const EVERYWHERE: [&str; 3] = ["classes.cpp", "frames.c", "control.c"];

fn check_clang(arch: Arch, more_sources: &[&str], more_flags: &[&str]) {
    let shop = Workshop::new();
    for flags in more_flags.iter().chain(&LEVELS) {
        let more_sources = more_sources.iter().filter(|_| LEVELS.contains(flags));
        for name in more_sources.chain(&EVERYWHERE) {
            let stem = format!("{name}{}", flags.replace([' ', '='], ""));
            let (object, dll) = (format!("{stem}.obj"), format!("{stem}.dll"));
            shop.clang(arch, flags, name, &object);
            shop.link(arch, &object, "/debug", &dll);
            // Without optimisation, clang leaves a dead instruction after a return here and there.
            let dead = u64::from(*flags == "-O0");
            shop.assert_clean_but_for(dead, &[&object]);
            shop.assert_clean_but_for(dead, &[&dll]);
        }
    }
}

#[test]
fn clang_for_x64() {
    let flags = [
        "-O2 -march=x86-64-v4",
        "-O2 -fstack-protector-all -fno-omit-frame-pointer -ffunction-sections",
        "-O2 -fwinx64-eh-unwindv2=best-effort",
    ];
    check_clang(Arch::X64, &["exceptions.cpp", "structured.c"], &flags);
}

#[test]
fn clang_for_arm64() {
    let flags = [
        "-O2 -mbranch-protection=pac-ret+b-key+bti",
        "-O2 -fstack-protector-all -fno-omit-frame-pointer -ffunction-sections",
    ];
    check_clang(Arch::Arm64, &["exceptions.cpp", "structured.c"], &flags);
}

/// With the usual flag, clang 22 signs with key A and writes the code that stands for key B.
#[test]
fn clang_signs_with_the_wrong_key_by_default() {
    let shop = Workshop::new();
    shop.clang(
        Arch::Arm64,
        "-O2 -mbranch-protection=standard",
        "control.c",
        "a.obj",
    );
    let checked = shop.check(&["a.obj"]);
    let findings = &checked.report.findings;
    assert!(!findings.is_empty());
    assert!(findings.iter().all(|it| it.message.contains("key A")));
    assert_eq!((checked.status, checked.report.totals.unchecked), (0, 0));
}

/// clang has no exception handling for this target.
#[test]
fn clang_for_arm() {
    check_clang(
        Arch::Arm,
        &[],
        &["-O2 -fstack-protector-all -ffunction-sections"],
    );
}

#[test]
fn mingw_gcc() {
    let shop = Workshop::new();
    for name in EVERYWHERE.iter().chain(&["exceptions.cpp"]) {
        for level in LEVELS {
            let object = format!("{name}{level}.o");
            shop.run(
                "x86_64-w64-mingw32-gcc",
                &format!("{level} -c -o {object}"),
                &[&source(name)],
            );
            shop.assert_clean(&[&object]);
        }
    }
}

#[test]
fn nasm_labels_are_no_functions() {
    let shop = Workshop::new();
    shop.run("nasm", "-f win64 -o right.obj", &[&source("labels.asm")]);
    assert_eq!(shop.assert_clean(&["right.obj"]).report.totals.functions, 5);
    shop.run(
        "nasm",
        "-f win64 -DWRONG -o wrong.obj",
        &[&source("labels.asm")],
    );
    assert_eq!(
        shop.check(&["wrong.obj"]).findings(),
        ["sum+0x1 wrong-registers"]
    );
}
