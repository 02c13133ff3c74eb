//! A folder in which outside tools build the files to check.

use std::{fs, path::Path, process::Command};

use tempfile::TempDir;
use winunwind_model::Arch;
use winunwind_reports::Finding;

use crate::support_check::{Checked, check};

pub const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/tools/compilers");

pub fn source(name: &str) -> String {
    format!("{HERE}/sources/{name}")
}

pub fn triple(arch: Arch) -> &'static str {
    match arch {
        Arch::X64 => "x86_64-pc-windows-msvc",
        Arch::Arm64 => "aarch64-pc-windows-msvc",
        Arch::Arm => "thumbv7-pc-windows-msvc",
    }
}

pub struct Workshop(TempDir);

impl Workshop {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path().join(name), text).unwrap();
    }

    /// Runs a tool, with the words of `flags` and then `files`, and gives what it printed.
    pub fn run(&self, tool: &str, flags: &str, files: &[&str]) -> String {
        let mut command = Command::new(tool);
        command
            .current_dir(self.path())
            .args(flags.split_whitespace())
            .args(files);
        let output = command.output().unwrap_or_else(|error| {
            panic!("cannot run {tool}: {error}; `./run compilers` installs it")
        });
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{command:?}: {stderr}");
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn assemble(&self, triple: &str, source: &str, object: &str) {
        let flags = format!("-filetype=obj -triple {triple} -o {object}");
        self.run("llvm-mc-22", &flags, &[source]);
    }

    pub fn clang(&self, arch: Arch, flags: &str, name: &str, object: &str) {
        let flags = format!("--target={} {flags} -c -o {object}", triple(arch));
        self.run("clang-22", &flags, &[&source(name)]);
    }

    /// Links `object` into a DLL that imports whatever it lacks.
    pub fn link(&self, arch: Arch, object: &str, flags: &str, dll: &str) {
        let undefined = self.run(
            "llvm-nm-22",
            "--undefined-only --just-symbol-name",
            &[object],
        );
        let names = undefined
            .replace("__ImageBase\n", "")
            .replace("__security_cookie\n", "")
            .replace("__imp_", "");
        self.write("other.def", &format!("LIBRARY other.dll\nEXPORTS\n{names}"));
        let flags = format!("/machine:{arch} /dll /noentry /opt:noref /out:{dll} {flags}");
        self.run(
            "llvm-lib-22",
            &format!("/machine:{arch} /def:other.def /out:other.lib"),
            &[],
        );
        // The cookie is a variable, and needs an address that is better aligned than a thunk's.
        let cookie = "/alternatename:__security_cookie=__ImageBase";
        self.run("lld-link-22", &flags, &[object, "other.lib", cookie]);
    }

    pub fn check(&self, arguments: &[&str]) -> Checked {
        check(self.path(), arguments)
    }

    /// Checks that the files have no finding, and that at most `dead` instructions are not judged.
    pub fn assert_clean_but_for(&self, dead: u64, arguments: &[&str]) -> Checked {
        let checked = self.check(arguments);
        let report = &checked.report;
        let describe = |f: &Finding| format!("{}+{:#x}: {}", f.function, f.offset, f.message);
        let findings: Vec<_> = report.findings.iter().map(describe).collect();
        assert!(findings.is_empty(), "{arguments:?}: {findings:#?}");
        assert_eq!(checked.status, 0, "{arguments:?}: {}", checked.stderr);
        assert!(
            report.totals.unchecked <= dead,
            "{arguments:?}: {:?}",
            report.unchecked
        );
        assert!(report.totals.boundaries > 0, "{arguments:?}");
        checked
    }

    pub fn assert_clean(&self, arguments: &[&str]) -> Checked {
        self.assert_clean_but_for(0, arguments)
    }
}
