//! What `fix` prints is put into the source, assembled, and checked. No armasm runs here.

use std::{collections::BTreeMap, fs};

use winunwind_model::Arch;

use super::source;
use crate::compilers::workshop::{Workshop, triple};

/// The lines that go around the instruction at an offset, and those for the end of the file.
#[derive(Default)]
struct Additions {
    before: BTreeMap<(String, u32), Vec<String>>,
    after: BTreeMap<(String, u32), Vec<String>>,
    data: String,
}

/// Reads the output as a user would: a directive goes after the instruction above it, or, after
/// a gap, before the one below it.
fn additions(printed: &str) -> Additions {
    let mut all = Additions::default();
    for block in printed.split_terminator("\n\n") {
        let uncommented = |line: &'_ str| {
            line.strip_prefix("// ")
                .or(line.strip_prefix("; "))
                .map(str::to_owned)
        };
        let heading = uncommented(block.lines().next().unwrap()).unwrap();
        if heading.contains("at the end of the file") {
            all.data += &format!("{block}\n");
            continue;
        }
        let name = heading.split(':').next().unwrap();
        let (mut above, mut waiting) = (None, Vec::new());
        for line in block.lines().skip(1) {
            match (uncommented(line), &above) {
                (Some(comment), _) if comment == "..." => above = None,
                (Some(comment), _) => {
                    let offset = comment
                        .strip_prefix("+0x")
                        .unwrap()
                        .split(' ')
                        .next()
                        .unwrap();
                    let place = (name.to_owned(), u32::from_str_radix(offset, 16).unwrap());
                    all.before
                        .entry(place.clone())
                        .or_default()
                        .append(&mut waiting);
                    above = Some(place);
                }
                (None, Some(place)) => all
                    .after
                    .entry(place.clone())
                    .or_default()
                    .push(line.to_owned()),
                (None, None) => waiting.push(line.to_owned()),
            }
        }
    }
    all
}

/// One assembler's way to write the sources, which hold only labels and instructions.
struct Dialect {
    arch: Arch,
    syntax: &'static str,
    command: String,
}

impl Dialect {
    /// `addresses` are those of the instructions, once there are additions to place.
    fn text(&self, additions: &Additions, addresses: &[u32]) -> String {
        let plain = fs::read_to_string(source(&format!("{}.txt", self.arch))).unwrap();
        let mut text = String::from(match (self.syntax, self.arch) {
            ("nasm", _) => "extern callee\nsection .text\n",
            ("masm", _) => "EXTERN callee:PROC\n.code\n",
            (_, Arch::X64) => ".intel_syntax noprefix\n",
            (_, Arch::Arm64) => "",
            (_, Arch::Arm) => ".syntax unified\n.thumb\n",
        });
        let (mut function, mut addresses) = (("", 0), addresses.iter().copied().peekable());
        // From here on the x64 functions are printed as data, and llvm-ml has no IMAGEREL.
        let end = plain
            .find("clears_in_epilog:")
            .filter(|_| self.syntax == "masm");
        for line in plain[..end.unwrap_or(plain.len())].lines() {
            match line.strip_suffix(':') {
                Some(label) if label.starts_with("L_") => text += &format!("{line}\n"),
                Some(name) => {
                    function = (name, addresses.peek().copied().unwrap_or(0));
                    let is_procedure = additions.before.contains_key(&(name.to_owned(), 0));
                    text += &match self.syntax {
                        "nasm" => format!("global {name}\n{name}:\n"),
                        "masm" if is_procedure => String::new(),
                        "masm" => format!("PUBLIC {name}\n{name}:\n"),
                        _ => format!(".globl {name}\n{name}:\n"),
                    };
                }
                None => {
                    let place = (
                        function.0.to_owned(),
                        addresses.next().unwrap_or(0) - function.1,
                    );
                    let [before, after] = [&additions.before, &additions.after]
                        .map(|it| it.get(&place).into_iter().flatten());
                    text.extend(
                        before
                            .chain([&line.to_owned()])
                            .chain(after)
                            .map(|it| format!("{it}\n")),
                    );
                }
            }
        }
        text + &additions.data + if self.syntax == "masm" { "END\n" } else { "" }
    }

