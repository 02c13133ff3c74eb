//! What the loaders learn from the files that real assemblers, compilers and linkers write.

use std::fs;

use winunwind_checker::{
    binary::{Module, load_bytes, range_at},
    toolchain,
};
use winunwind_model::{Arch, Contract};

use super::workshop::{Workshop, source, triple};

const ARM64EC: &str = "arm64ec-pc-windows-msvc";

fn load_parts(shop: &Workshop, file: &str) -> Vec<Module> {
    let path = shop.path().join(file);
    let loaded = load_bytes(&path, &fs::read(&path).unwrap());
    loaded.into_iter().map(Result::unwrap).collect()
}

fn load(shop: &Workshop, file: &str) -> Module {
    load_parts(shop, file).remove(0)
}

fn assemble(shop: &Workshop, triple: &str, text: &str, object: &str) -> Module {
    shop.write("a.s", text);
    shop.assemble(triple, "a.s", object);
    load(shop, object)
}

fn compile(shop: &Workshop, triple: &str, flags: &str, text: &str, object: &str) {
    shop.write("a.c", text);
    let flags = format!("--target={triple} {flags} -c -o {object}");
    shop.run("clang-22", &flags, &["a.c"]);
}

fn names(module: &Module, addresses: &[u32]) -> Vec<String> {
    let names = addresses.iter().map(|&rva| module.function_name(rva));
    names.collect()
}

fn rva_of(module: &Module, name: &str) -> u32 {
    let symbol = module.symbols.iter().find(|symbol| symbol.name == name);
    symbol.unwrap_or_else(|| panic!("no symbol {name}")).rva
}

fn entry_thunks(module: &Module) -> Vec<u32> {
    let contracts = module.contracts.iter();
    let thunks = contracts.filter(|(_, it)| it.also_keeps == Contract::ENTRY_THUNK_KEEPS);
    thunks.map(|(&rva, _)| rva).collect()
}

#[test]
fn a_short_branch_reaches_any_symbol() {
    let shop = Workshop::new();
    let filler = ".section .text$big,\"xr\"\n.fill 0x110000, 1, 0\n.globl far\nfar: nop\n";
    for (arch, code) in [
        (Arch::Arm64, "tbz x0, #0, g\ncbz x0, far\nadr x0, g\nb.eq g"),
        (Arch::Arm, ".syntax unified\nbeq.w g\nbne.w far"),
    ] {
        let module = assemble(&shop, triple(arch), &format!("{code}\n{filler}"), "a.obj");
        let near = module.externals.range(..module.executable[1].start);
        let mut near: Vec<&str> = near.map(|(_, name)| name.as_str()).collect();
        near.sort();
        near.dedup();
        assert_eq!(near, ["far", "g"], "{arch}");
    }
}

#[test]
fn a_relocation_takes_the_address_of_a_function_unless_it_is_a_branch() {
    let shop = Workshop::new();
    let text = "int g(), use(void *);
        __attribute__((noinline)) static int called(void) { return g() + 1; }
        static int passed(void) { return g() + 2; }
        static int stored(void) { return g() + 3; }
        void *table = stored;
        int api(void) { return called() + use(passed); }";
    for arch in Arch::ALL {
        compile(
            &shop,
            triple(arch),
            "-O2 -ffunction-sections",
            text,
            "a.obj",
        );
        let module = load(&shop, "a.obj");
        let mut taken = names(&module, &module.address_taken);
        taken.sort();
        assert_eq!(taken, ["passed", "stored"], "{arch}");
    }
}

#[test]
fn a_static_routine_of_nasm_is_an_entry_point_but_no_other_label_is() {
    let shop = Workshop::new();
    let text = "section .text
        global api
        api: xor eax, eax
        head:
        .again: dec ecx
            jnz .again
            ret
        align 16
        unused:
        .again: dec ecx
            jnz .again
            ret
        table: dd 0x53535353
        .end:";
    shop.write("a.asm", text);
    shop.run("nasm", "-f win64 -o a.obj", &["a.asm"]);
    let module = load(&shop, "a.obj");
    assert_eq!(names(&module, &module.entry_points), ["api", "unused"]);
    assert_eq!(names(&module, &module.public), ["api"]);
}

#[test]
fn an_object_with_imports_of_its_own_is_no_import_stub() {
    let shop = Workshop::new();
    let text = ".globl f\nf: .fill 32, 1, 0x90\nret\n.section .idata$5,\"dr\"\n.quad 0";
    let module = assemble(&shop, triple(Arch::X64), text, "a.obj");
    assert_eq!(names(&module, &module.public), ["f"]);
}

#[test]
fn a_pdb_of_another_age_is_not_used() {
    let shop = Workshop::new();
    shop.clang(Arch::X64, "-O2 -g -gcodeview", "control.c", "a.obj");
    shop.link(Arch::X64, "a.obj", "/debug", "a.dll");
    rva_of(&load(&shop, "a.dll"), "local_helper");

    let path = shop.path().join("a.dll");
    let mut image = fs::read(&path).unwrap();
    let record = image.windows(4).position(|it| it == b"RSDS").unwrap();
    image[record + 20] += 1;
    fs::write(&path, image).unwrap();
    assert_eq!(load(&shop, "a.dll").symbols.iter().count(), 0);
}

