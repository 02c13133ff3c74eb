//! The routines of the compilers' runtimes whose names say that they are no ordinary callees.

use rustc_hash::FxHashMap;
use winunwind_model::Arch;

use crate::Input;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RuntimeHelper {
    /// `__chkstk`, which touches the pages of an allocation that is to come.
    Probe,
    /// ARM's and ARM64's routines that return with the security cookie pushed, or popped.
    PushCookie,
    PopCookie,
    /// MSVC calls it with no home area.
    CheckCookie,
    NeverReturns,
}

/// Without their leading underscores.
const NEVER_RETURN: [&str; 25] = [
    "CxxThrowException",
    "Exit",
    "ExitProcess",
    "ExitThread",
    "FreeLibraryAndExitThread",
    "RtlExitUserProcess",
    "RtlExitUserThread",
    "RtlRaiseStatus",
    "Unwind_Resume",
    "abort",
    "cxa_bad_cast",
    "cxa_bad_typeid",
    "cxa_rethrow",
    "cxa_throw",
    "cxa_throw_bad_array_new_length",
    "exit",
    "invalid_parameter_noinfo_noreturn",
    "invoke_watson",
    "longjmp",
    "quick_exit",
    "report_gsfailure",
    "report_rangecheckfailure",
    "stack_chk_fail",
    "std_terminate",
    "terminate",
];

/// The functions of MSVC's C++ library that only throw, as `std::_Xlength_error` does.
fn is_library_throw(name: &str) -> bool {
    let function = name.trim_start_matches('#').split_once("@std@@YAX");
    function.is_some_and(|(name, _)| name.starts_with("?_X") || name.starts_with("?_Throw_"))
}

impl RuntimeHelper {
    fn named(arch: Arch, name: &str) -> Option<Self> {
        if is_library_throw(name) {
            return Some(Self::NeverReturns);
        }
        let name = name.trim_start_matches(['#', '_']);
        match name.strip_suffix("_arm64ec").unwrap_or(name) {
            "chkstk" | "chkstk_ms" | "alloca_probe" | "probestack" | "rust_probestack" => {
                Some(Self::Probe)
            }
            "security_push_cookie" if arch != Arch::X64 => Some(Self::PushCookie),
            "security_pop_cookie" if arch != Arch::X64 => Some(Self::PopCookie),
            "security_check_cookie" => Some(Self::CheckCookie),
            name => NEVER_RETURN
                .binary_search(&name)
                .ok()
                .map(|_| Self::NeverReturns),
        }
    }

    /// How far it leaves SP from where it was.
    pub fn moves_sp(self, arch: Arch) -> i32 {
        let cookie = if arch == Arch::Arm { 4 } else { 16 };
        match self {
            Self::PushCookie => -cookie,
            Self::PopCookie => cookie,
            Self::Probe | Self::CheckCookie | Self::NeverReturns => 0,
        }
    }
}

pub(super) fn by_name(input: &Input<'_>) -> FxHashMap<u32, RuntimeHelper> {
    let externals = input
        .externals
        .iter()
        .map(|(&rva, name)| (rva, name.as_str()));
    let helper = |(rva, name)| Some((rva, RuntimeHelper::named(input.arch, name)?));
    // Anyone may call a function of their own `terminate`, and its code says whether it returns.
    let defined = input.symbols.iter().copied().filter_map(helper);
    let defined = defined.filter(|&(_, helper)| helper != RuntimeHelper::NeverReturns);
    defined.chain(externals.filter_map(helper)).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_names_are_in_order_for_the_search() {
        assert!(super::NEVER_RETURN.is_sorted());
    }

    #[test]
    fn only_the_throwers_of_the_library_never_return() {
        let names = [
            "?_Xlength_error@std@@YAXPEBD@Z",
            "?_Throw_Cpp_error@std@@YAXH@Z",
            "?_Xmine@app@@YAXPEBD@Z",
            "?_Facet_Register@std@@YAXPEAV_Facet_base@1@@Z",
        ];
        assert_eq!(
            names.map(super::is_library_throw),
            [true, true, false, false]
        );
    }
}
