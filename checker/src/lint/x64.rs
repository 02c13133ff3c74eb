//! The rules for x64 records and their chains.

use winunwind::{
    Decoded, Entry,
    x64::{Chain, Code, Operation, REGISTER_NAMES, Record, v3},
};

use super::{Linter, Rule};

const RSP: u8 = 4;

pub(super) fn check(linter: &mut Linter<'_>, entry: Entry) {
    if v3::is_at(&linter.image, entry.unwind_data) {
        return super::x64_version3::check(linter, entry);
    }
    let Some(chain) = linter.decoded(Chain::new(linter.image, entry)) else {
        return;
    };
    let record = chain.record();
    check_header(linter, &record, entry);
    linter.check_handler(record.handler());
    check_chain(linter, chain);
    let Some(codes) = linter.decoded(record.codes().collect::<Result<Vec<_>, _>>()) else {
        return;
    };
    let epilog_codes = codes.iter().take_while(|c| is_epilog(&c.code)).count();
    let (epilog, prolog) = codes.split_at(epilog_codes);
    check_epilogs(linter, &record, entry, epilog);
    check_order(linter, &record, prolog);
    check_frame_register(linter, &record, prolog);
    for code in prolog {
        check_code(linter, &record, prolog, code);
    }
}

fn is_epilog(code: &Code) -> bool {
    matches!(
        code.operation,
        Operation::EpilogSize { .. } | Operation::EpilogStart { .. }
    )
}

fn is_save(code: &Code) -> bool {
    matches!(
        code.operation,
        Operation::SaveNonvol { .. } | Operation::SaveXmm128 { .. }
    )
}

/// The four bits beside the code's operation.
fn info(record: &Record<'_>, code: &Decoded<Code>) -> u8 {
    record.code_bytes()[code.index + 1] >> 4
}

fn check_header(linter: &mut Linter<'_>, record: &Record<'_>, entry: Entry) {
    let handlers = Record::EHANDLER | Record::UHANDLER;
    let flags = record.flags();
    if flags & !(handlers | Record::CHAININFO) != 0 {
        linter.report(
            Rule::ReservedBits,
            format_args!("the flags, {flags:#x}, have reserved bits"),
        );
    }
    if record.is_chained() && flags & handlers != 0 {
        linter.report(Rule::ChainFlags, "a chained record has a handler's flag");
    }
    let (prolog, length) = (record.prolog_size(), entry.end.wrapping_sub(entry.begin));
    if u32::from(prolog) > length {
        let message = format_args!("the prolog has {prolog} bytes, but the entry only {length}");
        linter.report(Rule::PrologSize, message);
    }
}

fn check_chain(linter: &mut Linter<'_>, mut chain: Chain<'_>) {
    let own = chain.record();
    loop {
        match linter.decoded(chain.advance()) {
            Some(true) => check_parent(linter, chain.entry()),
            Some(false) => break,
            None => return,
        }
    }
    let frame = |record: Record<'_>| match record.frame_register() {
        Some(n) => format!(
            "{} at offset {}",
            REGISTER_NAMES[usize::from(n)],
            record.frame_offset()
        ),
        None => "no frame register".to_owned(),
    };
    if own.is_chained() && frame(own) != frame(chain.record()) {
        let (own, primary) = (frame(own), frame(chain.record()));
        let message = format_args!("the record has {own}, but its primary record has {primary}");
        linter.report(Rule::ChainFrame, message);
    }
}

pub(super) fn check_parent(linter: &mut Linter<'_>, parent: Entry) {
    if !parent.unwind_data.is_multiple_of(4) {
        linter.report(
            Rule::Alignment,
            "the RVA of a parent's record is no multiple of 4",
        );
    }
    if parent.begin > parent.end || !linter.is_code(parent.begin, parent.end) {
        linter.report(
            Rule::EntryRange,
            "the range of a parent in the chain is not in code",
        );
    }
}

fn check_epilogs(
    linter: &mut Linter<'_>,
    record: &Record<'_>,
    entry: Entry,
    codes: &[Decoded<Code>],
) {
    let Some(first) = codes.first() else {
        return;
    };
    if !codes.len().is_multiple_of(2) {
        let message = "the number of epilog codes is odd, so Windows skips the code after them";
        linter.report(Rule::EpilogList, message);
    }
    if matches!(first.code.operation, Operation::EpilogSize { size: 0, .. }) {
        return linter.report(Rule::EpilogList, "the epilogs' size is 0");
    }
    let padding = Operation::EpilogStart { distance: 0 };
    let mut after_end = codes.iter().skip_while(|c| c.code.operation != padding);
    if after_end.any(|c| c.code.operation != padding) {
        linter.report(
            Rule::EpilogList,
            "an epilog is listed after the padding that ends the list",
        );
    }
    if info(record, first) > 1 {
        linter.report(
            Rule::ReservedBits,
            "the first epilog code has reserved bits",
        );
    }
    let mut epilogs: Vec<_> = record.epilogs(entry.end).collect();
    epilogs.sort_by_key(|epilog| epilog.start);
    if epilogs
        .iter()
        .any(|e| !entry.contains(e.start) || e.end > entry.end)
    {
        linter.report(Rule::EpilogRange, "an epilog does not lie within the entry");
    } else if epilogs.windows(2).any(|pair| pair[0].end > pair[1].start) {
        linter.report(Rule::EpilogOverlap, "two epilogs overlap");
    }
}

