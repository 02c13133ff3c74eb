//! `ntdll:PATH`: a real `RtlVirtualUnwind`, run in an emulator of its own.
//!
//! That routine is given a table entry, so what the exception dispatcher does around it is done
//! here: the lookup, the step back from a return address, and the rule for leaves.

mod context;
mod emulator;
mod library;
mod lookup;

use std::{fs, path::Path, sync::Arc};

use winunwind_judge::{Candidate, unwinders::stepwise::Stepwise};
use winunwind_model::{Arch, RegisterSet, Registers};

use self::{
    emulator::{Call, Emulator},
    library::Library,
};
use super::{ActiveHandler, Facts, PcKind, Refusal, Unwinder};
use crate::{Memory, Process};

/// `UNW_FLAG_EHANDLER` and `UNW_FLAG_UHANDLER`.
const SEARCH: u64 = 1;
const UNWIND: u64 = 2;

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
        let pc = match (arch, pc_kind) {
            (Arch::X64, _) | (_, PcKind::Interrupted) => registers.pc,
            _ => (registers.pc).wrapping_sub(arch.instruction_alignment().into()),
        };
        let address = pc & !arch.thumb_bit();
        let image = memory.process().image_at(address);
        let found =
            image.and_then(|image| Some((image.base, lookup::entry(arch, image, address)?)));
        let Some((image_base, entry)) = found else {
            return leave_leaf(registers, memory);
        };
        let call = |passes| Call {
            passes,
            image_base,
            pc,
            entry,
            registers,
        };
        let reply = emulator.call(&call(SEARCH | UNWIND), memory)?;
        let mut has_handler = |pass| -> Result<bool, Refusal> {
            Ok(arch != Arch::X64 || emulator.call(&call(pass), memory)?.handler != 0)
        };
        let mut facts = Facts::default();
        facts.handler = Some(match reply.handler {
            0 => None,
            address => Some(ActiveHandler {
                address,
                data: reply.handler_data,
                search: has_handler(SEARCH)?,
                unwind: has_handler(UNWIND)?,
            }),
        });
        (facts.establisher, facts.pc_kind) = (Some(reply.establisher), reply.pc_kind);
        *registers = reply.registers;
        Ok(facts)
    }
}

fn leave_leaf(registers: &mut Registers, memory: &Memory<'_>) -> Result<Facts, Refusal> {
    if let Some(lr) = memory.process().arch.link_register() {
        registers.pc = registers.get(lr) as u64;
    } else {
        let unreadable = || Refusal::Failed("a leaf's return address cannot be read".into());
        registers.pc = memory.read_pointer(registers.sp).ok_or_else(unreadable)?;
        registers.sp = registers.sp.wrapping_add(8);
    }
    Ok(Facts::default())
}
