//! Tells which language a handler is for.
//!
//! A symbol or an import names it if the module has one. In a stripped image that links its runtime
//! in, the handler's users vote by the look of their data. A majority is enough, so that a fault in
//! one function's data is reported as that, and does not hide what the handler is.

use std::collections::BTreeMap;

use winunwind_model::Arch;

use super::{
    Cookie, Format, HandlerTable, HandlerUser, Language, Rows, cxx3,
    reader::{Budget, Reader},
    scopes, thunks,
};
use crate::{
    binary::{Module, fields},
    table::{Entries, TableEntry},
};

/// How many of a handler's users are asked. They are spread over the whole module.
const MOST_VOTERS: usize = 64;

pub(super) fn set_languages(
    module: &Module,
    entries: &Entries,
    users: &mut [HandlerUser],
    budget: &mut Budget,
) {
    let mut by_handler: BTreeMap<u32, Vec<&mut HandlerUser>> = BTreeMap::new();
    for user in users {
        by_handler.entry(user.handler).or_default().push(user);
    }
    let mut names = thunks::Names::new(module);
    for (handler, users) in by_handler {
        let language = names.find(handler, Language::named).or_else(|| {
            let voters = users.iter().step_by(users.len().div_ceil(MOST_VOTERS));
            let voters = voters.filter_map(|user| Some((entries.at(user.start)?, user.data)));
            vote(module, entries, &voters.collect::<Vec<_>>(), budget)
        });
        for user in users {
            user.language = language;
        }
    }
}

/// Each of `voters` is an entry, with the RVA of its handler's data.
fn vote(
    module: &Module,
    entries: &Entries,
    voters: &[(&TableEntry, u32)],
    budget: &mut Budget,
) -> Option<Language> {
    let is_majority = |votes: usize| 2 * votes > voters.len();
    let formats: Vec<Option<Format>> = voters
        .iter()
        .map(|&(entry, data)| format_of(module, entries, entry, data, budget))
        .collect();
    let votes_for = |format| formats.iter().filter(|&&vote| vote == Some(format)).count();
    let format = Format::ALL
        .into_iter()
        .find(|&format| is_majority(votes_for(format)));
    let with_cookie = voters
        .iter()
        .filter(|&&(entry, data)| has_cookie(module, entries, entry, format, data));
    let checks_cookie = is_majority(with_cookie.count());
    (format.is_some() || checks_cookie).then_some(Language {
        format,
        checks_cookie,
    })
}

/// The format that the handler's data at `data`, which is that of `entry`, seems to have.
pub(super) fn format_of(
    module: &Module,
    entries: &Entries,
    entry: &TableEntry,
    data: u32,
    budget: &mut Budget,
) -> Option<Format> {
    let word = |at: u32| fields::word(module.bytes(), at);
    let first = word(data)?;
    Format::ALL.into_iter().find(|&format| {
        let reader = Reader::new(module, data, budget);
        match format {
            Format::Scopes => starts_with_a_scope(entries, reader),
            Format::Cxx3 => word(first).is_some_and(cxx3::is_magic),
            Format::CallSites => first & 0xFF == 0xFF && reads_well(format, entry, reader),
            // With no magic number to go by, it must at least lie past the headers, and in no code.
            Format::Cxx4 => {
                first >= LOWEST_RVA
                    && entries.at(first).is_none()
                    && reads_well(format, entry, reader)
            }
        }
    })
}

/// The first page of an image holds its headers, so a smaller word is a count or an offset.
const LOWEST_RVA: u32 = 0x1000;

/// Whether a count is followed by a scope, which guards code that has this same table.
fn starts_with_a_scope(entries: &Entries, mut reader: Reader<'_>) -> bool {
    let bytes = reader.module.bytes();
    // Each part of a function may have its own copy of the table.
    let beginning = |data: u32| bytes.get(data as usize..)?.first_chunk::<12>();
    let table = beginning(reader.at);
    let has_table = |rva: u32| {
        let handler = entries.at(rva).and_then(|entry| entry.handler);
        handler.is_some_and(|handler| beginning(handler.data_rva) == table)
    };
    let count = reader.word().unwrap_or_default().value;
    (1..LOWEST_RVA).contains(&count)
        && scopes::row(&mut reader).is_some_and(|scope| {
            has_table(scope.begin.value) || has_table(scope.end.value.wrapping_sub(1))
        })
}

fn reads_well(format: Format, entry: &TableEntry, reader: Reader<'_>) -> bool {
    let module = reader.module;
    let table = HandlerTable::read(format, entry, reader);
    let first_address = match &table.rows {
        Rows::Scopes(scopes) => scopes.first().map(|scope| scope.begin),
        Rows::CallSites(lsda) => lsda.sites.first().map(|site| site.begin),
        Rows::Cxx(info) => info
            .maps
            .iter()
            .find_map(|map| Some(map.changes.first()?.ip)),
    };
    table.defects.is_empty() && first_address.is_none_or(|rva| module.is_executable(rva.value))
}

/// Whether a table in `format` at `data` seems to be followed by the place of a cookie.
fn has_cookie(
    module: &Module,
    entries: &Entries,
    entry: &TableEntry,
    format: Option<Format>,
    data: u32,
) -> bool {
    /// What else may follow is mostly a record, whose first word is larger if it has any code.
    const FRAME_LIMIT: i32 = 0x1_0000;
    /// A function with a table makes calls, so its cookie lies above their home area.
    const HOME_AREA: i32 = 32;
    let Some(cookie) = Cookie::after(module, format, data) else {
        return false;
    };
    let offset = cookie.offset.value;
    if module.arch != Arch::X64 {
        let slot = module.arch.pointer_size() as i32;
        return (-FRAME_LIMIT..-slot).contains(&offset) && offset % slot == 0;
    }
    let fits = match format {
        None => offset >= 0,
        Some(_) => (HOME_AREA..FRAME_LIMIT).contains(&offset),
    };
    let primary = entries.starting_at(entry.primary).unwrap_or(entry);
    fits && mixes_in_its_frame(module, primary)
}

/// Whether an x64 function soon has `xor rax, rsp` or `xor rax, rbp`, as MSVC encodes them.
fn mixes_in_its_frame(module: &Module, entry: &TableEntry) -> bool {
    const LONGEST_PROLOG: usize = 0x120;
    let code = module.bytes().get(entry.range.start as usize..);
    let prolog = code.unwrap_or_default().windows(3);
    prolog
        .take(entry.range.len().min(LONGEST_PROLOG))
        .any(|bytes| matches!(bytes, [0x48, 0x33, 0xC4 | 0xC5]))
}
