//! Writing styled text. Whatever goes through the pen is made safe for a terminal.

use std::fmt::{Display, Write};

use anstyle::{AnsiColor, Style};

use crate::words::visible;

pub(super) const PLAIN: Style = Style::new();
pub(super) const BOLD: Style = Style::new().bold();
pub(super) const DIM: Style = Style::new().dimmed();
pub(super) const BAD: Style = AnsiColor::Red.on_default().bold();
pub(super) const GOOD: Style = AnsiColor::Green.on_default();
pub(super) const WARNING: Style = AnsiColor::Yellow.on_default().bold();
pub(super) const FRAME: Style = AnsiColor::Blue.on_default().bold();
pub(super) const CODE: Style = AnsiColor::Cyan.on_default();

/// Whether text carries a terminal's colour codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Colour {
    /// It does not.
    Off,
    /// It does.
    On,
}

pub(super) type Span = (Style, String);

pub(super) fn span(style: Style, text: impl Display) -> Span {
    (style, text.to_string())
}

pub(super) struct Pen {
    text: String,
    colour: Colour,
}

impl Pen {
    pub fn new(colour: Colour) -> Self {
        let text = String::new();
        Self { text, colour }
    }

    pub fn put(&mut self, style: Style, text: impl Display) -> &mut Self {
        let text = text.to_string();
        let (text, coloured) = (visible(&text), self.colour == Colour::On);
        let style = if coloured && !text.trim().is_empty() {
            style
        } else {
            PLAIN
        };
        write!(self.text, "{style}{text}{style:#}").expect("a string takes any text");
        self
    }

    pub fn plain(&mut self, text: impl Display) -> &mut Self {
        self.put(PLAIN, text)
    }

    /// Ends the line.
    pub fn end(&mut self) -> &mut Self {
        self.text.truncate(self.text.trim_end_matches(' ').len());
        self.text.push('\n');
        self
    }

    /// Leaves one empty line after whatever came before.
    pub fn paragraph(&mut self) -> &mut Self {
        if !self.text.is_empty() && !self.text.ends_with("\n\n") {
            self.text.push('\n');
        }
        self
    }

    /// A pen like this one that has written nothing.
    pub fn blank(&self) -> Self {
        Self::new(self.colour)
    }

    pub fn append(&mut self, other: Pen) {
        self.text += &other.text;
    }

    /// How many lines have been ended.
    pub fn lines(&self) -> usize {
        self.text.matches('\n').count()
    }

    pub fn finish(self) -> String {
        self.text
    }
}

/// The widths that line up some rows.
pub(super) struct Columns {
    widths: Vec<usize>,
    /// The columns that are set to the right.
    numbers: std::ops::Range<usize>,
}

fn width(text: &str) -> usize {
    visible(text).chars().count()
}

impl Columns {
    pub fn fit(rows: &[Vec<Span>], numbers: std::ops::Range<usize>) -> Self {
        let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
        for row in rows {
            for (widest, (_, text)) in widths.iter_mut().zip(row) {
                *widest = width(text).max(*widest);
            }
        }
        Self { widths, numbers }
    }

    /// Writes a row and ends the line. A column that is empty in every row takes no room.
    pub fn write(&self, pen: &mut Pen, row: &[Span]) {
        for (column, ((style, text), &widest)) in row.iter().zip(&self.widths).enumerate() {
            let padding = " ".repeat(widest.saturating_sub(width(text)));
            match self.numbers.contains(&column) {
                _ if widest == 0 => continue,
                true => pen.plain(padding).put(*style, text),
                false => pen.put(*style, text).plain(padding),
            };
            pen.plain("  ");
        }
        pen.end();
    }
}

/// Writes rows in lined-up columns.
pub(super) fn grid(
    pen: &mut Pen,
    indent: &str,
    rows: &[Vec<Span>],
    numbers: std::ops::Range<usize>,
) {
    let columns = Columns::fit(rows, numbers);
    for row in rows {
        columns.write(pen.plain(indent), row);
    }
}
