//! From a subject to a case file. The layout is made here and not by a TOML library, so that
//! numbers are in hex and the rows of a listing line up.

use std::fmt::Display;

use serde::Serialize;

use super::FORMAT;
use crate::text::quoted;
use crate::{
    Arch, Contract, Described, Function, Handler, Instruction, Path, RegisterSet, Role, Subject,
    Unwind, Value, hex,
};

/// Longer cells are left to stick out, so that one of them does not widen every row.
const WIDEST_COLUMN: usize = 48;

/// The text of the case that holds `subject`.
pub fn write(subject: &Subject) -> String {
    let arch = subject.arch;
    let mut head = Keys::default();
    head.put("format", FORMAT);
    head.text("title", &subject.title);
    head.text("origin", &subject.origin);
    head.text("arch", arch.name());
    head.put_if(subject.seed != 0, "seed", subject.seed);
    head.flag("strict", subject.strict);
    let length = subject.vector_length;
    head.put_if(length != 16, "vector_length", length);

    let mut text = head.lines();
    let mut section = |name: &str, keys: Keys| text += &format!("\n[[{name}]]\n{}", keys.lines());
    for it in &subject.functions {
        section("function", function(arch, it));
    }
    for data in &subject.data {
        let mut keys = Keys::placed(data.image, data.rva);
        keys.put("hex", parts(&data.parts));
        section("data", keys);
    }
    for pointer in &subject.pointers {
        let mut keys = Keys::placed(pointer.image, pointer.rva);
        keys.put("target", quoted(&pointer.target));
        section("pointer", keys);
    }
    for it in &subject.paths {
        section("path", path(arch, it));
    }
    for expectation in &subject.expected {
        let mut keys = Keys::default();
        keys.text("kind", expectation.kind.name());
        keys.put("function", quoted(&expectation.function));
        keys.number("offset", expectation.offset);
        section("expect", keys);
    }
    text
}

fn function(arch: Arch, function: &Function) -> Keys {
    let mut keys = Keys::default();
    keys.put("name", quoted(&function.name));
    keys.0.extend(Keys::placed(function.image, function.rva).0);
    if function.code.last().map(Instruction::end) != Some(function.length) {
        keys.number("length", function.length);
    }
    if let Some(length) = function.entry_length {
        keys.number("entry_length", length);
    }
    keys.put_if(
        function.role != Role::Function,
        "role",
        quoted(&function.role),
    );
    if function.contract != Contract::default() {
        keys.put("contract", contract(arch, &function.contract).inline());
    }
    if let Some(it) = &function.handler {
        keys.put("handler", handler(it).inline());
    }
    if let Some(depth) = function.establisher {
        keys.number("establisher", depth);
    }
    keys.names("layouts", &function.layouts);
    keys.names("body_codes", &function.body_codes);
    let mut end = 0;
    let rows = function.code.iter().map(|instruction| {
        let follows = std::mem::replace(&mut end, instruction.end()) == instruction.offset;
        row(arch, instruction, follows)
    });
    keys.put("code", list(rows.collect()));
    match &function.unwind {
        Unwind::None => {}
        Unwind::Record { rva, parts: it } => {
            keys.number("unwind_rva", *rva);
            keys.put("unwind", parts(it));
        }
        Unwind::Word { value, meaning } => {
            keys.put("unwind_word", format!("{value:#010x}"));
            keys.text("unwind_means", meaning);
        }
    }
    keys
}

fn row(arch: Arch, instruction: &Instruction, follows: bool) -> Keys {
    let label = &instruction.label;
    let mut keys = Keys::default();
    keys.put("hex", quoted(&hex::encode(&instruction.bytes)));
    keys.text("asm", &instruction.text);
    keys.text("region", label.region.map_or("", |region| region.name()));
    if !follows {
        keys.number("offset", instruction.offset);
    }
    keys.flag("handler", label.handler);
    keys.registers("saves", arch, label.saves);
    keys.registers("restores", arch, label.restores);
    keys.flag("spends_slots", label.spends_slots);
    keys.flag("stop", label.stop);
    keys.names("features", &label.features);
    keys
}

fn contract(arch: Arch, contract: &Contract) -> Keys {
    let mut keys = Keys::default();
    keys.put_if(contract.frame.is_some(), "frame", quoted(&contract.frame));
    keys.flag("helper", contract.helper);
    keys.put_if(contract.moves_sp != 0, "moves_sp", contract.moves_sp);
    keys.put_if(contract.pops != 0, "pops", contract.pops);
    keys.registers("changes", arch, contract.changes);
    keys.registers("also_keeps", arch, contract.also_keeps);
    keys.flag("noreturn", contract.noreturn);
    keys.flag("no_home_area", contract.no_home_area);
    keys.registers("manages", arch, contract.manages);
    keys
}

