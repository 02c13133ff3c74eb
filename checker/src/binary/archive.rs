//! Static libraries: each member is loaded on its own.

use std::path::Path;

use object::read::archive::{ArchiveFile, ArchiveMember};
use rustc_hash::FxHashMap;

use super::{Loaded, Module, Reason, files, identify, limits::Budget, load_single};

/// `path` is where the library lies, if it is a file.
pub(super) fn load(library: &str, path: Option<&Path>, data: &[u8]) -> Result<Vec<Loaded>, Reason> {
    let mut budget = Budget::for_file(data);
    let mut loaded = Vec::new();
    let mut times_seen = FxHashMap::<String, usize>::default();
    let archive = ArchiveFile::parse(data)?;
    for member in archive.members() {
        let member = match member {
            Ok(member) => member,
            // The members before the damage are still worth checking.
            Err(error) => {
                loaded.push(Err(Reason::from(error).of(library)));
                return Ok(loaded);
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
        match load_member(&name, (path, &member_name), &member, data) {
            Ok(modules) => loaded.extend(modules.into_iter().map(|module| {
                Ok(Module {
                    path: library.into(),
                    ..module
                })
            })),
            Err(reason) => loaded.push(Err(reason.of(&name))),
        }
    }
    loaded.extend(
        check_index(&archive, data)
            .err()
            .map(|it| Err(it.of(library))),
    );
    Ok(loaded)
}

/// A library that was cut between two members is well formed, but its index names what is gone.
fn check_index(archive: &ArchiveFile<'_>, data: &[u8]) -> Result<(), Reason> {
    for symbol in archive.symbols()?.into_iter().flatten() {
        let symbol = symbol?;
        if symbol.offset().0 >= data.len() as u64 {
            let name = super::printable(symbol.name());
            return Err(Reason::damaged(format!(
                "the member that defines {name} lies past its end"
            )));
        }
    }
    Ok(())
}

/// A thin library holds only the member's name, and its bytes lie in a file of that name.
fn load_member(
    name: &str,
    (library_path, member_name): (Option<&Path>, &str),
    member: &ArchiveMember<'_>,
    library: &[u8],
) -> Result<Vec<Module>, Reason> {
    let outside;
    let data = if member.is_thin() {
        let nowhere = || Reason::Unusable("a thin library in a package holds no code".into());
        outside = files::read(
            &library_path
                .ok_or_else(nowhere)?
                .with_file_name(member_name),
        )?;
        &outside[..]
    } else {
        member.data(library)?
    };
    // Import libraries name their members after the DLL, so only an object's name tells its format.
    let hint = Some(Path::new(member_name)).filter(|it| super::has_extension(it, &["obj", "o"]));
    load_single(
        name,
        None,
        identify(hint.unwrap_or(Path::new("")), data)?,
        data,
    )
}
