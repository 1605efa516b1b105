//! Gathering what the model's view of a conversation is made of.

use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::{Client, Timestamp};

use super::conversations::{Conversations, Reach, Successor};
use crate::conversation::{
    Aside, Conversation, Cut, Earlier, Edits, Position, RunPart, Summary, SummaryRef,
};
use crate::error::Result;

/// A run at one of its planner calls.
#[derive(Clone, Copy)]
pub(crate) struct Viewer<'a> {
    pub successor: Successor<'a>,
    pub own: &'a RunPart,
    pub due: &'a [Aside],
    /// Its latest own edits.
    pub edits: Option<&'a Edits>,
    pub needs_whole_transcript: bool,
    /// The age at which runs are deleted, and when this one began.
    pub retention: Option<(Duration, Timestamp)>,
}

pub(crate) struct Loaded {
    pub conversation: Conversation,
    /// The summary cannot be used any more. The conversation's edits do without it, and should be recorded.
    pub has_lost_summary: bool,
}

impl Conversations {
    /// The runs before the viewer. Retention keeps them for as long as that is open, unless they had
    /// expired when it began. Those could vanish at any moment, so they are left out from the start.
    pub async fn unexpired(
        &self,
        client: &Client,
        viewer: Viewer<'_>,
        reach: Reach<'_>,
    ) -> Result<Arc<Earlier>> {
        let earlier = self.before(client, viewer.successor, reach).await?;
        let Some((age, began)) = viewer.retention else { return Ok(earlier) };
        let is_live = |finished_at: Timestamp| finished_at + age > began;
        if earlier.runs.last().is_none_or(|oldest| is_live(oldest.info.updated_at)) {
            return Ok(earlier);
        }
        let live = earlier.runs.iter().take_while(|run| is_live(run.info.updated_at));
        Ok(Arc::new(Earlier::new(live.cloned().collect(), true)))
    }

    pub async fn load(&self, client: &Client, viewer: Viewer<'_>) -> Result<Loaded> {
        let reach =
            if viewer.needs_whole_transcript { Reach::Whole } else { Reach::View(viewer.edits) };
        let earlier = self.unexpired(client, viewer, reach).await?;
        let mut conversation = Conversation {
            edits: viewer.edits.or(earlier.edits.as_ref()).cloned().unwrap_or_default(),
            own: viewer.own.clone(),
            due: viewer.due.to_vec(),
            summary: None,
            earlier,
        };
        // The conversation now begins after a deleted run, and the summary is of what came before that.
        if conversation.edits.reach().is_some_and(|runs| runs > conversation.earlier.runs.len()) {
            conversation.edits.cut = None;
        }
        let Some(cut) = &conversation.edits.cut else {
            return Ok(Loaded { conversation, has_lost_summary: false });
        };
        let Successor { session_id, agent_id, notes, .. } = viewer.successor;
        let is_foreign = notes.own_agent_only && cut.only_agent.as_deref() != Some(agent_id);
        if !is_foreign {
            conversation.summary = self.summaries.read(client, session_id, &cut.summary).await?;
        }
        let has_lost_summary = conversation.summary.is_none();
        if has_lost_summary {
            let earlier = self.unexpired(client, viewer, Reach::Recent).await?;
            begin_afresh(&mut conversation, earlier, agent_id);
        }
        Ok(Loaded { conversation, has_lost_summary })
    }
}

/// Makes the view begin with the oldest of these runs. The next overflow then summarises them anew.
fn begin_afresh(conversation: &mut Conversation, earlier: Arc<Earlier>, agent_id: &str) {
    conversation.edits.cut = None;
    if !earlier.is_whole {
        conversation.summary = Some(Arc::new(Summary::of_gap()));
        conversation.edits.cut = Some(Cut {
            start: Position { runs_back: earlier.runs.len(), index: 0 },
            kept: Vec::new(),
            summary: SummaryRef::Inline(Summary::of_gap()),
            only_agent: Some(agent_id.to_owned()),
            goal: None,
        });
    }
    conversation.earlier = earlier;
}
