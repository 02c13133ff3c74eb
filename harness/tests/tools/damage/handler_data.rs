//! Damage to the data of the language handlers. Each change makes that data wrong for the code,
//! whatever the source meant, so each can be told from the file.

use std::ops::Range;

use winunwind_checker::{
    binary::fields,
    table::handlers::{Action, Field, Format, FuncInfo, NO_STATE, Rows},
};
use winunwind_judge::random::Random;
use winunwind_model::Arch;

use super::{kinds::choose, victim::Victim, walk::Step};

/// The victim's table, if a change to it harms no other function.
fn table_of<'a>(victim: &Victim<'a>) -> Option<(Format, &'a Rows)> {
    let handlers = &victim.table.handlers;
    let user = handlers.of_entry(victim.entry)?;
    let (format, table) = (user.language?.format?, handlers.table_of(user)?);
    let pointee = |data| fields::word(victim.module.bytes(), data);
    let mut others = handlers.users().iter().filter(|it| it.start != user.start);
    let is_folded =
        format == Format::Cxx4 && others.any(|it| pointee(it.data) == pointee(user.data));
    let is_own = table.owner == user.start && victim.function.code.len() == 1 && !is_folded;
    is_own.then_some((format, &table.rows))
}

fn func_info<'a>(victim: &Victim<'a>) -> Option<(Format, &'a FuncInfo)> {
    match table_of(victim)? {
        (format, Rows::Cxx(info)) => Some((format, info)),
        _ => None,
    }
}

/// Writes `bytes` at `rva`, or in the victim's copy if the record itself is followed by them.
fn put(victim: &mut Victim<'_>, rva: u32, bytes: &[u8], is_inline: bool) {
    match is_inline {
        true => {
            let at = (rva - victim.entry.unwind_data) as usize;
            victim.unwind_data[at..at + bytes.len()].copy_from_slice(bytes);
        }
        false => victim.patches.push((rva, bytes.to_vec())),
    }
}

fn add_to_word(victim: &mut Victim<'_>, format: Format, rva: u32, amount: i64) -> Option<()> {
    let word = fields::word(victim.module.bytes(), rva)?.wrapping_add(amount as u32);
    put(victim, rva, &word.to_le_bytes(), format == Format::Scopes);
    Some(())
}

/// Adds to a number as `format` stores it, if the sum has no more bytes.
fn add_to_number(victim: &mut Victim<'_>, format: Format, rva: u32, amount: i64) -> Option<()> {
    let first = victim.module.bytes()[rva as usize];
    let (value, shift) = match format {
        Format::Scopes | Format::Cxx3 => return add_to_word(victim, format, rva, amount),
        Format::Cxx4 => ((first & 1 == 0).then_some(first >> 1)?, 1),
        Format::CallSites => ((first < 0x80).then_some(first)?, 0),
    };
    let sum = u8::try_from(i64::from(value) + amount)
        .ok()
        .filter(|&sum| sum < 0x80)?;
    put(victim, rva, &[sum << shift], format == Format::CallSites);
    Some(())
}

fn move_to(victim: &mut Victim<'_>, format: Format, field: Field, rva: u32) -> Option<()> {
    add_to_number(
        victim,
        format,
        field.at,
        i64::from(rva) - i64::from(field.value),
    )
}

/// The ranges in which an exception has something to run, each with the field that ends it.
fn guarded_ranges(rows: &Rows) -> Vec<(Range<u32>, Option<Field>)> {
    match rows {
        Rows::Scopes(scopes) => scopes.iter().map(|it| (it.range(), Some(it.end))).collect(),
        Rows::CallSites(lsda) => {
            let sites = lsda.sites.iter().filter(|site| site.landing_pad.is_some());
            sites.map(|site| (site.range(), Some(site.end))).collect()
        }
        Rows::Cxx(info) => {
            let maps = info.maps.iter();
            let rows = maps.flat_map(|map| {
                let ends = map.changes.iter().skip(1).map(|next| Some(next.ip));
                map.ranges().zip(ends.chain([None]))
            });
            let rows = rows.filter(|((change, _), _)| change.state.value != NO_STATE);
            rows.map(|((_, range), end)| (range, end)).collect()
        }
    }
}

