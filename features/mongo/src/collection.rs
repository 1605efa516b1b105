//! A collection of JSON values, each under the fields that identify it.

use cairnflow_runtime::store::Page;
use cairnflow_runtime::{Error, Result};
use futures_util::TryStreamExt;
use mongodb::bson::oid::ObjectId;
use mongodb::bson::{Bson, Document, doc};
use mongodb::error::{ErrorKind, WriteFailure};
use mongodb::options::IndexOptions;
use mongodb::{Database, IndexModel};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

/// A document holds 16 MiB at most, and a value may be longer.
const PIECE_BYTES: usize = 8 << 20;
const DUPLICATE_KEY: i32 = 11000;

pub(crate) fn failed(error: mongodb::error::Error) -> Error {
    Error::store_unavailable(format_args!("MongoDB: {error}"))
}

pub(crate) fn malformed(error: impl std::fmt::Display) -> Error {
    Error::store_fault(format_args!("MongoDB: {error}"))
}

#[derive(Clone)]
pub(crate) struct Collection {
    pub documents: mongodb::Collection<Document>,
    /// The pieces of long values, under the same fields as the value itself.
    pieces: mongodb::Collection<Document>,
}

impl Collection {
    pub async fn open(
        database: &Database,
        name: &str,
        identity: Document,
        searches: Vec<Document>,
    ) -> Result<Self> {
        let (documents, pieces) =
            (database.collection(name), database.collection(&format!("{name}.pieces")));
        let index = |keys, is_unique| {
            IndexModel::builder()
                .keys(keys)
                .options(IndexOptions::builder().unique(is_unique).build())
                .build()
        };
        let indexes =
            searches.into_iter().map(|keys| index(keys, None)).chain([index(identity, Some(true))]);
        documents.create_indexes(indexes).await.map_err(failed)?;
        Ok(Self { documents, pieces })
    }

    /// The fields that hold the value. The pieces of a long one are stored first, under `owner`.
    pub async fn fields_of(&self, value: &impl Serialize, owner: &Document) -> Result<Document> {
        let json = serde_json::to_string(value).map_err(malformed)?;
        if json.len() <= PIECE_BYTES {
            return Ok(doc! {"json": json});
        }
        let digest = Sha256::new().chain_update(owner.to_string()).chain_update(&json).finalize();
        let digest: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
        let (mut rest, mut ids) = (json.as_str(), Vec::new());
        while !rest.is_empty() {
            let end = (0..=PIECE_BYTES.min(rest.len())).rfind(|at| rest.is_char_boundary(*at));
            let ((text, later), id) =
                (rest.split_at(end.unwrap_or(rest.len())), format!("{digest}-{}", ids.len()));
            let mut piece = doc! {"_id": &id, "text": text};
            piece.extend(owner.clone());
            unless_duplicate(self.pieces.insert_one(piece).await)?;
            ids.push(id);
            rest = later;
        }
        Ok(doc! {"json": ids})
    }

    /// Adds the value unless one with these fields is there, and says whether it did.
    pub async fn add(&self, mut fields: Document, value: &impl Serialize) -> Result<bool> {
        fields.extend(self.fields_of(value, &fields).await?);
        unless_duplicate(self.documents.insert_one(fields).await)
    }

    pub async fn value_of<T: DeserializeOwned>(&self, document: &Document) -> Result<T> {
        let Ok(ids) = document.get_array("json") else {
            return serde_json::from_str(document.get_str("json").map_err(malformed)?)
                .map_err(malformed);
        };
        let mut json = String::new();
        for id in ids {
            let piece = self.pieces.find_one(doc! {"_id": id}).await.map_err(failed)?;
            json += piece
                .ok_or_else(|| {
                    Error::store_unavailable("MongoDB: a value is being deleted, or lacks a piece")
                })?
                .get_str("text")
                .map_err(malformed)?;
        }
        serde_json::from_str(&json).map_err(malformed)
    }

    pub async fn find(
        &self,
        filter: Document,
        order: Document,
        limit: Option<usize>,
    ) -> Result<Vec<Document>> {
        let limit = limit.map_or(0, |limit| limit.try_into().unwrap_or(i64::MAX));
        self.documents
            .find(filter)
            .sort(order)
            .limit(limit)
            .await
            .map_err(failed)?
            .try_collect()
            .await
            .map_err(failed)
    }

    pub async fn values<T: DeserializeOwned>(&self, documents: &[Document]) -> Result<Vec<T>> {
        let mut values = Vec::with_capacity(documents.len());
        for document in documents {
            values.push(self.value_of(document).await?);
        }
        Ok(values)
    }

    /// Up to `limit` documents, and the `token` of the last if more follow.
    pub async fn page(
        &self,
        filter: Document,
        order: Document,
        limit: usize,
        token: impl Fn(&Document) -> Option<String>,
    ) -> Result<Page<Document>> {
        if limit == 0 {
            return Err(Error::invalid("page size", "it is zero"));
        }
        let mut found = self.find(filter, order, Some(limit.saturating_add(1))).await?;
        let has_more = found.len() > limit;
        found.truncate(limit);
        let next = found.last().filter(|_| has_more).and_then(token);
        Ok(Page::new(found, next))
    }

    /// A page in the order of a time, and within one millisecond in the order of insertion.
    pub async fn page_by_time(
        &self,
        mut filter: Document,
        (field, direction): (&str, i32),
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<Document>> {
        if let Some(after) = after {
            let parse = |(time, id): (&str, &str)| {
                Some((time.parse::<i64>().ok()?, ObjectId::parse_str(id).ok()?))
            };
            let (time, id) = after.split_once('-').and_then(parse).ok_or_else(unknown_page)?;
            let beyond = if direction > 0 { "$gt" } else { "$lt" };
            filter.insert(
                "$or",
                vec![doc! {field: {beyond: time}}, doc! {field: time, "_id": {beyond: id}}],
            );
        }
        let token = |last: &Document| {
            Some(format!("{}-{}", last.get_i64(field).ok()?, last.get_object_id("_id").ok()?))
        };
        self.page(filter, doc! {field: direction, "_id": direction}, limit, token).await
    }

    pub async fn delete(&self, filter: Document) -> Result<()> {
        self.documents.delete_many(filter.clone()).await.map_err(failed)?;
        self.pieces.delete_many(filter).await.map(drop).map_err(failed)
    }
}

pub(crate) fn unknown_page() -> Error {
    Error::invalid("page", "it is not one that a list has named as its next")
}

pub(crate) fn millis(time: cairnflow_runtime::engine::Timestamp) -> Bson {
    i64::try_from(time.as_millis()).unwrap_or(i64::MAX).into()
}

/// False if the write was refused because its document is there already.
pub(crate) fn unless_duplicate<T>(written: mongodb::error::Result<T>) -> Result<bool> {
    let Err(error) = written else { return Ok(true) };
    match &*error.kind {
        ErrorKind::Write(WriteFailure::WriteError(refusal)) if refusal.code == DUPLICATE_KEY => {
            Ok(false)
        }
        _ => Err(failed(error)),
    }
}
