//! `exec:COMMAND`: an unwinder in another process, asked about a whole trace at a time.

mod group;
mod program;

use std::{env, fs::File, sync::Arc, time::Duration};

use tempfile::TempDir;
use winunwind_judge::{Candidate, vector};
use winunwind_model::{
    Arch, RegisterSet,
    vector::{
        Case, Image,
        exec::{self, Answer, Greeting},
    },
};

use self::program::{Program, Silence};
use super::{Refusal, Visitor, Walker};
use crate::{Memory, Process, quantity, trace::Trace};

const LIMIT_VARIABLE: &str = "WINUNWIND_EXEC_TIMEOUT";
const DEFAULT_LIMIT: Duration = Duration::from_secs(10);
/// A case gets the limit once, and once more for this many boundaries.
const BOUNDARIES_PER_LIMIT: u32 = 100;
/// A program may have to be compiled, or a runtime started, before it can greet.
const LEAST_GREETING_LIMIT: Duration = Duration::from_secs(30);
/// How much of a bad line is quoted.
const QUOTED: usize = 80;

#[derive(Clone)]
struct Launch {
    program: String,
    arguments: Vec<String>,
    limit: Duration,
    log: Option<Arc<File>>,
}

struct Exec {
    launch: Launch,
    greeting: Greeting,
    /// `None` after a crash, until it is next needed.
    program: Option<Program>,
    /// The images that the program holds, and the folder of their PE files.
    loaded: Option<(Arc<Process>, Option<TempDir>)>,
    walks: Vec<Vec<Answer>>,
}

pub(super) fn candidate(
    name: &str,
    command: &str,
    log: Option<&File>,
) -> Result<Candidate, String> {
    let words = shlex::split(command).ok_or("the command has an unclosed quote")?;
    let (program, arguments) = words.split_first().ok_or("there is no command")?;
    let limit = env::var(LIMIT_VARIABLE)
        .ok()
        .filter(|text| !text.is_empty());
    let limit = limit.map_or(Ok(DEFAULT_LIMIT), |text| quantity::duration(&text));
    let launch = Launch {
        program: program.clone(),
        arguments: arguments.to_vec(),
        limit: limit.map_err(|why| format!("{LIMIT_VARIABLE}: {why}"))?,
        log: (log.map(|file| file.try_clone().map(Arc::new)).transpose())
            .map_err(|error| format!("the log: {error}"))?,
    };
    // A program that cannot even greet is a mistake of usage, to be told of once.
    launch.start()?;
    Ok(Candidate::of_walker(name, move || {
        let (program, greeting) = launch.start()?;
        Ok(Box::new(Exec {
            launch: launch.clone(),
            greeting,
            program: Some(program),
            loaded: None,
            walks: Vec::new(),
        }))
    }))
}

impl Launch {
    fn limit_for(&self, boundaries: usize) -> Duration {
        let boundaries = boundaries.try_into().unwrap_or(u32::MAX);
        let extra = (self.limit / BOUNDARIES_PER_LIMIT).saturating_mul(boundaries);
        self.limit.saturating_add(extra)
    }

    fn start(&self) -> Result<(Program, Greeting), String> {
        let program = Program::start(&self.program, &self.arguments, self.log.clone());
        let mut program = program.map_err(|why| format!("cannot run {}: {why}", self.program))?;
        let line = program.read_line(self.limit.max(LEAST_GREETING_LIMIT));
        let line = line.map_err(|why| format!("the program did not greet: {why}"))?;
        let greeting = Greeting::parse(&line).map_err(|why| nonsense("greeting", &line, &why))?;
        Ok((program, greeting))
    }
}

fn nonsense(what: &str, line: &str, why: &str) -> String {
    let start: String = line.trim_end().chars().take(QUOTED).collect();
    format!("its {what} breaks the protocol: {why}; the line starts {start:?}")
}

impl Exec {
    fn ask(&mut self, trace: &Trace) -> Result<Vec<Vec<Answer>>, Refusal> {
        let mut program = match self.program.take() {
            Some(program) => program,
            None => {
                self.loaded = None;
                self.launch.start().map_err(Refusal::Crashed)?.0
            }
        };
        let mut case: Case = vector::case(trace);
        case.images = self.new_images(&trace.process).map_err(Refusal::Crashed)?;
        program.write_line(exec::question(&case));
        let line = program.read_line(self.launch.limit_for(case.boundaries.len()));
        let line = line.map_err(|silence| match silence {
            Silence::Interrupted => Refusal::Unsupported(silence.to_string()),
            _ => Refusal::Crashed(silence.to_string()),
        })?;
        let walks = exec::answers(&case, &line);
        let walks = walks.map_err(|why| Refusal::Crashed(nonsense("answer", &line, &why)))?;
        self.program = Some(program);
        Ok(walks)
    }

    /// Nothing, if the program has these images already.
    fn new_images(&mut self, process: &Arc<Process>) -> Result<Vec<Image>, String> {
        if matches!(&self.loaded, Some((loaded, _)) if loaded.shares_images_with(process)) {
            return Ok(Vec::new());
        }
        let unwritable = |error| format!("a PE file cannot be written for it: {error}");
        let mut images: Vec<Image> = process.images.iter().map(vector::image).collect();
        let folder = self.greeting.wants_files.then(TempDir::new).transpose();
        let folder = folder.map_err(unwritable)?;
        if let Some(folder) = &folder {
            for (number, (sent, image)) in images.iter_mut().zip(&process.images).enumerate() {
                let path = folder.path().join(format!("image{number}.dll"));
                *sent = vector::image_in_file(process.arch, image, &path).map_err(unwritable)?;
            }
        }
        self.loaded = Some((process.clone(), folder));
        Ok(images)
    }
}

impl Walker for Exec {
    fn restores(&self, arch: Arch) -> RegisterSet {
        self.greeting.restores[arch as usize]
    }

    fn reads_version_3(&self) -> bool {
        self.greeting.reads_version_3
    }

    fn ignores_tables(&self) -> bool {
        self.greeting.ignores_tables
    }

    fn prepare(&mut self, trace: &Trace) -> Result<(), Refusal> {
        self.walks = self.ask(trace)?;
        Ok(())
    }

    fn walk(
        &mut self,
        _: &Trace,
        index: usize,
        _: &Memory<'_>,
        visit: &mut Visitor<'_>,
    ) -> Result<(), Refusal> {
        for answer in self.walks.get(index).into_iter().flatten() {
            match answer {
                Answer::Step(registers, facts) if visit(registers, facts) => {}
                Answer::Step(..) => break,
                Answer::Unsupported(feature) => return Err(Refusal::Unsupported(feature.clone())),
                Answer::Failed(why) => return Err(Refusal::Failed(why.clone())),
            }
        }
        Ok(())
    }
}