#[test]
fn what_a_linker_merges_into_the_code_is_data() {
    let shop = Workshop::new();
    let text = "int g(int); const int constants[64] = {1};
        int api(int n) {
            switch (n) {
                case 0: return g(7) + 1; case 1: return g(1) * 3; case 2: return g(g(2));
                case 3: return 9; case 4: return g(5) - n; case 5: return g(0) ^ 5;
            }
            return g(constants[n]) + 1;
        }";
    compile(&shop, triple(Arch::X64), "-O2 -g -gcodeview", text, "a.obj");
    let flags = "/debug /export:api /merge:.rdata=.text /merge:.pdata=.text";
    shop.link(Arch::X64, "a.obj", flags, "a.dll");
    let module = load(&shop, "a.dll");
    let is_data = |module: &Module, rva| range_at(&module.data, rva).is_some();
    let constants = rva_of(&module, "constants");
    assert!(is_data(&module, constants) && !is_data(&module, rva_of(&module, "api")));

    fs::remove_file(shop.path().join("a.pdb")).unwrap();
    let stripped = load(&shop, "a.dll");
    assert!(!is_data(&stripped, constants) && is_data(&stripped, stripped.table().start));
    assert!(stripped.imports.keys().all(|&it| is_data(&stripped, it)));
}

#[test]
fn a_pdb_shows_the_jump_table_inside_a_function() {
    let shop = Workshop::new();
    shop.clang(Arch::Arm, "-O2 -g -gcodeview", "control.c", "a.obj");
    shop.link(Arch::Arm, "a.obj", "/debug", "a.dll");
    let module = load(&shop, "a.dll");
    // `tbb [pc, rN]` and `tbh` come right before their tables.
    let follows_table_branch =
        |start: u32| module.bytes()[start as usize - 4..][..2] == [0xDF, 0xE8];
    assert!(module.data.iter().any(|it| follows_table_branch(it.start)));
}

#[test]
fn the_constructors_of_a_stripped_mingw_dll_are_found() {
    let shop = Workshop::new();
    let text = "int n; __attribute__((constructor, dllexport)) void first(void) { n = 1; }";
    shop.write("a.c", text);
    shop.run(
        "x86_64-w64-mingw32-gcc",
        "-O2 -s -shared -o a.dll",
        &["a.c"],
    );
    let module = load(&shop, "a.dll");
    assert!(module.address_taken.contains(&rva_of(&module, "first")));
    assert_eq!(module.data.last().unwrap().end, module.executable[0].end);
}

#[test]
fn the_arm64ec_view_has_exports_and_entry_thunks_of_its_own() {
    let shop = Workshop::new();
    let function = |name| format!("__declspec(dllexport) int {name}(int n) {{ return n + 1; }}");
    compile(&shop, ARM64EC, "-O2", &function("emulated"), "ec.obj");
    let object = load(&shop, "ec.obj");
    let thunks = names(&object, &entry_thunks(&object));
    assert_eq!(thunks, ["$ientry_thunk$cdecl$i8$i8"]);

    compile(
        &shop,
        triple(Arch::Arm64),
        "-O2",
        &function("native"),
        "native.obj",
    );
    shop.assemble(ARM64EC, &source("hybrid.s"), "config.obj");
    shop.assemble(
        triple(Arch::Arm64),
        &source("native.s"),
        "native-config.obj",
    );
    let objects = ["config.obj", "native-config.obj", "ec.obj", "native.obj"];
    shop.run(
        "lld-link-22",
        "/machine:arm64x /dll /noentry /out:a.dll",
        &objects,
    );
    let [arm64, x64] = &load_parts(&shop, "a.dll")[..] else {
        panic!("an ARM64X image has two parts");
    };
    assert_eq!(names(arm64, &arm64.public), ["native", "emulated"]);
    let [thunk] = entry_thunks(arm64)[..] else {
        panic!("{:x?}", arm64.contracts);
    };
    // `stp q6, q7, [sp, #-n]!`
    assert_eq!(arm64.bytes()[thunk as usize + 3], 0xAD);
    assert!(range_at(&arm64.data, rva_of(arm64, "emulated") - 4).is_some());
    assert_eq!((x64.data.len(), x64.address_taken.len()), (1, 0));
}

#[test]
fn clang_spells_conventions_as_they_are_read() {
    let shop = Workshop::new();
    let text = "int __regcall in_registers(int n) { return n; }
        __attribute__((preserve_most)) void most() {}
        __attribute__((preserve_none)) void none() {}
        struct S { int __regcall member(); }; int S::member() { return 1; }
        extern \"C\" int __regcall in_c(int n) { return n; }
        void ordinary(int __regcall (*)(int)) {}";
    compile(&shop, triple(Arch::X64), "-x c++", text, "a.obj");
    let mut module = load(&shop, "a.obj");
    toolchain::apply_mangled_conventions(&mut module);
    let mut others = module.entry_points.clone();
    others.retain(|rva| !module.contracts.contains_key(rva));
    assert_eq!(others, [rva_of(&module, "?ordinary@@YAXP6wHH@Z@Z")]);
}
