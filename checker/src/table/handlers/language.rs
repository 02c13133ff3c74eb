//! The handlers whose data is understood, and their names.

use std::fmt;

/// The layout of a handler's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Format {
    /// C's `__try` scopes.
    Scopes,
    /// The `FuncInfo` that MSVC, clang and rustc write.
    Cxx3,
    /// MSVC's compressed `FuncInfo`.
    Cxx4,
    /// GCC's call sites, which clang and rustc write for MinGW too.
    CallSites,
}

impl Format {
    pub(super) const ALL: [Self; 4] = [Self::Scopes, Self::Cxx3, Self::CallSites, Self::Cxx4];
}

/// A language's handler. None of these unwinds a frame: that is left to the codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Language {
    /// `None` for the handler that only checks the cookie.
    pub format: Option<Format>,
    /// It checks the GS cookie first, whose data follows the table.
    pub checks_cookie: bool,
}

impl Language {
    /// The handler that a symbol or an import is called `name`.
    pub(super) fn named(name: &str) -> Option<Self> {
        // ARM64EC decorates a function's name, and that of the thunk which calls its x64 form.
        let name = name.trim_start_matches('#');
        let name = name.split('$').next()?;
        let (format, checks_cookie) = match name.strip_suffix("_noexcept").unwrap_or(name) {
            "__C_specific_handler" => (Some(Format::Scopes), false),
            "__CxxFrameHandler" | "__CxxFrameHandler2" | "__CxxFrameHandler3" => {
                (Some(Format::Cxx3), false)
            }
            "__CxxFrameHandler4" => (Some(Format::Cxx4), false),
            "__GSHandlerCheck" => (None, true),
            "__GSHandlerCheck_SEH" => (Some(Format::Scopes), true),
            "__GSHandlerCheck_EH" => (Some(Format::Cxx3), true),
            "__GSHandlerCheck_EH4" => (Some(Format::Cxx4), true),
            "rust_eh_personality" => (Some(Format::CallSites), false),
            name if name.ends_with("_personality_seh0") => (Some(Format::CallSites), false),
            _ => return None,
        };
        Some(Self {
            format,
            checks_cookie,
        })
    }
}

impl fmt::Display for Language {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match (self.format, self.checks_cookie) {
            (None, _) => "__GSHandlerCheck",
            (Some(Format::Scopes), false) => "__C_specific_handler",
            (Some(Format::Scopes), true) => "__GSHandlerCheck_SEH",
            (Some(Format::Cxx3), false) => "__CxxFrameHandler3",
            (Some(Format::Cxx3), true) => "__GSHandlerCheck_EH",
            (Some(Format::Cxx4), false) => "__CxxFrameHandler4",
            (Some(Format::Cxx4), true) => "__GSHandlerCheck_EH4",
            (Some(Format::CallSites), _) => "GCC's personality routine",
        })
    }
}
