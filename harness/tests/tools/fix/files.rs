//! Libraries and images keep all that is not their table.

use std::fs;

use winunwind_model::Arch;

use super::source;
use crate::compilers::workshop::{self, Workshop};

/// Makes `routine.o`, which has no table, and `right.o`, which has a right one.
fn objects() -> Workshop {
    let shop = Workshop::new();
    shop.run("nasm", "-f win64 -o routine.o", &[&source("routine.asm")]);
    shop.clang(Arch::X64, "-O2", "control.c", "right.o");
    shop
}

#[test]
fn libraries_of_both_kinds_still_link() {
    let shop = objects();
    shop.write(
        "first.c",
        "void with_frame(void *);\nvoid first(void) { with_frame(0); }\nvoid last(void) {}\n",
    );
    shop.run("x86_64-w64-mingw32-gcc", "-c first.c", &[]);
    shop.run("llvm-lib-22", "/out:ms.lib routine.o first.o", &[]);
    shop.run("x86_64-w64-mingw32-ar", "rcs gnu.a routine.o first.o", &[]);
    for library in ["ms.lib", "gnu.a"] {
        shop.fix_into(library, "fixed.a");
        shop.run(
            "lld-link-22",
            "/dll /noentry /machine:x64 /export:first /out:lld.dll fixed.a",
            &[],
        );
        shop.run(
            "x86_64-w64-mingw32-ld",
            "--shared -e 0 -u first -o ld.dll fixed.a",
            &[],
        );
        for dll in ["lld.dll", "ld.dll"] {
            shop.assert_proved(dll);
            assert_eq!(shop.dump(dll).matches("RuntimeFunction").count(), 3);
        }
    }
}

#[test]
fn an_image_keeps_its_sections_symbols_and_right_entries() {
    let shop = objects();
    shop.link(
        Arch::X64,
        "right.o",
        "routine.o /export:with_frame /debug:symtab /build-id /release",
        "in.dll",
    );
    shop.fix_into("in.dll", "out.dll");
    shop.assert_proved("out.dll");
    let (old, new) = (shop.dump("in.dll"), shop.dump("out.dll"));
    assert!(
        old.split("RuntimeFunction")
            .skip(1)
            .all(|entry| new.contains(entry.trim_end_matches([']', '\n', ' '])))
    );
    let rest = |file| {
        shop.run("llvm-objdump-22", "-dt", &[file])
            .replace(file, "")
    };
    assert_eq!(rest("in.dll"), rest("out.dll"));
    let identity = |file| shop.run("llvm-readobj-22", "--coff-debug-directory", &[file]);
    let guid = |file| {
        identity(file)
            .lines()
            .find(|it| it.contains("GUID"))
            .unwrap()
            .to_owned()
    };
    assert_eq!(guid("in.dll"), guid("out.dll"));
}

#[test]
fn a_signed_image_is_said_to_need_signing() {
    let shop = objects();
    shop.run(
        "lld-link-22",
        "/dll /noentry /export:with_frame /out:in.dll routine.o",
        &[],
    );
    let mut file = shop.read("in.dll");
    let directory =
        u32::from_le_bytes(file[0x3C..0x40].try_into().unwrap()) as usize + 24 + 112 + 4 * 8;
    let certificate = b"\x10\0\0\0\0\x02\x02\0a signer";
    let place = [file.len() as u32, 16].map(u32::to_le_bytes).concat();
    file[directory..directory + 8].copy_from_slice(&place);
    fs::write(
        shop.path().join("in.dll"),
        [&file[..], certificate].concat(),
    )
    .unwrap();

    let ran = shop.fix(&["in.dll", "-o", "out.dll"]);
    assert!(
        ran.stdout.contains("signature of out.dll no longer holds"),
        "{ran:?}"
    );
    let out = shop.read("out.dll");
    let offset = u32::from_le_bytes(out[directory..directory + 4].try_into().unwrap());
    assert_eq!(&out[offset as usize..], certificate);
    shop.assert_proved("out.dll");
    assert!(
        !shop
            .fix(&["out.dll", "-o", "again.dll"])
            .stdout
            .contains("signature")
    );
}

#[test]
fn a_right_file_is_copied_as_it_is() {
    let shop = Workshop::new();
    for arch in Arch::ALL {
        let flags = format!("--target={} -O2 -c -o right.o", workshop::triple(arch));
        shop.run("clang-22", &flags, &[&workshop::source("frames.c")]);
        assert_eq!(shop.fix(&["right.o", "-o", "out.o"]).status, 0);
        assert!(shop.read("out.o") == shop.read("right.o"));
    }
}
