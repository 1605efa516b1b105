use cairnflow_engine::history::Uid;

/// The log that an event was read from, where that is known.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct LogId(pub Option<Uid>);

/// It says how an event came, and is not stored with it. So an event equals its own copy from a
/// store or a stream.
impl PartialEq for LogId {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
