use async_trait::async_trait;
use cairnflow_runtime::Result;
use cairnflow_runtime::engine::Labels;
use cairnflow_runtime::store::{Page, RunQuery, RunRecord, RunStatus, RunStore};
use mongodb::bson::oid::ObjectId;
use mongodb::bson::{Document, doc};

use crate::Mongo;
use crate::collection::{failed, millis, unless_duplicate};

fn pairs(labels: &Labels) -> Vec<Document> {
    labels.iter().map(|(name, value)| doc! {"name": name, "value": value}).collect()
}

fn name_of(status: RunStatus) -> String {
    serde_json::json!(status).as_str().unwrap_or_default().to_owned()
}

#[async_trait]
impl RunStore for Mongo {
    /// A record that comes late, as it may from one of several workers, does not reopen its run.
    async fn put(&self, record: &RunRecord) -> Result<()> {
        let (mut replaced, started_at) =
            (doc! {"run_id": &record.run_id}, millis(record.started_at));
        let mut fields = self.runs.fields_of(record, &replaced).await?;
        fields.extend(doc! {
            "agent_id": &record.agent_id,
            "session_id": &record.session_id,
            "status": name_of(record.status),
            "is_finished": record.status.is_finished(),
            "labels": pairs(&record.labels),
            "started_at": &started_at,
        });
        if !record.status.is_finished() {
            replaced.insert(
                "$or",
                vec![doc! {"is_finished": false}, doc! {"started_at": {"$ne": started_at}}],
            );
        }
        let change = doc! {"$set": fields, "$setOnInsert": {"_id": ObjectId::new()}};
        let write = |may_add| {
            self.runs.documents.update_one(replaced.clone(), change.clone()).upsert(may_add)
        };
        if !unless_duplicate(write(true).await)? {
            // Another writer may have added it just now.
            write(false).await.map_err(failed)?;
        }
        Ok(())
    }

    async fn get(&self, run_id: &str) -> Result<Option<RunRecord>> {
        Ok(self
            .runs
            .values(&self.runs.find(doc! {"run_id": run_id}, doc! {}, None).await?)
            .await?
            .pop())
    }

    async fn search(
        &self,
        query: &RunQuery,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<RunRecord>> {
        let wanted = [
            ("status", query.status.map(name_of)),
            ("agent_id", query.agent_id.clone()),
            ("session_id", query.session_id.clone()),
        ];
        let mut filter: Document = wanted
            .into_iter()
            .filter_map(|(field, value)| Some((field.to_owned(), value?.into())))
            .collect();
        if !query.labels.is_empty() {
            filter.insert("labels", doc! {"$all": pairs(&query.labels)});
        }
        let page = self.runs.page_by_time(filter, ("started_at", -1), after, limit).await?;
        Ok(Page::new(self.runs.values(&page.items).await?, page.next))
    }

    async fn delete(&self, run_id: &str) -> Result<()> {
        self.runs.delete(doc! {"run_id": run_id}).await
    }
}
