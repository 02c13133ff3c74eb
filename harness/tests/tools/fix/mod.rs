//! `fix`, held against tools that had no part in it: assemblers, linkers, dumpers and Wine.

mod compiled;
mod files;
mod left;
mod printed;
mod programs;
mod shipped;

use std::{fs, process::Command};

use crate::compilers::workshop::Workshop;

fn source(name: &str) -> String {
    format!(
        "{}/tests/tools/fix/sources/{name}",
        env!("CARGO_MANIFEST_DIR")
    )
}

#[derive(Debug)]
struct Ran {
    status: i32,
    stdout: String,
    stderr: String,
}

impl Workshop {
    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path().join(name)).unwrap()
    }

    fn fix(&self, arguments: &[&str]) -> Ran {
        let mut command = Command::new(env!("CARGO_BIN_EXE_harness"));
        let output = command
            .current_dir(self.path())
            .arg("fix")
            .args(arguments)
            .output()
            .unwrap();
        Ran {
            status: output.status.code().unwrap(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Fixes a wrong file whole, and sees that a second run changes nothing.
    fn fix_into(&self, input: &str, output: &str) {
        let ran = self.fix(&[input, "-o", output]);
        assert!(
            ran.status == 0 && ran.stdout.starts_with("Fixed "),
            "{input}: {ran:#?}"
        );
        assert_eq!(self.fix(&[output, "-o", "again"]).status, 0);
        assert!(self.read("again") == self.read(output), "{input}");
    }

    /// `check` finds no error, and proves every function.
    fn assert_proved(&self, file: &str) {
        self.assert_proved_but_for(file, &[]);
    }

    fn assert_proved_but_for(&self, file: &str, names: &[String]) {
        let checked = self.check(&[file]);
        let report = &checked.report;
        let errors = report
            .findings
            .iter()
            .filter(|it| it.fails())
            .map(|it| &it.function);
        let mut others = errors.chain(report.not_proved.iter().map(|it| &it.function));
        let unproved = report.totals.functions - report.totals.proved;
        assert!(
            checked.status < 2
                && report.totals.proved > 0
                && unproved <= names.len() as u64
                && others.all(|it| names.contains(it)),
            "{file}: {:#?} {:#?}{}",
            checked.findings(),
            report.not_proved,
            checked.stderr
        );
    }

    /// LLVM's reading of the tables, which it must have no complaint about.
    fn dump(&self, file: &str) -> String {
        let dump = self.run("llvm-readobj-22", "--unwind", &[file]);
        assert!(
            dump.contains("RuntimeFunction") && !dump.contains("Bad opcode"),
            "{file}: {dump}"
        );
        dump
    }
}