/// The guarded calls that their compiler gave a `nop`, and so took for calls that may throw.
fn calls_with_nop(victim: &Victim<'_>, rows: &Rows) -> Vec<(Step, Range<u32>, Option<Field>)> {
    let code = victim.module.bytes();
    let calls = victim
        .own_steps()
        .filter(|it| it.is_call() && code[it.end() as usize] == 0x90);
    let ranges = guarded_ranges(rows);
    let guarded = calls.filter_map(|&call| {
        let holds = |range: &Range<u32>| range.contains(&call.rva) && range.contains(&call.end());
        let (range, end) = ranges.iter().find(|(range, _)| holds(range))?;
        Some((call, range.clone(), *end))
    });
    guarded.collect()
}

pub fn end_at_return_address(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let (format, rows) = table_of(victim).filter(|(format, _)| *format != Format::CallSites)?;
    let (call, _, end) = choose(random, calls_with_nop(victim, rows))?;
    move_to(victim, format, end?, call.end())
}

/// Puts the `nop` before its call, where an epilog or the end of the range comes next.
pub fn drop_nop(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let (format, rows) = table_of(victim)?;
    let code = victim.module.bytes();
    let matters = |(call, range, _): &(Step, Range<u32>, _)| {
        let next = call.end() + 1;
        let is_epilog = matches!(
            code[next as usize..],
            [0x48, 0x83, 0xC4, _, 0x58..=0x5F | 0xC3, ..]
        );
        let is_end = range.end == next && format != Format::CallSites;
        code[call.rva as usize] == 0xE8 && (is_epilog || is_end)
    };
    let (call, ..) = choose(
        random,
        calls_with_nop(victim, rows).into_iter().filter(matters),
    )?;
    let distance = fields::word(code, call.rva + 1)?.wrapping_sub(1);
    let moved = [&[0x90, 0xE8][..], &distance.to_le_bytes()].concat();
    victim.patches.push((call.rva, moved));
    Some(())
}

pub fn grow_prolog(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let (call, ..) = choose(random, calls_with_nop(victim, table_of(victim)?.1))?;
    victim.unwind_data[1] = (call.end() + 1 - victim.range.start).try_into().ok()?;
    Some(())
}

/// An instruction of the next function that has nothing to do with the victim.
fn foreign_address(victim: &Victim<'_>) -> Option<u32> {
    let mut later = victim.table.entries[victim.index + 1..].iter();
    let other =
        later.find(|it| it.handler.is_none() && !it.claims.is_fragment() && it.range.len() > 8)?;
    Some(other.range.start + 4)
}

pub fn move_range_out(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let (format, rows) = table_of(victim)?;
    let edges: Vec<Field> = match rows {
        Rows::Scopes(scopes) => scopes.iter().flat_map(|it| [it.begin, it.end]).collect(),
        Rows::CallSites(lsda) => lsda
            .sites
            .iter()
            .flat_map(|it| [it.begin, it.end])
            .collect(),
        Rows::Cxx(info) => info
            .maps
            .iter()
            .flat_map(|it| &it.changes)
            .map(|it| it.ip)
            .collect(),
    };
    move_to(
        victim,
        format,
        choose(random, edges)?,
        foreign_address(victim)?,
    )
}

/// Moves a landing pad out of the function, or into the middle of one of its instructions.
pub fn move_target(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let (format, rows) = table_of(victim)?;
    let unit = victim.arch().instruction_alignment().min(2);
    let long = victim
        .own_steps()
        .filter(|step| step.end() - step.rva > unit);
    let inside = choose(random, long.map(|step| step.rva + unit));
    let place = choose(random, inside.into_iter().chain(foreign_address(victim)))?;
    move_to(victim, format, choose(random, rows.targets())?, place)
}

