//! A subject in the making.
//!
//! A recipe declares pieces (functions and fragments), writes labelled lines into them, and lists
//! the paths that reach every line. Sizes are known only once all of it is assembled, so the
//! unwind data is encoded afterwards, in the closures given to [`Program::after_layout`].

mod decoy;
mod layout;
mod line;
mod paths;
mod place;

use std::borrow::Cow;

pub(crate) use layout::Layout;
pub(crate) use line::Line;
use line::{Form, Source};
use paths::Steering;
pub(crate) use paths::{Switch, Way};
pub(crate) use winunwind_encoder::described;
use winunwind_model::{Arch, Function, Label, Region, Role, Subject};

use crate::{Assembler, BuildError};

/// A function or fragment: one run of code under one table entry, or under none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Piece(usize);

/// A place that branches, paths and unwind data can name before its address is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CodeLabel(usize);

#[derive(Clone, Copy, Debug)]
enum Place {
    Unbound,
    /// Before the line of this index, or at the piece's end.
    Line(Piece, usize),
    Rva(u32),
}

struct Draft {
    function: Function,
    lines: Vec<Line>,
    start: CodeLabel,
    /// No decoy lies between it and the piece before.
    touching: bool,
}

type Encoder = Box<dyn FnOnce(&mut Layout) -> Result<(), BuildError>>;

/// The code builder. It writes into one piece at a time.
pub(crate) struct Program {
    /// The subject so far: set its title, vector length and expectations here.
    pub subject: Subject,
    /// The image that newly declared pieces go into. [`Program::switch_to`] sets it too.
    pub image: u8,
    drafts: Vec<Draft>,
    /// The pieces in address order.
    order: Vec<Piece>,
    places: Vec<Place>,
    current: Piece,
    region: Region,
    handler: bool,
    steering: Steering,
    encoders: Vec<Encoder>,
}

impl Program {
    pub fn new(arch: Arch) -> Self {
        Self {
            subject: Subject::new(arch),
            image: 0,
            drafts: Vec::with_capacity(4),
            order: Vec::with_capacity(4),
            places: Vec::with_capacity(32),
            current: Piece(0),
            region: Region::Body,
            handler: false,
            steering: Steering::default(),
            encoders: Vec::new(),
        }
    }

    /// A new piece after all the others, with a decoy on each side.
    pub fn declare(&mut self, name: impl Into<Cow<'static, str>>, role: Role) -> Piece {
        self.insert(self.order.len(), name.into(), role, false)
    }

    /// A new piece that starts where `previous` ends, so that control can fall into it.
    pub fn declare_after(
        &mut self,
        previous: Piece,
        name: impl Into<Cow<'static, str>>,
        role: Role,
    ) -> Piece {
        self.image = self.function(previous).image;
        let position = self.order.iter().position(|&piece| piece == previous);
        self.insert(position.map_or(0, |at| at + 1), name.into(), role, true)
    }

    /// A new piece below all the others, with a decoy on each side.
    pub fn declare_first(&mut self, name: impl Into<Cow<'static, str>>, role: Role) -> Piece {
        self.insert(0, name.into(), role, false)
    }

    fn insert(&mut self, at: usize, name: Cow<'static, str>, role: Role, touching: bool) -> Piece {
        let piece = Piece(self.drafts.len());
        let mut function = Function::new(name, 0);
        function.role = role;
        function.image = self.image;
        let start = self.code_label_at(Place::Line(piece, 0));
        self.drafts.push(Draft {
            function,
            lines: Vec::new(),
            start,
            touching,
        });
        self.order.insert(at, piece);
        piece
    }

    /// The function of this name in the current image, which `write` fills the first time that it
    /// is asked for. Its lines are labelled as a leaf's unless `write` says otherwise.
    pub fn shared(&mut self, name: &'static str, write: impl FnOnce(&mut Self, Piece)) -> Piece {
        let name = match self.image {
            0 => Cow::Borrowed(name),
            image => Cow::Owned(format!("{name}.{image}")),
        };
        if let Some(known) = self.drafts.iter().position(|it| it.function.name == name) {
            return Piece(known);
        }
        let outer = (self.current, self.image, self.region, self.handler);
        let piece = self.declare(name, Role::Function);
        self.switch_to(piece);
        self.set_region(Region::Leaf, false);
        write(self, piece);
        (self.current, self.image, self.region, self.handler) = outer;
        piece
    }

    /// A callee with no table entry that only returns.
    pub fn leaf(&mut self) -> Piece {
        let text = match self.subject.arch {
            Arch::X64 | Arch::Arm64 => "ret",
            Arch::Arm => "bx lr",
        };
        self.shared("leaf", |program, _| {
            program.emit(text);
        })
    }

    /// Makes `piece` the one that lines are added to.
    pub fn switch_to(&mut self, piece: Piece) {
        self.current = piece;
        self.image = self.function(piece).image;
    }

