//! Checks what a JIT compiles, without writing a file: `cargo run --example cranelift`.
//!
//! Cranelift compiles a few functions for Windows on x64 and on ARM64. Their code and their unwind
//! records go into two buffers, as they would before `RtlAddFunctionTable`, and from there to
//! [`Jit`]. The findings are real faults of Cranelift 0.135; `docs/check.md` explains them.

use std::error::Error;

use cranelift_codegen::{
    Context,
    ir::{
        AbiParam, Function, InstBuilder, JumpTableData, Signature, StackSlotData, StackSlotKind,
        Type, Value,
        types::{F64, I32, I64},
    },
    isa::{self, TargetIsa, unwind::UnwindInfo},
    settings::{self, Configurable},
};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};
use winunwind::{
    Image,
    x64::{
        self,
        Operation::{SaveNonvol, SaveXmm128},
    },
};
use winunwind_harness::{Arch, Jit, JitUnwind, Report};

/// Builds a body from the function's two arguments, a callee and a number, and gives its result.
type Body = fn(&mut FunctionBuilder<'_>, Value, Value) -> Value;

const FUNCTIONS: [(&str, Body); 6] = [
    ("leaf", |b, _, n| b.ins().imul(n, n)),
    ("keeps_integers", |b, callee, n| {
        sum_of_calls(b, callee, n, 6)
    }),
    ("spills", |b, callee, n| sum_of_calls(b, callee, n, 24)),
    ("keeps_floats", keeps_floats),
    ("has_locals", has_locals),
    ("switches", switches),
];

fn main() -> Result<(), Box<dyn Error>> {
    let x64 = "x86_64-pc-windows-msvc";
    let as_given = compile(x64, record)?;
    show("x64", &as_given.jit(Arch::X64).check()?);
    let mended = compile(x64, |info, size| mend_saves(&record(info, size)?))?;
    show("x64, mended", &mended.jit(Arch::X64).check()?);
    show(
        "x64, mended, at calls",
        &mended.jit(Arch::X64).at_calls_only().check()?,
    );

    let arm64 = compile("aarch64-pc-windows-msvc", record)?;
    show("ARM64", &arm64.jit(Arch::Arm64).check()?);
    show(
        "ARM64, at calls",
        &arm64.jit(Arch::Arm64).at_calls_only().check()?,
    );
    Ok(())
}

fn show(title: &str, report: &Report) {
    let (functions, status) = (report.totals.functions, report.exit_status());
    println!("{title}: {functions} functions, exit status {status}");
    for finding in &report.findings {
        println!(
            "  {}+{:#x}: {}",
            finding.function, finding.offset, finding.kind
        );
        println!("    {}", finding.message);
    }
}

#[derive(Default)]
struct Compiled {
    code: Vec<u8>,
    unwind: Vec<u8>,
    /// Each function's name, the ends of its code, and the start of its record.
    entries: Vec<(&'static str, u32, u32, u32)>,
}

impl Compiled {
    fn jit(&self, arch: Arch) -> Jit<'_> {
        let jit = Jit::new(arch, &self.code, &self.unwind);
        self.entries
            .iter()
            .fold(jit, |jit, &(name, start, end, record)| {
                jit.function(name, start..end, JitUnwind::Record(record))
            })
    }
}

/// Makes a record from what Cranelift says of a function, and the size of its code.
type MakeRecord = fn(Option<UnwindInfo>, u32) -> Result<Vec<u8>, Box<dyn Error>>;

fn compile(target: &str, record: MakeRecord) -> Result<Compiled, Box<dyn Error>> {
    let mut flags = settings::builder();
    flags.set("opt_level", "speed")?;
    let isa = isa::lookup_by_name(target)?.finish(settings::Flags::new(flags))?;
    let mut all = Compiled::default();
    for (name, body) in FUNCTIONS {
        let mut context = Context::for_function(build(&*isa, body));
        let compiled = context
            .compile(&*isa, &mut Default::default())
            .map_err(|e| e.inner)?;
        let (code, start) = (compiled.code_buffer(), all.code.len() as u32);
        all.entries.push((
            name,
            start,
            start + code.len() as u32,
            all.unwind.len() as u32,
        ));
        all.code.extend(code);
        all.code.resize(all.code.len().next_multiple_of(16), 0);
        let info = compiled.create_unwind_info(&*isa)?;
        all.unwind.extend(record(info, code.len() as u32)?);
    }
    Ok(all)
}

fn record(info: Option<UnwindInfo>, code_size: u32) -> Result<Vec<u8>, Box<dyn Error>> {
    match info {
        Some(UnwindInfo::WindowsX64(info)) => {
            let mut record = vec![0; info.emit_size()];
            info.emit(&mut record);
            Ok(record)
        }
        // Cranelift gives only the codes. The header, and the `end` after them, are the JIT's.
        Some(UnwindInfo::WindowsArm64(info)) => {
            const END: u8 = 0xE4;
            let words = u32::from(info.code_words()) + 1;
            let mut codes = vec![END; 4 * words as usize];
            info.emit(&mut codes);
            let header = (code_size / 4) | (words << 27);
            Ok([&header.to_le_bytes()[..], &codes].concat())
        }
        _ => Err("Cranelift gave no Windows unwind data".into()),
    }
}

/// Puts right where the record says that registers are saved.
///
/// Cranelift counts from the bottom of the save area but writes a frame offset of 0, so Windows
/// counts from rbp. It also scales the offsets of integer registers by 16, where Windows uses 8.
fn mend_saves(bytes: &[u8]) -> Result<Vec<u8>, Box<dyn Error>> {
    let record = x64::Record::parse(&Image::mapped(bytes), 0)?;
    let decoded: Vec<_> = record.codes().collect::<Result<_, _>>()?;
    let mut codes = record.code_bytes().to_vec();
    // In 8-byte slots. The integer registers lie lowest, in the order of the prolog.
    let mut area = 0;
    for save in decoded.iter().rev() {
        match save.code.operation {
            SaveNonvol { .. } => (codes[save.index + 2], area) = (area, area + 1),
            SaveXmm128 { offset, .. } => area = u8::try_from(offset / 8 + 2)?,
            _ => {}
        }
    }
    let area = area.next_multiple_of(2);
    // The last codes are SET_FPREG and the push of rbp. An allocation now has to part them.
    let (codes, push) = codes.split_at(codes.len() - 2);
    let alloc_large = [codes[codes.len() - 2], 0x01, area, 0];
    let header = [bytes[0], bytes[1], bytes[2] + 2, bytes[3] | (area / 2) << 4];
    let mut mended = [&header, codes, &alloc_large, push].concat();
    mended.resize(mended.len().next_multiple_of(4), 0);
    Ok(mended)
}

fn build(isa: &dyn TargetIsa, body: Body) -> Function {
    let mut function = Function::new();
    function.signature = Signature::new(isa.default_call_conv());
    function.signature.params = vec![AbiParam::new(I64); 2];
    function.signature.returns = vec![AbiParam::new(I64)];
    let mut context = FunctionBuilderContext::new();
    let mut b = FunctionBuilder::new(&mut function, &mut context);
    let entry = b.create_block();
    b.append_block_params_for_function_params(entry);
    b.switch_to_block(entry);
    let (callee, n) = (b.block_params(entry)[0], b.block_params(entry)[1]);
    let result = body(&mut b, callee, n);
    b.ins().return_(&[result]);
    b.seal_all_blocks();
    b.finalize(isa.frontend_config());
    function
}

/// Calls `callee`, which takes and gives a value of this type.
fn call(b: &mut FunctionBuilder<'_>, callee: Value, kind: Type, argument: Value) -> Value {
    let mut signature = Signature::new(b.func.signature.call_conv);
    signature.params.push(AbiParam::new(kind));
    signature.returns.push(AbiParam::new(kind));
    let signature = b.import_signature(signature);
    let call = b.ins().call_indirect(signature, callee, &[argument]);
    b.inst_results(call)[0]
}

fn sum_of_calls(b: &mut FunctionBuilder<'_>, callee: Value, n: Value, count: usize) -> Value {
    let results: Vec<Value> = (0..count).map(|_| call(b, callee, I64, n)).collect();
    results
        .into_iter()
        .fold(n, |sum, result| b.ins().iadd(sum, result))
}

fn keeps_floats(b: &mut FunctionBuilder<'_>, callee: Value, n: Value) -> Value {
    let x = b.ins().fcvt_from_sint(F64, n);
    let results: Vec<Value> = (0..5).map(|_| call(b, callee, F64, x)).collect();
    let product = results
        .into_iter()
        .fold(x, |all, result| b.ins().fmul(all, result));
    b.ins().fcvt_to_sint_sat(I64, product)
}

fn has_locals(b: &mut FunctionBuilder<'_>, callee: Value, n: Value) -> Value {
    let slot = b.create_sized_stack_slot(StackSlotData::new(StackSlotKind::ExplicitSlot, 2000, 4));
    let address = b.ins().stack_addr(I64, slot, 0);
    let result = call(b, callee, I64, address);
    b.ins().iadd(result, n)
}

fn switches(b: &mut FunctionBuilder<'_>, callee: Value, n: Value) -> Value {
    let blocks = [(); 4].map(|()| b.create_block());
    let targets = blocks.map(|block| b.func.dfg.block_call(block, &[]));
    let table = b.create_jump_table(JumpTableData::new(targets[3], &targets[..3]));
    let index = b.ins().ireduce(I32, n);
    b.ins().br_table(index, table);
    for (calls, &block) in blocks[..3].iter().enumerate() {
        b.switch_to_block(block);
        let sum = sum_of_calls(b, callee, n, calls);
        b.ins().return_(&[sum]);
    }
    b.switch_to_block(blocks[3]);
    n
}
