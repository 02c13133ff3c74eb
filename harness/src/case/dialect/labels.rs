//! Labels that Keystone cannot read: MASM's `@@`, GNU's numbers, decorated names, and the addresses
//! of a disassembly. Each gets a plain name.

use super::{Unreadable, is_in_word, pieces};

const ANONYMOUS: &str = "@@";

/// The labels that `text` starts with, and the rest of it.
pub(super) fn split(text: &str) -> (Vec<&str>, &str) {
    let (mut names, mut rest) = (Vec::new(), text.trim());
    // objdump heads a function with its address and `<name>:`.
    if let Some((address, name)) = rest.strip_suffix(">:").and_then(|it| it.split_once('<'))
        && address.trim().chars().all(|c| c.is_ascii_hexdigit())
    {
        return (vec![name], "");
    }
    while let Some((name, after)) = rest.split_once(':') {
        let name = name.trim().trim_matches('"');
        if name.is_empty() || !name.chars().all(is_in_word) {
            break;
        }
        names.push(name);
        rest = after.strip_prefix(':').unwrap_or(after).trim();
    }
    (names, rest)
}

/// `name`, or one that stands for it if Keystone would stumble on it.
pub(in crate::case) fn safe_name(name: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_.$".contains(c);
    if name.chars().all(is_plain) && !name.starts_with(|c: char| c == '$' || c.is_ascii_digit()) {
        return name.to_owned();
    }
    let digits = name.bytes().map(|byte| format!("{byte:02x}"));
    format!(".Lname{}", digits.collect::<String>())
}

pub(super) struct Labels<'a> {
    /// Each with the index of its line, in order.
    defined: Vec<(usize, &'a str)>,
    functions: &'a [(String, u32)],
}

impl<'a> Labels<'a> {
    pub(super) fn new(
        by_line: impl Iterator<Item = &'a [&'a str]>,
        functions: &'a [(String, u32)],
    ) -> Self {
        let numbered = by_line.enumerate();
        let defined = numbered.flat_map(|(at, names)| names.iter().map(move |&name| (at, name)));
        Self {
            defined: defined.collect(),
            functions,
        }
    }

    /// A label that may be defined many times is named for its line.
    fn name(&(at, name): &(usize, &str)) -> String {
        if name == ANONYMOUS || name.starts_with(|c: char| c.is_ascii_digit()) {
            format!("{}_{at}", safe_name(name))
        } else {
            safe_name(name)
        }
    }

    /// The text that defines the labels of line `at`.
    pub(super) fn definitions(&self, at: usize) -> String {
        let first = self.defined.partition_point(|it| it.0 < at);
        let own = self.defined[first..].iter().take_while(|it| it.0 == at);
        own.map(|label| Self::name(label) + ": ").collect()
    }

    /// `statement`, which is on line `at`, with the plain names of the labels that it uses.
    pub(super) fn resolve(&self, statement: &str, at: usize) -> Result<String, Unreadable> {
        if let Some((start, target)) = self.listed_target(statement)? {
            return Ok(format!("{start}{target}"));
        }
        let unquoted = statement.replace('"', "");
        let resolved = pieces(&unquoted).map(|piece| self.resolve_word(piece, at));
        resolved.collect()
    }

    /// Splits a disassembler's `jne 1c <f+0x1c>` into what comes before its target, and that.
    fn listed_target<'s>(
        &self,
        statement: &'s str,
    ) -> Result<Option<(&'s str, String)>, Unreadable> {
        let Some((start, name)) = statement
            .strip_suffix('>')
            .and_then(|it| it.split_once(" <"))
        else {
            return Ok(None);
        };
        let digits = start.rsplit([' ', ',']).next().unwrap_or_default();
        let number = |text: &str| u64::from_str_radix(text.trim_start_matches("0x"), 16).ok();
        let mut labels = self.defined.iter();
        let label = labels.find(|it| number(it.1).is_some() && number(it.1) == number(digits));
        let target = label.map(Self::name).or_else(|| self.known(name));
        let target = target.ok_or_else(|| Unreadable::UnknownName(name.to_owned()))?;
        Ok(Some((&start[..start.len() - digits.len()], target)))
    }

    fn resolve_word(&self, word: &str, at: usize) -> Result<String, Unreadable> {
        let unknown = || Unreadable::UnknownName(word.to_owned());
        let nearest = |name: &str, is_back: bool| {
            let mut alike = self.defined.iter().filter(|it| it.1 == name);
            match is_back {
                true => alike.rfind(|it| it.0 <= at),
                false => alike.find(|it| it.0 > at),
            }
        };
        let lower = word.to_ascii_lowercase();
        let stem = lower.strip_suffix(['b', 'f']).unwrap_or_default();
        let is_number = !stem.is_empty() && stem.chars().all(|c| c.is_ascii_digit());
        if stem == "@" {
            nearest(ANONYMOUS, lower.ends_with('b'))
                .map(Self::name)
                .ok_or_else(unknown)
        } else if is_number && let Some(label) = nearest(stem, lower.ends_with('b')) {
            Ok(Self::name(label))
        } else if word.starts_with(|c: char| c.is_ascii_digit()) || safe_name(word) == word {
            Ok(word.to_owned())
        } else if word.starts_with(is_in_word) {
            // In AT&T syntax, `$` starts an immediate.
            let as_it_is = (!word.contains(['@', '?'])).then(|| word.to_owned());
            self.known(word).or(as_it_is).ok_or_else(unknown)
        } else {
            Ok(word.to_owned())
        }
    }

    fn known(&self, name: &str) -> Option<String> {
        let is_known = self.defined.iter().any(|it| it.1 == name)
            || self.functions.iter().any(|it| it.0 == name);
        is_known.then(|| safe_name(name))
    }
}
