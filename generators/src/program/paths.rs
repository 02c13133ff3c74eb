//! The runs that between them reach every line.

use winunwind_model::{Input, Interrupt, Path, Register, Value};

use super::{CodeLabel, Layout, Piece, Program};

/// Something that a path may turn on: a branch, or an interrupt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Switch(usize);

/// One way through some code: the switches that are on. All others are off.
pub(crate) type Way = Vec<Switch>;

enum Control {
    /// The register's value if the switch is off, and if it is on.
    Selector(Register, [u64; 2]),
    Constant(Register, Value),
    Interrupt(Piece),
}

#[derive(Default)]
pub(super) struct Steering {
    controls: Vec<(CodeLabel, Control)>,
    paths: Vec<(Piece, Way)>,
}

impl Program {
    /// At the next line, the volatile `register` is 1 on the paths that turn the switch on, and 0
    /// on all others.
    pub fn selector(&mut self, register: Register) -> Switch {
        self.selector_of(register, [0, 1])
    }

    /// A selector with these `values` in place of 0 and 1.
    pub fn selector_of(&mut self, register: Register, values: [u64; 2]) -> Switch {
        self.control(Control::Selector(register, values))
    }

    /// At the next line, the volatile `register` holds `value` on every path.
    pub fn input(&mut self, register: Register, value: u64) {
        self.control(Control::Constant(register, Value::Number(value)));
    }

    /// At the next line, the volatile `register` points to `target` on every path.
    pub fn input_address(&mut self, register: Register, target: Piece) {
        let name = self.function(target).name.clone();
        self.control(Control::Constant(register, Value::AddressOf(name)));
    }

    /// The paths that turn the switch on are interrupted at the next line, and go to `handler`.
    pub fn interrupt(&mut self, handler: Piece) -> Switch {
        self.control(Control::Interrupt(handler))
    }

    fn control(&mut self, control: Control) -> Switch {
        let at = self.here();
        self.steering.controls.push((at, control));
        Switch(self.steering.controls.len() - 1)
    }

    /// Adds a run from the start of `entry`.
    pub fn path(&mut self, entry: Piece, way: Way) {
        self.steering.paths.push((entry, way));
    }
}

impl Steering {
    pub fn write_paths(&self, layout: &mut Layout) {
        for (entry, way) in &self.paths {
            let path = self.path(layout, *entry, way);
            layout.subject.paths.push(path);
        }
    }

    fn path(&self, layout: &Layout, entry: Piece, way: &Way) -> Path {
        let name = |piece: Piece| layout.subject.functions[piece.0].name.clone();
        let mut path = Path::new(name(entry));
        for (index, (at, control)) in self.controls.iter().enumerate() {
            let on = way.contains(&Switch(index));
            let (function, offset) = (name(layout.piece_of(*at)), layout.offset(*at));
            let (register, value) = match control {
                Control::Selector(register, values) => {
                    (*register, Value::Number(values[usize::from(on)]))
                }
                Control::Constant(register, value) => (*register, value.clone()),
                Control::Interrupt(handler) => {
                    path.interrupts
                        .extend(on.then(|| Interrupt::new(function, offset, name(*handler))));
                    continue;
                }
            };
            path.inputs
                .push(Input::new(function, offset, register, value));
        }
        path
    }
}
