//! From an RVA to its file and line: by a PDB, by CodeView in an object, or by DWARF in either.
//!
//! Findings are few and line tables are large, so no table is built. All the RVAs that are wanted
//! are looked for in one pass over the debug information. That is as untrusted as the rest of the
//! file, and damage to it costs lines, never the check.

mod codeview;
mod dwarf;
mod files;
mod object_file;
mod pdb;
mod search;

use std::path::{Path, PathBuf};

use winunwind_judge::process::Image;
use winunwind_model::Arch;
use winunwind_reports::{Finding, Source};

use self::{files::SourceFiles, search::LineSearch};
use crate::binary::{DebugInfo, Module};

/// The lines of one module. Making one reads nothing, and it may outlive the module.
pub struct SourceLines {
    arch: Arch,
    image: Image,
    debug_info: DebugInfo,
    /// The folder of the binary, where its sources may lie too.
    folder: PathBuf,
}

impl SourceLines {
    pub fn of(module: &Module) -> Self {
        let folder = module.path.parent().unwrap_or(Path::new(""));
        Self {
            arch: module.arch,
            image: module.image().clone(),
            debug_info: module.debug_info.clone(),
            folder: folder.to_owned(),
        }
    }

    /// The line of each of `rvas`, with its text if the file is at hand. Each call reads all the
    /// line tables, so ask for many at once.
    pub fn locate(&self, rvas: &[u32]) -> Vec<Option<Source>> {
        if rvas.is_empty() {
            return Vec::new();
        }
        let mut search = LineSearch::new(self.arch, rvas);
        if let Some(path) = &self.debug_info.pdb {
            pdb::search(path, &mut search);
        }
        if let Some(sections) = &self.debug_info.image_dwarf {
            dwarf::search_image(sections, self.image.bytes(), &mut search);
        }
        if let Some(object) = &self.debug_info.object {
            object_file::search(object, &mut search);
        }
        let mut files = SourceFiles::new(&self.folder);
        let source = |&rva: &u32| {
            search
                .line_at(rva)
                .map(|(file, line)| files.source(file, line))
        };
        rvas.iter().map(source).collect()
    }

    /// Gives each of the module's `findings` the line of its culprit, or else of its boundary.
    pub fn annotate(&self, findings: &mut [Finding]) {
        let placed = findings.iter_mut().filter_map(|finding| {
            let boundary = finding.rva.map(|start| start.wrapping_add(finding.offset));
            let culprit = finding.culprit.as_ref().map(|culprit| culprit.rva);
            Some((culprit.or(boundary)?, finding))
        });
        let (rvas, findings): (Vec<u32>, Vec<&mut Finding>) = placed.unzip();
        for (finding, source) in findings.into_iter().zip(self.locate(&rvas)) {
            finding.source = source;
        }
    }
}
