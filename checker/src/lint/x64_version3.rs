//! The rules for x64 records of version 3.

use winunwind::{
    Entry,
    x64::{
        self,
        v3::{Chain, Code, Codes, Epilog, Operation, Record},
    },
};

use super::{Linter, Rule, x64::check_parent};

const RSP: u8 = 4;

pub(super) fn check(linter: &mut Linter<'_>, entry: Entry) {
    let Some(chain) = linter.decoded(Chain::new(linter.image, entry)) else {
        return;
    };
    let (record, length) = (chain.record(), entry.end.wrapping_sub(entry.begin));
    check_header(linter, &record, length);
    linter.check_handler(record.handler());
    let inherited = check_chain(linter, chain);
    let Some(prolog) = read_codes(linter, record.codes()) else {
        return;
    };
    check_prolog(linter, &record, &prolog, inherited);
    let frame_register = prolog.iter().find_map(frame_register_of).or(inherited);
    let epilogs: Vec<Epilog<'_>> = record.epilogs(length).collect();
    check_list(linter, &epilogs, length);
    for epilog in &epilogs {
        check_flags(linter, &record, epilog);
        if let Some(codes) = read_codes(linter, epilog.codes()) {
            check_epilog(linter, epilog, &codes, frame_register);
        }
    }
}

fn frame_register_of(code: &Code) -> Option<u8> {
    match code.operation {
        Operation::SetFpreg { register, .. } => Some(register),
        _ => None,
    }
}

fn is_save(code: &Code) -> bool {
    matches!(
        code.operation,
        Operation::SaveNonvol { .. } | Operation::SaveXmm128 { .. }
    )
}

fn is_frame(code: &Code) -> bool {
    matches!(code.operation, Operation::PushCanonicalFrame(_))
}

fn moves_rsp(code: &Code) -> bool {
    !is_save(code) && !is_frame(code) && frame_register_of(code).is_none()
}

/// Decodes a prolog's or an epilog's codes, and checks each by itself.
fn read_codes(linter: &mut Linter<'_>, codes: Codes<'_>) -> Option<Vec<Code>> {
    let codes: Vec<Code> = linter.decoded(codes.map(|it| Ok(it?.code)).collect())?;
    for code in &codes {
        if let Some((rule, fault)) = fault_of(code.operation) {
            linter.report(rule, format_args!("`{code}` {fault}"));
        }
    }
    let mut after_frame = codes.iter().skip_while(|code| !is_frame(code)).skip(1);
    if let Some(late) = after_frame.next() {
        let message = format_args!("`{late}` comes after the machine frame");
        linter.report(Rule::CodeOrder, message);
    }
    Some(codes)
}

fn fault_of(operation: Operation) -> Option<(Rule, &'static str)> {
    use Operation::*;

    Some(match operation {
        PushCanonicalFrame(2..) => (Rule::Unsupported, "has a layout that is not published"),
        AllocHuge(n) | SaveNonvol { offset: n, .. } | SaveXmm128 { offset: n, .. }
            if !n.is_multiple_of(8) =>
        {
            (Rule::Alignment, "has an operand that is no multiple of 8")
        }
        SetFpreg { register: RSP, .. } => (Rule::FrameRegister, "makes rsp the frame register"),
        Push2 { first, second } if first == second => {
            (Rule::UselessCode, "saves one register twice")
        }
        _ if operation.integer_registers().any(|it| it == RSP) => (Rule::UselessCode, "saves rsp"),
        _ => return None,
    })
}

fn check_header(linter: &mut Linter<'_>, record: &Record<'_>, length: u32) {
    let handlers = x64::Record::EHANDLER | x64::Record::UHANDLER;
    let flags = record.flags();
    if flags & !(handlers | x64::Record::CHAININFO | Record::LARGE) != 0 {
        let message = format_args!("the flags, {flags:#x}, have reserved bits");
        linter.report(Rule::ReservedBits, message);
    }
    if record.is_chained() && flags & handlers != 0 {
        linter.report(Rule::ChainFlags, "a chained record has a handler's flag");
    }
    let prolog = record.prolog_size();
    if u32::from(prolog) > length {
        let message = format_args!("the prolog has {prolog} bytes, but the entry only {length}");
        linter.report(Rule::PrologSize, message);
    }
}

/// Gives the frame register that the nearest parent sets, if any does.
fn check_chain(linter: &mut Linter<'_>, mut chain: Chain<'_>) -> Option<u8> {
    let mut frame_register = None;
    while linter.decoded(chain.advance()) == Some(true) {
        check_parent(linter, chain.entry());
        let mut codes = chain.record().codes().flatten();
        frame_register =
            frame_register.or_else(|| codes.find_map(|it| frame_register_of(&it.code)));
    }
    frame_register
}

