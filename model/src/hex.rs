//! Bytes written in hex.

/// Why text is not a list of bytes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HexError {
    /// A word has other characters than hex digits, or an odd number of them.
    #[error("{0:?} is not a run of bytes in hex")]
    NotBytes(String),
    /// A word looks like a number, whose bytes would lie in the opposite order.
    #[error("{0:?} could be a little-endian number or a run of bytes; write its bytes one by one")]
    Ambiguous(String),
    /// What follows a semicolon looks like more bytes.
    #[error("`;` starts a comment, which would drop {0:?}; part bytes with spaces, or use `#`")]
    BytesInComment(String),
}

/// Lower-case bytes with spaces between.
pub fn encode(bytes: &[u8]) -> String {
    let pairs: Vec<String> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    pairs.join(" ")
}

/// Reads bytes in address order. They may be run together, or have `0x`, `\x`, commas, line breaks
/// and comments (after `#`, `;` or `//`) between them.
pub fn decode(text: &str) -> Result<Vec<u8>, HexError> {
    let mut bytes = Vec::new();
    for line in text.lines() {
        let line = line.split('#').flat_map(|it| it.split("//")).next();
        let line = line.unwrap_or_default();
        let (code, comment) = line.split_once(';').unwrap_or((line, ""));
        if decode_words(&comment.replace(';', " ")).is_ok_and(|it| !it.is_empty()) {
            return Err(HexError::BytesInComment(comment.trim().to_owned()));
        }
        bytes.extend(decode_words(code)?);
    }
    Ok(bytes)
}

fn decode_words(code: &str) -> Result<Vec<u8>, HexError> {
    let words = code.split(|c: char| c.is_whitespace() || c == ',');
    let mut bytes = Vec::new();
    for word in words.flat_map(|word| word.split("\\x")) {
        let prefixed = word.strip_prefix("0x").or_else(|| word.strip_prefix("0X"));
        let digits = prefixed.unwrap_or(word).chars().map(|c| c.to_digit(16));
        let digits: Option<Vec<u32>> = digits.collect();
        match (digits.as_deref(), prefixed.map(str::len)) {
            (Some(_), Some(4 | 8)) => return Err(HexError::Ambiguous(word.to_owned())),
            (Some(&[digit]), Some(_)) => bytes.push(digit as u8),
            (Some(digits), None | Some(1..)) if digits.len() % 2 == 0 => {
                bytes.extend(digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8));
            }
            _ => return Err(HexError::NotBytes(word.to_owned())),
        }
    }
    Ok(bytes)
}