fn check_order(linter: &mut Linter<'_>, record: &Record<'_>, codes: &[Decoded<Code>]) {
    if codes.iter().any(|c| is_epilog(&c.code)) {
        return linter.report(Rule::EpilogList, "an epilog code comes after a prolog code");
    }
    for pair in codes.windows(2) {
        let (first, second) = (pair[0].code, pair[1].code);
        if matches!(first.operation, Operation::PushMachframe { .. }) {
            let message = format_args!("`{second}` comes after the machine frame");
            linter.report(Rule::CodeOrder, message);
        } else if first.offset < second.offset {
            let message = format_args!("offsets must descend, but `{second}` follows `{first}`");
            linter.report(Rule::CodeOrder, message);
        }
    }
    let prolog = record.prolog_size();
    if let Some(late) = codes.iter().find(|c| c.code.offset > prolog) {
        let message = format_args!("`{}` lies past the prolog's {prolog} bytes", late.code);
        linter.report(Rule::PrologSize, message);
    }
}

fn check_frame_register(linter: &mut Linter<'_>, record: &Record<'_>, codes: &[Decoded<Code>]) {
    let codes = || codes.iter().map(|decoded| decoded.code);
    let mut sets = codes().filter(|code| code.operation == Operation::SetFpreg);
    match (record.frame_register(), sets.next()) {
        (None, Some(_)) => {
            linter.report(
                Rule::FrameRegister,
                "SET_FPREG is used, but no frame register is named",
            );
        }
        (Some(RSP), _) => linter.report(Rule::FrameRegister, "the frame register is rsp"),
        (Some(_), Some(_)) if sets.next().is_some() => {
            linter.report(Rule::FrameRegister, "SET_FPREG is used twice");
        }
        (Some(_), Some(set)) => {
            if let Some(save) = codes().find(|code| is_save(code) && code.offset < set.offset) {
                let message = format_args!("`{save}` takes effect before `{set}`");
                linter.report(Rule::EarlySave, message);
            }
        }
        (Some(_), None) if !record.is_chained() => {
            linter.report(
                Rule::UnusedFrame,
                "a frame register is named, but no code sets it",
            );
        }
        (None, None) if record.frame_offset() != 0 => {
            linter.report(
                Rule::UnusedFrame,
                "there is a frame offset, but no frame register",
            );
        }
        _ => {}
    }
}

/// Whether 16 aligned bytes of the frame or the home area lie `offset` above the frame's base. A
/// function that leaves SP as the call left it can reach them in no other way.
fn is_aligned_slot(prolog: &[Decoded<Code>], offset: u32) -> bool {
    const HOME_AREA: u64 = 32;
    let mut depth = 8;
    for decoded in prolog.iter().rev() {
        depth += match decoded.code.operation {
            Operation::SetFpreg => break,
            Operation::PushMachframe { .. } => return false,
            Operation::PushNonvol(_) => 8,
            Operation::AllocSmall(size) | Operation::AllocLarge { size, .. } => u64::from(size),
            _ => 0,
        };
    }
    let room = (depth + HOME_AREA).checked_sub(offset.into());
    room.is_some_and(|room| room >= 16 && room.is_multiple_of(16))
}

fn check_code(
    linter: &mut Linter<'_>,
    record: &Record<'_>,
    prolog: &[Decoded<Code>],
    decoded: &Decoded<Code>,
) {
    use Operation::*;

    let code = decoded.code;
    let (rule, fault) = match code.operation {
        Obsolete(_) => (Rule::ReservedCode, "is obsolete, and Windows skips it"),
        AllocLarge { size: n, .. } | SaveNonvol { offset: n, .. } if !n.is_multiple_of(8) => {
            (Rule::Alignment, "has an operand that is no multiple of 8")
        }
        SaveXmm128 { offset, .. }
            if !offset.is_multiple_of(16)
                && !record.is_chained()
                && is_aligned_slot(prolog, offset) =>
        {
            (
                Rule::UnalignedBase,
                "names an aligned slot, but Microsoft asks for an offset that is a multiple of 16",
            )
        }
        SaveXmm128 { offset, .. } if !offset.is_multiple_of(16) => {
            (Rule::Alignment, "has an offset that is no multiple of 16")
        }
        AllocLarge { .. } | PushMachframe { .. } if info(record, decoded) > 1 => {
            (Rule::ReservedBits, "has an info field above 1")
        }
        PushNonvol(RSP) | SaveNonvol { register: RSP, .. } => (Rule::UselessCode, "saves rsp"),
        PushMachframe { .. } if record.is_chained() => {
            (Rule::CodeOrder, "belongs in the primary record")
        }
        _ if record.is_chained() && !is_save(&code) && !is_epilog(&code) => (
            Rule::ChainCodes,
            "is in a chained record, where Microsoft allows only saves",
        ),
        _ => return,
    };
    linter.report(rule, format_args!("`{code}` {fault}"));
}
