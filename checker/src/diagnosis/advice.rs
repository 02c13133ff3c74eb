//! The heading and the help of findings whose kind or rule is their whole cause.

use winunwind_model::Kind;
use winunwind_reports::Finding;

use crate::lint::Rule;

/// Gives a finding of the code, other than a wrong boundary, its group and help. Says
/// whether it is such a finding.
pub(super) fn advise_on_kind(finding: &mut Finding) -> bool {
    let (group, help) = match finding.kind {
        Kind::StackSwitch => (
            "Functions switch stacks",
            "No table can describe a frame on another stack. If the switch is meant, nothing needs \
             to change, but no exception may pass while it lasts.",
        ),
        Kind::MisalignedCall => (
            "SP is not aligned at a call",
            "Make the frame's size a multiple of 16 bytes, or of 8 on ARM. On x64 the return \
             address and each push count as 8.",
        ),
        Kind::MissingProbe => (
            "A large frame is allocated with no stack probe",
            "Call `__chkstk` with the size before SP moves, or touch each page in turn. The stack \
             grows only when its guard page is touched.",
        ),
        Kind::ShortProbe => (
            "A stack probe covers less than is allocated",
            "Give the probe the size that is allocated after it: in bytes on x64, in units of 16 \
             on ARM64, and of 4 on ARM.",
        ),
        Kind::BannedRegister => (
            "ARM64EC code uses a register that x64 has no place for",
            "Use another register: x13, x14, x23, x24, x28 and v16 to v31 are lost at any \
             exception or switch of context.",
        ),
        Kind::UnrestoredState => match finding.cause.as_str() {
            "x18" => (
                "x18 is written",
                "Use another register. If setting x18 is the function's job, say so with \
                 `--convention 'NAME: manages=x18'`.",
            ),
            "direction-flag" => (
                "The direction flag is left set",
                "Put a `cld` before each call and each return. If setting it is the function's \
                 job, say so with `--convention 'NAME: manages=df'`.",
            ),
            "fp-control" => (
                "The floating-point mode is left changed",
                "Save the control register first, and load it again before the return. If setting \
                 it is the function's job, say so with `--convention 'NAME: manages=mxcsr'`, or \
                 `manages=fpcr`.",
            ),
            _ => (
                "A return address is signed with key A",
                "Use `pacibsp` and `autibsp`, as Windows does.",
            ),
        },
        _ => return false,
    };
    (finding.group, finding.help) = (group.to_owned(), help.to_owned());
    true
}

/// Gives a finding of the table its group and help.
pub fn advise_on_rule(finding: &mut Finding, rule: Rule) {
    let (group, help) = heading_and_help(rule);
    (finding.group, finding.help) = (group.to_owned(), help.to_owned());
}

