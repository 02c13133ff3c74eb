//! Finds the names of a routine, through the thunks that linkers put before it.

use winunwind_analysis::decode::{Decoder, Flow, Operand, Operation, Operator, Sum, Unit};

use super::reader::without_thumb_bit;
use crate::binary::Module;

/// An incremental link jumps to the thunk of an import, and a veneer may lie between the two.
const MOST_THUNKS: usize = 3;
const MOST_INSTRUCTIONS: usize = 4;

pub(super) struct Names<'a> {
    module: &'a Module,
    decoder: Decoder,
    operations: Vec<Operation>,
    /// The units whose values are known, the latest last.
    known: Vec<(Unit, u64)>,
}

impl<'a> Names<'a> {
    pub fn new(module: &'a Module) -> Self {
        Self {
            module,
            decoder: Decoder::new(module.arch),
            operations: Vec::new(),
            known: Vec::new(),
        }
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
        self.known.clear();
        self.known
            .extend([(Unit::ZERO, 0), (Unit::IMAGE, module.base())]);
        for _ in 0..MOST_INSTRUCTIONS {
            let code = module.bytes().get(rva as usize..);
            let code = code.filter(|_| module.is_executable(rva))?;
            self.operations.clear();
            let instruction = self.decoder.decode(code, rva, &mut self.operations)?;
            for index in 0..self.operations.len() {
                let result = self.result_of(self.operations[index])?;
                self.known.push(result);
            }
            match instruction.flow {
                Flow::Next => rva = rva.checked_add(instruction.length.into())?,
                Flow::Jump(target) => return Some(target),
                Flow::IndirectJump => {
                    let target = self.rva_of(self.value(Unit::TARGET)?)?;
                    return Some(without_thumb_bit(module, target));
                }
                _ => break,
            }
        }
        None
    }

    /// A thunk does nothing but build an address, and load from it.
    fn result_of(&self, operation: Operation) -> Option<(Unit, u64)> {
        let cut = |value: u64, bits: u32| value & u64::MAX.unbounded_shr(64 - bits.min(64));
        match operation {
            Operation::Set { to, sum, bits } => Some((to, cut(self.sum(sum)?, bits.into()))),
            Operation::Compute {
                to,
                operator,
                left,
                right: Operand::Constant(right),
                bits,
            } => {
                let (left, right) = (self.value(left)?, right.cast_unsigned());
                let value = match operator {
                    Operator::And => left & right,
                    Operator::Or => left | right,
                    Operator::ZeroExtend => cut(left, right as u32),
                    _ => return None,
                };
                Some((to, cut(value, bits.into())))
            }
            Operation::Load {
                to, address, size, ..
            } => {
                let slot = self.rva_of(self.sum(address)?)? as usize;
                let bytes = self.module.bytes().get(slot..)?.get(..size.into())?;
                let append = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
                Some((to, bytes.iter().rev().fold(0, append)))
            }
            _ => None,
        }
    }

    fn value(&self, unit: Unit) -> Option<u64> {
        let latest = self.known.iter().rfind(|(known, _)| *known == unit);
        Some(latest?.1)
    }

    fn sum(&self, sum: Sum) -> Option<u64> {
        let index = self.value(sum.index)? << sum.shift;
        let base = self.value(sum.base)?;
        Some(base.wrapping_add(index).wrapping_add_signed(sum.offset))
    }

    fn rva_of(&self, address: u64) -> Option<u32> {
        address.checked_sub(self.module.base())?.try_into().ok()
    }
}
