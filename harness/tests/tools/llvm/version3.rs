//! LLVM 23 as the witness for x64's version 3, in both directions: it reads the records that the
//! generators write, and the decoder and the encoder must agree with it on those that it writes.
//! Only `./run llvm-23` has that LLVM, so those tests are ignored elsewhere.

use std::{collections::BTreeSet, env, fs};

use object::{Object, ObjectSection};
use winunwind_generators::families;
use winunwind_model::{Arch, Function, Unwind, hex};

use super::{coff, reading::spell, subjects};
use crate::{
    compilers::workshop::{Workshop, source, triple},
    support_version3::{KEPT, Sample},
};

const SUBJECTS_PER_FAMILY: usize = 250;
/// clang runs through a loader of its own, and so cannot start a second copy of itself.
const CLANG_FLAGS: &str = "-fintegrated-cc1 -c -o made.obj";

fn run(shop: &Workshop, tool: &str, flags: &str, file: &str) -> String {
    let folder = env::var("WINUNWIND_LLVM_23").expect("this needs LLVM 23; use ./run llvm-23");
    shop.run(&format!("{folder}/{tool}"), flags, &[file])
}

/// For each entry of the object, the lines that state its record's fields and codes.
fn readings(shop: &Workshop, object: &str) -> Vec<Vec<String>> {
    const KEYS: [&str; 7] = [
        "Flags",
        "SizeOf",
        "NumberOf",
        "EpilogOffset",
        "FirstOp",
        "IpOffset",
        "(inherits",
    ];
    let is_stated =
        |line: &&str| line.contains("] IP ") || KEYS.iter().any(|it| line.starts_with(it));
    let dump = run(shop, "llvm-readobj", "--unwind", object);
    let entries = dump.split("RuntimeFunction {").skip(1);
    let lines = |entry: &str| {
        assert!(entry.contains("Version: 3"), "{entry}");
        let lines = entry.lines().map(str::trim).filter(is_stated);
        lines.map(str::to_owned).collect()
    };
    entries.map(lines).collect()
}

fn version3_functions() -> Vec<Function> {
    let families = families()
        .iter()
        .filter(|it| it.name().contains("version-3"));
    let subjects = families.flat_map(|family| subjects(family, SUBJECTS_PER_FAMILY));
    let mut functions: Vec<Function> = subjects.flat_map(|subject| subject.functions).collect();
    functions.retain(|function| function.layouts.iter().any(|it| it == "version-3"));
    assert!(functions.len() > 2000);
    functions
}

#[test]
#[ignore = "./run llvm-23 runs it"]
fn llvm_reads_generated_records_as_planned_and_as_decoded() {
    let (shop, functions) = (Workshop::new(), version3_functions());
    for some in functions.chunks(500) {
        fs::write(
            shop.path().join("generated.obj"),
            coff::write(Arch::X64, some.iter()),
        )
        .unwrap();
        let readings = readings(&shop, "generated.obj");
        assert_eq!(readings.len(), some.len());
        for (function, reading) in some.iter().zip(readings) {
            let Unwind::Record { parts, .. } = &function.unwind else {
                unreachable!("it has a version 3 record");
            };
            let planned = parts.iter().filter_map(|it| it.meaning.strip_prefix("at "));
            let read = reading
                .iter()
                .filter_map(|line| line.split("] IP +").nth(1));
            assert_eq!(
                Vec::from_iter(planned.map(spell)),
                Vec::from_iter(read.map(spell))
            );
            let sample = Sample {
                length: function.length,
                bytes: parts.iter().flat_map(|part| part.bytes.clone()).collect(),
                reading,
            };
            assert_eq!(sample.decoded(), sample.reading, "{parts:#?}");
        }
    }
    println!(
        "LLVM 23 reads {} generated records as planned and as decoded",
        functions.len()
    );
}

/// The records of `made.obj`, which has one section of each kind.
fn samples(shop: &Workshop) -> Vec<Sample> {
    let file = fs::read(shop.path().join("made.obj")).unwrap();
    let file = object::File::parse(&*file).unwrap();
    let [pdata, xdata] =
        [".pdata", ".xdata"].map(|name| file.section_by_name(name).unwrap().data().unwrap());
    let words = pdata.as_chunks().0.iter().copied().map(u32::from_le_bytes);
    let words: Vec<u32> = words.collect();
    let (entries, readings) = (words.as_chunks().0, readings(shop, "made.obj"));
    assert_eq!(entries.len(), readings.len());
    let sample = |(&[begin, end, record], reading): (&[u32; 3], Vec<String>)| {
        let record = &xdata[record as usize..];
        let size = (4 + 2 * usize::from(record[2])).next_multiple_of(4);
        Sample {
            length: end - begin,
            bytes: record[..size].to_vec(),
            reading,
        }
    };
    entries.iter().zip(readings).map(sample).collect()
}

