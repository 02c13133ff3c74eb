//! One instruction, before its address is known.

use winunwind_model::{Feature, Label, RegisterSet};

use super::CodeLabel;

/// An instruction and its label.
pub(crate) struct Line {
    pub label: Label,
    pub(super) text: String,
    pub(super) shown: Option<String>,
    pub(super) source: Source,
    pub(super) rva: u32,
}

/// Where a line's bytes come from.
pub(super) enum Source {
    Text,
    Bytes(Vec<u8>),
    /// The first of the forms that reaches.
    Relative {
        target: CodeLabel,
        forms: Vec<Form>,
    },
    Gap {
        from: CodeLabel,
        distance: u32,
    },
}

/// One encoding of an instruction that refers to another place.
pub(super) struct Form {
    pub size: u32,
    pub encode: Box<dyn Fn(u32, u32) -> Option<Vec<u8>>>,
}

impl Form {
    pub fn new(size: u32, encode: impl Fn(u32, u32) -> Option<Vec<u8>> + 'static) -> Self {
        let encode = Box::new(encode);
        Self { size, encode }
    }
}

impl Line {
    pub(super) fn new(text: String, source: Source, label: Label) -> Self {
        Self {
            label,
            text,
            shown: None,
            source,
            rva: 0,
        }
    }

    /// See [`Label::saves`].
    pub fn saves(&mut self, registers: impl Into<RegisterSet>) -> &mut Self {
        self.label.saves |= registers;
        self
    }

    /// See [`Label::restores`].
    pub fn restores(&mut self, registers: impl Into<RegisterSet>) -> &mut Self {
        self.label.restores |= registers;
        self
    }

    /// See [`Label::stop`].
    pub fn stop(&mut self) -> &mut Self {
        self.label.stop = true;
        self
    }

    /// Names an unwind code or epilog form that stands for this instruction.
    pub fn feature(&mut self, name: &'static str) -> &mut Self {
        self.label.features.push(Feature::Borrowed(name));
        self
    }

    /// Lists the line as `text`, and not as what Keystone was given: for one in an IT block.
    pub fn shown_as(&mut self, text: impl Into<String>) -> &mut Self {
        self.shown = Some(text.into());
        self
    }

    /// Gives a relative instruction a longer form, for when those before do not reach.
    pub fn or_longer(
        &mut self,
        size: u32,
        encode: impl Fn(u32, u32) -> Option<Vec<u8>> + 'static,
    ) -> &mut Self {
        if let Source::Relative { forms, .. } = &mut self.source {
            forms.push(Form::new(size, encode));
        }
        self
    }
}
