//! The line tables of an object or an image, or of a PDB, on any bytes.
#![no_main]

use std::sync::Arc;

use winunwind_checker::{
    binary::{self, Form, Module},
    source_lines::SourceLines,
};
use winunwind_judge::process::Image;
use winunwind_model::Arch;

const PDB_MAGIC: &[u8] = b"Microsoft C/C++ MSF 7.00";

fn locate_first_lines(module: &Module) {
    let starts = module.executable.iter().take(4).map(|code| code.start);
    let rvas = Vec::from_iter(starts.chain([0x1000, 0x1004]));
    assert_eq!(SourceLines::of(module).locate(&rvas).len(), rvas.len());
}

/// pdb2 trusts some of a file's numbers, and the checker catches its panics. libFuzzer's hook would
/// abort before that. One that is not caught still ends the run.
fn let_pdb2_unwind() {
    let abort = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic
            .location()
            .is_some_and(|at| at.file().contains("pdb2-"))
        {
            abort(panic);
        }
    }));
}

libfuzzer_sys::fuzz_target!(init: let_pdb2_unwind(), |data: &[u8]| {
    if !data.starts_with(PDB_MAGIC) {
        let modules = binary::load_packaged("input.obj", data);
        return modules.iter().flatten().for_each(locate_first_lines);
    }
    let image = Image {
        base: 0x1000_0000,
        bytes: Arc::new(vec![0; 0x2000]),
        table: 0..0,
    };
    let path = std::env::temp_dir().join(format!("winunwind-fuzz-{}.pdb", std::process::id()));
    std::fs::write(&path, data).unwrap();
    let mut module = Module::of_image("input", Form::Image, Arch::X64, image);
    module.debug_info.pdb = Some(path.clone());
    locate_first_lines(&module);
    std::fs::remove_file(path).unwrap();
});
