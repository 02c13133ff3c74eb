//! Prints each thread's stack from a minidump: `minidump-stacks DUMP [FOLDER]...`
//!
//! A module's table comes from its binary in one of the folders, if that is the very build that
//! crashed, or else from the dump's own memory. A stack ends at the first frame that has neither.

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use minidump::format::MINIDUMP_LOCATION_DESCRIPTOR;
use minidump::system_info::Cpu;
use minidump::{
    Minidump, MinidumpException, MinidumpModule, MinidumpModuleList, MinidumpSystemInfo,
    MinidumpThreadList,
};
use winunwind::pe::{CodeView, Pe};
use winunwind::{Arm, Image, Memory, Module, ModuleMap, Registers, Segment, Stack, Unwinder};
use winunwind::{arm, arm64};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// A run of the process's memory, with its address.
type MemoryRange = (u64, Vec<u8>);

fn main() -> ExitCode {
    let mut paths = env::args_os().skip(1).map(PathBuf::from);
    let Some(dump) = paths.next() else {
        eprintln!("usage: minidump-stacks DUMP [FOLDER]...");
        return ExitCode::from(2);
    };
    let bytes = fs::read(&dump).map_err(Box::from);
    match bytes.and_then(|bytes| print_stacks(&bytes, &Vec::from_iter(paths))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{}: {error}", dump.display());
            ExitCode::from(2)
        }
    }
}

fn print_stacks(bytes: &[u8], folders: &[PathBuf]) -> Result<()> {
    let dump = Minidump::read(bytes)?;
    let cpu = dump.get_stream::<MinidumpSystemInfo>()?.cpu;
    let exception = dump.get_stream::<MinidumpException>().ok();
    let list = dump.get_stream::<MinidumpModuleList>()?;
    let listed: Vec<&MinidumpModule> = list.by_addr().collect();
    let memory = joined_memory(&dump);

    let mut files = Vec::new();
    for module in &listed {
        let code_view = CodeView::parse(located(bytes, module.raw.cv_record));
        files.push(find_binary(module, code_view, folders)?);
    }
    let segments = Vec::from_iter(listed.iter().map(|module| segments_of(module, &memory)));
    let sources = listed.iter().zip(&files).zip(&segments);
    let modules = sources.map(|((module, file), segments)| load(module, file.as_deref(), segments));
    let modules: Vec<Module> = modules.collect();
    let map = ModuleMap::<Arm>::new(&modules)?;

    let mut out = io::stdout().lock();
    for thread in &dump.get_stream::<MinidumpThreadList>()?.threads {
        let id = thread.raw.thread_id;
        // The list has a crashed thread as it was in its handler.
        let (context, note) = match &exception {
            Some(crash) if crash.thread_id == id => (crash.raw.thread_context, ", crashed"),
            _ => (thread.raw.thread_context, ""),
        };
        writeln!(out, "thread {id:#x}{note}")?;
        let mut read = |address: u64, buffer: &mut [u8]| {
            (memory.iter()).any(|(start, bytes)| Stack::new(*start, bytes).read(address, buffer))
        };
        let mut pcs = Vec::new();
        let walked = walk(cpu, located(bytes, context), &modules, &mut read, &mut pcs);
        for pc in pcs {
            let place = map.index_of(pc).map_or_else(String::new, |index| {
                let module = listed[index];
                format!(
                    " {}+{:#x}",
                    file_name(module),
                    pc - module.raw.base_of_image
                )
            });
            writeln!(out, "  {pc:#018x}{place}")?;
        }
        if let Err(error) = walked {
            writeln!(out, "  the rest is unknown: {error}")?;
        }
    }
    Ok(())
}

