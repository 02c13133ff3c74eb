//! The limits of `docs/limits.md`, each at its value and one past it. Those that take an assembler
//! or gigabytes are in `tools/compilers/sizes.rs`.

use super::files::{Folder, SIZE_OF_IMAGE, image, object, put, right, wrong};
use crate::support_check::Checked;

#[track_caller]
fn assert_limit([at, past]: [Checked; 2], message: &str) {
    assert_eq!(at.status, 0, "{}", at.stderr);
    assert_eq!(past.status, 2);
    assert!(past.stderr.contains(message), "{}", past.stderr);
}

fn check_case(text: &str) -> Checked {
    Folder::with(&[("a.toml", text.as_bytes())]).run("a.toml")
}

/// `text`, with a comment that brings it to `size` bytes.
fn padded(text: &str, size: usize) -> String {
    format!("{text}\n#{}", " ".repeat(size - text.len() - 2))
}

const LEAF: &str = "arch = 'x64'\n[[function]]\nhex = 'c3'";

#[test]
fn an_image_in_memory() {
    let check = |size: u32| {
        let mut dll = image(&[right("f")], 0);
        put(&mut dll, SIZE_OF_IMAGE, &[size]);
        Folder::with(&[("a.dll", &dll)]).run("a.dll")
    };
    assert_limit([1 << 30, (1 << 30) + 1].map(check), "limit is 1024 MiB");
}

#[test]
fn a_case_and_a_baseline() {
    let sizes = [64 << 20, (64 << 20) + 1];
    let message = "the limit of 64 MiB";
    assert_limit(sizes.map(|it| check_case(&padded(LEAF, it))), message);

    let folder = Folder::with(&[("a.obj", &object(&[wrong("f")]))]);
    folder.run("a.obj --write-baseline known.toml");
    let with_baseline = |size| {
        let known = padded(&folder.read("known.toml"), size);
        folder.write("long.toml", known.as_bytes());
        folder.run("a.obj --baseline long.toml")
    };
    assert_limit(sizes.map(with_baseline), message);
}

#[test]
fn the_images_of_a_case() {
    let with = |key: &str| check_case(&format!("{LEAF}\n{key}"));
    assert_limit(["image = 3", "image = 4"].map(with), "image 4");
    assert_limit(["rva = 0xffffff", "rva = 0x1000000"].map(with), "0x1000000");
}

#[test]
fn the_instructions_of_a_path() {
    // 1 + 2 * 49,999 + 1 instructions, and then `more`.
    let messages = |more: &str| {
        let asm = format!("mov ecx, 49999\nagain:\ndec ecx\njnz again\n{more}ret");
        let case = format!("arch = 'x64'\n[[function]]\nasm = '''\n{asm}'''\n[[path]]");
        let findings = check_case(&case).report.findings.into_iter();
        Vec::from_iter(findings.map(|it| it.message))
    };
    assert_eq!(messages(""), [""; 0]);
    assert!(messages("nop\n")[0].contains("within 100,000 instructions"));
}
