//! Values that are too long for one document. Their document's field `json` lists the ids of their
//! pieces, which are stored before it.

use cairnflow_runtime::Result;
use mongodb::bson::{Bson, DateTime, Document, doc};
use sha2::{Digest, Sha256};

use crate::collection::{failed, malformed, unless_duplicate};

/// A document holds 16 MiB at most, and a value may be longer.
const PIECE_BYTES: usize = 8 << 20;
/// A piece that no document has named for so long is of a write that was cut off.
const MAX_WRITE_MILLIS: i64 = 3600 * 1000;

/// The ids of the pieces of the document's value. A short value has none.
pub(crate) fn ids_in(document: &Document) -> &[Bson] {
    document.get_array("json").map_or(&[], Vec::as_slice)
}

/// Each piece has the fields that identify its value, which are its `owner`.
#[derive(Clone)]
pub(crate) struct Pieces(pub mongodb::Collection<Document>);

impl Pieces {
    /// Gives the field `json`. Writes with the same owner, value and `salt` share their pieces.
    pub async fn store(&self, json: String, owner: &Document, salt: &[u8]) -> Result<Document> {
        if json.len() <= PIECE_BYTES {
            return Ok(doc! {"json": json});
        }
        let digest = Sha256::new()
            .chain_update(owner.to_string())
            .chain_update(&json)
            .chain_update(salt)
            .finalize();
        let digest: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
        let (mut rest, mut ids) = (json.as_str(), Vec::new());
        while !rest.is_empty() {
            let end = (0..=PIECE_BYTES.min(rest.len())).rfind(|at| rest.is_char_boundary(*at));
            let (text, later) = rest.split_at(end.unwrap_or(rest.len()));
            let id = format!("{digest}-{}", ids.len());
            let mut piece = doc! {"_id": &id, "text": text, "stored_at": DateTime::now()};
            piece.extend(owner.clone());
            unless_duplicate(self.0.insert_one(piece).await)?;
            ids.push(id);
            rest = later;
        }
        Ok(doc! {"json": ids})
    }

    /// `None` if a piece is gone.
    pub async fn read(&self, ids: &[Bson]) -> Result<Option<String>> {
        let mut json = String::new();
        for id in ids {
            let Some(piece) = self.0.find_one(doc! {"_id": id}).await.map_err(failed)? else {
                return Ok(None);
            };
            json += piece.get_str("text").map_err(malformed)?;
        }
        Ok(Some(json))
    }

    pub async fn delete(&self, filter: Document) -> Result<()> {
        self.0.delete_many(filter).await.map(drop).map_err(failed)
    }

    pub async fn delete_ids(&self, ids: &[Bson]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        self.delete(doc! {"_id": {"$in": ids}}).await
    }

    /// Deletes what earlier writes of the owner have left, once its value has been replaced. Recent
    /// pieces stay, since a write that is under way may be about to name them.
    pub async fn sweep(&self, owner: &Document, kept: &[Bson]) -> Result<()> {
        let recently = DateTime::from_millis(DateTime::now().timestamp_millis() - MAX_WRITE_MILLIS);
        let mut left = doc! {"_id": {"$nin": kept}, "stored_at": {"$not": {"$gte": recently}}};
        left.extend(owner.clone());
        self.delete(left).await
    }
}
