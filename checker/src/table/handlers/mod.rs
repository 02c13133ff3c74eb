//! The data of the language handlers: C's scope tables, both C++ formats, GCC's call sites and the
//! GS cookie.
//!
//! No record says what format its handler's data has, so each handler is [recognised](Language)
//! first. The data is then read leniently: a wrong field is kept as it is, with its address, so
//! that the rules can name it and the rest of its table still leads to code.

mod cookie;
mod cxx;
mod cxx3;
mod cxx4;
mod language;
mod lsda;
mod pads;
mod reader;
mod recognise;
mod scopes;
mod thunks;

use std::ops::Range;

use rustc_hash::FxHashMap;
use winunwind_analysis::Pad;

use self::reader::{Budget, Reader};
pub use self::{
    cookie::{Cookie, Realignment},
    cxx::{Action, Catch, FuncInfo, NO_STATE, State, StateChange, StateMap, TryBlock},
    language::{Format, Language},
    lsda::{CallSite, Lsda},
    reader::{Defect, DefectKind, Field, Part, is_routine},
    scopes::{Guard, Scope},
};
use super::{Entries, TableEntry};
use crate::binary::{Module, fields};

/// The handlers of a module's entries, and their data.
#[derive(Debug, Default)]
pub struct Handlers {
    /// In the order of their entries.
    users: Vec<HandlerUser>,
    tables: Vec<HandlerTable>,
}

/// An entry that has a handler.
#[derive(Clone, Debug)]
pub struct HandlerUser {
    /// Where the entry starts.
    pub start: u32,
    /// The handler's RVA, without the Thumb bit.
    pub handler: u32,
    /// Where the handler's data starts.
    pub data: u32,
    pub language: Option<Language>,
    /// The index of its table among [`Handlers::tables`].
    pub table: Option<usize>,
    /// `None` unless its handler checks a cookie, and the table before the cookie's data is whole.
    pub cookie: Option<Cookie>,
}

/// One handler's table, which several entries may share.
#[derive(Clone, Debug)]
pub struct HandlerTable {
    /// The start of the first entry that uses it.
    pub owner: u32,
    pub rows: Rows,
    /// Why some of it could not be read.
    pub defects: Vec<Defect>,
    /// The bytes that were read.
    pub spans: Vec<Range<u32>>,
}

/// What a table says.
#[derive(Clone, Debug)]
pub enum Rows {
    Scopes(Vec<Scope>),
    Cxx(FuncInfo),
    CallSites(Lsda),
}

impl Rows {
    /// The addresses at which the function goes on, on its own frame, after an exception.
    pub fn targets(&self) -> Box<dyn Iterator<Item = Field> + '_> {
        match self {
            Self::Scopes(scopes) => Box::new(scopes.iter().filter_map(Scope::target)),
            Self::CallSites(lsda) => Box::new(lsda.sites.iter().filter_map(|it| it.landing_pad)),
            Self::Cxx(info) => {
                let catches = info.tries.iter().flat_map(|block| &block.catches);
                Box::new(catches.flat_map(|catch| catch.continuations.iter().copied()))
            }
        }
    }
}

impl Handlers {
    pub(super) fn of(module: &Module, entries: &Entries) -> Self {
        let mut users: Vec<HandlerUser> = entries
            .iter()
            .filter_map(|entry| HandlerUser::of(module, entry))
            .collect();
        let mut budget = Budget::for_module(module);
        recognise::set_languages(module, entries, &mut users, &mut budget);

        let mut tables: Vec<HandlerTable> = Vec::new();
        let mut known = FxHashMap::default();
        for user in &mut users {
            let entry = entries.at(user.start).expect("a user is an entry");
            // A handler of one's own may well wrap a language's, and pass the data on to it.
            let format = match user.language {
                Some(language) => language.format,
                None => recognise::format_of(module, entries, entry, user.data, &mut budget),
            };
            user.table = format.map(|format| {
                let identity = table_identity(module, format, entry, user.data);
                *known.entry(identity).or_insert_with(|| {
                    let reader = Reader::new(module, user.data, &mut budget);
                    tables.push(HandlerTable::read(format, entry, reader));
                    tables.len() - 1
                })
            });
            if user.language.is_some_and(|language| language.checks_cookie) {
                let table = user.table.map(|index| &tables[index]);
                let is_whole = table.is_none_or(|table| table.defects.is_empty());
                user.cookie = Cookie::after(module, format, user.data).filter(|_| is_whole);
            }
        }
        Self { users, tables }
    }

