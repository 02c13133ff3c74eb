//! A library with no `std` and no allocator that uses the unwinder on unknown bytes.
//!
//! `./run no-std` links it with full optimisation. Its panic handler calls a function that does not
//! exist, so the link succeeds only if the compiler has found that nothing here can panic.
#![no_std]

use core::hint::black_box;

use winunwind::pe::Pe;
use winunwind::{Arch, Arm, Arm64, Image, Module, ModuleMap, Slots, Stack, Unwinder, X64};
use winunwind::{arm, arm64, x64};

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

fn read_dump(pe: Pe<'_>, bytes: &[u8]) -> Option<()> {
    let _ = black_box(pe.code_view());
    let _ = black_box(x64::Context::from_bytes(bytes));
    let _ = black_box(arm64::Context::from_bytes(bytes));
    let _ = black_box(arm::Context::from_bytes(bytes));
    let modules = [Module::from_pe(&pe).ok()?];
    let unwinder = Unwinder::new(ModuleMap::new(black_box(&modules[..])).ok()?);
    let context = arm64::Context::from_arm64ec_bytes(bytes).ok()?;
    let stack = &mut Stack::new(0, bytes);
    black_box(unwinder.walk_arm64ec(context, stack).last());
    None
}

// SAFETY: nothing else has this name.
#[unsafe(no_mangle)]
extern "C" fn winunwind_probe() {
    let bytes = black_box(&[][..]);
    for pe in [Pe::from_file(bytes), Pe::from_mapped(bytes), Pe::from_image(black_box(Image::mapped(bytes)))]
        .into_iter()
        .flatten()
    {
        let _ = black_box(pe.code_kind(black_box(0)));
        read_dump(pe, bytes);
        unwind::<X64>(pe);
        unwind::<Arm64>(pe);
        unwind::<Arm>(pe);
    }
}
