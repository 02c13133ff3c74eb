use winunwind::dispatch::{CScope, CScopeKind, CScopeTable, DispatcherContext};
use winunwind::{Arm, Error, Image, PcKind, Registers, X64};

use crate::fixture::{BASE, CODE, Junk, Module, RECORD, SP, START, context, hex, words};

/// Four functions that push rbx, 0x10 bytes apart, with flags 0 to 3.
fn functions() -> Module<X64> {
    (0..4).fold(
        Module::default().bytes(CODE, &[0x90; 0x50]),
        |module, flags| {
            let (begin, record) = (CODE + 0x10 * flags, RECORD + 0x20 * flags);
            module.entry(&[begin, begin + 0x10, record]).bytes(
                record,
                &words(&[0x0001_0101 + 8 * flags, 0x3001, 0x2000 + flags]),
            )
        },
    )
}

/// A leaf, then frames of 16 bytes in the functions with these flags. Frame n saved rbx = n.
fn stack(flags: &[u64]) -> Junk {
    let callers = flags
        .iter()
        .map(|flags| START + 0x10 * flags + 5)
        .chain([0]);
    (0..)
        .zip(callers)
        .fold(Junk::default(), |memory, (index, pc)| {
            memory
                .word(SP + 16 * index, pc)
                .word(SP + 16 * index + 8, index)
        })
}

fn frame(index: u64) -> u64 {
    SP + 8 + 16 * index
}

fn summary<'a>(
    handlers: impl Iterator<Item = Result<DispatcherContext<'a, X64>, Error>>,
) -> Vec<Result<(u64, bool), Error>> {
    let brief = |call: DispatcherContext<X64>| (call.establisher_frame, call.is_target);
    handlers.take(10).map(|call| call.map(brief)).collect()
}

#[test]
fn the_search_asks_the_handlers_that_want_it() {
    let (module, mut memory) = (functions(), stack(&[0, 1, 2, 3]));
    let unwinder = module.unwinder();
    let calls = summary(unwinder.search(context::<X64>(0x48), &mut memory));
    assert_eq!(calls, [Ok((frame(1), false)), Ok((frame(3), false))]);

    let call = unwinder
        .search(context::<X64>(0x48), &mut memory)
        .next()
        .unwrap()
        .unwrap();
    assert_eq!(
        (call.control_pc, call.function.entry.begin),
        (START + 0x15, CODE + 0x10)
    );
    assert_eq!(call.handler_address(), BASE + 0x2001);
    assert_eq!(call.handler_data_address(), BASE + u64::from(RECORD) + 0x2c);
    assert_eq!((call.context.sp(), call.context.gpr[3]), (frame(1), 0));

    let limited = unwinder
        .search(context::<X64>(0x48), &mut memory)
        .max_frames(3);
    assert_eq!(
        summary(limited),
        [
            Ok((frame(1), false)),
            Err(Error::TooManyFrames { limit: 3 })
        ]
    );
}

#[test]
fn the_unwind_stops_at_its_target() {
    let (module, mut memory) = (functions(), stack(&[2, 1, 3, 3]));
    let unwinder = module.unwinder();
    let first = Ok((frame(0), false));
    for (target, calls) in [(1, vec![first]), (2, vec![first, Ok((frame(2), true))])] {
        let mut pass = unwinder.unwind_to(context::<X64>(0x48), &mut memory, frame(target));
        assert_eq!(pass.target_context(), None);
        assert_eq!(summary(&mut pass), calls);
        let resumed = pass.target_context().unwrap();
        assert_eq!((resumed.sp(), resumed.gpr[3]), (frame(target), target - 1));
    }
}

#[test]
fn an_unwind_that_misses_its_target_is_an_error() {
    let (module, mut memory) = (functions(), stack(&[2, 2]));
    let unwinder = module.unwinder();
    // The leaf's frame, one between two others, and one past the base of the stack.
    for (target, passed) in [(SP, 0), (frame(0) + 8, 1), (frame(9), 2)] {
        let mut calls: Vec<_> = (0..passed).map(|index| Ok((frame(index), false))).collect();
        calls.push(Err(Error::TargetNotFound { frame: target }));
        assert_eq!(
            summary(unwinder.unwind_to(context::<X64>(0x48), &mut memory, target)),
            calls
        );
    }
}

#[test]
fn arm_scopes_cover_the_call_and_not_the_return_address() {
    #[rustfmt::skip]
    let data = words(&[
        0x2001, 3,
        0x1009, 0x1011, 0x3001, 0,
        0x1011, 0x1021, 1, 0x1031,
        0x1005, 0x1021, 0x3011, 0x1039,
    ]);
    let module = Module::<Arm>::xdata(&[0x1010_0020], "d4 ff ff ff").bytes(RECORD + 8, &data);
    let unwinder = module.unwinder();
    let scopes = |kind| {
        let mut context = context::<Arm>(0x11);
        context.set_pc_kind(kind);
        let mut memory = Junk::default();
        let call = unwinder
            .search(context, &mut memory)
            .next()
            .unwrap()
            .unwrap();
        assert_eq!(call.establisher_frame, SP + 8);
        call.c_scopes().unwrap().collect::<Vec<_>>()
    };
    let scope = |begin, end, kind| CScope { begin, end, kind };
    let finally = scope(0x1008, 0x1010, CScopeKind::Finally { handler: 0x3001 });
    let always = scope(
        0x1010,
        0x1020,
        CScopeKind::Except {
            filter: None,
            target: 0x1031,
        },
    );
    let outer = scope(
        0x1004,
        0x1020,
        CScopeKind::Except {
            filter: Some(0x3011),
            target: 0x1039,
        },
    );
    assert_eq!(scopes(PcKind::ReturnAddress), [finally, outer]);
    assert_eq!(scopes(PcKind::Interrupted), [always, outer]);
}

#[test]
fn a_scope_table_that_is_cut_off_is_an_error() {
    for bytes in [
        hex("01 00 00"),
        words(&[1, 2, 3, 4]),
        words(&[u32::MAX, 2, 3, 4, 5]),
    ] {
        let table = CScopeTable::<X64>::parse(&Image::mapped(&bytes), 0);
        assert_eq!(table.unwrap_err(), Error::TruncatedRecord { rva: 0 });
    }
}
