//! What must hold of the decoders on any bytes. The property tests and the fuzz target share it.

use winunwind_analysis::decode::{Decoder, Flow, Instruction, Operand, Operation, Unit, Units};
use winunwind_model::Arch;

/// Decodes the start of `bytes`, and panics if the result breaks a rule of the model.
pub fn decode(
    decoder: &mut Decoder,
    arch: Arch,
    bytes: &[u8],
    rva: u32,
) -> Option<(Instruction, Vec<Operation>)> {
    let mut operations = Vec::new();
    let decoded = decoder.decode(bytes, rva, &mut operations);
    let outline = |it: Option<Instruction>| it.map(|it| (it.length, it.flow, it.usage));
    assert_eq!(
        outline(decoder.skim(bytes, rva, &mut Vec::new())),
        outline(decoded)
    );
    let padded = [bytes, &[0; 16]].concat();
    if let Some(plain) = decoder
        .plain(&padded)
        .filter(|it| usize::from(it.length) <= bytes.len())
    {
        assert_eq!(
            outline(decoded),
            outline(Some(Instruction::new(plain.length)))
        );
        assert!(!operations.iter().any(|it| inputs(it).contains(Unit::IMAGE)));
    }
    let Some(instruction) = decoded else {
        assert_eq!(operations, []);
        return None;
    };
    let whole = &bytes[..instruction.length.into()];
    assert_eq!(
        decoder.decode(&whole[..whole.len() - 1], rva, &mut Vec::new()),
        None
    );
    // Only a call of the next instruction looks at what follows it.
    if !whole.ends_with(&[0xE8, 0, 0, 0, 0]) {
        let mut again = Vec::new();
        assert_eq!(decoder.decode(whole, rva, &mut again), decoded);
        assert_eq!(again, operations);
    }
    check_operations(arch, &instruction, &operations);
    Some((instruction, operations))
}

fn inputs(operation: &Operation) -> Units {
    let operand = |operand| match operand {
        Operand::Unit(unit) => unit,
        Operand::Constant(_) => Unit::ZERO,
    };
    let units = match *operation {
        Operation::Clobber(_) => vec![],
        Operation::Set { sum, .. } | Operation::Load { address: sum, .. } => {
            vec![sum.base, sum.index]
        }
        Operation::Compute { left, right, .. }
        | Operation::Compare { left, right, .. }
        | Operation::CompareIf { left, right, .. } => {
            vec![left, operand(right)]
        }
        Operation::Store {
            from,
            address,
            size,
        } => vec![from, address.base, address.index, operand(size)],
        Operation::Select { choices, .. } => choices.to_vec(),
        Operation::Sign { unit, .. } | Operation::Unsign { unit } => vec![unit],
    };
    units.into_iter().collect()
}

fn check_operations(arch: Arch, instruction: &Instruction, operations: &[Operation]) {
    let constants =
        Units::from_iter([Unit::ZERO, Unit::IMAGE, Unit::PREDICATE_SIZE, Unit::UNKNOWN]);
    let scratch = Units::from_iter(Unit::TEMPORARY) | Unit::TARGET;
    let mut written = Units::EMPTY;
    for operation in operations {
        assert!(
            !(inputs(operation) - written).overlaps(scratch),
            "`{operation}` reads what was not written"
        );
        written |= operation.writes();
        match *operation {
            Operation::Store { from, size, .. } if from != Unit::UNKNOWN => {
                assert!(
                    matches!(size, Operand::Constant(1 | 2 | 4 | 8)),
                    "{operation}"
                );
            }
            Operation::Load { to, size, .. } if to != Unit::ZERO => {
                assert!(matches!(size, 1 | 2 | 4 | 8), "{operation}")
            }
            Operation::Set { to, bits, .. } | Operation::Compute { to, bits, .. } => {
                let widths: &[u8] = match arch {
                    _ if to.is_vector() => &[64],
                    Arch::Arm => &[32],
                    _ => &[32, 64],
                };
                assert!(widths.contains(&bits), "{operation}");
            }
            _ => {}
        }
    }
    assert!(!written.overlaps(constants) && !instruction.reads.overlaps(constants | scratch));
    let is_indirect = matches!(
        instruction.flow,
        Flow::IndirectJump | Flow::IndirectCall | Flow::Return | Flow::ReturnFromInterrupt
    );
    assert_eq!(written.contains(Unit::TARGET), is_indirect);
}
