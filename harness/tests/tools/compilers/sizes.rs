//! Functions whose size or sharing would make a careless analysis quadratic, or make it give up.

use std::fs::File;

use winunwind_model::{Arch, Kind};

use super::workshop::{Workshop, triple};

/// A function that saves rbx around `body`.
fn function(name: &str, body: &str) -> String {
    format!(
        ".intel_syntax noprefix\n.globl {name}\n.seh_proc {name}\n{name}:\n\
         push rbx\n.seh_pushreg rbx\nsub rsp, 32\n.seh_stackalloc 32\n.seh_endprologue\n\
         {body}\nadd rsp, 32\npop rbx\nret\n.seh_endproc\n"
    )
}

fn assembled(source: &str) -> Workshop {
    let workshop = Workshop::new();
    workshop.write("it.s", source);
    workshop.assemble(triple(Arch::X64), "it.s", "it.obj");
    workshop
}

/// Only the last row leads to the instruction that overwrites rsi.
fn switch_with(rows: u32) -> Workshop {
    let last = rows - 1;
    let body = format!(
        "cmp ecx, {last}\nja .Lend\nmov ecx, ecx\nlea rdx, [rip + .Ltable]\n\
         movsxd rax, dword ptr [rdx + rcx*4]\nadd rax, rdx\njmp rax\n\
         .Lusual: inc eax\njmp .Lend\n.Llast: xor esi, esi\n.Lend:"
    );
    let table = format!(
        ".section .rdata, \"dr\"\n.Ltable:\n.rept {last}\n.long .Lusual - .Ltable\n.endr\n\
         .long .Llast - .Ltable\n"
    );
    assembled(&(function("switch", &body) + &table))
}

#[test]
fn the_last_row_of_the_longest_jump_table_is_followed() {
    let report = switch_with(65_536).check(&["it.obj"]).report;
    let kinds: Vec<_> = report.findings.iter().map(|it| it.kind).collect();
    assert_eq!(kinds, [Kind::UnsavedRegister]);
}

#[test]
fn a_longer_jump_table_is_named_as_the_reason() {
    let report = switch_with(65_537).check(&["it.obj"]).report;
    let reasons: Vec<_> = report.not_proved.iter().map(|it| &it.reason).collect();
    assert_eq!(reasons, ["a jump table has more than 65,536 rows"]);
    assert_eq!(report.totals.proved, 0);
}

#[test]
fn a_shared_tail_is_counted_once() {
    let count = 500;
    let mut source: String = (0..count)
        .map(|index| function(&format!("f{index}"), "test ecx, ecx\njnz .Ltail"))
        .collect();
    source += &function("owner", &format!(".Ltail:\n.rept {count}\ninc eax\n.endr"));
    let totals = assembled(&source).assert_clean(&["it.obj"]).report.totals;
    assert_eq!(totals.proved, count + 1);
    assert_eq!(totals.boundaries, count * 7 + (count + 5));
}

#[test]
fn an_interpreter_with_computed_gotos_is_proved() {
    let labels: String = (0..800).map(|it| format!("&&L{it}, ")).collect();
    let handlers: String = (0..800)
        .map(|it| {
            format!(
                "L{it}: a = ext(a + {it}) * {}; goto *T[*p++];\n",
                2 * it + 3
            )
        })
        .collect();
    let source = format!(
        "long long ext(long long);\nlong long vm(const unsigned short *p, long long a) {{\n\
         static const void *const T[] = {{ {labels}&&End }};\ngoto *T[*p++];\n{handlers}\
         End: return a;\n}}\n"
    );
    let workshop = Workshop::new();
    workshop.write("vm.c", &source);
    for arch in Arch::ALL {
        let flags = format!("--target={} -O2 -c -o vm.obj", triple(arch));
        workshop.run("clang-22", &flags, &["vm.c"]);
        let totals = workshop.assert_clean(&["vm.obj"]).report.totals;
        assert_eq!((totals.functions, totals.proved), (1, 1), "{arch}");
    }
}

#[test]
fn each_of_many_overlapping_entries_costs_only_its_own_code() {
    let count = 10_000;
    let entries: String = (0..count)
        .map(|index| format!(".rva f + {}, .Lend, .Lrecord\n", 3 * index))
        .collect();
    let source = format!(
        ".globl f\nf:\n.rept {count}\naddl $1, %eax\n.endr\nretq\n.Lend:\n\
         .section .xdata, \"dr\"\n.Lrecord: .long 1\n.section .pdata, \"dr\"\n{entries}"
    );
    let report = assembled(&source).check(&["it.obj"]).report;
    assert_eq!(report.totals.boundaries, count + 1);
    let overlaps = (report.findings.iter()).filter(|it| it.kind == Kind::MalformedTable);
    assert_eq!(overlaps.count() as u64, count - 1);
}

#[test]
fn a_function_may_have_500_000_states_and_no_more() {
    // There is a state at the start, and one after each `jz` to the next instruction.
    let check = |states: u32| {
        let body = format!(".fill {}, 2, 0x74", states - 1);
        assembled(&(function("long", &body) + &function("short", ""))).check(&["it.obj"])
    };
    let [at, past] = [500_000, 500_001].map(check);
    assert_eq!((at.status, at.report.totals.proved), (0, 2));
    assert_eq!((past.status, past.report.totals.proved), (2, 1));
    assert!(
        past.stderr.contains("long was not checked"),
        "{}",
        past.stderr
    );
}

#[test]
fn a_file_may_hold_2_gib_and_no_more() {
    let workshop = assembled(&function("f", ""));
    let check = |size: u64| {
        let file = File::options()
            .write(true)
            .open(workshop.path().join("it.obj"));
        file.unwrap().set_len(size).unwrap();
        workshop.check(&["it.obj"])
    };
    let [at, past] = [2 << 30, (2 << 30) + 1].map(check);
    assert_eq!((at.status, past.status), (0, 2));
    assert!(past.stderr.contains("the limit is 2048 MiB"));
}
