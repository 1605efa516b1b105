//! Answering queries: the workflow's, and the adapter's own.

use cairnflow_engine::{Cursor, Error, Result, Subject};

use super::{Run, WireCommand};
use crate::wire::coresdk::workflow_activation::QueryWorkflow;
use crate::wire::coresdk::workflow_commands::query_result::Variant;
use crate::wire::coresdk::workflow_commands::{QueryResult, QuerySuccess};
use crate::wire::payload::{self, Payload};
use crate::wire::protocol::{
    DERIVED_QUERY, ERROR_KEY, NEWS_QUERY, PIECE_KEY, Piece, PieceWanted, RETRY_QUERY,
};
use crate::wire::{self, failure};

const MAX_PIECE_BYTES: usize = 1536 << 10;
const MIN_PIECE_BYTES: usize = 16 << 10;
/// The id that the core gives a query which has come without a task.
pub(super) const LONE_QUERY_ID: &str = "legacy_query";

impl Run {
    pub(super) fn answer(&mut self, query: QueryWorkflow) -> WireCommand {
        let wanted = payload::decode::<PieceWanted>(query.arguments.get(1)).ok();
        // The answer to a query that comes with a task shares that task's request.
        let shares_task = query.query_id != LONE_QUERY_ID;
        let room = if shares_task { self.budget.room() } else { usize::MAX };
        let piece_bytes = room.clamp(MIN_PIECE_BYTES, MAX_PIECE_BYTES);
        let wanted_whole = wanted.is_none();
        let response = match wanted {
            // Of a failed query Temporal passes on only the words.
            Some(wanted) => Ok(self.piece(&query, &wanted, piece_bytes).unwrap_or_else(|error| {
                let mut answer = payload::of(&error);
                answer.metadata.insert(ERROR_KEY.to_owned(), Vec::new());
                answer
            })),
            None => self.whole(&query),
        };
        let bytes = payload::size(response.as_ref().ok());
        if shares_task {
            self.budget.spend(bytes);
        }
        let variant = match response {
            // Another SDK's client takes no pieces.
            Ok(_) if wanted_whole && bytes > room.max(MIN_PIECE_BYTES) => {
                let reason = "the run's task has no room for so long an answer; ask again";
                Variant::Failed(failure::refusal(&Error::Unreachable(reason.to_owned())))
            }
            Ok(response) => Variant::Succeeded(QuerySuccess { response: Some(response) }),
            Err(error) => Variant::Failed(failure::refusal(&error)),
        };
        QueryResult { query_id: query.query_id, variant: Some(variant) }.into()
    }

    fn whole(&mut self, query: &QueryWorkflow) -> Result<Payload> {
        let input = query.arguments.first();
        match query.query_type.as_str() {
            NEWS_QUERY => {
                let delivered = self.deliveries.as_ref().map_or(Cursor::START, |it| it.delivered);
                Ok(payload::of(&self.journal.news(payload::decode(input)?, delivered)))
            }
            DERIVED_QUERY => {
                let op = payload::decode(input)?;
                let derived = self
                    .derived(op)
                    .ok_or_else(|| Error::not_found(Subject::PendingActivity, &format!("{op}")))?;
                derived.to_json().map(payload::of_json)
            }
            RETRY_QUERY => Ok(payload::of(&self.plan_retry()?)),
            name => self
                .machine
                .query(name, &payload::decode(input)?)
                .map(|answer| payload::of_value(&answer)),
        }
    }

    fn piece(
        &mut self,
        query: &QueryWorkflow,
        wanted: &PieceWanted,
        piece_bytes: usize,
    ) -> Result<Payload> {
        let (digest, whole) = match self
            .long_answer
            .take_if(|(digest, _)| wanted.offset > 0 && *digest == wanted.digest)
        {
            Some(kept) => kept,
            None => {
                let whole = payload::compressed(self.whole(query)?);
                if whole.data.len() <= piece_bytes {
                    return Ok(whole);
                }
                (wire::hash(&[&whole.data]), whole)
            }
        };
        let (total_bytes, rest) =
            (whole.data.len(), whole.data.get(wanted.offset..).unwrap_or_default());
        let mut piece = Payload {
            metadata: whole.metadata.clone(),
            data: rest[..rest.len().min(piece_bytes)].to_vec(),
            ..Default::default()
        };
        piece
            .metadata
            .insert(PIECE_KEY.to_owned(), payload::of(&Piece { total_bytes, digest }).data);
        if rest.len() > piece_bytes {
            self.long_answer = Some((digest, whole));
        }
        Ok(piece)
    }
}
