//! Programs run under Wine, whose unwinder and loader are not ours. Wine is not Windows.

use std::process::Command;

use super::{compiled::overstate_allocations, source};
use crate::compilers::workshop::Workshop;

const GCC: &str = "x86_64-w64-mingw32-gcc";
const CXX: &str = "x86_64-w64-mingw32-g++";

/// What the program prints, however it ends.
fn run(shop: &Workshop, program: &str) -> String {
    let output = Command::new("wine")
        .current_dir(shop.path())
        .arg(program)
        .output();
    String::from_utf8(output.expect("`./run fix` installs Wine").stdout).unwrap()
}

#[test]
fn a_walk_through_nasm_code_breaks_before_and_is_whole_after() {
    let shop = Workshop::new();
    shop.run("nasm", "-f win64 -o routine.o", &[&source("routine.asm")]);
    shop.fix_into("routine.o", "fixed.o");
    shop.run(GCC, "-o before.exe routine.o", &[&source("walk.c")]);
    shop.run(GCC, "-o object.exe fixed.o", &[&source("walk.c")]);
    // MinGW's own probe has no entry either.
    shop.fix(&["before.exe", "-o", "image.exe"]);
    let walks = ["before.exe", "object.exe", "image.exe"].map(|program| run(&shop, program));
    assert_eq!(walks, ["broken", "whole", "whole"]);
}

#[test]
fn an_exception_finds_the_handlers_of_a_fixed_object() {
    let shop = Workshop::new();
    let right = shop.run(CXX, "-O1 -S -o -", &[&source("catch.cpp")]);
    shop.write("wrong.s", &overstate_allocations(&right));
    shop.run(CXX, "-c wrong.s", &[]);
    shop.fix_into("wrong.o", "fixed.o");
    shop.run(CXX, "-static -s -o wrong.exe wrong.o", &[]);
    shop.run(CXX, "-static -s -o fixed.exe fixed.o", &[]);
    assert!(!run(&shop, "wrong.exe").contains("caught"));
    assert_eq!(run(&shop, "fixed.exe"), "cleaned caught 7");
}
