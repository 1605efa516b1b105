//! An activity's output on its way to the workflow.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Result;
use crate::prefetch::prefetch;
use crate::{Limits, Payload};

/// No budget counts decoded values, which can be many times the size of their text.
const LARGEST_KEPT_BYTES: usize = 16 << 10;

/// A value read back from its payload, so it is what replay will give.
#[derive(Default)]
pub(crate) struct Decoded(Option<Box<dyn Any + Send>>);

impl Decoded {
    /// The value, if it was kept and has this type.
    pub fn take<O: 'static>(mut self) -> Option<O> {
        self.0.take_if(|value| value.is::<O>())?.downcast().ok().map(|value| *value)
    }

    pub fn prefetch(&self) {
        self.0.as_deref().into_iter().for_each(prefetch);
    }
}

impl Drop for Decoded {
    /// An output that nobody takes is dropped on the core, which its destructor must not take down.
    fn drop(&mut self) {
        if let Some(value) = self.0.take() {
            drop(catch_unwind(AssertUnwindSafe(|| drop(value))));
        }
    }
}

pub(crate) struct Output {
    pub payload: Payload,
    /// Spares the core the decoding, if the workflow wants this type.
    pub decoded: Decoded,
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
        Ok(Self { payload, decoded: Decoded(is_kept.then(|| Box::new(decoded) as _)) })
    }
}