/// Adds each frame's pc to `pcs`, that of a frame which cannot be unwound too.
fn walk(
    cpu: Cpu,
    context: &[u8],
    modules: &[Module],
    memory: &mut impl Memory,
    pcs: &mut Vec<u64>,
) -> Result<()> {
    let context = match cpu {
        // An x64 process on an ARM64 machine has ARM64EC frames among its own.
        Cpu::X86_64 => arm64::Context::from_arm64ec_bytes(context)?,
        Cpu::Arm64 => arm64::Context::from_bytes(context)?,
        Cpu::Arm => {
            let unwinder = Unwinder::new(ModuleMap::<Arm>::new(modules)?);
            let mut walk = unwinder.walk(arm::Context::from_bytes(context)?, memory);
            let walked = (walk.by_ref()).try_for_each(|frame| frame.map(|it| pcs.push(it.pc)));
            return Ok(walked.inspect_err(|_| pcs.push(walk.context().pc()))?);
        }
        _ => return Err(format!("{cpu} code has no unwind tables").into()),
    };
    let unwinder = Unwinder::new(ModuleMap::new(modules)?);
    let mut walk = unwinder.walk_arm64ec(context, memory);
    let walked = (walk.by_ref()).try_for_each(|frame| frame.map(|it| pcs.push(it.frame.pc)));
    Ok(walked.inspect_err(|_| pcs.push(walk.context().pc))?)
}

/// The bytes at `location` in the dump; empty if it lacks them.
fn located(dump: &[u8], location: MINIDUMP_LOCATION_DESCRIPTOR) -> &[u8] {
    let rest = dump.get(location.rva as usize..).unwrap_or_default();
    rest.get(..location.data_size as usize).unwrap_or_default()
}

/// The dump's memory, with ranges that touch joined so that no table is split between two.
fn joined_memory(dump: &Minidump<&[u8]>) -> Vec<MemoryRange> {
    let list = dump.get_memory().unwrap_or_default();
    let mut joined: Vec<MemoryRange> = Vec::new();
    for range in list.by_addr() {
        match joined.last_mut() {
            Some((start, bytes)) if *start + bytes.len() as u64 == range.base_address() => {
                bytes.extend(range.bytes());
            }
            _ => joined.push((range.base_address(), range.bytes().to_vec())),
        }
    }
    joined
}

fn file_name(module: &MinidumpModule) -> &str {
    module.name.rsplit(['\\', '/']).next().unwrap_or_default()
}

/// The file of `module`'s name in one of `folders` that is the same build.
fn find_binary(
    module: &MinidumpModule,
    code_view: Option<CodeView>,
    folders: &[PathBuf],
) -> Result<Option<Vec<u8>>> {
    let is_same_build = |pe: Pe| {
        let own = pe.code_view().ok().flatten();
        (pe.timestamp(), pe.size()) == (module.raw.time_date_stamp, module.raw.size_of_image)
            && code_view.is_none_or(|wanted| own.is_some_and(|own| own.id == wanted.id))
    };
    for folder in folders {
        let unreadable = |error: io::Error| format!("{}: {error}", folder.display());
        for entry in fs::read_dir(folder).map_err(unreadable)?.flatten() {
            if entry.file_name().eq_ignore_ascii_case(file_name(module)) {
                let file = fs::read(entry.path()).map_err(unreadable)?;
                if Pe::from_file(&file).is_ok_and(is_same_build) {
                    return Ok(Some(file));
                }
                eprintln!("{} is not the build in the dump", entry.path().display());
            }
        }
    }
    Ok(None)
}

/// The parts of `module` that are in the dump.
fn segments_of<'a>(module: &MinidumpModule, memory: &'a [MemoryRange]) -> Vec<Segment<'a>> {
    let base = module.raw.base_of_image;
    let part = |(start, bytes): &'a MemoryRange| {
        let rva = u32::try_from(start.saturating_sub(base)).ok()?;
        let bytes = bytes.get(base.saturating_sub(*start) as usize..)?;
        (rva < module.raw.size_of_image).then_some(Segment { rva, bytes })
    };
    memory.iter().filter_map(part).collect()
}

fn load<'a>(
    module: &MinidumpModule,
    file: Option<&'a [u8]>,
    segments: &'a [Segment<'a>],
) -> Module<'a> {
    let base = module.raw.base_of_image;
    let pe = file.map_or_else(
        || Pe::from_image(Image::from_segments(segments)),
        Pe::from_file,
    );
    let end = base.saturating_add(module.raw.size_of_image.into());
    pe.and_then(|pe| Module::from_pe(&pe.loaded_at(base)))
        .unwrap_or(Module::without_table(base..end))
}
