//! `ntdll:PATH`: a real `RtlVirtualUnwind`, run in an emulator of its own.

mod emulator;
mod library;

use std::{fs, path::Path, sync::Arc};

use winunwind_judge::{
    Candidate,
    unwinders::{stepwise::Stepwise, windows},
};
use winunwind_model::{Arch, RegisterSet, Registers};

use self::{emulator::Emulator, library::Library};
use super::{Facts, PcKind, Refusal, Unwinder};
use crate::{Memory, Process};

struct Ntdll([Option<Emulator>; 3]);

/// `path` is one file, or a folder with at most one `ntdll*` file for each architecture.
pub(super) fn candidate(name: &str, path: &Path) -> Result<Candidate, String> {
    let libraries = Arc::new(libraries(path)?);
    Ok(Candidate::of_walker(name, move || {
        let mut ntdll = Ntdll([None, None, None]);
        for library in libraries.iter() {
            let emulator = Emulator::new(library).map_err(|error| error.to_string())?;
            ntdll.0[library.arch as usize] = Some(emulator);
        }
        Ok(Box::new(Stepwise::new(ntdll)))
    }))
}

fn libraries(path: &Path) -> Result<Vec<Library>, String> {
    let load =
        |file: &Path| Library::load(file).map_err(|why| format!("{}: {why}", file.display()));
    let Ok(entries) = fs::read_dir(path) else {
        return Ok(vec![load(path)?]);
    };
    let mut libraries: Vec<Library> = Vec::new();
    for entry in entries.flatten() {
        let name = entry.file_name().to_string_lossy().to_lowercase();
        if name.starts_with("ntdll") && (name.ends_with(".dll") || name.ends_with(".so")) {
            let library = load(&entry.path())?;
            if libraries.iter().any(|it| it.arch == library.arch) {
                let (folder, arch) = (path.display(), library.arch);
                return Err(format!("{folder} holds two files for {arch}; name one"));
            }
            libraries.push(library);
        }
    }
    if libraries.is_empty() {
        return Err(format!(
            "{} holds no ntdll*.dll or ntdll*.so",
            path.display()
        ));
    }
    Ok(libraries)
}

impl Unwinder for Ntdll {
    fn restores(&self, arch: Arch) -> RegisterSet {
        let emulator = self.0[arch as usize].as_ref();
        emulator.map_or(RegisterSet::EMPTY, |_| RegisterSet::ALL)
    }

    fn load(&mut self, process: &Process) -> Result<(), Refusal> {
        let is_in_the_way = |image: &crate::Image| {
            let end = image.base.saturating_add(image.bytes.len() as u64);
            image.base < emulator::OWN.end && end > emulator::OWN.start
        };
        match process.images.iter().any(is_in_the_way) {
            true => Err(Refusal::Unsupported(
                "an image just below 4 GiB, where ntdll is loaded".into(),
            )),
            false => Ok(()),
        }
    }

    fn step(
        &mut self,
        registers: &mut Registers,
        pc_kind: PcKind,
        memory: &Memory<'_>,
    ) -> Result<Facts, Refusal> {
        let arch = memory.process().arch;
        let emulator = self.0[arch as usize].as_mut();
        let emulator = emulator.ok_or_else(|| Refusal::Unsupported(arch.to_string()))?;
        windows::step(registers, pc_kind, memory, |call| {
            emulator.call(call, memory)
        })
    }
}
