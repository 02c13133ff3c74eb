//! Says what a file is, from its first bytes.

use std::path::Path;

use object::{FileKind, pe};
use winunwind_model::Arch;

use super::{Reason, fields};

/// A kind of binary that can hold Windows code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Image32,
    Image64,
    Object,
    BigObject,
    Library,
}

pub(super) const IMPORT_MEMBER: Reason = Reason::Foreign("an import stub");
const OTHER_MACHINE: Reason = Reason::Foreign("a PE or COFF file for another machine");
pub(super) const UNKNOWN: Reason = Reason::Foreign("a file of another kind");

/// The format of `data`. The extension of `path` only tells a damaged binary from a stranger.
pub(super) fn identify(path: &Path, data: &[u8]) -> Result<Format, Reason> {
    let named_object = has_extension(path, &["obj", "o"]);
    match FileKind::parse(data) {
        Ok(FileKind::Pe32) => Ok(Format::Image32),
        Ok(FileKind::Pe64) => Ok(Format::Image64),
        // Two bytes make a weak signature, but an object also has no optional header.
        Ok(FileKind::Coff) if named_object || fields::get(data, 16) == Some([0, 0]) => {
            Ok(Format::Object)
        }
        Err(_) if is_arm64x_object(data) => Ok(Format::Object),
        Ok(FileKind::CoffBig) => Ok(Format::BigObject),
        Ok(FileKind::CoffImport) => Err(IMPORT_MEMBER),
        Ok(FileKind::Archive) => Ok(Format::Library),
        _ => Err(match stranger(data) {
            Some(kind) => Reason::Foreign(kind),
            None if data == b"!<arch>\n" => Reason::Foreign("an empty library"),
            None if named_object && is_other_coff(data) => OTHER_MACHINE,
            None if is_named_as_code(path) => misnamed(path, data),
            None => UNKNOWN,
        }),
    }
}

/// `object` does not know this machine in an object.
fn is_arm64x_object(data: &[u8]) -> bool {
    data.starts_with(&pe::IMAGE_FILE_MACHINE_ARM64X.0.to_le_bytes())
        && fields::get(data, 16) == Some([0, 0])
}

/// Whether the name of `path` promises Windows code, or a package of it.
pub fn is_named_as_code(path: &Path) -> bool {
    const BINARIES: [&str; 12] = [
        "dll", "exe", "pyd", "sys", "efi", "ocx", "cpl", "node", "lib", "a", "obj", "o",
    ];
    has_extension(path, &BINARIES) || has_extension(path, &["whl", "zip", "nupkg", "tgz", "tar"])
}

/// What a file is whose name promises code that it does not hold.
fn misnamed(path: &Path, data: &[u8]) -> Reason {
    let head = &data[..data.len().min(4096)];
    let is_text = head
        .iter()
        .all(|&byte| byte >= b' ' || b"\t\n\r\x0C\x1A".contains(&byte));
    // One line is a link or an error that was saved as a file, and markup is a server's error page.
    let is_document = is_text
        && head.trim_ascii().contains(&b'\n')
        && !matches!(
            head.trim_ascii(),
            [b'<', ..] | [b'!', b'<', ..] | [b'M', b'Z', ..]
        );
    if head.is_empty() {
        Reason::Unusable("the file is empty".into())
    } else if head.starts_with(b"version https://git-lfs") {
        Reason::Unusable("this is a Git LFS pointer, and not the file; run `git lfs pull`".into())
    } else if head.iter().all(|&byte| byte == 0) {
        Reason::damaged("it starts with nothing but zeros")
    } else if has_extension(path, &["dll", "exe", "pyd"]) || head.starts_with(b"MZ") {
        Reason::damaged("it has no whole PE header")
    } else if is_document {
        // 3D models, circuit libraries and config.sys have such names too.
        Reason::Foreign("a text file")
    } else {
        Reason::damaged("it has no whole header of the kind that its name promises")
    }
}

/// Whether `data` is an object for a machine that has no parser here, or for none at all.
fn is_other_coff(data: &[u8]) -> bool {
    let (symbols_at, symbols) = (fields::word(data, 8), fields::word(data, 12));
    fields::get(data, 16) == Some([0, 0]) && symbols_at >= Some(20) && symbols > Some(0)
}

fn stranger(data: &[u8]) -> Option<&'static str> {
    Some(match data {
        [0x7F, b'E', b'L', b'F', ..] => "an ELF file",
        [0xCE | 0xCF, 0xFA, 0xED, 0xFE, ..] => "a Mach-O file",
        [0, b'a', b's', b'm', ..] => "a WebAssembly module",
        [b'B', b'C', 0xC0, 0xDE, ..] => "an LLVM bitcode file, which has no machine code yet",
        [0, 0, 0xFF, 0xFF, 1 | 2, 0, ..] => {
            "an object built with /GL, which has no machine code yet"
        }
        _ if data.starts_with(b"Microsoft C/C++ MSF") => "a PDB file",
        [b'P', b'K', 3, 4, ..] | [0x1F, 0x8B, 8, ..] => "a package or a compressed file",
        [b'7', b'z', 0xBC, 0xAF, ..]
        | [0xFD, b'7', b'z', b'X', b'Z', ..]
        | [0x28, 0xB5, 0x2F, 0xFD, ..]
        | [b'M', b'S', b'C', b'F', 0, ..]
        | [b'R', b'a', b'r', b'!', ..]
        | [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => "an archive that must be unpacked first",
        [0xCA, 0xFE, 0xBA, 0xBE, ..] => "a Mach-O file or a Java class",
        [0x80, low, 0, length, ..] if low.wrapping_sub(2) == *length => "an OMF object",
        _ if data.starts_with(b"go object ") => {
            "a Go object, which Go's linker has yet to describe"
        }
        _ if is_dos_era(data) => "a 16-bit program",
        _ => return None,
    })
}

fn is_dos_era(data: &[u8]) -> bool {
    let signature = fields::word(data, 0x3C).and_then(|header| fields::get(data, header));
    data.starts_with(b"MZ") && matches!(signature, Some([b'N' | b'L', b'E']))
}

/// Whether `path` ends in one of `extensions`, in either case.
pub fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|found| {
        extensions
            .iter()
            .any(|name| found.eq_ignore_ascii_case(name))
    })
}

/// The architecture of the code under a header that says `machine`.
pub(super) fn arch_of(machine: pe::Machine) -> Result<Arch, Reason> {
    match machine {
        pe::IMAGE_FILE_MACHINE_AMD64 => Ok(Arch::X64),
        pe::IMAGE_FILE_MACHINE_ARM64
        | pe::IMAGE_FILE_MACHINE_ARM64EC
        | pe::IMAGE_FILE_MACHINE_ARM64X => Ok(Arch::Arm64),
        pe::IMAGE_FILE_MACHINE_ARMNT => Ok(Arch::Arm),
        pe::IMAGE_FILE_MACHINE_I386 => Err(Reason::Foreign(
            "a 32-bit x86 file, which has no unwind tables",
        )),
        _ => Err(OTHER_MACHINE),
    }
}
