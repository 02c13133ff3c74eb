//! What ten times the work costs.

use std::{fs, process::Command};

use winunwind_checker::{Arch, Jit, JitUnwind};

use crate::{
    PROGRAM,
    support::{race, row, run_quietly},
};

pub fn measure() {
    grow("functions", 2_000, &|count| check(count, 10));
    grow("branches in one function", 1_000, &|count| check(1, count));
    grow("computed gotos", 800, &check_interpreter);
    grow_object("functions that share one tail", 2_500, shared_tail);
    grow_object("overlapping entries", 3_000, overlapping_entries);
}

fn grow(what: &str, count: usize, work: &dyn Fn(usize)) {
    let seconds = race(3, [&mut || work(count), &mut || work(10 * count)]);
    let [small, large] = seconds.map(|it| it * 1e3);
    let what = format!("`check` of {} {what}, against {count}", 10 * count);
    row(&what, large, small, "ms", "about 10");
}

/// The same for the object that `source` gives the assembly of, and for its peak memory.
fn grow_object(what: &str, count: usize, source: fn(usize) -> String) {
    let folder = tempfile::tempdir().unwrap();
    let object = |count: usize| folder.path().join(format!("{count}.obj"));
    for count in [count, 10 * count] {
        let path = folder.path().join("it.s");
        fs::write(&path, source(count)).unwrap();
        let mut assemble = Command::new("llvm-mc-22");
        assemble.args(["-triple=x86_64-pc-windows-msvc", "-filetype=obj", "-o"]);
        let status = assemble.args([object(count), path]).status();
        assert!(status.expect("llvm-mc-22 is missing").success());
    }
    let memory = |count| run_quietly(PROGRAM, &["check", "-j1", object(count).to_str().unwrap()]);
    grow(what, count, &|count| _ = memory(count));
    let (large, small) = (memory(10 * count), memory(count));
    row("The same, in peak memory", large, small, "MB", "at most 10");
}

/// Each function may jump to a tail of as many instructions as there are functions.
fn shared_tail(count: usize) -> String {
    let function = |name: &str, body: &str| {
        format!(
            ".globl {name}\n.seh_proc {name}\n{name}:\npushq %rbx\n.seh_pushreg %rbx\n\
             .seh_endprologue\n{body}\npopq %rbx\nretq\n.seh_endproc\n"
        )
    };
    let sharers = (0..count).map(|it| function(&format!("f{it}"), "testl %ecx, %ecx\njnz .Ltail"));
    let tail = format!(".Ltail:\n.rept {count}\nincl %eax\n.endr");
    sharers.chain([function("owner", &tail)]).collect()
}

/// An entry from each instruction of one function to its end.
fn overlapping_entries(count: usize) -> String {
    let entries = (0..count).map(|it| format!(".rva f + {}, .Lend, .Lrecord\n", 3 * it));
    format!(
        ".globl f\nf:\n.rept {count}\naddl $1, %eax\n.endr\nretq\n.Lend:\n\
         .section .xdata, \"dr\"\n.Lrecord: .long 1\n.section .pdata, \"dr\"\n{}",
        String::from_iter(entries)
    )
}

/// Checks an x64 function in which each handler takes the address of the next, and may jump to any.
fn check_interpreter(handlers: usize) {
    let (push_rbx, pop_rbx_ret) = ([0x53], [0x5B, 0xC3]);
    // lea rbx, [next]; mov [rdx], rbx; jmp [rcx+8]; next:
    let handler = [
        0x48, 0x8D, 0x1D, 6, 0, 0, 0, 0x48, 0x89, 0x1A, 0xFF, 0x61, 8,
    ];
    let code = [&push_rbx[..], &handler.repeat(handlers), &pop_rbx_ret].concat();
    let report = Jit::new(Arch::X64, &code, &[1, 1, 1, 0, 1, 0x30, 0, 0])
        .function("interpreter", 0..code.len() as u32, JitUnwind::Record(0))
        .check()
        .unwrap();
    assert_eq!(
        (report.totals.proved, report.totals.boundaries),
        (1, 3 * handlers as u64 + 3)
    );
}

/// Checks x64 functions in which each branch decides whether rbx is overwritten.
fn check(functions: usize, branches: usize) {
    let (push_rbx, pop_rbx_ret) = ([0x53], [0x5B, 0xC3]);
    // test ecx, edx; jz over; mov rbx, rcx; over:
    let body = [0x85, 0xD1, 0x74, 0x03, 0x48, 0x89, 0xCB].repeat(branches);
    let function = [&push_rbx[..], &body, &pop_rbx_ret].concat();
    let (code, length) = (function.repeat(functions), function.len() as u32);
    let mut jit = Jit::new(Arch::X64, &code, &[1, 1, 1, 0, 1, 0x30, 0, 0]);
    for index in 0..functions as u32 {
        let range = index * length..(index + 1) * length;
        jit = jit.function(format!("f{index}"), range, JitUnwind::Record(0));
    }
    let report = jit.check().unwrap();
    let instructions = (functions * (3 * branches + 3)) as u64;
    assert_eq!(
        (report.exit_status(), report.totals.boundaries),
        (0, instructions)
    );
}
