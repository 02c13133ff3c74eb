//! What a finding's `help` says of a wrong function's table.

use winunwind_judge::explain::Disassembler;

use super::{
    plan::Planner,
    print::{self, Listing},
};

/// With more directives than this, the help gives only the command.
const MOST_DIRECTIVES: usize = 10;
/// So too for a function with more bytes, since `check` is not to take as long as `fix`.
const LONGEST_FUNCTION: usize = 2048;

impl Planner<'_> {
    /// The directives for the function at `index` if they are few, or else `command`, which runs
    /// `fix` on it. If no table is right, the change that the code needs.
    pub fn help(&self, index: usize, command: Option<&str>) -> Option<String> {
        let pointer =
            command.map(|it| format!("`{it}` prints the right table, or says why there is none"));
        let code = &self.program.functions()[index].code;
        if code.iter().map(ExactSizeIterator::len).sum::<usize>() > LONGEST_FUNCTION {
            return pointer;
        }
        let module = self.module;
        let disassembler = Disassembler::new(module.arch);
        let start = self.program.functions()[index].start;
        let listing = Listing {
            module,
            disassembler: &disassembler,
            source: &|_| None,
            start,
            instructions: &[],
        };
        match self.alone(index) {
            Ok(repair) => {
                let listing = Listing {
                    instructions: &repair.instructions,
                    ..listing
                };
                match print::short_form(&listing, &repair, MOST_DIRECTIVES) {
                    Some(directives) => {
                        Some(format!("the code needs these directives:{directives}"))
                    }
                    None => pointer,
                }
            }
            Err(obstacle) if obstacle.kind.is_in_the_code() => Some(format!(
                "no table is right, since {}; at `{}`, {}",
                obstacle.kind.reason(),
                listing.text(obstacle.rva),
                obstacle.kind.remedy(module.arch),
            )),
            Err(_) => pointer,
        }
    }
}
