//! The modules of a subject: a case file's, or a JIT's.

use std::{ops::Range, sync::Arc};

use winunwind_model::{Contract, Function, Role, Subject};

use super::{Form, Module, Symbol, SymbolKind, Symbols};
use winunwind_judge::{
    process::{Layout, Process},
    random::Random,
};

/// One module for each image of `subject`, which must be valid. They share one process.
pub fn modules_of(name: &str, subject: &Subject) -> Vec<Module> {
    let layout = Layout::new(subject.arch, &mut Random::new(subject.seed.into()));
    let process = Arc::new(Process::of_subject(subject, &layout));
    let images = 0..process.images.len();
    images
        .map(|image| module_of(name, subject, &process, image))
        .collect()
}

fn module_of(name: &str, subject: &Subject, process: &Arc<Process>, image: usize) -> Module {
    let mut functions: Vec<&Function> = subject.functions.iter().collect();
    functions.retain(|function| usize::from(function.image) == image);
    functions.sort_by_key(|function| function.rva);

    let mut module = Module::new(name.to_owned(), Form::Case, process.clone());
    module.image = image;
    module.read_only.push(0..module.bytes().len() as u32);
    // A fragment that had no symbol in its binary gets none here, so that its findings keep their names.
    let is_nameless =
        |it: &Function| it.role == Role::Fragment && *it.name == format!("{:#x}", it.rva);
    let named = functions.iter().copied().filter(|it| !is_nameless(it));
    module.symbols = Symbols::new(named.map(symbol_of).collect());
    for function in functions {
        add_code(
            &mut module.executable,
            function.rva..function.rva + function.length,
        );
        match function.role {
            Role::Function => module.entry_points.push(function.rva),
            _ => module.fragments.push(function.rva),
        }
        if function.contract != Contract::default() {
            module.contracts.insert(function.rva, function.contract);
        }
    }
    module.public = module.entry_points.clone();
    let slots = subject.pointers.iter();
    let slots = slots.filter(|slot| usize::from(slot.image) == image);
    module.pointers = slots.map(|slot| slot.rva).collect();
    module.pointers.sort_unstable();
    module
}

fn symbol_of(function: &Function) -> Symbol {
    Symbol {
        rva: function.rva,
        name: function.name.to_string(),
        kind: SymbolKind::Function,
    }
}

/// Joins functions that touch, since code may run from one into the next.
fn add_code(ranges: &mut Vec<Range<u32>>, code: Range<u32>) {
    match ranges.last_mut() {
        Some(last) if last.end >= code.start => last.end = last.end.max(code.end),
        _ => ranges.push(code),
    }
}
