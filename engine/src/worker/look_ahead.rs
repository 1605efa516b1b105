//! Fetching the runs of the next inputs into the processor's cache.

use std::collections::VecDeque;

use super::core::Core;
use super::link::Input;
use super::residence::Residence;
use crate::activity::Ending;
use crate::prefetch::prefetch;

impl Core {
    /// An input passes three places in line, and at each, one more pointer can be followed.
    pub fn look_ahead(&self, inputs: &VecDeque<Input>) {
        for (place, input) in inputs.iter().take(3).enumerate() {
            let Input::AttemptEnded(id, ending) = input else { continue };
            let Some(run) = self.runs.peek(id.run) else { continue };
            if place == 2 {
                prefetch(run);
                if let Ending::Returned(Ok(output)) = ending {
                    prefetch(output.payload.as_json());
                    output.decoded.prefetch();
                }
            } else if let Residence::Resident(resident) = &run.residence {
                if place == 1 {
                    prefetch(&**resident);
                    run.state.activity(id.op).into_iter().for_each(prefetch);
                    prefetch(run.state.extra());
                } else {
                    resident.machine.prefetch();
                    if let Some(activity) = run.state.activity(id.op) {
                        prefetch(activity.options.settings());
                    }
                }
            }
        }
    }
}
