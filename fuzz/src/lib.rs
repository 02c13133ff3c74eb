//! What the fuzz targets share with the unwinder's property tests.

#[path = "../../unwinder/tests/suite/any_bytes/exercise.rs"]
pub mod exercise;
