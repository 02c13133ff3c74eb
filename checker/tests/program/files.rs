//! Small x64 objects and images. The harness's tests use these too.

#![allow(dead_code, reason = "neither crate's tests need all of it")]

use std::{fs, process::Command};

use tempfile::TempDir;

use winunwind_reports::Report;

use crate::support_check::{Checked, PROGRAM, check, outcome_of};

/// A function's name, code and record.
pub type Routine = (&'static str, &'static [u8], &'static [u8]);

/// `push rbx; xor ebx, ebx; pop rbx; ret`
const CLEARS_RBX: &[u8] = &[0x53, 0x31, 0xDB, 0x5B, 0xC3];
const PUSHES_RBX: &[u8] = &[1, 1, 1, 0, 1, 0x30, 0, 0];
const PUSHES_RSI: &[u8] = &[1, 1, 1, 0, 1, 0x60, 0, 0];

pub const fn right(name: &'static str) -> Routine {
    (name, CLEARS_RBX, PUSHES_RBX)
}

/// Its record names the wrong register, which shows at offset 1.
pub const fn wrong(name: &'static str) -> Routine {
    (name, CLEARS_RBX, PUSHES_RSI)
}

/// One with no frame, and so an empty record.
pub const fn leaf(name: &'static str, code: &'static [u8]) -> Routine {
    (name, code, &[1, 0, 0, 0])
}

pub fn object(routines: &[Routine]) -> Vec<u8> {
    use object::{write::*, *};

    let mut file = write::Object::new(BinaryFormat::Coff, Architecture::X86_64, Endianness::Little);
    let mut section = |name: &str, kind| file.add_section(Vec::new(), name.into(), kind);
    let text = section(".text", SectionKind::Text);
    let [xdata, pdata] = [".xdata", ".pdata"].map(|name| section(name, SectionKind::ReadOnlyData));
    for &(name, code, record) in routines {
        let start = file.append_section_data(text, code, 16);
        let record = file.append_section_data(xdata, record, 4);
        file.add_symbol(write::Symbol {
            name: name.into(),
            value: start,
            size: 0,
            kind: SymbolKind::Text,
            scope: SymbolScope::Linkage,
            weak: false,
            section: write::SymbolSection::Section(text),
            flags: SymbolFlags::None,
        });
        for (section, addend) in [
            (text, start),
            (text, start + code.len() as u64),
            (xdata, record),
        ] {
            let relocation = write::Relocation {
                offset: file.append_section_data(pdata, &[0; 4], 4),
                symbol: file.section_symbol(section),
                addend: addend as i64,
                flags: RelocationFlags::Coff {
                    typ: object::pe::IMAGE_REL_AMD64_ADDR32NB,
                },
            };
            file.add_relocation(pdata, relocation).unwrap();
        }
    }
    file.write().unwrap()
}

// Offsets in the file that `image` gives.
pub const MACHINE: usize = 0x44;
pub const SIZE_OF_IMAGE: usize = 0x90;
pub const TABLE_SIZE: usize = 0xE4;
pub const SECTION_SIZE: usize = 0x150;

pub fn put(file: &mut [u8], at: usize, words: &[u32]) {
    let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    file[at..][..bytes.len()].copy_from_slice(&bytes);
}

/// A DLL with no names and one section, in which each function's code is `gap` bytes after what
/// comes before it.
pub fn image(routines: &[Routine], gap: usize) -> Vec<u8> {
    let (mut section, mut table) = (Vec::<u8>::new(), Vec::new());
    for &(_, code, record) in routines {
        let mut add = |bytes: &[u8], gap: usize| {
            section.resize((section.len() + gap).next_multiple_of(16), 0xCC);
            section.extend(bytes);
            (0x1000 + section.len() - bytes.len()) as u32
        };
        let start = add(code, gap);
        table.extend([start, start + code.len() as u32, add(record, 0)]);
    }
    let table_at = section.len().next_multiple_of(4);
    section.resize(table_at + 4 * table.len(), 0);
    put(&mut section, table_at, &table);

    let size = section.len() as u32;
    let mut file = vec![0; 0x200];
    file[..2].copy_from_slice(b"MZ");
    put(
        &mut file,
        0x3C,
        &[0x40, 0x4550, 0x1_8664, 0, 0, 0, 0x2022_00F0, 0x20B],
    );
    put(&mut file, 0x70, &[0x8000_0000, 1, 0x1000, 0x200]);
    put(
        &mut file,
        SIZE_OF_IMAGE,
        &[0x1000 + size.next_multiple_of(0x1000), 0x200],
    );
    put(&mut file, 0xC4, &[16]);
    put(
        &mut file,
        TABLE_SIZE - 4,
        &[0x1000 + table_at as u32, 4 * table.len() as u32],
    );
    file[SECTION_SIZE - 8..][..5].copy_from_slice(b".text");
    put(
        &mut file,
        SECTION_SIZE,
        &[size, 0x1000, size, 0x200, 0, 0, 0, 0x6000_0020],
    );
    [file, section].concat()
}

/// A file of `image`'s, with a COFF symbol for its first function.
pub fn with_name(mut file: Vec<u8>, name: &str) -> Vec<u8> {
    let symbols = file.len();
    put(&mut file, MACHINE + 8, &[symbols as u32, 1]);
    file.extend(format!("{name:\0<8}").bytes());
    // At the start of section 1, a function, external; and then an empty table of strings.
    file.extend([0, 0, 0, 0, 1, 0, 0x20, 0, 2, 0, 4, 0, 0, 0]);
    file
}

pub fn library(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut file = b"!<arch>\n".to_vec();
    for (name, data) in members {
        file.extend(format!("{:<48}{:<10}`\n", format!("{name}/"), data.len()).bytes());
        file.extend(*data);
        file.resize(file.len().next_multiple_of(2), b'\n');
    }
    file
}

fn timeless(mut report: Report) -> Report {
    report.seconds = 0.0;
    report
}

pub struct Folder(pub TempDir);

impl Folder {
    pub fn with(files: &[(&str, &[u8])]) -> Self {
        let folder = Self(TempDir::new().unwrap());
        files
            .iter()
            .for_each(|(name, bytes)| folder.write(name, bytes));
        folder
    }

    pub fn write(&self, name: &str, bytes: &[u8]) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    pub fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    /// `check` with these arguments, split at spaces.
    pub fn run(&self, line: &str) -> Checked {
        self.check(&Vec::from_iter(line.split_whitespace()))
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// The report, without the time that it took.
    pub fn check_whole(&self, arguments: &[&str]) -> Report {
        timeless(self.check(arguments).report)
    }

    /// The same job as three shards, merged.
    pub fn check_in_shards(&self, arguments: &[&str]) -> Report {
        let reports = tempfile::tempdir().unwrap();
        for shard in ["1", "2", "3"] {
            let report = self
                .check(&[arguments, &["--shard", &format!("{shard}/3")]].concat())
                .report;
            fs::write(reports.path().join(shard), report.to_json()).unwrap();
        }
        let mut merge = Command::new(PROGRAM);
        merge
            .current_dir(reports.path())
            .args(["merge", "1", "2", "3", "--format", "json"]);
        timeless(outcome_of(&mut merge).report)
    }

    pub fn check(&self, arguments: &[&str]) -> Checked {
        check(self.0.path(), arguments)
    }
}
