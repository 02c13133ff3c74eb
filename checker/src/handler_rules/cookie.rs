//! Whether the GS handler would find the cookie.
//!
//! The function's first instructions are run on plain numbers, until one stores a cookie. Then the
//! handler's own sum is done, and must give the address of that store.

use std::collections::VecDeque;

use winunwind::{Image, x64};
use winunwind_analysis::decode::{Decoder, Flow, Operation, Unit};
use winunwind_model::Arch;

use super::{Checker, Guarded, Rule, Unread};
use crate::{
    binary::Module,
    table::{
        handlers::Cookie,
        known_values::{KnownValues, Store, low},
    },
};

/// What every variable of the image is taken to hold. Only a cookie is mixed with SP and stored.
const COOKIE: u64 = 0x2B99_2DDF_A232;
/// Two values of the caller's SP that differ in every bit that a realignment may drop. No
/// image lies there.
const CALLERS_SPS: [u64; 2] = [0xF000_0000, 0xF000_0FF0];
const LARGEST_FRAME: u64 = 1 << 26;
/// Over all the paths from the function's start.
const MOST_INSTRUCTIONS: usize = 400;
/// `__security_push_cookie` is no longer.
const LONGEST_HELPER: usize = 8;

/// The instruction that stores the cookie.
struct CookieStore {
    site: u32,
    store: Store,
    /// The registers after it.
    values: KnownValues,
}

impl Checker<'_> {
    pub(super) fn check_cookies(&mut self, users: &[Guarded<'_>], decoder: &mut Decoder) {
        let cookies = users.iter().filter_map(|&it| Some((it, it.user.cookie?)));
        let realigns = cookies.clone().any(|(_, it)| it.realignment.is_some());
        let runs = usize::from(cookies.clone().next().is_some()) + usize::from(realigns);
        for &callers_sp in &CALLERS_SPS[..runs] {
            let (module, start) = (self.module, self.function.start);
            let Some(found) = CookieSearch::new(module, decoder, callers_sp).run(start) else {
                let message = "the handler checks a cookie, but the function's first instructions \
                               store none";
                return self.report(Rule::CookieUnseen, start, message);
            };
            for (guarded, cookie) in cookies.clone() {
                self.check_cookie(guarded, cookie, &found, callers_sp);
            }
        }
    }

    fn check_cookie(&mut self, guarded: Guarded<'_>, cookie: Cookie, found: &CookieStore, sp: u64) {
        let (mut frame, mut name) = (sp, "the caller's SP");
        if self.module.arch == Arch::X64 {
            let image = Image::mapped(self.module.bytes());
            let Ok(record) = x64::Record::parse(&image, guarded.entry.unwind_data) else {
                self.outcome.unchecked = Some(Unread::CookieOfVersion3);
                return;
            };
            let register = record.frame_register();
            let mixed_with = found.values.get(register.map_or(Unit::SP, Unit::int));
            if mixed_with != Some(found.store.value ^ COOKIE) {
                let register = register.map_or("rsp", |_| "the record's frame register");
                let message = format_args!(
                    "the handler unmixes the cookie with {register}, but the code mixes it with \
                     another address"
                );
                return self.report(Rule::Cookie, found.site, message);
            }
            let offset = register.map_or(0, |_| record.frame_offset());
            frame = (found.store.value ^ COOKIE).wrapping_sub(offset.into());
            name = "the frame's base";
        }
        if let Some(realignment) = cookie.realignment {
            frame = frame.wrapping_add_signed(realignment.base.into());
            frame &= u64::from(realignment.alignment).wrapping_neg();
            name = "the realigned base";
        }
        let kept_at = found.store.address.wrapping_sub(frame).cast_signed();
        let sought_at = cookie.offset.value;
        if kept_at != i64::from(sought_at) {
            let message = format_args!(
                "the code keeps the cookie at offset {kept_at} from {name}, but the handler's data \
                 says {sought_at}"
            );
            self.report(Rule::Cookie, found.site, message);
        }
    }
}

struct CookieSearch<'a> {
    module: &'a Module,
    decoder: &'a mut Decoder,
    callers_sp: u64,
    operations: Vec<Operation>,
}

