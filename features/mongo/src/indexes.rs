//! Creating a collection's indexes, or making sure that it is safe not to.

use cairnflow_runtime::{Error, Result};
use futures_util::TryStreamExt;
use mongodb::bson::{Document, doc};
use mongodb::error::ErrorKind;
use mongodb::options::IndexOptions;
use mongodb::{Collection, IndexModel};

use crate::collection::failed;

const UNAUTHORIZED: i32 = 13;
const NAMESPACE_NOT_FOUND: i32 = 26;
/// Atlas's shared clusters give this for an action that the user may not take.
const ATLAS_ERROR: i32 = 8000;

fn has_code(error: &mongodb::error::Error, codes: &[i32]) -> bool {
    matches!(&*error.kind, ErrorKind::Command(refusal) if codes.contains(&refusal.code))
}

fn is_forbidden(error: &mongodb::error::Error) -> bool {
    has_code(error, &[UNAUTHORIZED, ATLAS_ERROR])
}

/// `identity` gets a unique index, which is what keeps a write that comes again from being doubled.
pub(crate) async fn prepare(
    collection: &Collection<Document>,
    identity: Document,
    searches: Vec<Document>,
) -> Result<()> {
    let index = |keys, is_unique| {
        IndexModel::builder()
            .keys(keys)
            .options(IndexOptions::builder().unique(is_unique).build())
            .build()
    };
    let indexes = searches.into_iter().map(|keys| index(keys, None));
    match collection.create_indexes(indexes.chain([index(identity.clone(), Some(true))])).await {
        Ok(_) => return Ok(()),
        Err(error) if is_forbidden(&error) => {}
        Err(error) => return Err(failed(error)),
    }
    if has_unique_index(collection, &identity).await? || !may_write(collection).await? {
        return Ok(());
    }
    Err(Error::invalid(
        "MongoDB user",
        format_args!(
            "it may write to {} but not create its unique index on {identity}; connect once as a user who may",
            collection.namespace()
        ),
    ))
}

async fn has_unique_index(collection: &Collection<Document>, keys: &Document) -> Result<bool> {
    let indexes: Vec<_> = match collection.list_indexes().await {
        Ok(indexes) => indexes.try_collect().await.map_err(failed)?,
        Err(error) if has_code(&error, &[NAMESPACE_NOT_FOUND]) => Vec::new(),
        Err(error) => return Err(failed(error)),
    };
    let is_unique =
        |index: &IndexModel| index.options.as_ref().is_some_and(|it| it.unique == Some(true));
    Ok(indexes.iter().any(|index| is_unique(index) && index.keys.keys().eq(keys.keys())))
}

/// Tries an update that matches nothing.
async fn may_write(collection: &Collection<Document>) -> Result<bool> {
    match collection.update_one(doc! {"_id": {"$in": []}}, doc! {"$set": {"json": ""}}).await {
        Ok(_) => Ok(true),
        Err(error) if is_forbidden(&error) => Ok(false),
        Err(error) => Err(failed(error)),
    }
}
