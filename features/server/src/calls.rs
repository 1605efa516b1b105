//! The engine's own calls, as they cross the network between [`Remote`](crate::Remote) and a server.

use cairnflow_engine::client::{ForkRequest, RunRef, ScheduleAction, StartRequest};
use cairnflow_engine::history::{Message, Outcome, Published};
use cairnflow_engine::{Cursor, Failure, Filter, Limits, Payload, Schedule};
use serde::{Deserialize, Serialize};

/// Each is answered with what the `Backend` method of its name returns.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    /// Answered with [`Abilities`].
    Abilities,
    Start(Box<StartRequest>),
    /// Answered with null if the run does not end soon.
    Result(RunRef),
    Signal {
        run: RunRef,
        message: Message,
    },
    Query {
        run: RunRef,
        message: Message,
    },
    Update {
        run: RunRef,
        message: Message,
    },
    Cancel(RunRef),
    Terminate {
        run: RunRef,
        reason: String,
    },
    Unpark(RunRef),
    Fork(ForkRequest),
    Retry(RunRef),
    Delete(RunRef),
    DeleteEvents {
        stream: String,
        first: Cursor,
        last: Cursor,
    },
    LastDeletion,
    Describe(RunRef),
    History(RunRef),
    List {
        filter: Filter,
        after: Option<String>,
        limit: usize,
    },
    Count(Filter),
    Publish {
        stream: String,
        event: Published,
    },
    Latest(String),
    CompleteActivity {
        token: String,
        outcome: Ending,
    },
    SetSchedule(Box<Schedule>),
    SteerSchedule {
        id: String,
        action: ScheduleAction,
    },
    Schedules(Option<String>),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Abilities {
    pub limits: Limits,
    pub keeps_log: bool,
    pub is_read_only: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Ending {
    Ok(Payload),
    Err(Failure),
}

impl From<Outcome> for Ending {
    fn from(outcome: Outcome) -> Self {
        outcome.map_or_else(Self::Err, Self::Ok)
    }
}

impl From<Ending> for Outcome {
    fn from(ending: Ending) -> Self {
        match ending {
            Ending::Ok(output) => Ok(output),
            Ending::Err(failure) => Err(failure),
        }
    }
}

/// The name of the event that says why a stream stops. Its data is a problem.
pub(crate) const FAILURE_EVENT: &str = "failure";
/// The name of the event that tells a subscription's end from a broken connection.
pub(crate) const END_EVENT: &str = "end";
