//! What the audits share.

use std::path::Path;

use winunwind_model::{Arch, Role, Subject, Unwind};

pub(super) use crate::proofs::counts::{Counts, saved, setting};
use crate::{
    binary::{self, Module},
    proofs,
};

/// The files of `./run real-world` for one architecture, each with its name less the extension.
pub(super) fn shipped_modules(arch: Arch) -> impl Iterator<Item = (String, Module)> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/real-world/files");
    let files = folder
        .read_dir()
        .expect("`./run real-world --fetch-only` fetches the files");
    let mut paths: Vec<_> = files.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.into_iter().filter_map(move |path| {
        let name = path.file_stem()?.to_string_lossy().into_owned();
        let is_wanted = std::env::var("AUDIT_FILES").map_or(true, |part| name.contains(&part));
        (is_wanted && name.ends_with(&format!("-{arch}"))).then(|| {
            (
                name,
                binary::load_bytes(&path, &std::fs::read(&path).unwrap())
                    .remove(0)
                    .unwrap(),
            )
        })
    })
}

/// The subjects of a sweep of `cases`, with empty scope tables. The generators fill those with
/// any addresses, for the dispatcher to search, so their targets are no landing pads.
pub(super) fn subjects(arch: Arch, cases: usize) -> Vec<Subject> {
    let mut subjects = proofs::subjects(arch, "*", cases as u64);
    for function in subjects.iter_mut().flat_map(|it| &mut it.functions) {
        if let (Some(handler), Unwind::Record { rva, parts }) =
            (&mut function.handler, &mut function.unwind)
            && !std::mem::take(&mut handler.scopes).is_empty()
        {
            let bytes = parts.iter_mut().flat_map(|part| &mut part.bytes);
            bytes
                .skip(handler.data.wrapping_sub(*rva) as usize)
                .for_each(|byte| *byte = 0);
        }
    }
    subjects
}

/// Whether a decoy starts at `rva`. It never runs, and its entry is wrong on purpose.
pub(super) fn is_decoy(subject: &Subject, module: &Module, rva: u32) -> bool {
    let mut functions = subject.functions.iter();
    functions
        .any(|it| it.role == Role::Decoy && (usize::from(it.image), it.rva) == (module.image, rva))
}
