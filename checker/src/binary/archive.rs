//! Static libraries: each member is loaded on its own.

use std::path::Path;

use object::read::archive::{ArchiveFile, ArchiveMember};
use rustc_hash::FxHashMap;

use super::{Loaded, Module, Reason, files, identify, limits::Budget, load_single};

pub(super) fn load(path: &Path, data: &[u8]) -> Result<Vec<Loaded>, Reason> {
    let library = path.display().to_string();
    let mut budget = Budget::for_file(data);
    let mut loaded = Vec::new();
    let mut times_seen = FxHashMap::<String, usize>::default();
    for member in ArchiveFile::parse(data)?.members() {
        let member = match member {
            Ok(member) => member,
            // The members before the damage are still worth checking.
            Err(error) => {
                loaded.push(Err(Reason::from(error).of(&library)));
                break;
            }
        };
        let member_name = budget.name(member.name())?;
        // An import library gives all its members one name, and each must still be counted.
        let name = match times_seen
            .entry(member_name.clone())
            .and_modify(|n| *n += 1)
            .or_insert(1)
        {
            1 => format!("{library}({member_name})"),
            n => format!("{library}({member_name} #{n})"),
        };
        match load_member(&name, &path.with_file_name(member_name), &member, data) {
            Ok(modules) => loaded.extend(modules.into_iter().map(|module| {
                Ok(Module {
                    path: library.clone(),
                    ..module
                })
            })),
            Err(reason) => loaded.push(Err(reason.of(&name))),
        }
    }
    Ok(loaded)
}

/// A thin library holds only the member's name, and its bytes lie at `path`.
fn load_member(
    name: &str,
    path: &Path,
    member: &ArchiveMember<'_>,
    library: &[u8],
) -> Result<Vec<Module>, Reason> {
    let outside;
    let data = if member.is_thin() {
        outside = files::read(path)?;
        &outside[..]
    } else {
        member.data(library)?
    };
    // Import libraries name their members after the DLL, so the name says nothing of the format.
    load_single(name, None, identify(Path::new(""), data)?, data)
}
