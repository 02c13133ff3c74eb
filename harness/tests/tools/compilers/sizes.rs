//! Functions whose size or sharing would make a careless analysis quadratic, or make it give up.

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