fn handler(handler: &Handler) -> Keys {
    let mut keys = Keys::default();
    keys.number("rva", handler.rva);
    keys.number("data", handler.data);
    keys.put("search", handler.search);
    keys.put("unwind", handler.unwind);
    keys.tables("scopes", &handler.scopes, |keys, scope| {
        keys.number("begin", scope.begin);
        keys.number("end", scope.end);
        keys.number("handler", scope.handler);
        keys.number("target", scope.target);
    });
    keys
}

fn parts(parts: &[Described]) -> String {
    let rows = parts.iter().map(|part| {
        let mut keys = Keys::default();
        keys.put("hex", quoted(&hex::encode(&part.bytes)));
        keys.text("means", &part.meaning);
        keys
    });
    list(rows.collect())
}

fn path(arch: Arch, path: &Path) -> Keys {
    let place = |keys: &mut Keys, function: &str, offset: u32| {
        keys.put_if(function != path.entry, "function", quoted(function));
        keys.number("offset", offset);
    };
    let mut keys = Keys::default();
    keys.put("entry", quoted(&path.entry));
    keys.tables("inputs", &path.inputs, |keys, input| {
        place(keys, &input.function, input.offset);
        keys.text("register", &input.register.name(arch));
        match &input.value {
            Value::Number(number) => keys.put("value", number.cast_signed()),
            Value::AddressOf(name) => keys.put("address_of", quoted(name)),
        }
    });
    keys.tables("interrupts", &path.interrupts, |keys, interrupt| {
        place(keys, &interrupt.function, interrupt.offset);
        keys.put("handler", quoted(&interrupt.handler));
    });
    keys
}

/// An array of inline tables, one to a line, with the first two keys of each in columns.
fn list(mut rows: Vec<Keys>) -> String {
    for column in 0..2 {
        let cells = rows.iter().filter_map(|row| row.0.get(column));
        let width = cells
            .map(|cell| cell.trim_start().len())
            .filter(|&width| width <= WIDEST_COLUMN)
            .max();
        for row in rows.iter_mut().filter(|row| row.0.len() > column + 1) {
            let padding = width
                .unwrap_or(0)
                .saturating_sub(row.0[column].trim_start().len());
            row.0[column + 1].insert_str(0, &" ".repeat(padding));
        }
    }
    let lines: String = rows
        .iter()
        .map(|row| format!("  {},\n", row.inline()))
        .collect();
    format!("[\n{lines}]")
}

/// The `key = value` pairs of a table. What is false or empty is left out.
#[derive(Default)]
struct Keys(Vec<String>);

impl Keys {
    fn placed(image: u8, rva: u32) -> Self {
        let mut keys = Self::default();
        keys.put_if(image != 0, "image", image);
        keys.number("rva", rva);
        keys
    }

    fn put(&mut self, key: &str, value: impl Display) {
        self.0.push(format!("{key} = {value}"));
    }

    fn put_if(&mut self, wanted: bool, key: &str, value: impl Display) {
        if wanted {
            self.put(key, value);
        }
    }

    fn number(&mut self, key: &str, value: impl Into<u64>) {
        self.put(key, format!("{:#x}", value.into()));
    }

    fn flag(&mut self, key: &str, value: bool) {
        self.put_if(value, key, value);
    }

    fn text(&mut self, key: &str, value: &str) {
        self.put_if(!value.is_empty(), key, quoted(value));
    }

    fn names(&mut self, key: &str, names: &[impl Serialize]) {
        let quoted: Vec<String> = names.iter().map(quoted).collect();
        self.put_if(!names.is_empty(), key, format!("[{}]", quoted.join(", ")));
    }

    fn registers(&mut self, key: &str, arch: Arch, set: RegisterSet) {
        self.text(key, &set.names(arch).join(", "));
    }

    fn tables<T>(&mut self, key: &str, items: &[T], fill: impl Fn(&mut Self, &T)) {
        let rows = items.iter().map(|item| {
            let mut keys = Self::default();
            fill(&mut keys, item);
            keys
        });
        self.put_if(!items.is_empty(), key, list(rows.collect()));
    }

    fn lines(&self) -> String {
        self.0.iter().map(|pair| format!("{pair}\n")).collect()
    }

    fn inline(&self) -> String {
        format!("{{ {} }}", self.0.join(", "))
    }
}
