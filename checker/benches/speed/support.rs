//! Timing, and the table of results. The harness's benchmarks use these too.

use std::{
    env,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Instant,
};

/// Runs the parts that the command line names, or else all.
pub fn run_parts(parts: &[(&str, fn())]) {
    let wanted: Vec<String> = env::args().skip(1).filter(|it| it != "--bench").collect();
    for name in &wanted {
        assert!(
            parts.iter().any(|(known, _)| known == name),
            "no part is named {name}"
        );
    }
    println!("| What | Measured | Baseline | Ratio | Target |\n|---|---|---|---|---|");
    for (name, measure) in parts {
        if wanted.is_empty() || wanted.iter().any(|it| it == name) {
            measure();
        }
    }
}

pub fn row(what: &str, measured: f64, baseline: f64, unit: &str, target: &str) {
    let ratio = measured / baseline;
    let digits = if measured.min(baseline) < 20.0 { 2 } else { 0 };
    println!(
        "| {what} | {measured:.digits$} {unit} | {baseline:.digits$} {unit} | {ratio:.2} | {target} |"
    );
}

/// The least seconds that each job takes. The jobs take turns, so that noise hits all alike.
pub fn race<const N: usize>(rounds: usize, mut jobs: [&mut dyn FnMut(); N]) -> [f64; N] {
    let mut best = [f64::INFINITY; N];
    for _ in 0..rounds {
        for (job, best) in jobs.iter_mut().zip(&mut best) {
            let started = Instant::now();
            job();
            *best = best.min(started.elapsed().as_secs_f64());
        }
    }
    best
}

pub fn real_file(name: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../target/real-world/files")
        .join(name);
    assert!(
        path.is_file(),
        "{name} is missing; `./run bench` fetches it"
    );
    path
}

/// Runs a program with its output discarded, and gives its peak memory in MB.
pub fn run_quietly(program: &str, arguments: &[&str]) -> f64 {
    let mut time = Command::new("time");
    time.args(["--quiet", "--format", "%M", program])
        .args(arguments);
    let output = time
        .stdout(Stdio::null())
        .output()
        .expect("GNU time is missing");
    let said = String::from_utf8_lossy(&output.stderr);
    // Real files hold real faults, so 1 is a fine status.
    assert!(
        matches!(output.status.code(), Some(0 | 1)),
        "{program}: {said}"
    );
    said.lines()
        .last()
        .and_then(|line| line.parse::<f64>().ok())
        .unwrap()
        * 1024.0
        / 1e6
}
