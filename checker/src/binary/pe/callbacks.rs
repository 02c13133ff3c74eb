//! The lists of code that is called through a pointer: the guard tables, the TLS callbacks, and
//! MinGW's constructors.

use std::{mem::offset_of, ops::Range};

use object::pe::{self, ImageLoadConfigDirectory32, ImageLoadConfigDirectory64};

use super::{Listed, View};

/// The offset of a field of the load configuration, at the width of `view`.
macro_rules! config_field {
    ($view:expr, $field:ident) => {
        match $view.pointer_size() {
            8 => offset_of!(ImageLoadConfigDirectory64, $field) as u32,
            _ => offset_of!(ImageLoadConfigDirectory32, $field) as u32,
        }
    };
}

pub(super) fn read(view: &View<'_>, listed: &mut Listed) {
    read_guard_tables(view, listed);
    read_tls_callbacks(view, listed);
}

fn read_guard_tables(view: &View<'_>, listed: &mut Listed) -> Option<()> {
    let config = view.directory_start(pe::IMAGE_DIRECTORY_ENTRY_LOAD_CONFIG)?;
    let size = view.word(config, 0)?;
    let flags = Some(config_field!(view, guard_flags)).filter(|offset| offset + 4 <= size)?;
    let row_size = 4 + (view.word(config, flags)? >> pe::IMAGE_GUARD_CF_FUNCTION_TABLE_SIZE_SHIFT);
    // Each table's count follows its address.
    let mut visit_table = |field: u32| {
        let count = Some(field + view.pointer_size()).filter(|&offset| offset < size)?;
        let count = u32::try_from(view.native_word(config, count)?).ok()?;
        listed.visit_rows(view, view.pointer(config, field)?, count, row_size)
    };
    // These name import slots, and places inside functions that their own code leads to.
    visit_table(config_field!(view, guard_address_taken_iat_entry_table));
    visit_table(config_field!(view, guard_long_jump_target_table));
    // That of the exceptions' continuations is the next field.
    visit_table(config_field!(view, volatile_metadata_pointer) + view.pointer_size());
    let functions = visit_table(config_field!(view, guard_cf_function_table))?;
    (listed.address_taken).extend(functions.filter_map(|row| view.word(row, 0)));
    Some(())
}

fn read_tls_callbacks(view: &View<'_>, listed: &mut Listed) -> Option<()> {
    let directory = view.directory_start(pe::IMAGE_DIRECTORY_ENTRY_TLS)?;
    let size = view.pointer_size();
    for row in view.rows_from(view.pointer(directory, 3 * size)?, size) {
        listed.visit(row, size)?;
        listed.address_taken.push(view.pointer(row, 0)?);
    }
    None
}

/// GNU ld puts `__CTOR_LIST__` and then `__DTOR_LIST__` at the end of `code`. No header names them,
/// but each is -1, some pointers to code, and 0.
pub(super) fn read_constructors(view: &View<'_>, code: &Range<u32>, listed: &mut Listed) {
    let size = view.pointer_size();
    let all_ones = u64::MAX >> (64 - 8 * size);
    let is_head = |&row: &u32| view.native_word(row, 0) == Some(all_ones);
    let function = |row| view.pointer(row, 0).filter(|rva| code.contains(rva));
    let end_of_list = |head: u32| {
        let mut rows = view.rows_from(Some(head).filter(is_head)? + size, size);
        let last = rows.find(|&row| function(row).is_none())?;
        (view.native_word(last, 0)? == 0).then_some(last + size)
    };
    let rows = (code.start.next_multiple_of(size)..code.end).step_by(size as usize);
    let both = |head| Some(head..end_of_list(end_of_list(head)?)?);
    if let Some(lists) = rows.rev().filter(is_head).take(64).find_map(both) {
        let rows = lists.clone().step_by(size as usize);
        listed.address_taken.extend(rows.filter_map(function));
        listed.data.push(lists);
    }
}
