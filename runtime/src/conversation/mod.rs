//! Keeping a long conversation within a model's context window.
//!
//! The transcript stays whole. The model is sent a *view* of it, which changes only by recorded
//! edits: between two edits, each request is the one before with more at its end. A
//! [`ContextStrategy`] decides on an edit when the view has grown too large.

mod budget;
mod earlier;
mod editing;
mod edits;
mod measure;
mod part;
mod request_record;
mod standard;
mod strategy;
mod summary;
mod view;

pub(crate) use budget::{Budget, Window};
pub(crate) use earlier::{Earlier, EarlierRun};
pub(crate) use editing::{Draft, PlannedCut};
pub(crate) use edits::{Cut, Edits, Position};
pub(crate) use measure::{Digest, Measure};
pub(crate) use part::{Aside, LastRequest, Notes, Refused, RunPart, TakeOver, Unsettled};
pub use request_record::RequestSettings;
pub(crate) use request_record::{REQUEST_KIND, RequestRecord, Span, shared_stream};
pub(crate) use strategy::Replacement;
pub use strategy::{ContextEdit, ContextPolicy, ContextStrategy, Overflow};
pub(crate) use summary::{Summary, SummaryRef};
pub(crate) use view::{Conversation, Item, Source, drop_bound_thinking};

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
