//! The readers of handlers' data and their rules, on an image whose table and data are any bytes.
#![no_main]

use std::{slice, sync::Arc};

use winunwind_analysis::decode::Decoder;
use winunwind_checker::{
    binary::{Form, Module},
    handler_rules::{self, FunctionCode},
    table::Table,
};
use winunwind_judge::process::Image;
use winunwind_model::Arch;

/// The handlers at the RVAs 0, 2, 4 and so on, which chance finds at once.
const HANDLERS: [&str; 8] = [
    "__C_specific_handler",
    "__CxxFrameHandler3",
    "__CxxFrameHandler4",
    "__GSHandlerCheck",
    "__GSHandlerCheck_SEH",
    "__GSHandlerCheck_EH",
    "__GSHandlerCheck_EH4",
    "__gxx_personality_seh0",
];
/// Two entries for x64, and three for the others.
const TABLE_SIZE: u32 = 24;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&arch, bytes)) = data.split_first() else {
        return;
    };
    let arch = [Arch::X64, Arch::Arm64, Arch::Arm][usize::from(arch % 3)];
    let size = bytes.len() as u32;
    let image = Image {
        base: 0x1000_0000,
        bytes: Arc::new(bytes.to_vec()),
        table: 0..TABLE_SIZE.min(size),
    };
    let mut module = Module::of_image("input", Form::Image, arch, image);
    module.executable.push(TABLE_SIZE..size.max(TABLE_SIZE));
    let handlers = (0..).step_by(2).zip(HANDLERS.map(str::to_owned));
    module.externals.extend(handlers);

    let table = Table::of(&module);
    for pad in table.hints(&module).pads.iter().flatten() {
        assert!(module.is_executable(pad.target));
    }
    let decoder = &mut Decoder::new(arch);
    for entry in table.entries.iter() {
        table.data_of(&module, entry);
        let sites = entry.range.clone().step_by(4);
        let function = FunctionCode {
            start: entry.range.start,
            code: slice::from_ref(&entry.range),
            data: &[],
            calls: &sites.map(|site| site..site + 4).collect::<Vec<_>>(),
            is_whole: true,
        };
        handler_rules::check(&module, &table, function, decoder);
    }
});
