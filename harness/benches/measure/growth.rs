//! What ten or a hundred times the work costs.

use std::time::Instant;

use winunwind_harness::{Arch, Jit, JitUnwind};

use crate::{HARNESS, race, row, run_quietly};

pub fn measure() {
    let [few, many] = [2_000, 20_000].map(|count| move || check(count, 10));
    let [small, large] = race(2, [&mut { few }, &mut { many }]);
    row(
        "`check` of 20,000 functions, against 2,000",
        large,
        small,
        "s",
        "about 10",
    );
    let [few, many] = [1_000, 10_000].map(|branches| move || check(1, branches));
    let [small, large] = race(3, [&mut { few }, &mut { many }]).map(|seconds| seconds * 1e3);
    row(
        "`check` of a function of 10,000 branches, against 1,000",
        large,
        small,
        "ms",
        "about 10",
    );
    let [few, many] = [800, 8_000].map(|handlers| move || check_interpreter(handlers));
    let [small, large] = race(3, [&mut { few }, &mut { many }]).map(|seconds| seconds * 1e3);
    row(
        "`check` of an interpreter with 8,000 computed gotos, against 800",
        large,
        small,
        "ms",
        "about 10",
    );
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

/// It takes some twenty minutes, and so is a part of its own.
pub fn measure_memory() {
    let peak = |functions: u64| {
        let cases = functions.div_ceil(3).to_string();
        run_quietly(
            HARNESS,
            &[
                "sweep",
                "--jobs",
                "2",
                "--cases",
                &cases,
                "--corpus",
                "target/bench",
            ],
        )
    };
    let (short, started) = (peak(100_000), Instant::now());
    let long = peak(10_000_000);
    let seconds = started.elapsed().as_secs();
    let what =
        format!("Peak memory of a sweep of 10 million functions ({seconds} s), against 100,000");
    row(&what, long, short, "MB", "at most 1.2, and under 300 MB");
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
