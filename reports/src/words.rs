//! Numbers and users' text as every format writes them.

use std::borrow::Cow;

/// Whether `c` would steer a terminal, reorder the text round it, or be illegal in XML.
pub(crate) fn is_hidden(c: char) -> bool {
    c.is_control()
        || matches!(
            c,
            '\u{61C}' | '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}'
        )
        || matches!(c, '\u{2066}'..='\u{2069}' | '\u{FFFE}' | '\u{FFFF}')
}

/// `text` with each character that `picked` holds for replaced.
pub(crate) fn replace(
    text: &str,
    picked: impl Fn(char) -> bool,
    with: impl Fn(char) -> String,
) -> Cow<'_, str> {
    if !text.contains(&picked) {
        return text.into();
    }
    let mut replaced = String::with_capacity(text.len() + 16);
    for c in text.chars() {
        if picked(c) {
            replaced += &with(c);
        } else {
            replaced.push(c);
        }
    }
    replaced.into()
}

/// `text` on one line, with its hidden characters spelt out.
pub(crate) fn visible(text: &str) -> Cow<'_, str> {
    replace(text, is_hidden, |c| c.escape_default().collect())
}

/// `word` as one argument of a shell command: of PowerShell on Windows, and elsewhere of bash.
pub fn shell_quote(word: &str) -> Cow<'_, str> {
    match cfg!(windows) {
        true => powershell_quote(word),
        false => bash_quote(word),
    }
}

fn powershell_quote(word: &str) -> Cow<'_, str> {
    let plain = |c: char| c.is_ascii_alphanumeric() || r"-_./\:=+".contains(c);
    if !word.is_empty() && word.chars().all(plain) {
        word.into()
    } else if word.contains(is_hidden) {
        let special = |c| is_hidden(c) || "\"`$\u{201C}\u{201D}\u{201E}".contains(c);
        let spelt = |c| format!("$([char]{:#x})", u32::from(c));
        format!("\"{}\"", replace(word, special, spelt)).into()
    } else {
        // PowerShell takes the typographic quotes for quotes too.
        let is_quote = |c| matches!(c, '\'' | '\u{2018}'..='\u{201B}');
        format!("'{}'", replace(word, is_quote, |c| format!("{c}{c}"))).into()
    }
}

fn bash_quote(word: &str) -> Cow<'_, str> {
    let plain = |c: char| c.is_alphanumeric() || "-_./:,=+@%".contains(c);
    if !word.is_empty() && word.chars().all(plain) {
        word.into()
    } else if word.contains(is_hidden) {
        // This form can be both printed and pasted.
        let special = |c| is_hidden(c) || c == '\'' || c == '\\';
        let octal = |c: char| {
            c.to_string()
                .bytes()
                .map(|b| format!("\\{b:03o}"))
                .collect()
        };
        format!("$'{}'", replace(word, special, octal)).into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''")).into()
    }
}

/// The first `most` characters of `text`, with a mark if it had more.
pub(crate) fn clip(text: &str, most: usize) -> Cow<'_, str> {
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &text[..end]).into(),
        None => text.into(),
    }
}

/// `1,234,567`.
pub(crate) fn number(value: u64) -> String {
    let mut digits = value.to_string();
    for place in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(place, ',');
    }
    digits
}

/// `singular`, or its plural unless `value` is 1.
pub(crate) fn noun(value: u64, singular: &str) -> String {
    match (value, singular.strip_suffix('y')) {
        (1, _) => singular.to_owned(),
        (_, Some(stem)) => format!("{stem}ies"),
        (_, None) => format!("{singular}s"),
    }
}

/// `1 error`, `2 boundaries`.
pub(crate) fn count(value: u64, singular: &str) -> String {
    format!("{} {}", number(value), noun(value, singular))
}

/// A share, rounded down so that only everything is 100%.
pub(crate) fn percent(share: f64) -> String {
    format!("{:.2}%", (share * 100.0 + 1e-9).floor() / 100.0)
}

/// `0.4 s`, `2 min 5 s`.
pub(crate) fn duration(seconds: f64) -> String {
    match seconds as u64 {
        0..60 => format!("{seconds:.1} s"),
        whole @ 60..3600 => format!("{} min {} s", whole / 60, whole % 60),
        whole => format!("{} h {} min", whole / 3600, whole / 60 % 60),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_read_easily() {
        let numbers = [0, 999, 1000, 123_456, 1_234_567].map(number);
        assert_eq!(numbers, ["0", "999", "1,000", "123,456", "1,234,567"]);
        assert_eq!(count(2, "boundary"), "2 boundaries");
        assert_eq!([99.999, 98.1].map(percent), ["99.99%", "98.10%"]);
        assert_eq!(duration(125.0), "2 min 5 s");
    }

    #[test]
    fn quoting_leaves_one_printable_word() {
        assert_eq!(bash_quote("corpus/café.toml"), "corpus/café.toml");
        assert_eq!(bash_quote("it's $x"), r"'it'\''s $x'");
        assert_eq!(bash_quote("a\x1b'\n"), r"$'a\033\047\012'");
        assert_eq!(bash_quote(""), "''");
        assert_eq!(powershell_quote(r"C:\b\a.dll"), r"C:\b\a.dll");
        assert_eq!(powershell_quote("it's @x,y’"), "'it''s @x,y’’'");
        assert_eq!(powershell_quote("a\n$"), r#""a$([char]0xa)$([char]0x24)""#);
    }
}
