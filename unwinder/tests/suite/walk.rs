use winunwind::{Arm64, Error, Frame, PcKind, Registers, X64};

use crate::fixture::{Junk, Module, SP, START, Target, context};

type Walked = Vec<Result<(u64, u64), Error>>;

fn summary(walk: impl Iterator<Item = Result<Frame, Error>>) -> Walked {
    walk.take(10)
        .map(|frame| frame.map(|frame| (frame.pc, frame.sp)))
        .collect()
}

fn walk<A: Target>(module: &Module<A>, context: A::Context, mut memory: Junk) -> Walked {
    summary(module.unwinder().walk(context, &mut memory))
}

/// `push rbx`
fn pusher() -> Module<X64> {
    Module::record("01 01 01 00  01 30")
}

#[test]
fn a_walk_ends_at_pc_0() {
    let (module, leaf) = (pusher(), START + 0x300);
    let mut memory = Junk::default()
        .word(SP, START + 9)
        .word(SP + 8, 77)
        .word(SP + 16, 0);
    let unwinder = module.unwinder();
    let mut walk = unwinder.walk(context::<X64>(0x300), &mut memory);
    let frames = [walk.next(), walk.next()].map(|frame| frame.unwrap().unwrap());
    assert_eq!(
        frames.map(|frame| (frame.pc, frame.sp, frame.pc_kind)),
        [
            (leaf, SP, PcKind::Interrupted),
            (START + 9, SP + 8, PcKind::ReturnAddress)
        ]
    );
    assert_eq!((walk.next(), walk.context().gpr[3]), (None, 77));
}

#[test]
fn a_call_through_a_null_pointer_has_callers() {
    let mut null = context::<X64>(START.wrapping_neg());
    let memory = Junk::default().word(SP, START).word(SP + 8, 0);
    assert_eq!(
        walk(&pusher(), null.clone(), memory.clone()),
        [Ok((0, SP)), Ok((START, SP + 8))]
    );
    null.set_pc_kind(PcKind::ReturnAddress);
    assert_eq!(walk(&pusher(), null, memory), []);
}

#[test]
fn a_caller_without_an_entry_is_an_error_unless_allowed() {
    let module = pusher();
    let unwinder = module.unwinder();
    let mut memory = Junk::default().word(SP, 0x1234).word(SP + 8, 0);
    let mut strict = unwinder.walk(context::<X64>(0), &mut memory);
    assert_eq!(
        summary(&mut strict),
        [Ok((START, SP)), Err(Error::MissingEntry { pc: 0x1234 })]
    );
    assert_eq!(
        (strict.context().pc(), strict.context().sp()),
        (0x1234, SP + 8)
    );
    let lenient = unwinder
        .walk(context::<X64>(0), &mut memory)
        .allow_leaf_callers(true);
    assert_eq!(summary(lenient), [Ok((START, SP)), Ok((0x1234, SP + 8))]);
}

#[test]
fn an_x64_walk_must_climb() {
    let module = Module::record("01 00 01 05  00 03");
    for (frame_pointer, climbs) in [(SP - 16, false), (SP - 8, false), (SP - 7, true)] {
        let mut context = context::<X64>(0);
        context.gpr[5] = frame_pointer;
        let stuck = Error::NoProgress { pc: START, sp: SP };
        let expected = if climbs { Ok((START, SP)) } else { Err(stuck) };
        assert_eq!(
            walk(&module, context, Junk::default().word(frame_pointer, 0)),
            [expected]
        );
    }
}

#[test]
fn a_machine_frame_may_switch_stacks_but_not_stand_still() {
    let module = Module::record("01 00 01 00  00 0a");
    let frames = |pc, sp| {
        let memory = Junk::default()
            .word(SP, pc)
            .word(SP + 24, sp)
            .word(0x100, 0);
        walk(&module, context::<X64>(0), memory)
    };
    assert_eq!(
        frames(0x1234, 0x100),
        [Ok((START, SP)), Ok((0x1234, 0x100))]
    );
    assert_eq!(frames(0, SP), [Ok((START, SP))]);
    assert_eq!(
        frames(START, SP),
        [Err(Error::NoProgress { pc: START, sp: SP })]
    );
}

#[test]
fn an_arm64_walk_may_keep_its_sp_only_while_the_pc_changes() {
    let frameless = Module::<Arm64>::packed(0x101);
    let mut context = context::<Arm64>(0);
    context.x[30] = START + 8;
    let stuck = Error::NoProgress {
        pc: START + 8,
        sp: SP,
    };
    assert_eq!(
        walk(&frameless, context, Junk::default()),
        [Ok((START, SP)), Err(stuck)]
    );
}

#[test]
fn a_cycle_of_machine_frames_ends_at_the_limit() {
    let module = Module::<Arm64>::xdata(&[0x0800_0010], "e9 e4 e4 e4");
    let mut memory = Junk::default()
        .word(SP, 16)
        .word(SP + 8, START)
        .word(16, SP)
        .word(24, START);
    let unwinder = module.unwinder();
    let walk = unwinder
        .walk(context::<Arm64>(0), &mut memory)
        .max_frames(3);
    let (here, there) = (Ok((START, SP)), Ok((START, 16)));
    assert_eq!(
        summary(walk),
        [here, there, here, Err(Error::TooManyFrames { limit: 3 })]
    );
}

#[test]
fn a_closure_that_refuses_a_read_ends_the_walk() {
    let (module, mut refuse) = (pusher(), |_: u64, _: &mut [u8]| false);
    assert_eq!(
        summary(module.unwinder().walk(context::<X64>(9), &mut refuse)),
        [Err(Error::UnreadableMemory { address: SP })]
    );
}
