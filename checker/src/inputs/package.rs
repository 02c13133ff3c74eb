//! Reads packages as folders: wheels, NuGet packages and other zip files, npm packages and other
//! tar files, and gzip. A member goes by `package/member`.
//!
//! Nothing is unpacked to disk, and only one member of each package is in memory at a time. A
//! package can claim far more than it holds, so only the bytes that really come out are counted.

use std::{
    cell::Cell,
    io::{self, BufReader, Cursor, Read, Seek},
    ops::ControlFlow::{self, Continue},
    path::Path,
};

use flate2::read::MultiGzDecoder;

use super::{EXCLUDED, Exclusions};
use crate::{
    binary::{self, Loaded, Module, Reason},
    threads,
};

/// The bounds on one package, with all that it holds.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub members: u64,
    /// Of a member that is held in memory: a binary, or a zip file.
    pub member_bytes: u64,
    pub unpacked_bytes: u64,
    /// How many packages may lie one inside another.
    pub depth: u32,
}

pub const LIMITS: Limits = Limits {
    members: 250_000,
    member_bytes: 1 << 30,
    unpacked_bytes: 16 << 30,
    depth: 4,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Format {
    Zip,
    Tar,
    Gzip,
}

impl Format {
    fn of(head: &[u8]) -> Option<Self> {
        match head {
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Some(Format::Zip),
            [0x1F, 0x8B, 8, ..] => Some(Format::Gzip),
            _ if head.get(257..262) == Some(b"ustar") => Some(Format::Tar),
            _ => None,
        }
    }
}

/// Whether the file at `path` is a package, whatever its name.
pub fn is_package(path: &Path) -> bool {
    let head = binary::open(path).and_then(|mut file| binary::read_head(&mut file));
    head.is_ok_and(|head| Format::of(&head).is_some())
}

/// Takes what became of each member, and says whether to go on.
pub type Sink<'a> = dyn Fn(Loaded) -> ControlFlow<()> + 'a;

/// Loads each member of the package in `file`, which goes by `name`.
pub fn load(
    name: &str,
    file: impl Read + Seek,
    excluded: &Exclusions,
    limits: Limits,
    sink: &Sink<'_>,
) {
    let reader = Reader {
        package: name,
        excluded,
        limits,
        sink,
        members: Cell::new(0),
        unpacked: Cell::new(0),
    };
    let _ = reader.report(name, reader.outermost(BufReader::new(file)));
}

struct Reader<'a> {
    package: &'a str,
    excluded: &'a Exclusions,
    limits: Limits,
    sink: &'a Sink<'a>,
    members: Cell<u64>,
    unpacked: Cell<u64>,
}

/// Why a member or a package was not read to its end.
enum Stop {
    /// The members after it can still be read.
    Refused(Reason),
    /// The sink has had enough, or has been told of a limit that ends the whole package.
    Finished,
}

impl From<Reason> for Stop {
    fn from(reason: Reason) -> Self {
        Stop::Refused(reason)
    }
}

fn damaged(error: impl std::fmt::Display) -> Stop {
    Reason::damaged(error).into()
}

fn past_limit(what: String) -> Stop {
    Reason::Unusable(format!("{what}, which is the limit")).into()
}

