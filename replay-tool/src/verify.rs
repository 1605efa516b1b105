use cairnflow_engine::Result;
use cairnflow_engine::inspect::{LogReader, Verified};

use crate::Exit;
use crate::output::Output;

pub(crate) fn run(log: &LogReader, output: &mut Output<'_>) -> Result<Exit> {
    let verified = log.verify()?;
    if output.is_json {
        output.json(&verified);
    } else {
        let Verified { segments, records, runs, .. } = verified;
        output.line(format_args!("sound: {segments} segments, {records} records, {runs} runs"));
    }
    Ok(Exit::Sound)
}
