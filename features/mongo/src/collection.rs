//! A collection of JSON values, each under the fields that identify it.

use std::borrow::Cow;

use cairnflow_runtime::store::Page;
use cairnflow_runtime::{Error, Result};
use futures_util::TryStreamExt;
use mongodb::Database;
use mongodb::bson::oid::ObjectId;
use mongodb::bson::{Bson, Document, doc};
use mongodb::error::{ErrorKind, WriteFailure};
use mongodb::options::{ReadPreference, SelectionCriteria};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::indexes;
use crate::pieces::{Pieces, ids_in};

const DUPLICATE_KEY: i32 = 11000;
/// For a read on which a deletion rests, whatever the address prefers.
const PRIMARY: SelectionCriteria = SelectionCriteria::ReadPreference(ReadPreference::Primary);

pub(crate) fn failed(error: mongodb::error::Error) -> Error {
    Error::store_unavailable(format_args!("MongoDB: {error}"))
}

pub(crate) fn malformed(error: impl std::fmt::Display) -> Error {
    Error::store_fault(format_args!("MongoDB: {error}"))
}

#[derive(Clone)]
pub(crate) struct Collection {
    pub documents: mongodb::Collection<Document>,
    pieces: Pieces,
}

impl Collection {
    pub async fn open(
        database: &Database,
        name: &str,
        identity: Document,
        searches: Vec<Document>,
    ) -> Result<Self> {
        let documents = database.collection(name);
        indexes::prepare(&documents, identity, searches).await?;
        Ok(Self { documents, pieces: Pieces(database.collection(&format!("{name}.pieces"))) })
    }

    /// The fields that hold the value. The pieces of a long one are stored first, under `owner`. They
    /// are this write's own, so whoever replaces the value can delete them without a lock.
    pub async fn fields_of(&self, value: &impl Serialize, owner: &Document) -> Result<Document> {
        let json = serde_json::to_string(value).map_err(malformed)?;
        self.pieces.store(json, owner, &ObjectId::new().bytes()).await
    }

    /// Sets `fields`, which come from [`Collection::fields_of`], in the document that `filter` finds.
    /// It adds a document unless `owner` has one. Either way no pieces of the losing value are left.
    pub async fn replace(
        &self,
        owner: &Document,
        filter: Document,
        fields: Document,
    ) -> Result<()> {
        let change = doc! {"$set": &fields, "$setOnInsert": {"_id": ObjectId::new()}};
        let write = |may_add| {
            self.documents.find_one_and_update(filter.clone(), change.clone()).upsert(may_add)
        };
        let replaced = match write(true).await {
            Ok(replaced) => replaced.unwrap_or_default(),
            // Another writer has added it just now, or the filter protects it.
            Err(error) if is_duplicate(&error) => match write(false).await.map_err(failed)? {
                Some(replaced) => replaced,
                None => return self.pieces.delete_ids(ids_in(&fields)).await,
            },
            Err(error) => return Err(failed(error)),
        };
        let (old, new) = (ids_in(&replaced), ids_in(&fields));
        if old.is_empty() && new.is_empty() {
            return Ok(());
        }
        self.pieces.delete_ids(old).await?;
        self.pieces.sweep(owner, new).await
    }

    /// Adds the value unless one with these fields is there, and says whether it did.
    pub async fn add(&self, owner: Document, value: &impl Serialize) -> Result<bool> {
        let json = serde_json::to_string(value).map_err(malformed)?;
        // Without a salt, a write that comes again takes up the pieces of one that was cut off.
        let mut document = self.pieces.store(json, &owner, &[]).await?;
        document.extend(owner.clone());
        if unless_duplicate(self.documents.insert_one(&document).await)? {
            return Ok(true);
        }
        let ours = ids_in(&document);
        if !ours.is_empty() {
            let mut same = owner;
            same.insert("json", ours);
            let found = self.documents.find_one(same).selection_criteria(PRIMARY).await;
            if found.map_err(failed)?.is_none() {
                self.pieces.delete_ids(ours).await?;
            }
        }
        Ok(false)
    }

    pub async fn value_of<T: DeserializeOwned>(&self, document: &Document) -> Result<T> {
        let mut document = Cow::Borrowed(document);
        loop {
            if let Ok(json) = document.get_str("json") {
                return serde_json::from_str(json).map_err(malformed);
            }
            let ids = document.get_array("json").map_err(malformed)?;
            if let Some(json) = self.pieces.read(ids).await? {
                return serde_json::from_str(&json).map_err(malformed);
            }
            // It may have been replaced since it was found.
            let successor = doc! {"_id": document.get("_id"), "json": {"$ne": ids}};
            let Some(successor) = self.documents.find_one(successor).await.map_err(failed)? else {
                return Err(Error::store_unavailable(
                    "MongoDB: a value is being deleted, or lacks a piece",
                ));
            };
            document = Cow::Owned(successor);
        }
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
        self.pieces.delete(filter).await
    }
}

pub(crate) fn unknown_page() -> Error {
    Error::invalid("page", "it is not one that a list has named as its next")
}

pub(crate) fn millis(time: cairnflow_runtime::engine::Timestamp) -> Bson {
    i64::try_from(time.as_millis()).unwrap_or(i64::MAX).into()
}

fn is_duplicate(error: &mongodb::error::Error) -> bool {
    match &*error.kind {
        ErrorKind::Write(WriteFailure::WriteError(refusal)) => refusal.code == DUPLICATE_KEY,
        ErrorKind::Command(refusal) => refusal.code == DUPLICATE_KEY,
        _ => false,
    }
}

/// False if the write was refused because its document is there already.
pub(crate) fn unless_duplicate<T>(written: mongodb::error::Result<T>) -> Result<bool> {
    match written {
        Ok(_) => Ok(true),
        Err(error) if is_duplicate(&error) => Ok(false),
        Err(error) => Err(failed(error)),
    }
}