impl Reader<'_> {
    fn emit(&self, loaded: Loaded) -> Result<(), Stop> {
        match (self.sink)(loaded) {
            Continue(()) => Ok(()),
            _ => Err(Stop::Finished),
        }
    }

    /// Tells the sink if what goes by `name` was refused, or if the package has used up its room.
    fn report(&self, name: &str, outcome: Result<(), Stop>) -> Result<(), Stop> {
        let Limits {
            members,
            unpacked_bytes,
            ..
        } = self.limits;
        let excess = match outcome {
            Err(Stop::Finished) => return outcome,
            _ if self.members.get() > members => format!("{members} members"),
            _ if self.unpacked.get() > unpacked_bytes => format!("{} MiB", unpacked_bytes >> 20),
            Err(Stop::Refused(reason)) => return self.emit(Err(reason.of(name))),
            Ok(()) => return Ok(()),
        };
        let message =
            format!("it holds more than the limit of {excess}, so the rest is not checked");
        self.emit(Err(Reason::Unusable(message).of(self.package)))?;
        Err(Stop::Finished)
    }

    fn outermost(&self, mut file: impl Read + Seek) -> Result<(), Stop> {
        let head = binary::read_head(&mut file)?;
        file.rewind().map_err(Reason::from)?;
        match Format::of(&head) {
            // Read where it lies, however large it is.
            Some(Format::Zip) => self.zip(self.package, file, 1),
            _ => self.content(self.package, &mut file, 0),
        }
    }

    fn zip(&self, name: &str, file: impl Read + Seek, depth: u32) -> Result<(), Stop> {
        let mut archive = zip::ZipArchive::new(file).map_err(damaged)?;
        for index in 0..archive.len() {
            let entry = archive.by_index_raw(index).map_err(damaged)?;
            let member = member_name(name, entry.name_raw());
            let (is_folder, is_link) = (entry.is_dir(), entry.is_symlink());
            drop(entry);
            self.member(&member, || match (is_folder, is_link) {
                (true, _) => Ok(()),
                (_, true) => Err(LINK.into()),
                _ => {
                    let unreadable = |error| Reason::Unusable(format!("cannot unpack it: {error}"));
                    let mut entry = archive.by_index(index).map_err(unreadable)?;
                    self.content(&member, &mut self.metered(&mut entry), depth)
                }
            })?;
        }
        Ok(())
    }

    fn tar(&self, name: &str, stream: &mut dyn Read, depth: u32) -> Result<(), Stop> {
        let mut archive = tar::Archive::new(stream);
        for entry in archive.entries().map_err(damaged)? {
            let mut entry = entry.map_err(damaged)?;
            let member = member_name(name, &entry.path_bytes());
            let kind = entry.header().entry_type();
            self.member(&member, || match kind {
                _ if kind.is_symlink() || kind.is_hard_link() => Err(LINK.into()),
                // A sparse member's holes come from no stream, so they have not been counted yet.
                _ if kind.is_gnu_sparse() => {
                    self.content(&member, &mut self.metered(&mut entry), depth)
                }
                _ if kind.is_file() || kind.is_contiguous() => {
                    self.content(&member, &mut entry, depth)
                }
                _ => Ok(()),
            })?;
        }
        // Zeros end a tar file, so one with none left over was cut between members. Reading on
        // also comes to gzip's checksum.
        match io::copy(archive.into_inner(), &mut io::sink()).map_err(damaged)? {
            0 => Err(damaged("it lacks the mark that ends a tar file")),
            _ => Ok(()),
        }
    }

    fn member(&self, name: &str, read: impl FnOnce() -> Result<(), Stop>) -> Result<(), Stop> {
        self.members.set(self.members.get() + 1);
        self.report(name, Ok(()))?;
        match self.excluded.holds(Path::new(name)) {
            true => self.report(name, Err(EXCLUDED.into())),
            false => self.report(name, read()),
        }
    }

    /// Reads what goes by `name`, and lies in `depth` packages.
    fn content(&self, name: &str, stream: &mut dyn Read, depth: u32) -> Result<(), Stop> {
        let head = binary::read_head(stream)?;
        let format = Format::of(&head);
        let mut stream = head.as_slice().chain(stream);
        match format {
            Some(_) if depth >= self.limits.depth => {
                Err(past_limit(format!("it lies in {depth} packages")))
            }
            Some(Format::Zip) => self.zip(name, Cursor::new(self.whole(&mut stream)?), depth + 1),
            Some(Format::Tar) => self.tar(name, &mut stream, depth + 1),
            Some(Format::Gzip) => self.gzip(name, &mut stream, depth + 1),
            None => {
                binary::screen(Path::new(name), &head)?;
                self.binary(name, &self.whole(&mut stream)?)
            }
        }
    }

    fn gzip(&self, name: &str, stream: &mut dyn Read, depth: u32) -> Result<(), Stop> {
        let mut decoder = MultiGzDecoder::new(stream);
        let mut stream = self.metered(&mut decoder);
        let head = binary::read_head(&mut stream)?;
        let mut stream = head.as_slice().chain(stream);
        if Format::of(&head) == Some(Format::Tar) {
            return self.tar(name, &mut stream, depth);
        }
        let stem = Path::new(name).file_stem().unwrap_or_default();
        let member = member_name(name, stem.as_encoded_bytes());
        self.member(&member, || self.content(&member, &mut stream, depth))
    }

    fn binary(&self, name: &str, data: &[u8]) -> Result<(), Stop> {
        let loaded = threads::alone(|| binary::load_packaged(name, data));
        let loaded = loaded.map_err(|failure| Reason::Unusable(format!("loading it {failure}")))?;
        let in_package = |module| Module {
            path: self.package.into(),
            ..module
        };
        loaded
            .into_iter()
            .try_for_each(|it| self.emit(it.map(in_package)))
    }

    fn whole(&self, stream: &mut dyn Read) -> Result<Vec<u8>, Stop> {
        let (mut data, most) = (Vec::new(), self.limits.member_bytes);
        stream
            .take(most + 1)
            .read_to_end(&mut data)
            .map_err(Reason::from)?;
        match data.len() as u64 > most {
            true => Err(past_limit(format!("it holds more than {} MiB", most >> 20))),
            false => Ok(data),
        }
    }

    fn metered<'a>(&'a self, stream: &'a mut dyn Read) -> Metered<'a> {
        Metered {
            stream,
            count: &self.unpacked,
            most: self.limits.unpacked_bytes,
        }
    }
}

/// What a link leads to is a member too, or is not shipped at all.
const LINK: Reason = Reason::Foreign("a link in a package");

fn member_name(package: &str, member: &[u8]) -> String {
    let member = binary::printable(member).replace('\\', "/");
    format!(
        "{package}/{}",
        member.trim_start_matches("./").trim_start_matches('/')
    )
}

/// Counts what comes out of a decompressor, and fails once that is too much.
struct Metered<'a> {
    stream: &'a mut dyn Read,
    count: &'a Cell<u64>,
    most: u64,
}

impl Read for Metered<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let length = self.stream.read(bytes)?;
        self.count.set(self.count.get() + length as u64);
        match self.count.get() > self.most {
            true => Err(io::ErrorKind::FileTooLarge.into()),
            false => Ok(length),
        }
    }
}
