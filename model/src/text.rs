//! Text files as people save them: with a byte-order mark, in UTF-16, with CRLF line ends, with
//! keys in any case.

use serde::{Serialize, de::DeserializeOwned};
use toml::{
    Spanned,
    de::{DeTable, DeValue, Deserializer},
};

/// Why a file could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{message}", line.map(|line| format!("line {line}: ")).unwrap_or_default())]
pub struct TextError {
    line: Option<usize>,
    message: String,
}

impl TextError {
    /// An error at a line, counted from 1.
    pub fn at(line: usize, message: impl ToString) -> Self {
        Self {
            line: Some(line),
            message: message.to_string(),
        }
    }

    /// An error of the file as a whole.
    pub fn new(message: impl ToString) -> Self {
        Self {
            line: None,
            message: message.to_string(),
        }
    }
}

/// The text in `bytes`, with plain line feeds and no byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        // With no mark, UTF-16 shows in the zero half of the first character.
        [0xFF, 0xFE, ..] | [1..0x80, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..0x80, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = line_at(bytes, error.utf8_error().valid_up_to());
            TextError::at(
                line,
                "this is neither UTF-8 nor UTF-16; save the file as UTF-8",
            )
        })?,
    };
    let text = text
        .trim_start_matches('\u{FEFF}')
        .trim_end_matches('\u{1A}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, rest) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>();
    let text = text.ok().filter(|_| rest.is_empty());
    text.ok_or_else(|| TextError::new("this starts as UTF-16, but is damaged or is no text"))
}

/// A string, or a list of strings, in TOML. Characters that would steer a terminal, or reorder the
/// text round them in a review, are spelt out.
#[doc(hidden)]
pub fn quoted(value: &(impl Serialize + ?Sized)) -> String {
    let spell = |c: char| match c {
        '\u{7F}'..='\u{9F}'
        | '\u{61C}'
        | '\u{200E}'
        | '\u{200F}'
        | '\u{2028}'..='\u{202E}'
        | '\u{2066}'..='\u{2069}' => format!("\\u{:04X}", u32::from(c)),
        _ => c.to_string(),
    };
    // Every escape of JSON is one in TOML too.
    let json = serde_json::to_string(value).unwrap_or_default();
    match json.bytes().all(|byte| byte < 0x7F) {
        true => json,
        false => json.chars().map(spell).collect(),
    }
}

pub(crate) fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&b| b == b'\n').count()
}

/// Reads a TOML file whose `format` key, if present, is at most `newest`. `what` names the kind of
/// file in errors. Keys may be in any case.
pub fn from_toml<T: DeserializeOwned>(text: &str, newest: u32, what: &str) -> Result<T, TextError> {
    let located = |error: toml::de::Error| match error.span() {
        Some(span) if span != (0..0) && span != (0..text.len()) => {
            TextError::at(line_at(text.as_bytes(), span.start), error.message())
        }
        _ => TextError::new(error.message()),
    };
    let mut table = DeTable::parse(text).map_err(|error| {
        let line = error
            .span()
            .map(|span| line_at(text.as_bytes(), span.start));
        // It looks like a space, so the parser's own message would only puzzle.
        let is_pasted = |&line: &usize| {
            text.lines()
                .nth(line - 1)
                .is_some_and(|it| it.contains('\u{A0}'))
        };
        match line.filter(is_pasted) {
            Some(line) => TextError::at(
                line,
                format!(
                    "{}; this line has a no-break space (U+00A0)",
                    error.message()
                ),
            ),
            None => located(error),
        }
    })?;
    lower_keys(table.get_mut(), text)?;
    // A newer file may have keys that we lack, so its version is the first thing to look at.
    let format = table.get_ref().get("format");
    if let Some(number) = format.and_then(|format| format.get_ref().as_integer()) {
        let version = u32::from_str_radix(number.as_str(), number.radix());
        if !version.is_ok_and(|version| (1..=newest).contains(&version)) {
            return Err(TextError::new(format!(
                "this {what} has format {number}, and the newest that this release reads is {newest}"
            )));
        }
    }
    T::deserialize(Deserializer::from(table)).map_err(located)
}

/// The keys whose values are names from a fixed list, and so may be in any case too.
const NAME_KEYS: [&str; 3] = ["region", "role", "frame"];

fn lower_keys(table: &mut DeTable<'_>, text: &str) -> Result<(), TextError> {
    for (key, mut value) in std::mem::take(table) {
        let lower = key.get_ref().to_ascii_lowercase();
        match value.get_mut() {
            DeValue::String(name) if NAME_KEYS.contains(&&*lower) => {
                *name = name.trim().to_ascii_lowercase().into();
            }
            value => lower_keys_within(value, text)?,
        }
        let renamed = Spanned::new(key.span(), lower.into());
        if table.insert(renamed, value).is_some() {
            let line = line_at(text.as_bytes(), key.span().start);
            let message = format!("the key `{}` is there twice, in two cases", key.get_ref());
            return Err(TextError::at(line, message));
        }
    }
    Ok(())
}

fn lower_keys_within(value: &mut DeValue<'_>, text: &str) -> Result<(), TextError> {
    match value {
        DeValue::Table(table) => lower_keys(table, text),
        DeValue::Array(items) => items
            .iter_mut()
            .try_for_each(|item| lower_keys_within(item.get_mut(), text)),
        _ => Ok(()),
    }
}
