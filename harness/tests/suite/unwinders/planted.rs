//! One fault at a time is planted in a copy of our unwinder, and must give one cause, named for it.
//!
//! The copy misreads one thing: before each step, those bytes of its own images are changed to what
//! it would take them for.

use winunwind::{Action, Decoded, Observer, Region, Registers as _};
use winunwind_harness::{
    Arch, Candidate, Facts, Memory, PcKind, Process, Refusal, RegisterSet, Registers, Sweep,
    Unwinder,
};
use winunwind_judge::unwinders::builtin;

use crate::support::Stepped;

#[derive(Clone, Copy)]
enum Fault {
    /// Changes the bytes of each code in a record that the step meets.
    Code(fn(&mut [u8])),
    /// Changes the record, from its first byte.
    Record(fn(&mut [u8])),
    /// Changes a packed word.
    Packed(fn(u32) -> u32),
    /// Changes the instructions of an x64 epilog, from the pc on.
    Epilog(fn(&mut [u8])),
    KeepsSignature,
}

struct Planted {
    fault: Fault,
    images: Vec<Vec<u8>>,
}

/// The RVA and the length of each code.
struct Codes(Vec<(usize, usize)>);

impl<A: winunwind::Arch> Observer<A> for Codes {
    fn code(&mut self, code: Decoded<A::Code>, _: Action) {
        let place = |record| (record as usize + code.position, code.len);
        self.0.extend(code.record.map(place));
    }
}

impl Planted {
    fn step_as<A: builtin::Native>(
        &mut self,
        registers: &mut Registers,
        pc_kind: PcKind,
        memory: &Memory,
    ) -> Stepped {
        let (process, mut read) = (memory.process(), builtin::reader(memory));
        let mut context = A::context(registers, pc_kind);
        let (address, mut codes) = (context.lookup_address(), Codes(Vec::new()));
        let right = builtin::unwinder::<A>(process);
        let step = (right.step_observed(&mut context.clone(), &mut read, &mut codes)).unwrap();
        let number = process.images().iter().position(|it| it.contains(address));
        let (image, copy) = (
            &process.images()[number.unwrap()],
            &mut self.images[number.unwrap()],
        );
        let word = step.entry.map_or(0, |entry| entry.unwind_data);
        let is_packed = process.arch() != Arch::X64 && !word.is_multiple_of(4);
        let mut table = image.table().to_vec();
        let mut changed = Vec::new();
        let mut change = |rva: usize, len: usize, misread: fn(&mut [u8])| {
            let span = rva..copy.len().min(rva + len);
            misread(&mut copy[span.clone()]);
            changed.push(span);
        };
        match self.fault {
            Fault::Code(misread) => {
                (codes.0.iter()).for_each(|&(rva, len)| change(rva, len, misread));
            }
            Fault::Record(misread) if word != 0 && !is_packed => change(word as usize, 64, misread),
            Fault::Epilog(misread) if step.region == Region::Epilog => {
                change((address - image.base()) as usize, 64, misread);
            }
            Fault::Packed(misread) if is_packed => {
                let words = table.as_chunks_mut().0.iter_mut().skip(1).step_by(2);
                (words.filter(|it| **it == word.to_le_bytes()))
                    .for_each(|it| *it = misread(word).to_le_bytes());
            }
            _ => {}
        }
        let table =
            winunwind::Table::<A>::new(image.base(), &table, winunwind::Image::mapped(copy));
        let keeps_signature = matches!(self.fault, Fault::KeepsSignature);
        let faulty = winunwind::Unwinder::new(table)
            .pac_mask(if keeps_signature {
                0
            } else {
                process.signature_mask()
            })
            .sve_vector_length(process.vector_length());
        let stepped = faulty.step(&mut context, &mut read);
        for span in changed {
            copy[span.clone()].copy_from_slice(&image.bytes()[span]);
        }
        stepped.map_err(|error| Refusal::Failed(error.to_string()))?;
        A::store(&context, registers);
        let mut facts = Facts::default();
        facts.pc_kind = Some(match context.pc_kind() {
            winunwind::PcKind::Interrupted => PcKind::Interrupted,
            winunwind::PcKind::ReturnAddress => PcKind::ReturnAddress,
        });
        Ok(facts)
    }
}

impl Unwinder for Planted {
    fn restores(&self, _: Arch) -> RegisterSet {
        RegisterSet::ALL
    }

    fn load(&mut self, process: &Process) -> Result<(), Refusal> {
        self.images = Vec::from_iter(process.images().iter().map(|it| it.bytes().to_vec()));
        Ok(())
    }

    fn step(&mut self, registers: &mut Registers, pc_kind: PcKind, memory: &Memory) -> Stepped {
        match memory.process().arch() {
            Arch::X64 => self.step_as::<winunwind::X64>(registers, pc_kind, memory),
            Arch::Arm64 => self.step_as::<winunwind::Arm64>(registers, pc_kind, memory),
            Arch::Arm => self.step_as::<winunwind::Arm>(registers, pc_kind, memory),
        }
    }
}

