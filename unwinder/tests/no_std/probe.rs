//! A library with no `std` and no allocator that uses the unwinder on unknown bytes.
//!
//! `./run no-std` links it with full optimisation. Its panic handler calls a function that does not
//! exist, so the link succeeds only if the compiler has found that nothing here can panic.
#![no_std]

use core::hint::black_box;

use winunwind::pe::Pe;
use winunwind::{Arch, Arm, Arm64, Slots, Stack, Unwinder, X64};

// SAFETY: never called; a reference to it fails the link.
unsafe extern "C" {
    safe fn winunwind_can_panic() -> !;
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    winunwind_can_panic()
}

fn unwind<A: Arch>(pe: Pe<'_>) -> Option<()> {
    let unwinder = black_box(Unwinder::new(pe.table::<A>().ok()?));
    let stack = &mut black_box(Stack::new(0, &[]));
    let context = || black_box(A::Context::default());
    let mut slots = Slots::default();
    let _ = black_box(unwinder.step_observed(&mut context(), stack, black_box(&mut slots)));
    black_box(unwinder.walk(context(), stack).last());
    for call in unwinder.search(context(), stack).flatten() {
        black_box(call.c_scopes().ok()?.last());
    }
    black_box(unwinder.unwind_to(context(), stack, black_box(0)).last());
    None
}

// SAFETY: nothing else has this name.
#[unsafe(no_mangle)]
extern "C" fn winunwind_probe() {
    let bytes = black_box(&[][..]);
    for pe in [Pe::from_file(bytes), Pe::from_mapped(bytes)]
        .into_iter()
        .flatten()
    {
        let _ = black_box(pe.code_kind(black_box(0)));
        unwind::<X64>(pe);
        unwind::<Arm64>(pe);
        unwind::<Arm>(pe);
    }
}
