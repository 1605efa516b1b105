use cairnflow_engine::Result;
use cairnflow_engine::inspect::{LogReader, Verified};

use crate::Exit;
use crate::output::{Output, counted};

pub(crate) fn run(log: &LogReader, output: &mut Output<'_>) -> Result<Exit> {
    let verified = log.verify()?;
    if output.is_json {
        output.json(&verified);
    } else {
        let Verified { segments, records, runs, .. } = verified;
        let counts =
            [counted(segments, "segment"), counted(records, "record"), counted(runs, "run")];
        output.line(format_args!("sound: {}", counts.join(", ")));
    }
    Ok(Exit::Sound)
}
