use async_trait::async_trait;
use cairnflow_runtime::Result;
use cairnflow_runtime::engine::Labels;
use cairnflow_runtime::host::AGENT_WORKFLOW;
use cairnflow_runtime::store::{Page, RunFilter, RunRecord, RunStatus, RunStore};
use mongodb::bson::{Document, doc};

use crate::Mongo;
use crate::collection::millis;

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
        let owner = doc! {"run_id": &record.run_id};
        let started_at = millis(record.started_at);
        let mut replaced = owner.clone();
        let mut fields = self.runs.fields_of(record, &owner).await?;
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
        self.runs.replace(&owner, replaced, fields).await
    }

    async fn get(&self, run_id: &str) -> Result<Option<RunRecord>> {
        Ok(self
            .runs
            .values(&self.runs.find(doc! {"run_id": run_id}, doc! {}, None).await?)
            .await?
            .pop())
    }

    async fn list(
        &self,
        filter: &RunFilter,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<RunRecord>> {
        let wanted =
            [("agent_id", filter.agent_id.clone()), ("session_id", filter.session_id.clone())];
        let mut conditions: Document = wanted
            .into_iter()
            .filter_map(|(field, value)| Some((field.to_owned(), value?.into())))
            .collect();
        if !filter.statuses.is_empty() {
            conditions.insert(
                "status",
                doc! {"$in": Vec::from_iter(filter.statuses.iter().copied().map(name_of))},
            );
        }
        if !filter.labels.is_empty() {
            conditions.insert("labels", doc! {"$all": pairs(&filter.labels)});
        }
        let bounds = [("$gte", filter.started_from), ("$lt", filter.started_before)];
        let bounds: Document = bounds
            .into_iter()
            .filter_map(|(bound, time)| Some((bound.to_owned(), millis(time?))))
            .collect();
        if !bounds.is_empty() {
            conditions.insert("started_at", bounds);
        }
        if filter.workflow.as_ref().is_some_and(|name| name != AGENT_WORKFLOW) {
            conditions.insert("run_id", doc! {"$in": []});
        }
        // What no index helps with is checked here.
        let mut after = after.map(str::to_owned);
        loop {
            let page = self
                .runs
                .page_by_time(conditions.clone(), ("started_at", -1), after.as_deref(), limit)
                .await?;
            let mut records = self.runs.values(&page.items).await?;
            records.retain(|record| filter.admits(record));
            if !records.is_empty() || page.next.is_none() {
                return Ok(Page::new(records, page.next));
            }
            after = page.next;
        }
    }

    async fn delete(&self, run_id: &str) -> Result<()> {
        self.runs.delete(doc! {"run_id": run_id}).await
    }
}
