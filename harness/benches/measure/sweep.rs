//! The sweep against the bare emulator, and on two threads against one.

use std::thread;

use winunwind_harness::{Arch, Candidate, Sweep};

use crate::{floor::Floor, race, row};

const CASES: u64 = 10_000;

fn run(sweep: &Sweep) {
    assert_eq!(sweep.run().exit_status(), 0);
}

pub fn measure() {
    let sweep = Sweep::new(Candidate::winunwind()).cases(CASES).jobs(1);
    for arch in Arch::ALL {
        let sweep = sweep.clone().archs(&[arch]);
        let mut floor = Floor::new(arch, &sweep.subjects());
        let times = race(3, [&mut || run(&sweep), &mut || floor.run()]);
        let [ours, bare] = times.map(|seconds| seconds * 1e6 / CASES as f64);
        let what = format!(
            "Sweep, {arch}, a function (the floor runs {:.0} instructions)",
            floor.instructions()
        );
        row(&what, ours, bare, "µs", "at most 1.3");
    }
    let on_two = sweep.clone().jobs(2);
    // Two sweeps that share nothing show how much a second core of this machine is worth.
    let mut apart = || {
        let halves = [1, 2].map(|seed| sweep.clone().cases(CASES / 2).seed(seed));
        thread::scope(|scope| halves.iter().for_each(|it| _ = scope.spawn(|| run(it))));
    };
    let times = race(3, [&mut || run(&on_two), &mut apart, &mut || run(&sweep)]);
    let [two, apart, one] = times.map(|seconds| 3.0 * CASES as f64 / seconds);
    let unit = "functions/s";
    row(
        "Sweep, two threads against one",
        two,
        one,
        unit,
        "at least 1.8",
    );
    row("Two separate sweeps against one", apart, one, unit, "none");
}
