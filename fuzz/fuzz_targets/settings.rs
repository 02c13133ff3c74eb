//! The settings file, and the globs that it holds.
#![no_main]

use std::path::Path;

use winunwind_checker::{check::Convention, settings_file::SettingsFile};
use winunwind_model::text::decode;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(text) = decode(input) else {
        return;
    };
    if let Ok(settings) = SettingsFile::parse(Path::new("project/winunwind.toml"), text) {
        settings.exclude.holds(Path::new("project/build/a.dll"));
        for convention in &settings.conventions {
            assert!(convention.to_string().parse::<Convention>().is_ok());
        }
    }
});