pub(super) fn heading_and_help(rule: Rule) -> (&'static str, &'static str) {
    match rule {
        Rule::TableShape => (
            "The table is not a whole number of aligned entries",
            "Align `.pdata` to 4 bytes, and give each entry all its words: three on x64, and two \
             elsewhere.",
        ),
        Rule::EntryOrder => (
            "The table is not sorted, so Windows misses functions",
            "Sort the entries by their start. Windows finds one by halving the table, and takes a \
             function that it misses for a leaf.",
        ),
        Rule::EntryOverlap => (
            "Table entries overlap",
            "End each entry before the next one starts: close one `.seh_proc` before opening another.",
        ),
        Rule::EntryRange => (
            "A table entry is not a range of code",
            "Give the entry the RVAs of the function's first byte, and of the byte after its last.",
        ),
        Rule::EmptyEntry => (
            "A table entry covers no code",
            "Drop the entry, or put its function between `.seh_proc` and `.seh_endproc`.",
        ),
        Rule::Alignment => (
            "An address or an amount in the table is misaligned",
            "Round it to the multiple that the message names. Records lie at multiples of 4, and \
             an ARM function's RVA has bit 0 set.",
        ),
        Rule::CutOff => (
            "A record lies outside the image",
            "Point the entry at the whole of its record, with an image-relative relocation.",
        ),
        Rule::Version => (
            "A record has an unknown version",
            "Point the entry at the record's first byte. Its version must be 1 to 3 on x64, and 0 \
             elsewhere.",
        ),
        Rule::Payload => (
            "A version 3 payload does not fit its header",
            "Make the header's length and counts those of the payload, and let the first epilog \
             list its own operations.",
        ),
        Rule::InvalidCode => (
            "An unwind code is not valid",
            "Replace the code with that of the instruction which it stands for, and count all its \
             bytes in the record's header.",
        ),
        Rule::CodeOrder => (
            "Unwind codes are out of order",
            "List the codes in the order in which they are undone: that of the prolog's last \
             instruction first, and a machine frame's last.",
        ),
        Rule::FrameRegister => (
            "A record's frame register is not valid",
            "Use `.seh_setframe` once, with a non-volatile register other than rsp.",
        ),
        Rule::ChainFlags => (
            "A chained record has a handler",
            "Name the handler in the primary record alone. It serves the whole chain.",
        ),
        Rule::ChainFrame => (
            "A chained record has another frame register than its primary",
            "Repeat the primary record's frame register and offset in each record of its chain.",
        ),
        Rule::ChainLength => (
            "A chain of records does not end",
            "Chain each fragment to its function's primary entry, which is chained to none.",
        ),
        Rule::ChainCodes => (
            "A chained record pushes or allocates",
            "Make the whole frame in the primary prolog, and let fragments only save into it.",
        ),
        Rule::EpilogList => (
            "A record's list of epilogs is malformed",
            "List each epilog once, in the order of the code. Version 2's list comes before the \
             prolog's codes, and is padded to an even length.",
        ),
        Rule::EpilogRange => (
            "An epilog lies outside its entry or its codes",
            "Give each epilog its offset from the start of this entry, and the index of a code that \
             the record has.",
        ),
        Rule::EpilogOverlap => (
            "An epilog overlaps the prolog or another epilog",
            "Start the epilog at its own first instruction, and give each sequence only the codes \
             of its own instructions.",
        ),
        Rule::InheritedFlags => (
            "An epilog does not repeat the flags that it inherits",
            "Give it the flags of the epilog before it, or its own operations.",
        ),
        Rule::Handler => (
            "A record's handler is not code",
            "Give the RVA of the handler, with bit 0 set on ARM, or clear the record's flags for one.",
        ),
        Rule::PackedWord | Rule::PackedFrame => (
            "A packed word describes no sound frame",
            "Give the function a full record. Packed data fits only the standard prolog and epilog.",
        ),
        Rule::Unsupported => (
            "Unwind data has a form that is not published",
            "Use a documented form, if this code is to be checked.",
        ),
        Rule::ReservedBits => (
            "Unwind data has reserved bits set",
            "Clear them. A later Windows may give them a meaning.",
        ),
        Rule::ReservedCode => (
            "An unwind code is reserved or obsolete",
            "Replace it with the code of its instruction, or with a `nop` code if that does nothing \
             to the frame.",
        ),
        Rule::UselessCode => (
            "An unwind code can do nothing",
            "Make it say what its instruction does, or drop it.",
        ),
        Rule::PrologSize => (
            "A prolog's size does not fit its entry or its codes",
            "Put `.seh_endprologue` right after the prolog's last directive.",
        ),
        Rule::UnusedFrame => (
            "A frame register is named and never set",
            "Put `.seh_setframe` after the instruction that sets it, or clear the header's field.",
        ),
        Rule::UnalignedBase => (
            "an xmm save's offset is no multiple of 16",
            "allocate 8 more bytes before the save, so that the frame's base is aligned",
        ),
        Rule::EarlySave => (
            "A save is described while its base still moves",
            "Put the directive after the allocation and `.seh_setframe`. The store itself may come \
             earlier, if the register keeps its value until then.",
        ),
        Rule::WindowsDiffers => (
            "Windows may not unwind this form as its instructions say",
            "Describe the same instructions with the plain codes: name each saved register in a \
             code of its own, and close each sequence with `end`.",
        ),
    }
}
