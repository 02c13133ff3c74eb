//! Prints the Breakpad symbol file that Sentry's `symbolic-cfi` makes of a PE file, to set beside
//! ours: `harness sweep --unwinder 'exec:breakpad-unwinder symbolic-cfi'`.

use std::error::Error;
use std::io::{self, Write};
use std::{env, fs};

use symbolic_cfi::AsciiCfiWriter;
use symbolic_debuginfo::Object;

fn main() -> Result<(), Box<dyn Error>> {
    let file = fs::read(env::args_os().nth(1).ok_or("usage: symbolic-cfi FILE")?)?;
    let object = Object::parse(&file)?;
    let mut out = io::BufWriter::new(io::stdout().lock());
    let id = object.debug_id();
    writeln!(
        out,
        "MODULE windows {} {} image",
        object.arch(),
        id.breakpad()
    )?;
    AsciiCfiWriter::new(&mut out).process(&object)?;
    Ok(out.flush()?)
}
