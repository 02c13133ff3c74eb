//! Calls `RtlVirtualUnwind`, and survives a fault in it.
//!
//! A handler for the fault unwinds the system's frames by the system's own tables, and resumes
//! there. To the caller that is an ordinary return, with its registers kept.

use std::{cell::Cell, ffi::c_void, ptr};

use windows_sys::Win32::{
    Foundation::EXCEPTION_ACCESS_VIOLATION,
    System::Diagnostics::Debug::{
        AddVectoredExceptionHandler, CONTEXT, EXCEPTION_CONTINUE_EXECUTION,
        EXCEPTION_CONTINUE_SEARCH, EXCEPTION_POINTERS, RemoveVectoredExceptionHandler,
        RtlLookupFunctionEntry, RtlVirtualUnwind,
    },
};
use winunwind_judge::{
    Refusal,
    unwinders::windows::{Call, Reply, context::Layout},
};

use super::ARCH;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Idle,
    Calling,
    /// With the exception's code.
    Faulted(i32),
}

thread_local! {
    static STATE: Cell<State> = const { Cell::new(State::Idle) };
}

#[repr(align(16))]
struct Record([u8; size_of::<CONTEXT>()]);

pub(super) struct Routine {
    layout: Layout,
    handler: *mut c_void,
}

impl Routine {
    pub(super) fn new() -> Result<Self, String> {
        // SAFETY: `on_exception` is such a handler, and passes on all that is not its own.
        let handler = unsafe { AddVectoredExceptionHandler(1, Some(on_exception)) };
        match handler.is_null() {
            true => Err("no handler for faults could be installed".to_owned()),
            false => Ok(Self {
                layout: Layout::of(ARCH),
                handler,
            }),
        }
    }

    pub(super) fn call(&self, call: &Call<'_>) -> Result<Reply, Refusal> {
        let mut record = Record([0; _]);
        self.layout.write(call.registers, &mut record.0);
        let (mut data, mut establisher) = (ptr::null_mut(), 0);
        STATE.set(State::Calling);
        // SAFETY: it writes only to the record and the two results. It reads wherever the table
        // leads it, and `on_exception` turns a fault there into a return.
        let handler = unsafe {
            RtlVirtualUnwind(
                call.passes as u32,
                call.image_base as _,
                call.pc as _,
                ptr::with_exposed_provenance(call.entry as usize),
                record.0.as_mut_ptr().cast(),
                &mut data,
                &mut establisher,
                ptr::null_mut(),
            )
        };
        match STATE.replace(State::Idle) {
            State::Faulted(EXCEPTION_ACCESS_VIOLATION) => {
                return Err(Refusal::Failed(
                    "RtlVirtualUnwind reads through a wild pointer".into(),
                ));
            }
            State::Faulted(code) => {
                return Err(Refusal::Crashed(format!(
                    "RtlVirtualUnwind raises {code:#x}"
                )));
            }
            State::Idle | State::Calling => {}
        }
        let (registers, pc_kind) = self.layout.read(&record.0);
        Ok(Reply {
            registers,
            pc_kind,
            handler: handler.map_or(0, |handler| handler as usize as u64),
            handler_data: data.addr() as u64,
            establisher: establisher as _,
        })
    }
}

impl Drop for Routine {
    fn drop(&mut self) {
        // SAFETY: it was added, and is removed once.
        unsafe { RemoveVectoredExceptionHandler(self.handler) };
    }
}

unsafe extern "system" fn on_exception(exception: *mut EXCEPTION_POINTERS) -> i32 {
    if STATE.get() != State::Calling {
        return EXCEPTION_CONTINUE_SEARCH;
    }
    // SAFETY: the system passes valid records, which are the handler's while it runs.
    let (code, context) = unsafe {
        let exception = &*exception;
        (
            (*exception.ExceptionRecord).ExceptionCode,
            &mut *exception.ContextRecord,
        )
    };
    STATE.set(State::Faulted(code));
    // SAFETY: the context is that of a fault on this thread, whose frames are all still there.
    match unsafe { return_to_program(*context) } {
        Some(resumed) => {
            *context = resumed;
            EXCEPTION_CONTINUE_EXECUTION
        }
        None => EXCEPTION_CONTINUE_SEARCH,
    }
}

/// The state in which the system's frames, from `context` outwards, would return to this program.
///
/// # Safety
/// `context` must be that of live frames.
unsafe fn return_to_program(context: CONTEXT) -> Option<CONTEXT> {
    const MOST_FRAMES: usize = 32;
    let lookup = |pc: u64| {
        let mut base = 0;
        // SAFETY: any address may be looked up.
        let entry = unsafe { RtlLookupFunctionEntry(pc as _, &mut base, ptr::null_mut()) };
        (!entry.is_null()).then_some((base, entry))
    };
    let (own_base, _) = lookup((on_exception as *const ()).addr() as u64)?;
    #[repr(align(16))]
    struct Aligned(CONTEXT);
    let Aligned(context) = &mut Aligned(context);
    for frame in 0..MOST_FRAMES {
        #[cfg(target_arch = "x86_64")]
        let pc = context.Rip;
        #[cfg(target_arch = "aarch64")]
        let pc = context.Pc;
        match lookup(pc) {
            // A fault in this program's own code is no finding.
            Some((base, _)) if base == own_base => return (frame > 0).then_some(*context),
            Some((base, entry)) => {
                let (mut data, mut establisher) = (ptr::null_mut(), 0);
                // SAFETY: the frame is live, and the entry is its own.
                unsafe {
                    RtlVirtualUnwind(
                        0,
                        base,
                        pc as _,
                        entry,
                        context,
                        &mut data,
                        &mut establisher,
                        ptr::null_mut(),
                    )
                };
            }
            // SAFETY: only the innermost frame can be a leaf, and it is live.
            None if frame == 0 => unsafe { leave_leaf(context) },
            None => break,
        }
    }
    None
}

/// # Safety
/// `context` must be that of a live frame with no table entry.
unsafe fn leave_leaf(context: &mut CONTEXT) {
    #[cfg(target_arch = "x86_64")]
    {
        // SAFETY: a leaf's SP points at its return address.
        context.Rip = unsafe { *ptr::with_exposed_provenance(context.Rsp as usize) };
        context.Rsp += 8;
    }
    #[cfg(target_arch = "aarch64")]
    {
        // SAFETY: both views of the union are plain numbers.
        context.Pc = unsafe { context.Anonymous.Anonymous.Lr };
    }
}
