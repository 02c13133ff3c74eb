//! Finds the names of a routine, through the thunks that linkers put before it.

use winunwind_analysis::decode::{Decoder, Flow, Operation, Unit};

use super::reader::without_thumb_bit;
use crate::{binary::Module, table::known_values::KnownValues};

/// An incremental link jumps to the thunk of an import, and a veneer may lie between the two.
const MOST_THUNKS: usize = 3;
const MOST_INSTRUCTIONS: usize = 4;

pub(super) struct Names<'a> {
    module: &'a Module,
    decoder: Decoder,
}

impl<'a> Names<'a> {
    pub fn new(module: &'a Module) -> Self {
        let decoder = Decoder::new(module.arch);
        Self { module, decoder }
    }

    /// The first answer that `recognise` gives for a name of `rva`, or of what that jumps to.
    pub fn find<T>(&mut self, mut rva: u32, recognise: impl Fn(&str) -> Option<T>) -> Option<T> {
        for _ in 0..=MOST_THUNKS {
            let symbols = self.module.symbols.all_at(rva).iter();
            let names = symbols.map(|symbol| &symbol.name);
            let mut names = names.chain(self.module.externals.get(&rva));
            if let Some(answer) = names.find_map(|name| recognise(name)) {
                return Some(answer);
            }
            rva = self.target_of_thunk(rva)?;
        }
        None
    }

    fn target_of_thunk(&mut self, mut rva: u32) -> Option<u32> {
        let module = self.module;
        let rva_of = |address: u64| u32::try_from(address.checked_sub(module.base())?).ok();
        let load = |address, size: u8| {
            let bytes = module.bytes().get(rva_of(address)? as usize..)?;
            let append = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
            Some(bytes.get(..size.into())?.iter().rev().fold(0, append))
        };
        let (mut values, mut operations) = (KnownValues::new(module.base()), Vec::new());
        for _ in 0..MOST_INSTRUCTIONS {
            let code = module.bytes().get(rva as usize..);
            let code = code.filter(|_| module.is_executable(rva))?;
            let instruction = self.decoder.decode(code, rva, &mut operations)?;
            for operation in operations.drain(..) {
                // A routine that changes its arguments, or anything else, is no thunk.
                values.apply(&operation, load);
                let builds_address = |unit| values.get(unit).is_some();
                if matches!(operation, Operation::Store { .. })
                    || !operation.writes().iter().all(builds_address)
                {
                    return None;
                }
            }
            match instruction.flow {
                Flow::Next => rva = rva.checked_add(instruction.length.into())?,
                Flow::Jump(target) => return Some(target),
                Flow::IndirectJump => {
                    let target = rva_of(values.get(Unit::TARGET)?)?;
                    return Some(without_thumb_bit(module, target));
                }
                _ => break,
            }
        }
        None
    }
}
