//! `winunwind.toml`: what a project would otherwise repeat on every command line.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Deserializer, de};
use winunwind_judge::files;
use winunwind_model::{Kind, text};

use crate::{check::Convention, inputs::Exclusions};

const NAME: &str = "winunwind.toml";
const FORMAT: u32 = 1;

/// A project's settings. With no file they are all empty.
#[derive(Default)]
pub struct SettingsFile {
    pub path: Option<PathBuf>,
    pub text: String,
    pub conventions: Vec<Convention>,
    pub allow: Vec<Kind>,
    pub baseline: Option<PathBuf>,
    pub min_coverage: Option<f64>,
    pub exclude: Exclusions,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Keys {
    #[serde(rename = "format")]
    _format: u32,
    #[serde(alias = "convention")]
    conventions: Texts,
    allow: Texts,
    baseline: Option<String>,
    #[serde(rename = "min-coverage", alias = "min_coverage")]
    min_coverage: Option<toml::Value>,
    exclude: Texts,
}

impl SettingsFile {
    /// Reads the file that `--config` names, or else the one in the current folder, if any.
    pub fn find(named: Option<&Path>) -> Result<Self, String> {
        let usual = Some(Path::new(NAME)).filter(|path| path.symlink_metadata().is_ok());
        named.or(usual).map_or_else(
            || Ok(Self::default()),
            |path| {
                let read = files::read_text(path).and_then(|text| Self::parse(path, text));
                read.map_err(|why| format!("{}: {why}", path.display()))
            },
        )
    }

    /// The settings in `text`, whose paths start from the folder of `path`.
    pub fn parse(path: &Path, text: String) -> Result<Self, String> {
        let keys = text::from_toml(&text, FORMAT, "settings file");
        let keys: Keys = keys.map_err(|error| match error.to_string() {
            message if message.contains("escape") || message.contains("unicode") => {
                format!("{message}; {BACKSLASHES}")
            }
            message => message,
        })?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let mut paths = keys.baseline.iter().chain(&keys.exclude.0);
        if let Some(path) = paths.find(|path| path.contains(char::is_control)) {
            return Err(format!("{path:?} holds a control character; {BACKSLASHES}"));
        }
        let kinds = keys.allow.0.iter().flat_map(|it| it.split(','));
        let least = keys.min_coverage.map(|value| match value {
            toml::Value::String(text) => percent(&text),
            number => percent(&number.to_string()),
        });
        Ok(Self {
            path: Some(path.to_owned()),
            conventions: under(
                "conventions",
                keys.conventions.0.iter().map(|it| it.parse()).collect(),
            )?,
            allow: under("allow", kinds.map(str::parse).collect())?,
            baseline: (keys.baseline).map(|it| folder.join(it.trim().replace('\\', "/"))),
            min_coverage: under("min-coverage", least.transpose())?,
            exclude: under("exclude", Exclusions::new(folder, &keys.exclude.0))?,
            text,
        })
    }
}

const BACKSLASHES: &str = "write a path with / or in single quotes";

fn under<T>(key: &str, value: Result<T, impl fmt::Display>) -> Result<T, String> {
    value.map_err(|why| format!("`{key}`: {why}"))
}

/// A share, as `--min-coverage` takes it.
pub fn percent(text: &str) -> Result<f64, String> {
    let number = text.trim().trim_end_matches('%').parse().ok();
    let share = number.filter(|share| (0.0..=100.0).contains(share));
    share.ok_or_else(|| "give a number from 0 to 100, such as 98.5".to_owned())
}

/// A list of strings, or one alone.
#[derive(Default)]
struct Texts(Vec<String>);

impl<'de> Deserialize<'de> for Texts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let texts = match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => Ok(vec![text]),
            list => list.try_into(),
        };
        let wrong = |_| de::Error::custom("expected a string, or a list of strings");
        texts.map(Self).map_err(wrong)
    }
}