pub fn move_funclet(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let (format, rows) = table_of(victim)?;
    let funclets: Vec<Field> = match rows {
        Rows::Scopes(scopes) => scopes.iter().filter_map(|it| it.funclet()).collect(),
        Rows::CallSites(_) => return None,
        Rows::Cxx(info) => {
            let cleanups = info.states.iter().filter_map(|state| match state.action {
                Action::Funclet(rva) | Action::Destructor(rva) => Some(rva),
                Action::Nothing => None,
            });
            let catches = info.tries.iter().flat_map(|block| &block.catches);
            cleanups.chain(catches.map(|it| it.funclet)).collect()
        }
    };
    let funclet = choose(random, funclets)?;
    let place = choose(
        random,
        [foreign_address(victim)?, victim.module.table().start],
    )?;
    add_to_word(
        victim,
        format,
        funclet.at,
        i64::from(place) - i64::from(funclet.value),
    )
}

pub fn raise_count(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let (format, data) = (table_of(victim)?.0, victim.entry.handler?.data_rva);
    let word = |rva| fields::word(victim.module.bytes(), rva);
    let count = match format {
        Format::Scopes => data,
        // The counts of the states, the try blocks and the changes of state.
        Format::Cxx3 => word(data)? + choose(random, [4, 12, 20])?,
        Format::Cxx4 => match func_info(victim)?.1.maps[..] {
            [ref map] if map.changes.len() < 0x40 => map.changes.first()?.ip.at - 1,
            _ => return None,
        },
        Format::CallSites => return None,
    };
    add_to_number(victim, format, count, choose(random, 2..40)?)
}

pub fn swap_rows(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let (format, info) = func_info(victim).filter(|(format, _)| *format == Format::Cxx3)?;
    let pairs = info.maps[0].changes.array_windows();
    let [first, second] = choose(random, pairs.filter(|[a, b]| a.ip.value < b.ip.value))?;
    move_to(victim, format, first.ip, second.ip.value)?;
    move_to(victim, format, second.ip, first.ip.value)
}

pub fn raise_state(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let (format, info) = func_info(victim).filter(|(_, info)| !info.states.is_empty())?;
    let changes = info.maps.iter().flat_map(|map| &map.changes);
    let tries = info
        .tries
        .iter()
        .flat_map(|it| [it.low, it.high, it.catch_high]);
    let state = choose(random, changes.map(|it| it.state).chain(tries))?;
    let past_the_last = info.states.len() as i64 + choose(random, 0..4)?;
    add_to_number(
        victim,
        format,
        state.at,
        past_the_last - i64::from(state.value),
    )
}

/// Leaves the handler only the pass in which some of its table has no work.
pub fn drop_pass(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let (catches, cleans_up) = match table_of(victim)?.1 {
        Rows::Scopes(scopes) => (
            scopes.iter().any(|it| it.target().is_some()),
            scopes.iter().any(|it| it.target().is_none()),
        ),
        Rows::Cxx(info) => (
            !info.tries.is_empty(),
            info.states.iter().any(|it| it.action != Action::Nothing),
        ),
        rows @ Rows::CallSites(_) => (false, rows.targets().next().is_some()),
    };
    let others = [(catches, 0x10), (cleans_up, 0x08)].into_iter();
    let (_, flag) = choose(random, others.filter(|(is_needed, _)| *is_needed))?;
    victim.unwind_data[0] = victim.unwind_data[0] & !0x18 | flag;
    Some(())
}

pub fn move_cookie(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let user = victim.table.handlers.of_entry(victim.entry)?;
    let cookie = user.cookie.filter(|_| !victim.entry.claims.is_chained)?;
    let slot = if victim.arch() == Arch::Arm { 4 } else { 8 };
    let word = fields::word(victim.module.bytes(), cookie.offset.at)?;
    let moved = word.wrapping_add_signed(slot * choose(random, [-3, -2, -1, 1, 2, 3])?);
    put(victim, cookie.offset.at, &moved.to_le_bytes(), true);
    Some(())
}
