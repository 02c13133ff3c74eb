//! The report as data. Its JSON form is described by `schema/report.schema.json`.

pub(crate) mod caveat;
pub(crate) mod counts;
pub(crate) mod finding;
pub(crate) mod report;
pub(crate) mod source;
pub(crate) mod viewer;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