fn compile(shop: &Workshop, flags: &str, name: &str) {
    let flags = format!("--target={} {flags} {CLANG_FLAGS}", triple(Arch::X64));
    run(shop, "clang", &flags, &source(name));
}

/// With `WINUNWIND_BLESS=1`, this also writes the first of them down for `cargo test`.
#[test]
#[ignore = "./run llvm-23 runs it"]
fn llvm_s_records_are_decoded_and_encoded_alike() {
    let shop = Workshop::new();
    let flags = format!("-filetype=obj -triple {} -o made.obj", triple(Arch::X64));
    run(&shop, "llvm-mc", &flags, &source("version3.s"));
    let (mut all, mut kept) = (samples(&shop), 0);
    for flags in [
        "-O2 -mapxf",
        "-Os -mapxf -fno-omit-frame-pointer",
        "-O0 -fwinx64-eh-unwind=v3",
    ] {
        for name in ["apx.c", "frames.c", "control.c", "structured.c"] {
            compile(&shop, flags, name);
            all.extend(samples(&shop));
        }
        kept = if kept == 0 { all.len() } else { kept };
    }
    for sample in &all {
        assert_eq!(sample.decoded(), sample.reading);
        assert_eq!(
            sample.encoded_again(),
            sample.bytes,
            "{:#?}",
            sample.reading
        );
    }
    println!(
        "{} records that LLVM 23 made are decoded and encoded alike",
        all.len()
    );
    if env::var_os("WINUNWIND_BLESS").is_some() {
        write_down(&all[..kept], &run(&shop, "llvm-mc", "", "--version"));
    }
}

fn write_down(samples: &[Sample], version: &str) {
    let version = version.lines().next().unwrap().trim();
    let mut text = format!(
        "Records that {version} made of this project's test sources.\n\
         Each is its entry's length, its bytes, and what llvm-readobj says of it.\n\
         `WINUNWIND_BLESS=1 ./run llvm-23` writes this file.\n"
    );
    let mut seen = BTreeSet::new();
    for sample in samples.iter().filter(|sample| seen.insert(&sample.bytes)) {
        let (bytes, reading) = (hex::encode(&sample.bytes), sample.reading.join("\n"));
        text += &format!("\n{}: {bytes}\n{reading}\n", sample.length);
    }
    fs::write(KEPT, &text).unwrap();
    assert_eq!(Sample::all_in(&text).len(), seen.len());
}

/// The generators spell out APX's bytes themselves, and the harness reads them by itself. LLVM 22
/// knows the instructions, so this runs with the other tests.
#[test]
fn apx_instructions_are_what_their_text_says() {
    let functions = version3_functions();
    let code = functions.iter().flat_map(|function| &function.code);
    let apx = code.filter(|it| matches!(it.bytes[0], 0xD5 | 0x62));
    let apx: BTreeSet<(&str, &[u8])> = apx.map(|it| (&*it.text, &*it.bytes)).collect();
    let (mut texts, mut bytes) = (".intel_syntax noprefix\n".to_owned(), String::new());
    for (text, encoding) in &apx {
        texts += &format!("{text}\n");
        bytes.extend(encoding.iter().map(|byte| format!("{byte:#04x} ")));
    }
    let shop = Workshop::new();
    shop.write("texts.s", &texts);
    shop.write("bytes.txt", &bytes);
    let meant = shop.run("llvm-mc-22", "-triple x86_64", &["texts.s"]);
    let encoded = shop.run("llvm-mc-22", "-triple x86_64 --disassemble", &["bytes.txt"]);
    let instructions = |listing: &str| -> Vec<String> {
        let lines = listing.lines().filter_map(|line| line.split('#').next());
        let lines = lines
            .map(str::trim)
            .filter(|it| !it.is_empty() && !it.starts_with('.'));
        // The generators write a SIB byte even where it names no index.
        lines.map(|line| line.replace(",%riz", "")).collect()
    };
    let (meant, encoded) = (instructions(&meant), instructions(&encoded));
    assert!(apx.len() > 500 && meant.len() == apx.len() && encoded.len() == apx.len());
    for (meant, encoded) in meant.iter().zip(&encoded) {
        assert_eq!(meant, encoded);
    }
}
