//! Writing and reading `report.json`.

use serde::{Deserialize, Serialize};

use crate::{
    Report, SCHEMA,
    words::{is_hidden, replace},
};

/// Text that is no report that this release can read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// A later release wrote it.
    #[error("it has schema {0}, and this release reads up to schema {SCHEMA}; upgrade winunwind")]
    NewerSchema(u32),
    /// It is damaged, or something else.
    #[error("it is not a winunwind report: {0}")]
    Malformed(String),
}

impl Report {
    /// The report as JSON, on one line.
    pub fn to_json(&self) -> String {
        write(self, is_hidden) + "\n"
    }

    /// Reads what [`to_json`](Self::to_json) wrote, in this release or an earlier one.
    pub fn from_json(text: &str) -> Result<Self, ReadError> {
        #[derive(Deserialize)]
        struct Header {
            schema: u32,
        }

        let text = text.trim_start_matches('\u{FEFF}');
        let malformed = |error: serde_json::Error| ReadError::Malformed(error.to_string());
        let Header { schema } = serde_json::from_str(text).map_err(malformed)?;
        if schema > SCHEMA {
            return Err(ReadError::NewerSchema(schema));
        }
        serde_json::from_str(text).map_err(malformed)
    }
}

/// `value` as JSON, with `\u` escapes for the characters that `escape` picks. Those must be in
/// the basic plane, and no part of JSON's own syntax.
pub(crate) fn write(value: &impl Serialize, escape: impl Fn(char) -> bool) -> String {
    let json = serde_json::to_string(value).expect("a report's maps have only text for keys");
    replace(&json, escape, |c| format!("\\u{:04x}", u32::from(c))).into_owned()
}
