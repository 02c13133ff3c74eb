//! Instructions of the three architectures, reduced to what exploring needs: where control goes,
//! which registers are touched, and enough arithmetic to follow an address.

mod arm;
mod arm64;
mod condition;
mod x64;

use winunwind_model::{Arch, Register, RegisterSet};

pub(super) use self::condition::{Condition, ItBlock};
use crate::binary::{Module, range_at};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Instruction {
    pub length: u8,
    pub flow: Flow,
    /// For an indirect jump or call, this gives pc its value.
    pub operation: Operation,
    pub reads: RegisterSet,
    pub writes: RegisterSet,
    pub loads: bool,
    pub store: Option<Store>,
    /// A constant that is added to SP. Any other change to SP is in `writes`.
    pub sp_step: i32,
    pub execution: Execution,
    /// Compilers fill gaps with it.
    pub is_padding: bool,
}

/// Where control goes. Targets are RVAs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Flow {
    #[default]
    Next,
    /// On to the next instruction, with an effect that depends on the flags.
    Select(Condition),
    /// Thumb's `it`.
    IfThen(ItBlock),
    Jump(u32),
    /// A conditional jump, with its condition if that is one on the flags.
    Branch(u32, Option<Condition>),
    IndirectJump,
    Call(u32),
    IndirectCall,
    Return,
    /// A debugger or a handler may resume after it.
    Breakpoint,
    /// Nothing runs after it.
    Trap,
}

/// What an instruction computes, where that may be an address or the bound of an index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Operation {
    #[default]
    Other,
    /// A move, a constant, or an addition.
    Set(Register, Sum),
    /// The base less the shifted index.
    Subtract(Register, Sum),
    /// ARM's `movt`.
    SetHighHalf(Register, u16),
    Load(Register, Access),
    /// With a register or a constant.
    Compare(Register, Sum),
    /// ARM64's `ccmp`, with the flags that it gives if its condition fails.
    CompareIf(Register, Sum, Condition, u32),
    /// Thumb's `tbb` and `tbh`.
    TableBranch(Access),
}

/// `base + (index << shift) + constant`. What is relative to pc has its whole address as constant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Sum {
    pub base: Option<Register>,
    pub index: Option<Register>,
    pub shift: u8,
    pub constant: u64,
}

impl Sum {
    pub fn constant(constant: u64) -> Self {
        Self {
            constant,
            ..Self::default()
        }
    }

    pub fn offset(base: Register, offset: i64) -> Self {
        Self {
            base: Some(base),
            ..Self::constant(offset as u64)
        }
    }

    pub fn indexed(base: Register, index: Register, shift: u8) -> Self {
        Self {
            index: Some(index),
            shift,
            ..Self::offset(base, 0)
        }
    }

    pub fn is_constant(&self) -> bool {
        self.base.is_none() && self.index.is_none()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Access {
    pub address: Sum,
    pub size: u8,
    pub signed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Store {
    pub address: Sum,
    /// The registers whose values go to memory.
    pub sources: RegisterSet,
}

/// How an instruction takes effect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Execution {
    /// Unicorn runs it, and it does the same at any address.
    #[default]
    Emulate,
    /// Unicorn runs it where it stands, since it reads pc.
    EmulateInPlace,
    /// It only puts an address that counts from pc into a register, as its `operation` says.
    TakeAddress,
    /// Unicorn lacks it, runs it wrongly, or would fault or spin on made-up operands. The
    /// registers that it writes get junk.
    Junk,
    /// A VEX or EVEX move, which may save or restore a register. Only 128 bits are followed.
    MoveVector,
}

impl Instruction {
    fn new(length: usize) -> Self {
        Self {
            length: length as u8,
            ..Self::default()
        }
    }

    /// The RVA after this instruction, which is at `rva`.
    pub fn end(&self, rva: u32) -> u32 {
        rva.wrapping_add(self.length.into())
    }

    /// Whether SP gets a value that only running tells.
    pub fn computes_sp(&self) -> bool {
        self.writes.contains(Register::Sp)
    }

    /// Moves a constant change of SP from `writes` to `sp_step`.
    fn step_sp(&mut self, step: i64) {
        self.sp_step = step as i32;
        self.writes -= Register::Sp;
    }
}

enum Backend {
    X64(x64::Decoder),
    Arm64(arm64::Decoder),
    Arm(arm::Decoder),
}

/// Decodes one module's code. Each thread needs its own.
pub(super) struct Decoder<'a> {
    module: &'a Module,
    backend: Backend,
}

impl<'a> Decoder<'a> {
    pub fn new(module: &'a Module) -> Self {
        let backend = match module.arch {
            Arch::X64 => Backend::X64(x64::Decoder::new()),
            Arch::Arm64 => Backend::Arm64(arm64::Decoder::new()),
            Arch::Arm => Backend::Arm(arm::Decoder::new()),
        };
        Self { module, backend }
    }

