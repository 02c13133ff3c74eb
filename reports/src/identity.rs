//! Names for findings that outlive a run: the page's links, and SARIF's fingerprints.
//!
//! Like a baseline's entry, a name holds nothing that a rebuild or another spelling of the input's
//! path would change: no address, no offset, and no folder.

use std::collections::HashMap;

use crate::{Finding, Report, data::finding::stable_hash};

pub(crate) struct FindingIds<'a> {
    findings: &'a [Finding],
    ids: Vec<u64>,
}

impl<'a> FindingIds<'a> {
    pub fn of(report: &'a Report) -> Self {
        let findings = &report.findings[..];
        // Twins are numbered by place, since the report's own order changes with a baseline.
        let mut by_place: Vec<usize> = (0..findings.len()).collect();
        by_place.sort_by_key(|&at| (&findings[at].file, findings[at].rva, findings[at].offset));
        let mut twins = HashMap::<String, u32>::new();
        let mut ids = vec![0; findings.len()];
        for at in by_place {
            let key = key(&findings[at]);
            let earlier = twins.entry(key.clone()).or_default();
            ids[at] = stable_hash(&format!("{earlier}\0{key}"));
            *earlier += 1;
        }
        Self { findings, ids }
    }

    /// Sixteen hex digits. `finding` must be one of the report's own.
    pub fn get(&self, finding: &Finding) -> String {
        let at = self.findings.element_offset(finding);
        format!("{:016x}", self.ids[at.expect("it is in the report")])
    }
}

fn key(finding: &Finding) -> String {
    let file_name = finding.file.rsplit(['/', '\\']).next().unwrap_or_default();
    let function = match finding.fingerprint.as_str() {
        "" => &finding.function,
        of_nameless_code => of_nameless_code,
    };
    // A generated finding stands for its cause, in whichever case it was met.
    let place = match finding.case_index {
        Some(_) => ["", ""],
        None => [file_name, function],
    };
    let (arch, kind) = (finding.arch.to_string(), finding.kind.name());
    let what = [&finding.unwinder, &arch, kind, &finding.cause];
    [&what[..], &place].concat().join("\0")
}