fn check_prolog(
    linter: &mut Linter<'_>,
    record: &Record<'_>,
    codes: &[Code],
    inherited: Option<u8>,
) {
    if let Some(&[first, second]) = codes.array_windows().find(|[a, b]| a.offset < b.offset) {
        let message = format_args!("offsets must descend, but `{second}` follows `{first}`");
        linter.report(Rule::CodeOrder, message);
    }
    // With no prolog, codes at offset 0 state a frame that stands already.
    let size = record.prolog_size();
    if let Some(late) = codes.iter().find(|code| code.offset >= size.max(1)) {
        let message = format_args!("`{late}` lies past the prolog's {size} bytes");
        linter.report(Rule::PrologSize, message);
    }
    if let Some(frame) = codes.iter().find(|it| is_frame(it) && record.is_chained()) {
        let message = format_args!("`{frame}` belongs in the primary record");
        linter.report(Rule::CodeOrder, message);
    }
    let sets = codes.iter().filter_map(frame_register_of).count();
    if sets > 1 {
        linter.report(Rule::FrameRegister, "SET_FPREG is used twice");
    }
    let moves_base = |code: &&Code| match (sets, inherited) {
        (0, None) => moves_rsp(code),
        _ => frame_register_of(code).is_some(),
    };
    if let Some(last) = codes.iter().find(moves_base)
        && let Some(save) = codes
            .iter()
            .find(|it| is_save(it) && it.offset < last.offset)
    {
        let message = format_args!("`{save}` takes effect before `{last}`, which moves its base");
        linter.report(Rule::EarlySave, message);
    }
}

fn check_list(linter: &mut Linter<'_>, epilogs: &[Epilog<'_>], length: u32) {
    let last_byte = |epilog: &Epilog<'_>| epilog.start() + i64::from(epilog.last_instruction());
    if (epilogs.iter()).any(|epilog| epilog.start() < 0 || last_byte(epilog) >= length.into()) {
        return linter.report(Rule::EpilogRange, "an epilog does not lie within the entry");
    }
    if (epilogs.array_windows()).any(|[a, b]| (a.position() < 0) != (b.position() < 0)) {
        let message = "epilogs must all ascend from the entry's start, or descend from its end";
        return linter.report(Rule::EpilogList, message);
    }
    let overlap = |[a, b]: &[Epilog<'_>; 2]| a.start() <= last_byte(b) && b.start() <= last_byte(a);
    if epilogs.array_windows().any(overlap) {
        linter.report(Rule::EpilogOverlap, "two epilogs overlap");
    }
}

fn check_flags(linter: &mut Linter<'_>, record: &Record<'_>, epilog: &Epilog<'_>) {
    let known = Epilog::TO_PARENT | Epilog::LARGE;
    let (rule, fault) = if epilog.goes_to_parent() && !record.is_chained() {
        (Rule::EpilogList, "goes back to a parent, and there is none")
    } else if epilog.stored_flags() & !known != 0 {
        (Rule::ReservedBits, "has a reserved flag")
    } else if (epilog.stored_flags() ^ epilog.flags()) & known != 0 {
        (
            Rule::InheritedFlags,
            "does not repeat the flags that it inherits",
        )
    } else {
        return;
    };
    let start = epilog.start();
    linter.report(
        rule,
        format_args!("the epilog at offset {start:#x} {fault}"),
    );
}

fn check_epilog(
    linter: &mut Linter<'_>,
    epilog: &Epilog<'_>,
    codes: &[Code],
    frame_register: Option<u8>,
) {
    let mut report = |rule, fault: std::fmt::Arguments<'_>| {
        let start = epilog.start();
        linter.report(
            rule,
            format_args!("in the epilog at offset {start:#x}, {fault}"),
        );
    };
    // A machine frame stands for no instruction, so its offset says nothing.
    let out_of_order = |[a, b]: &&[Code; 2]| a.offset > b.offset && !is_frame(b);
    if let Some([first, second]) = codes.array_windows().find(out_of_order) {
        let fault = format_args!("offsets must ascend, but `{second}` follows `{first}`");
        report(Rule::CodeOrder, fault);
    }
    if let Some(late) = codes
        .iter()
        .find(|it| it.offset > epilog.last_instruction())
    {
        let fault = format_args!("`{late}` lies past the last instruction");
        report(Rule::EpilogRange, fault);
    }
    let moves_base = |code: &&Code| match frame_register {
        Some(register) => code.operation.integer_registers().any(|it| it == register),
        None => moves_rsp(code),
    };
    if let Some(first) = codes.iter().find(moves_base)
        && let Some(save) = codes
            .iter()
            .find(|it| is_save(it) && it.offset > first.offset)
    {
        let fault = format_args!("`{save}` comes after `{first}`, which moves its base");
        report(Rule::EarlySave, fault);
    }
}
