//! The vector file: a header line, and then one case on each line.

use std::{collections::HashMap, io::BufRead, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{
    Boundary, Case, FORMAT, Step,
    image::WireImage,
    state::{Changes, Names, Setting, WireBoundary},
    wire::{self, WireFacts},
};
use crate::{Facts, RegisterSet, Registers, text::TextError};

#[derive(Serialize, Deserialize)]
struct Header {
    winunwind_vectors: u32,
}

/// The first line of a vector file, with its line feed.
pub fn header() -> String {
    wire::line(&Header {
        winunwind_vectors: FORMAT,
    })
}

#[derive(Serialize, Deserialize)]
struct WireCase {
    name: String,
    title: String,
    #[serde(flatten)]
    setting: Setting,
    images: Vec<WireImage>,
    callers: Vec<Changes>,
    steps: Vec<WireStep>,
    boundaries: Vec<WireBoundary>,
}

#[derive(Serialize, Deserialize)]
struct WireStep {
    caller: usize,
    compared: String,
    #[serde(flatten)]
    facts: WireFacts,
    /// Always an earlier step, so that no walk is endless.
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<usize>,
}

/// Gives each distinct caller and step of a case one number.
#[derive(Default)]
struct Numbering<'a> {
    callers: Vec<&'a Arc<Registers>>,
    steps: Vec<WireStep>,
    known: HashMap<(usize, RegisterSet, Facts, Option<usize>), usize>,
}

impl<'a> Numbering<'a> {
    fn caller(&mut self, caller: &'a Arc<Registers>) -> usize {
        let known = self.callers.iter().rposition(|known| *known == caller);
        known.unwrap_or_else(|| {
            self.callers.push(caller);
            self.callers.len() - 1
        })
    }

    fn walk(&mut self, case: &Case, steps: &'a [Step]) -> Option<usize> {
        steps.iter().rev().fold(None, |next, step| {
            let caller = self.caller(&step.caller);
            let key = (caller, step.compared, step.facts, next);
            Some(*self.known.entry(key).or_insert_with(|| {
                self.steps.push(WireStep {
                    caller,
                    compared: step.compared.names(case.arch).join(" "),
                    facts: step.facts.into(),
                    next,
                });
                self.steps.len() - 1
            }))
        })
    }
}

impl Case {
    /// Its line in a vector file, with the line feed.
    pub fn to_line(&self) -> String {
        let mut numbering = Numbering::default();
        let mut boundaries = WireBoundary::all(self);
        for (encoded, boundary) in boundaries.iter_mut().zip(&self.boundaries) {
            encoded.step = numbering.walk(self, &boundary.steps);
        }
        let nothing = Arc::default();
        let earlier = std::iter::once(&nothing).chain(numbering.callers.iter().copied());
        let callers = earlier.zip(&numbering.callers);
        let callers = callers.map(|(before, after)| Names::of(self.arch).changes(before, after));
        wire::line(&WireCase {
            name: self.name.clone(),
            title: self.title.clone(),
            setting: Setting::of(self),
            images: self.images.iter().map(WireImage::new).collect(),
            callers: callers.collect(),
            steps: numbering.steps,
            boundaries,
        })
    }
}

impl WireCase {
    fn decode(self) -> Result<Case, String> {
        let mut case = self.setting.into_case();
        let (names, nothing) = (Names::of(case.arch), Boundary::default());
        (case.name, case.title) = (self.name, self.title);
        let images = self.images.into_iter().map(WireImage::decode);
        case.images = images.collect::<Result<_, _>>()?;
        let steps = decode_steps(names, &self.callers, self.steps)?;
        case.boundaries.reserve(self.boundaries.len());
        for encoded in self.boundaries {
            let mut boundary = encoded.decode(names, case.boundaries.last().unwrap_or(&nothing))?;
            let first = encoded.step.and_then(|index| steps.get(index));
            let first = first.ok_or("a boundary names no step that the case has")?;
            let walk = std::iter::successors(Some(first), |(_, next)| next.map(|at| &steps[at]));
            boundary.steps = walk.map(|(step, _)| step.clone()).collect();
            case.boundaries.push(boundary);
        }
        Ok(case)
    }
}

/// Each step, with the index of the one after it.
fn decode_steps(
    names: &Names,
    callers: &[Changes],
    steps: Vec<WireStep>,
) -> Result<Vec<(Step, Option<usize>)>, String> {
    let mut state = Registers::default();
    let callers = callers.iter().map(|changes| {
        names.apply(changes, &mut state)?;
        Ok(Arc::new(state.clone()))
    });
    let callers = callers.collect::<Result<Vec<_>, String>>()?;
    let decode = |(index, encoded): (usize, WireStep)| {
        if encoded.next >= Some(index) {
            return Err("a step's `next` is not an earlier step".to_owned());
        }
        let caller = callers.get(encoded.caller).cloned();
        let step = Step {
            caller: caller.ok_or("a step names no caller that the case has")?,
            compared: names.set(&encoded.compared)?,
            facts: encoded.facts.into(),
        };
        Ok((step, encoded.next))
    };
    steps.into_iter().enumerate().map(decode).collect()
}

/// The cases of a vector file, or of several that were joined end to end. It stops after an error.
#[derive(Debug)]
pub struct Reader<R> {
    source: R,
    line: usize,
    has_header: bool,
    has_failed: bool,
}

impl<R: BufRead> Reader<R> {
    /// Reads one case at a time from `source`.
    pub fn new(source: R) -> Self {
        Self {
            source,
            line: 0,
            has_header: false,
            has_failed: false,
        }
    }

    fn next_case(&mut self) -> Result<Option<Case>, String> {
        let mut buffer = String::new();
        loop {
            buffer.clear();
            self.line += 1;
            let length = self.source.read_line(&mut buffer);
            let at_end = length.map_err(|error| error.to_string())? == 0;
            let text = buffer.trim_start_matches('\u{FEFF}').trim();
            if text.is_empty() && !at_end {
                continue;
            }
            let case = serde_json::from_str::<WireCase>(text);
            match (case, self.has_header) {
                (_, true) if at_end => return Ok(None),
                (Ok(case), true) => return case.decode().map(Some),
                (case, _) => self.read_header(text, case.err())?,
            }
        }
    }

    /// Takes `text` as a header, since it is no case for the reason `no_case`.
    fn read_header(
        &mut self,
        text: &str,
        no_case: Option<serde_json::Error>,
    ) -> Result<(), String> {
        let header = serde_json::from_str::<Header>(text);
        match (header.map(|header| header.winunwind_vectors), no_case) {
            (Ok(1..=FORMAT), _) => self.has_header = true,
            (Ok(format), _) => {
                return Err(format!(
                    "this vector file has format {format}, and the newest that this release \
                     reads is {FORMAT}"
                ));
            }
            (Err(_), Some(error)) if self.has_header => return Err(error.to_string()),
            (Err(_), _) => return Err("this is not a file of winunwind's vectors".to_owned()),
        }
        Ok(())
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    type Item = Result<Case, TextError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_failed {
            return None;
        }
        let case = self.next_case();
        self.has_failed = case.is_err();
        case.map_err(|why| TextError::at(self.line, why))
            .transpose()
    }
}
