//! The harness's side of the `exec:` protocol, whose questions are vectors without their answers.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    Case,
    image::WireImage,
    state::{Changes, Names, Setting, WireBoundary},
    wire::{self, WireFacts},
};
use crate::{Arch, Facts, RegisterSet, Registers};

/// The version of the protocol that this release speaks.
const PROTOCOL: u32 = 1;

/// The first line that the program writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Greeting {
    /// What to call it in reports.
    pub name: Option<String>,
    /// By architecture.
    pub restores: [RegisterSet; 3],
    /// It wants each image as a PE file.
    pub wants_files: bool,
    /// It reads x64 records of version 3, and knows r16 to r31.
    pub reads_version_3: bool,
    /// It works from the code, and so must be right even where the table is not.
    pub ignores_tables: bool,
}

#[derive(Deserialize)]
struct Version {
    protocol: u32,
}

#[derive(Deserialize)]
struct WireGreeting {
    name: Option<String>,
    restores: BTreeMap<Arch, String>,
    #[serde(default)]
    pe: bool,
    #[serde(default)]
    x64_version_3: bool,
    #[serde(default)]
    ignores_tables: bool,
}

impl Greeting {
    /// Reads the line.
    pub fn parse(line: &str) -> Result<Self, String> {
        let Version { protocol } = from_line(line)?;
        if !(1..=PROTOCOL).contains(&protocol) {
            return Err(format!(
                "it speaks protocol {protocol}, and the newest that this release speaks is \
                 {PROTOCOL}"
            ));
        }
        let greeting: WireGreeting = from_line(line)?;
        let mut restores = [RegisterSet::EMPTY; 3];
        for (arch, names) in greeting.restores {
            restores[arch as usize] = match names.trim() {
                "all" if greeting.x64_version_3 => RegisterSet::ALL,
                "all" => RegisterSet::ALL - arch.extended_registers(),
                names => RegisterSet::parse(arch, names).map_err(|error| error.to_string())?,
            };
        }
        if restores.iter().all(|set| set.is_empty()) {
            return Err("it restores no register on any architecture".to_owned());
        }
        Ok(Self {
            name: greeting.name,
            restores,
            wants_files: greeting.pe,
            reads_version_3: greeting.x64_version_3,
            ignores_tables: greeting.ignores_tables,
        })
    }
}

#[derive(Serialize)]
struct Question {
    #[serde(flatten)]
    setting: Setting,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    images: Vec<WireImage>,
    boundaries: Vec<WireBoundary>,
}

/// The line that asks for the walks of `case`. With no images, those of the last question stand.
pub fn question(case: &Case) -> String {
    let mut boundaries = WireBoundary::all(case);
    for (encoded, boundary) in boundaries.iter_mut().zip(&case.boundaries) {
        encoded.frames = Some(boundary.steps.len());
    }
    wire::line(&Question {
        setting: Setting::of(case),
        images: case.images.iter().map(WireImage::new).collect(),
        boundaries,
    })
}

/// What the program says of one step.
#[derive(Clone, Debug)]
pub enum Answer {
    /// The caller's registers.
    Step(Box<Registers>, Facts),
    /// It lacks this feature.
    Unsupported(String),
    /// It tried and failed.
    Failed(String),
}

#[derive(Deserialize)]
struct WireAnswers {
    walks: Vec<Vec<WireAnswer>>,
}

#[derive(Deserialize)]
struct WireAnswer {
    registers: Option<Changes>,
    unsupported: Option<String>,
    error: Option<String>,
    #[serde(flatten)]
    facts: WireFacts,
}

/// Reads the reply to the question about `case`: one walk for each boundary.
pub fn answers(case: &Case, line: &str) -> Result<Vec<Vec<Answer>>, String> {
    let WireAnswers { walks } = from_line(line)?;
    let (answered, asked) = (walks.len(), case.boundaries.len());
    if answered != asked {
        return Err(format!("it has {answered} walks for {asked} boundaries"));
    }
    let walks = walks.into_iter().zip(&case.boundaries);
    let walks = walks.map(|(walk, boundary)| {
        let mut registers = boundary.registers.clone();
        let steps = walk.into_iter().take(boundary.steps.len());
        (steps.map(|step| step.decode(case.arch, &mut registers))).collect()
    });
    walks.collect()
}

impl WireAnswer {
    fn decode(self, arch: Arch, registers: &mut Registers) -> Result<Answer, String> {
        match (self.registers, self.unsupported, self.error) {
            (Some(changes), None, None) => {
                Names::of(arch).apply(&changes, registers)?;
                Ok(Answer::Step(Box::new(registers.clone()), self.facts.into()))
            }
            (None, Some(feature), None) => Ok(Answer::Unsupported(feature)),
            (None, None, Some(why)) => Ok(Answer::Failed(why)),
            _ => Err("a step needs just one of `registers`, `unsupported` and `error`".to_owned()),
        }
    }
}

fn from_line<'a, T: Deserialize<'a>>(line: &'a str) -> Result<T, String> {
    let text = line.trim_start_matches('\u{FEFF}');
    serde_json::from_str(text).map_err(|error| error.to_string())
}