fn has_one_cause(arch: Arch, name: &str, fault: Fault) {
    let images = Vec::new;
    let candidate = Candidate::new("planted", move || Planted {
        fault,
        images: images(),
    });
    let report = Sweep::new(candidate)
        .archs(&[arch])
        .cases(400)
        .jobs(1)
        .run();
    let causes = Vec::from_iter(report.findings.iter().map(|it| &*it.cause));
    assert_eq!(causes, [name]);
    assert_eq!(report.findings[0].boundaries, report.totals.wrong);
    let red = report.scoreboard.iter().filter(|it| it.wrong > 0);
    let red = Vec::from_iter(red.map(|it| (&*it.feature, it.wrong)));
    assert_eq!(red, [(name, report.totals.wrong)]);
}

macro_rules! planted {
    ($($test:ident: $arch:ident, $name:literal, $fault:expr;)*) => {$(
        #[test]
        fn $test() {
            has_one_cause(Arch::$arch, $name, $fault);
        }
    )*};
}

/// The last instruction of an x64 epilog that has no `lea`.
fn ending(code: &mut [u8]) -> &mut [u8] {
    let skipped = match code {
        [0x48, 0x83, 0xc4, ..] => 4,
        [0x48, 0x81, 0xc4, ..] => 7,
        [0x40..=0x4f, 0x58..=0x5f, ..] => 2,
        [0x58..=0x5f, ..] => 1,
        _ => return code,
    };
    ending(&mut code[skipped..])
}

planted! {
    x64_xmm_offset_scaled_by_8: X64, "SAVE_XMM128", Fault::Code(|code| {
        match code[1] & 15 {
            8 => code[2] /= 2,
            9 => code[2] ^= 16,
            _ => {}
        }
    });
    x64_far_offset_cut_to_16_bits: X64, "SAVE_NONVOL_FAR", Fault::Code(|code| {
        if code[1] & 15 == 5 {
            code[4..].fill(0);
        }
    });
    x64_large_allocation_cut_to_8_bits: X64, "ALLOC_LARGE/16", Fault::Code(|code| {
        if code[1] == 0x01 {
            code[3] = 0;
        }
    });
    x64_push_of_r12_taken_for_r13: X64, "PUSH_NONVOL", Fault::Code(|code| {
        if code[1] == 0xc0 {
            code[1] = 0xd0;
        }
    });
    x64_error_code_ignored: X64, "PUSH_MACHFRAME/error-code", Fault::Code(|code| {
        if code[1] == 0x1a {
            code[1] = 0x0a;
        }
    });
    x64_lea_displacement_off_by_8: X64, "release/lea", Fault::Epilog(|code| {
        if code[1] == 0x8d {
            code[3] ^= 8;
        }
    });
    x64_rep_ret_unknown: X64, "ending/rep-ret", Fault::Epilog(|code| {
        if let [first @ 0xf3, 0xc3, ..] = ending(code) {
            *first = 0x90;
        }
    });
    x64_no_epilog_rules: X64, "epilog", Fault::Epilog(|code| code[0] = 0x90);

    arm64_pair_of_d_registers_one_slot_off: Arm64, "save_fregp", Fault::Code(|code| {
        if code[0] & 0xfe == 0xd8 {
            code[1] ^= 1;
        }
    });
    arm64_add_fp_taken_for_set_fp: Arm64, "add_fp", Fault::Code(|code| {
        if code[0] == 0xe2 {
            code[1] = 0;
        }
    });
    arm64_save_next_taken_for_nop: Arm64, "save_next", Fault::Code(|code| {
        if code[0] == 0xe6 {
            code[0] = 0xe3;
        }
    });
    arm64_alloc_m_cut_to_8_bits: Arm64, "alloc_m", Fault::Code(|code| {
        if code[0] & 0xf8 == 0xc0 {
            code[0] = 0xc0;
        }
    });
    arm64_signature_kept: Arm64, "pac_sign_lr", Fault::KeepsSignature;
    arm64_h_bit_ignored: Arm64, "packed, homed arguments", Fault::Packed(|word| word & !(1 << 20));

    arm_last_d_register_left_out: Arm, "save_fregs", Fault::Code(|code| {
        if code[0] == 0xf5 && code[1] & 15 > code[1] >> 4 {
            code[1] -= 1;
        }
    });
    arm_wide_allocation_cut_to_8_bits: Arm, "alloc_w", Fault::Code(|code| {
        if code[0] & 0xfc == 0xe8 {
            code[0] = 0xe8;
        }
    });
    arm_wide_pop_without_lr: Arm, "save_regs_w", Fault::Code(|code| {
        if code[0] & 0xc0 == 0x80 {
            code[0] &= !0x20;
        }
    });
    arm_f_bit_ignored: Arm, "fragment", Fault::Record(|record| record[2] &= !0x40);
}