    pub fn users(&self) -> &[HandlerUser] {
        &self.users
    }

    pub fn tables(&self) -> &[HandlerTable] {
        &self.tables
    }

    pub fn of_entry(&self, entry: &TableEntry) -> Option<&HandlerUser> {
        entry.handler?;
        let index = self
            .users
            .binary_search_by_key(&entry.range.start, |user| user.start);
        Some(&self.users[index.ok()?])
    }

    pub fn table_of(&self, user: &HandlerUser) -> Option<&HandlerTable> {
        Some(&self.tables[user.table?])
    }

    /// The code that each of the tables names.
    pub(super) fn pads(&self, module: &Module) -> Vec<Vec<Pad>> {
        let mut budget = Budget::for_module(module);
        let tables = self.tables.iter();
        tables
            .map(|table| pads::of(module, &table.rows, &mut budget))
            .collect()
    }

    /// The handlers, and the destructors that they call, as far as they lie in the code.
    pub(super) fn routines(&self, module: &Module) -> Vec<u32> {
        let mut routines: Vec<u32> = self.users.iter().map(|user| user.handler).collect();
        for table in &self.tables {
            if let Rows::Cxx(info) = &table.rows {
                routines.extend(info.states.iter().filter_map(|state| match state.action {
                    Action::Destructor(routine) => Some(routine.value),
                    _ => None,
                }));
            }
        }
        routines.sort_unstable();
        routines.dedup();
        routines.retain(|&rva| module.is_executable(rva));
        routines
    }

    /// The bytes that the handler of `entry` reads, as far as they are known.
    pub(super) fn spans(&self, entry: &TableEntry) -> Vec<Range<u32>> {
        let Some(user) = self.of_entry(entry) else {
            return Vec::new();
        };
        let mut spans = Vec::new();
        if let Some(table) = self.table_of(user) {
            spans.extend_from_slice(&table.spans);
            // Each user of a shared table has its own pointer to it.
            if matches!(table.rows, Rows::Cxx(_)) && table.owner != user.start {
                spans.push(user.data..user.data.saturating_add(4));
            }
        }
        spans.extend(user.cookie.map(|cookie| cookie.span()));
        spans
    }
}

impl HandlerUser {
    fn of(module: &Module, entry: &TableEntry) -> Option<Self> {
        let handler = entry.handler?;
        Some(Self {
            start: entry.range.start,
            handler: reader::without_thumb_bit(module, handler.rva),
            data: handler.data_rva,
            language: None,
            table: None,
            cookie: None,
        })
    }
}

impl HandlerTable {
    fn read(format: Format, entry: &TableEntry, mut reader: Reader<'_>) -> Self {
        let rows = match format {
            Format::Scopes => Rows::Scopes(scopes::read(&mut reader)),
            Format::Cxx3 => Rows::Cxx(cxx3::read(&mut reader)),
            Format::Cxx4 => Rows::Cxx(cxx4::read(&mut reader, entry.primary)),
            Format::CallSites => Rows::CallSites(lsda::read(&mut reader, entry.primary)),
        };
        let (defects, spans) = reader.finish();
        Self {
            owner: entry.range.start,
            rows,
            defects,
            spans,
        }
    }
}

/// Equal for entries whose tables say the same.
#[derive(PartialEq, Eq, Hash)]
struct TableIdentity {
    format: Format,
    rva: u32,
    /// The function that its offsets count from, if it has offsets in place of RVAs.
    function: Option<u32>,
}

fn table_identity(module: &Module, format: Format, entry: &TableEntry, data: u32) -> TableIdentity {
    let pointee = || fields::word(module.bytes(), data).unwrap_or(data);
    let (rva, function) = match format {
        Format::Scopes => (data, None),
        Format::Cxx3 => (pointee(), None),
        Format::Cxx4 if cxx4::is_separated(module, pointee()) => (pointee(), None),
        Format::Cxx4 => (pointee(), Some(entry.primary)),
        Format::CallSites => (data, Some(entry.primary)),
    };
    TableIdentity {
        format,
        rva,
        function,
    }
}