    fn assemble(&self, shop: &Workshop, text: &str) {
        shop.write("source", text);
        let (tool, flags) = self.command.split_once(' ').unwrap();
        shop.run(tool, flags, &[]);
    }

    /// Gives what was printed.
    fn round_trip(&self) -> String {
        let shop = Workshop::new();
        self.assemble(&shop, &self.text(&Additions::default(), &[]));
        assert_eq!(shop.check(&["out.o"]).status, 1);
        let listing = shop.run("llvm-objdump-22", "-d --no-show-raw-insn out.o", &[]);
        let address = |line: &str| {
            u32::from_str_radix(line.strip_prefix(' ')?.split_once(':')?.0.trim(), 16).ok()
        };
        let addresses: Vec<u32> = listing.lines().filter_map(address).collect();

        let ran = shop.fix(&["out.o", "--syntax", self.syntax]);
        assert_eq!(ran.status, 0, "{ran:#?}");
        println!("{}", ran.stdout);
        self.assemble(&shop, &self.text(&additions(&ran.stdout), &addresses));
        shop.assert_proved("out.o");
        shop.dump("out.o");
        ran.stdout
    }
}

fn llvm_mc(arch: Arch) -> Dialect {
    let features = if arch == Arch::Arm {
        "-mattr=+neon"
    } else {
        ""
    };
    let command = format!(
        "llvm-mc-22 -filetype=obj -triple {} {features} source -o out.o",
        triple(arch)
    );
    Dialect {
        arch,
        syntax: "gas",
        command,
    }
}

fn for_x64(syntax: &'static str, command: &str) -> Dialect {
    Dialect {
        arch: Arch::X64,
        syntax,
        command: command.to_owned(),
    }
}

#[test]
fn llvm_mc_for_x64() {
    assert!(
        llvm_mc(Arch::X64)
            .round_trip()
            .contains(".seh_savexmm xmm8, 32")
    );
}

#[test]
fn llvm_mc_for_arm64() {
    assert!(
        llvm_mc(Arch::Arm64)
            .round_trip()
            .contains(".seh_save_fplr_x 32")
    );
}

#[test]
fn llvm_mc_for_arm() {
    assert!(llvm_mc(Arch::Arm).round_trip().contains(".seh_save_sp r7"));
}

#[test]
fn gnu_as() {
    for_x64("gas", "x86_64-w64-mingw32-as source -o out.o").round_trip();
}

#[test]
fn llvm_ml() {
    assert!(
        for_x64("masm", "llvm-ml-22 -m64 /c /Fo out.o source")
            .round_trip()
            .contains(".pushreg r12")
    );
}

#[test]
fn nasm() {
    assert!(
        for_x64("nasm", "nasm -f win64 source -o out.o")
            .round_trip()
            .contains("section .pdata")
    );
}

#[test]
fn armasm_gets_a_macro_for_each_instruction() {
    for (arch, expected) in [
        (
            Arch::Arm64,
            &[
                "PROLOG_SAVE_REG_PAIR d8, d9, #-48!",
                "EPILOG_RESTORE_REG x21, #32",
                "EPILOG_END b callee",
                "RELOC 2",
            ],
        ),
        (
            Arch::Arm,
            &[
                "PROLOG_PUSH {r7, lr}",
                "PROLOG_STACK_SAVE r7",
                "NESTED_END resizes",
                "RELOC 2",
            ],
        ),
    ] {
        let (shop, dialect) = (Workshop::new(), llvm_mc(arch));
        dialect.assemble(&shop, &dialect.text(&Additions::default(), &[]));
        let printed = shop.fix(&["out.o", "--syntax", "armasm"]).stdout;
        assert!(
            expected.iter().all(|line| printed.contains(line)),
            "{printed}"
        );
        let refused = shop.fix(&["out.o", "--syntax", "nasm"]);
        assert!(
            refused.status == 2 && refused.stderr.contains("use gas or armasm"),
            "{refused:?}"
        );
    }
}