    /// One that is quicker, and may leave out which registers and memory an instruction touches.
    pub fn cursory(module: &'a Module) -> Self {
        let mut decoder = Self::new(module);
        if let Backend::X64(x64) = &mut decoder.backend {
            x64.leave_out_accesses();
        }
        decoder
    }

    /// `None` if `rva` is not in the module's code, or holds no valid instruction.
    pub fn at(&mut self, rva: u32) -> Option<Instruction> {
        let end = range_at(&self.module.executable, rva)?.end;
        let image = self.module.bytes();
        let bytes = image.get(rva as usize..image.len().min(end as usize))?;
        let place = Place {
            base: self.module.base(),
            rva,
        };
        let mut instruction = match &mut self.backend {
            Backend::X64(decoder) => decoder.decode(bytes, place),
            Backend::Arm64(decoder) => decoder.decode(bytes, place),
            Backend::Arm(decoder) => decoder.decode(bytes, place),
        }?;
        if let Operation::Set(Register::Sp, sum) = instruction.operation
            && sum == Sum::offset(Register::Sp, sum.constant as i64)
        {
            instruction.step_sp(sum.constant as i64);
        }
        Some(instruction)
    }

    /// The instructions that follow one another from `rva`, up to the first invalid one.
    pub fn from(&mut self, mut rva: u32) -> impl Iterator<Item = (u32, Instruction)> {
        std::iter::from_fn(move || {
            let (start, instruction) = (rva, self.at(rva)?);
            rva = instruction.end(start);
            Some((start, instruction))
        })
    }

    /// How far apart instructions can start.
    pub fn alignment(&self) -> u32 {
        self.module.arch.instruction_alignment()
    }
}

/// Where an instruction is.
#[derive(Clone, Copy)]
struct Place {
    base: u64,
    rva: u32,
}

impl Place {
    fn address(self) -> u64 {
        self.base.wrapping_add(self.rva.into())
    }

    /// An address far from the image gives an RVA that is in no code.
    fn rva_of(self, address: u64) -> u32 {
        u32::try_from(address.wrapping_sub(self.base)).unwrap_or(u32::MAX)
    }
}

/// The register that Capstone calls `name`, on ARM64 or ARM.
fn registers_named(arch: Arch, name: &str) -> RegisterSet {
    let numbered = name
        .split_at_checked(1)
        .and_then(|(bank, number)| Some((bank, number.parse::<u8>().ok()?)));
    let register = match (arch, name, numbered) {
        (_, "sp" | "wsp", _) => Register::Sp,
        (_, "pc", _) => Register::Pc,
        (_, "nzcv" | "cpsr" | "apsr" | "apsr_nzcv", _) => Register::Flags,
        (Arch::Arm, "sb", _) => Register::Int(9),
        (Arch::Arm, "sl", _) => Register::Int(10),
        (_, "fp" | "ip" | "lr", _) => {
            return Register::parse(arch, name).map_or(RegisterSet::EMPTY, Into::into);
        }
        (_, _, Some(("r" | "x" | "w", n))) => Register::Int(n),
        (Arch::Arm, _, Some(("s", n))) => Register::Double(n / 2),
        (Arch::Arm, _, Some(("d", n))) => Register::Double(n),
        (Arch::Arm, _, Some(("q", n))) => {
            return RegisterSet::of(Register::Double(2 * n)) | Register::Double(2 * n + 1);
        }
        (_, _, Some(("b" | "h" | "s" | "d" | "q" | "v" | "z", n))) => Register::Quad(n),
        _ => return RegisterSet::EMPTY,
    };
    register.into()
}

/// Capstone, with its register numbers translated.
struct Disassembler {
    capstone: capstone::Capstone,
    registers: Vec<RegisterSet>,
}

impl Disassembler {
    /// More than either architecture has.
    const REGISTER_IDS: u16 = 512;

    fn new(arch: Arch) -> Option<Self> {
        use capstone::{Capstone, ExtraMode, Mode, RegId};
        let (family, mode) = match arch {
            Arch::Arm => (capstone::Arch::ARM, Mode::Thumb),
            _ => (capstone::Arch::ARM64, Mode::Arm),
        };
        let extra = (arch == Arch::Arm).then_some(ExtraMode::V8);
        let mut capstone = Capstone::new_raw(family, mode, extra.into_iter(), None).ok()?;
        capstone.set_detail(true).ok()?;
        let names = (0..Self::REGISTER_IDS).map(|id| capstone.reg_name(RegId(id)));
        let registers = names
            .map(|name| registers_named(arch, &name.unwrap_or_default()))
            .collect();
        Some(Self {
            capstone,
            registers,
        })
    }

    fn set(&self, ids: &[capstone::RegId]) -> RegisterSet {
        let sets = ids
            .iter()
            .filter_map(|id| self.registers.get(usize::from(id.0)));
        sets.fold(RegisterSet::EMPTY, |all, &set| all | set)
    }
}