/// What running one instruction leads to.
enum Stepped {
    Stored(Store),
    Went { flow: Flow, next: u32 },
}

impl<'a> CookieSearch<'a> {
    fn new(module: &'a Module, decoder: &'a mut Decoder, callers_sp: u64) -> Self {
        Self {
            module,
            decoder,
            callers_sp,
            operations: Vec::new(),
        }
    }

    /// Breadth first, since an early exit may come before the prolog or after it.
    fn run(mut self, start: u32) -> Option<CookieStore> {
        let mut values = KnownValues::new(self.module.base());
        let return_address = if self.module.arch == Arch::X64 { 8 } else { 0 };
        values.set(Unit::SP, self.callers_sp - return_address);
        let mut paths = VecDeque::from([(start, values)]);
        for _ in 0..MOST_INSTRUCTIONS {
            let (site, mut values) = paths.pop_front()?;
            let (flow, next) = match self.step(site, &mut values) {
                Some(Stepped::Went { flow, next }) => (flow, next),
                Some(Stepped::Stored(store)) => {
                    return Some(CookieStore {
                        site,
                        store,
                        values,
                    });
                }
                None => continue,
            };
            match flow {
                Flow::Call(target) if let Some(store) = self.push_by_helper(target, &values) => {
                    return Some(CookieStore {
                        site,
                        store,
                        values,
                    });
                }
                Flow::Next | Flow::IfThen(_) | Flow::Call(_) | Flow::IndirectCall => {
                    paths.push_back((next, values));
                }
                Flow::Jump(target) => paths.push_back((target, values)),
                Flow::Branch(target, _) => paths.extend([(next, values.clone()), (target, values)]),
                _ => {}
            }
        }
        None
    }

    fn step(&mut self, rva: u32, values: &mut KnownValues) -> Option<Stepped> {
        let module = self.module;
        let code = module.bytes().get(rva as usize..)?;
        self.operations.clear();
        let instruction = self.decoder.decode(code, rva, &mut self.operations)?;
        let is_variable = |address: u64| address.abs_diff(self.callers_sp) > LARGEST_FRAME;
        let load = |address, size: u8| {
            let is_word = usize::from(size) == module.arch.pointer_size();
            (is_word && is_variable(address)).then(|| low(COOKIE, 8 * size))
        };
        for operation in &self.operations {
            let store = values.apply(operation, load);
            if let Some(store) = store.filter(|&store| self.is_cookie(store)) {
                return Some(Stepped::Stored(store));
            }
        }
        Some(Stepped::Went {
            flow: instruction.flow,
            next: rva.checked_add(instruction.length.into())?,
        })
    }

    fn is_cookie(&self, store: Store) -> bool {
        let is_in_frame = |address: u64| address.abs_diff(self.callers_sp) <= LARGEST_FRAME;
        let mixed_with = match self.module.arch {
            Arch::X64 => store.value ^ COOKIE,
            Arch::Arm64 => store.value.wrapping_add(COOKIE),
            Arch::Arm => low(store.value.wrapping_add(COOKIE), 32),
        };
        is_in_frame(store.address) && is_in_frame(mixed_with)
    }

    /// On ARM64 and ARM a helper pushes the cookie. Any other callee is taken to change nothing.
    fn push_by_helper(&mut self, target: u32, values: &KnownValues) -> Option<Store> {
        if self.module.arch == Arch::X64 {
            return None;
        }
        if let Some(name) = self.module.externals.get(&target) {
            let word = self.module.arch.pointer_size() as u64;
            let address = values.get(Unit::SP)?.wrapping_sub(word);
            let store = Store { address, value: 0 };
            return name.ends_with("__security_push_cookie").then_some(store);
        }
        let (mut rva, mut values) = (target, values.clone());
        for _ in 0..LONGEST_HELPER {
            rva = match self.step(rva, &mut values)? {
                Stepped::Stored(store) => return Some(store),
                Stepped::Went {
                    flow: Flow::Next,
                    next,
                }
                | Stepped::Went {
                    flow: Flow::Jump(next),
                    ..
                } => next,
                Stepped::Went { .. } => break,
            };
        }
        None
    }
}