    /// The piece that lines are added to.
    pub fn current(&self) -> Piece {
        self.current
    }

    /// The piece's contract, layouts and so on. Its place and code are filled in later.
    pub fn function(&mut self, piece: Piece) -> &mut Function {
        &mut self.drafts[piece.0].function
    }

    /// Labels the lines that follow: their region, and whether Windows reports the handler.
    pub fn set_region(&mut self, region: Region, handler: bool) {
        (self.region, self.handler) = (region, handler);
    }

    /// Adds one instruction for Keystone. It must not depend on its address or on an IT block.
    pub fn emit(&mut self, text: impl Into<String>) -> &mut Line {
        self.add(text.into(), Source::Text)
    }

    /// Adds one instruction that Keystone lacks, or would encode in another way.
    pub fn emit_bytes(&mut self, text: impl Into<String>, bytes: &[u8]) -> &mut Line {
        self.add(text.into(), Source::Bytes(bytes.to_vec()))
    }

    /// Adds an instruction of `size` bytes that refers to `target`. `encode` gets the RVAs of the
    /// instruction and of the target, and gives `None` if it is out of reach. A `{}` in `text`
    /// becomes the target's RVA.
    pub fn emit_relative(
        &mut self,
        text: impl Into<String>,
        target: CodeLabel,
        size: u32,
        encode: impl Fn(u32, u32) -> Option<Vec<u8>> + 'static,
    ) -> &mut Line {
        let forms = vec![Form::new(size, encode)];
        self.add(text.into(), Source::Relative { target, forms })
    }

    /// Adds a gap, if there is room, so that what follows lies `distance` bytes after `from`,
    /// which is an earlier code label. The code before must not fall into it.
    pub fn gap_until(&mut self, from: CodeLabel, distance: u32) {
        self.add(String::new(), Source::Gap { from, distance });
    }

    fn add(&mut self, text: String, source: Source) -> &mut Line {
        let mut label = Label::of(self.region);
        label.handler = self.handler;
        let lines = &mut self.drafts[self.current.0].lines;
        // Decoys stay this short; any other piece would otherwise grow several times.
        if lines.len() == 2 {
            lines.reserve(30);
        }
        lines.push_mut(Line::new(text, source, label))
    }

    /// The line that was added last to the current piece.
    pub fn last(&mut self) -> Option<&mut Line> {
        self.drafts[self.current.0].lines.last_mut()
    }

    /// A code label for [`Program::bind`] to place later.
    pub fn new_code_label(&mut self) -> CodeLabel {
        self.code_label_at(Place::Unbound)
    }

    /// Places `code_label` before the next line.
    pub fn bind(&mut self, code_label: CodeLabel) {
        let next = self.drafts[self.current.0].lines.len();
        self.places[code_label.0] = Place::Line(self.current, next);
    }

    /// A code label before the next line.
    pub fn here(&mut self) -> CodeLabel {
        let code_label = self.new_code_label();
        self.bind(code_label);
        code_label
    }

    /// A code label before the line that was added last.
    pub fn before_last(&mut self) -> CodeLabel {
        let last = self.drafts[self.current.0].lines.len().saturating_sub(1);
        self.code_label_at(Place::Line(self.current, last))
    }

    /// The code label of a piece's first byte.
    pub fn start(&self, piece: Piece) -> CodeLabel {
        self.drafts[piece.0].start
    }

    /// The code label of a slot in the current image that holds the address of `target`.
    pub fn pointer_to(&mut self, target: Piece) -> CodeLabel {
        let rva = self.code_start(self.image);
        let name = self.function(target).name.clone();
        let pointer = winunwind_model::Pointer::new(self.image, rva, name);
        self.subject.pointers.push(pointer);
        self.code_label_at(Place::Rva(rva))
    }

    /// An image holds its pointers, then its code, then its records.
    fn code_start(&self, image: u8) -> u32 {
        let pointers = self.subject.pointers.iter();
        0x1000 + 8 * pointers.filter(|pointer| pointer.image == image).count() as u32
    }

    fn code_label_at(&mut self, place: Place) -> CodeLabel {
        self.places.push(place);
        CodeLabel(self.places.len() - 1)
    }

    /// Runs `encode` once every address is known. Encoders run in the order given.
    pub fn after_layout(
        &mut self,
        encode: impl FnOnce(&mut Layout) -> Result<(), BuildError> + 'static,
    ) {
        self.encoders.push(Box::new(encode));
    }

    pub fn build(mut self, assembler: &mut Assembler) -> Result<Subject, BuildError> {
        self.add_decoys();
        self.assemble(assembler)?;
        let encoders = std::mem::take(&mut self.encoders);
        let steering = std::mem::take(&mut self.steering);
        let mut layout = self.place()?;
        for encode in encoders {
            encode(&mut layout)?;
        }
        steering.write_paths(&mut layout);
        Ok(layout.finish())
    }
}
