//! Answering queries: the workflow's, and the adapter's own.

use cairnflow_engine::{Cursor, Error, Result, Subject};

use super::{Run, WireCommand};
use crate::wire::coresdk::workflow_activation::QueryWorkflow;
use crate::wire::coresdk::workflow_commands::query_result::Variant;
use crate::wire::coresdk::workflow_commands::{QueryResult, QuerySuccess};
use crate::wire::payload::{self, Payload};
use crate::wire::protocol::{DERIVED_QUERY, ERROR_KEY, NEWS_QUERY, PIECE_KEY, Piece, PieceWanted};
use crate::wire::{self, failure};

const PIECE_BYTES: usize = 1536 << 10;

impl Run {
    pub(super) fn answer(&mut self, query: QueryWorkflow) -> WireCommand {
        let wanted = payload::decode::<PieceWanted>(query.arguments.get(1)).ok();
        let response = match wanted {
            // Of a failed query Temporal passes on only the words.
            Some(wanted) => Ok(self.piece(&query, &wanted).unwrap_or_else(|error| {
                let mut answer = payload::of(&error);
                answer.metadata.insert(ERROR_KEY.to_owned(), Vec::new());
                answer
            })),
            None => self.whole(&query),
        };
        let variant = match response {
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
            name => self
                .machine
                .query(name, &payload::decode(input)?)
                .map(|answer| payload::of_value(&answer)),
        }
    }

    fn piece(&mut self, query: &QueryWorkflow, wanted: &PieceWanted) -> Result<Payload> {
        let (digest, whole) = match self
            .long_answer
            .take_if(|(digest, _)| wanted.offset > 0 && *digest == wanted.digest)
        {
            Some(kept) => kept,
            None => {
                let whole = payload::compressed(self.whole(query)?);
                if whole.data.len() <= PIECE_BYTES {
                    return Ok(whole);
                }
                (wire::hash(&[&whole.data]), whole)
            }
        };
        let (total_bytes, rest) =
            (whole.data.len(), whole.data.get(wanted.offset..).unwrap_or_default());
        let mut piece = Payload {
            metadata: whole.metadata.clone(),
            data: rest[..rest.len().min(PIECE_BYTES)].to_vec(),
            ..Default::default()
        };
        piece
            .metadata
            .insert(PIECE_KEY.to_owned(), payload::of(&Piece { total_bytes, digest }).data);
        if rest.len() > PIECE_BYTES {
            self.long_answer = Some((digest, whole));
        }
        Ok(piece)
    }
}
