use std::fmt::Display;

use cairnflow_engine as engine;

pub(crate) type Result<T> = std::result::Result<T, Problem>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Exit {
    Done = 0,
    Failed = 1,
    WrongUse = 2,
    Waiting = 3,
    Interrupted = 130,
}

/// What ends the program early.
#[derive(Debug)]
pub(crate) struct Problem {
    pub exit: Exit,
    pub message: String,
    /// What to do about it, for a line of its own.
    pub advice: Option<String>,
}

impl Problem {
    pub fn new(exit: Exit, message: impl Display) -> Self {
        Self { exit, message: message.to_string(), advice: None }
    }

    pub fn wrong_use(message: impl Display) -> Self {
        Self::new(Exit::WrongUse, message)
    }
}

impl From<cairnflow_runtime::Error> for Problem {
    fn from(error: cairnflow_runtime::Error) -> Self {
        use cairnflow_runtime::Error::*;
        match &error {
            Invalid { .. }
            | SessionEnded(_)
            | AgentNotFound(_)
            | RunNotFound(_)
            | Engine(
                engine::Error::NotALog { .. }
                | engine::Error::Limit(_)
                | engine::Error::NotRetryable { .. },
            ) => Self::wrong_use(error),
            _ => Self::new(Exit::Failed, error),
        }
    }
}

impl From<engine::Error> for Problem {
    fn from(error: engine::Error) -> Self {
        cairnflow_runtime::Error::from(error).into()
    }
}

/// Ends a message about a wrong name: with the nearest right one, and the others if they are few.
pub(crate) fn nearest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const MOST_LISTED: usize = 16;
    let known: Vec<_> = known.into_iter().collect();
    let likeness = |name: &str| strsim::jaro_winkler(&wrong.to_lowercase(), &name.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        None => "there are none".to_owned(),
        Some(best) if (2..=MOST_LISTED).contains(&known.len()) => {
            format!("the nearest is `{best}` (of: {})", known.join(", "))
        }
        Some(best) => format!("the nearest is `{best}`"),
    }
}
