//! The parts of JSON that are too slow in serde_json, or that it lacks.

mod scan;
mod writer;

pub(crate) use scan::{depth_of, outside_strings};
pub(crate) use writer::JsonWriter;
