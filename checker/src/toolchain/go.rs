//! Go 1.18 and later. The runtime's function table (`pclntab`) is in every image, stripped or not.
//!
//! Go code keeps no register for its caller but the frame pointer, and reserves no home area. Its
//! unwind data is still held to the platform's rules, since Windows knows no others.

use std::ops::Range;

use winunwind_analysis::{Pad, PadKind, Profile};
use winunwind_model::Arch;

use super::keeps_frame_pointer_only;
use crate::binary::{Module, Symbol, SymbolKind, View, printable, ranges};

const MAGIC_1_18: u32 = 0xFFFF_FFF0;
const MAGIC_1_20: u32 = 0xFFFF_FFF1;

// The fields of the table's header, as indices of words that are as wide as a pointer.
const FUNCTION_COUNT: u32 = 0;
const NAMES: u32 = 3;
const FUNCTIONS: u32 = 7;
// The same for the `moduledata` that points to the header.
const MODULE_NAMES: u32 = 1;
const MODULE_TEXT: u32 = 22;

// Offsets in a function's record.
const NAME: u32 = 4;
const DEFER_RETURN: u32 = 12;
const SP_TABLE: u32 = 16;
const FLAGS_1_18: u32 = 37;
const FLAGS_1_20: u32 = 41;

/// The function is the outermost of its stack.
const FLAG_TOP_FRAME: u8 = 1;
/// The function moves to another stack.
const FLAG_WRITES_SP: u8 = 2;

/// The runtime's functions after which the compiler emits no more code, although theirs ends in a
/// return or a jump. Every other panic ends in one of them.
const NEVER_RETURN: [&str; 4] = ["runtime.gopanic", "runtime.throw", "runtime.gogo", "gogo"];

/// Far more than the names of a real program take, as a multiple of its size.
const NAME_BYTES_PER_IMAGE_BYTE: usize = 2;

struct Function {
    range: Range<u32>,
    name: String,
    /// The Go toolchain made it, and not a C compiler whose object was linked in.
    is_go: bool,
    /// The offset at which it goes on after a deferred call has recovered from a panic, or 0.
    defer_return: u32,
    flags: u8,
}

pub(super) fn apply(module: &mut Module) -> Option<()> {
    let functions = read_functions(module)?;
    // The linker lists its markers and the build's ID as functions.
    let is_marker = |function: &Function| !function.is_go && function.name.starts_with("go:");
    let (markers, functions): (Vec<_>, Vec<_>) = functions.into_iter().partition(is_marker);
    module.add_data(markers.into_iter().map(|marker| marker.range));

    let mut contract = keeps_frame_pointer_only(module.arch);
    contract.no_home_area = module.arch == Arch::X64;
    let mut resumed = Vec::new();
    for function in functions.iter().filter(|function| function.is_go) {
        let start = function.range.start;
        if function.flags & FLAG_TOP_FRAME != 0 || NEVER_RETURN.contains(&&*function.name) {
            module.contracts.entry(start).or_insert(contract).noreturn = true;
        } else if function.flags & FLAG_WRITES_SP != 0 {
            resumed.push(start);
        }
        if (1..function.range.len() as u32).contains(&function.defer_return) {
            module.pads.entry(start).or_default().push(Pad {
                target: start + function.defer_return,
                kind: PadKind::Landing,
                guarded: Vec::new(),
            });
        }
    }
    let own = functions.iter().filter(|function| function.is_go);
    module.profile = Some(Profile {
        name: "Go's calling convention",
        code: ranges::merged(own.map(|function| function.range.clone())),
        function: contract,
        funclets: Vec::new(),
        funclet: contract,
        callee: contract,
    });
    module.resumed = resumed;
    module.add_functions(functions.into_iter().map(|function| Symbol {
        rva: function.range.start,
        name: function.name,
        kind: SymbolKind::Function,
    }));
    Some(())
}

/// The functions of the table, in order.
fn read_functions(module: &Module) -> Option<Vec<Function>> {
    let view = module.view()?;
    let size = view.pointer_size();
    let (header, text) = find_table(module, &view)?;
    let part = |index| part_of(&view, header, index);
    let (names, rows) = (part(NAMES)?, part(FUNCTIONS)?);
    let count = u32::try_from(view.native_word(header, 8 + FUNCTION_COUNT * size)?).ok()?;
    let flags = match view.word(header, 0)? {
        MAGIC_1_18 => FLAGS_1_18,
        _ => FLAGS_1_20,
    };
    let mut name_bytes_left = view.bytes.len() * NAME_BYTES_PER_IMAGE_BYTE;
    // A row is the offset of the code and that of its record. One more offset ends the last.
    let function = |row: u32| {
        let code = |offset| text.checked_add(view.word(row, offset)?);
        let range = code(0)?..code(8)?;
        let record = rows.checked_add(view.word(row, 4)?)?;
        let name = view.string(names.checked_add(view.word(record, NAME)?)?)?;
        name_bytes_left = name_bytes_left.checked_sub(name.len())?;
        let is_sound = view.word(record, 0) == view.word(row, 0)
            && !range.is_empty()
            && range.end <= ranges::range_at(&module.executable, range.start)?.end;
        is_sound.then_some(Function {
            range,
            name: printable(name),
            is_go: view.word(record, SP_TABLE)? != 0,
            defer_return: view.word(record, DEFER_RETURN)?,
            flags: view.get::<1>(record, flags)?[0],
        })
    };
    let functions: Vec<Function> = view.rows(rows, count, 8).map_while(function).collect();
    (!functions.is_empty()).then_some(functions)
}

/// Where one of the parts lies that the header gives the offsets of.
fn part_of(view: &View<'_>, header: u32, index: u32) -> Option<u32> {
    let offset = view.native_word(header, 8 + index * view.pointer_size())?;
    header.checked_add(offset.try_into().ok()?)
}

/// The table's header, and where its code starts. A program may hold another program as data, so
/// the header counts only if this image's `moduledata` points to it.
fn find_table(module: &Module, view: &View<'_>) -> Option<(u32, u32)> {
    let size = view.pointer_size();
    let table_of = |slot: u32| {
        let header = view.pointer(slot, 0)?;
        let is_header = matches!(view.word(header, 0)?, MAGIC_1_18 | MAGIC_1_20)
            && matches!(view.get(header, 4)?, [0, 0, _, width] if u32::from(width) == size)
            && view.pointer(slot, MODULE_NAMES * size)? == part_of(view, header, NAMES)?;
        is_header.then_some((header, view.pointer(slot, MODULE_TEXT * size)?))
    };
    if !module.pointers.is_empty() {
        return module.pointers.iter().copied().find_map(table_of);
    }
    // With `-buildmode=exe` there are no relocations to say where pointers lie.
    let whole = 0..view.bytes.len() as u32;
    let writable = ranges::without(&[whole], &module.read_only).into_iter();
    let slots = writable.map(|range| range.start.next_multiple_of(size)..range.end);
    (slots.flat_map(|range| range.step_by(size as usize))).find_map(table_of)
}
