//! An activity's output on its way to the workflow.

use std::any::Any;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Result;
use crate::{Limits, Payload};

/// No budget counts decoded values, which can be many times the size of their text.
const LARGEST_KEPT_BYTES: usize = 16 << 10;

/// A value read back from its payload, so it is what replay will give.
pub(crate) type Decoded = Box<dyn Any + Send>;

pub(crate) struct Output {
    pub payload: Payload,
    /// Spares the core the decoding, if the workflow wants this type.
    pub decoded: Option<Decoded>,
}

impl Output {
    /// Refuses what cannot be read back, such as NaN, which would park the workflow for good.
    pub fn of<O>(value: &O, limits: &Limits) -> Result<Self>
    where
        O: Serialize + DeserializeOwned + Send + 'static,
    {
        let payload = Payload::encode_within(value, limits, "the activity's output")?;
        let decoded: O = payload.decode_as("activity output")?;
        let is_kept = payload.size() <= LARGEST_KEPT_BYTES;
        Ok(Self { payload, decoded: is_kept.then(|| Box::new(decoded) as Decoded) })
    }
}
