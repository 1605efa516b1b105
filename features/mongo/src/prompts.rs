use async_trait::async_trait;
use cairnflow_runtime::Result;
use cairnflow_runtime::prompt::{PromptOverride, PromptScope};
use cairnflow_runtime::store::PromptStore;
use mongodb::bson::{Document, doc};

use crate::Mongo;
use crate::collection::malformed;

impl Mongo {
    async fn overrides(&self, filter: Document) -> Result<Vec<PromptOverride>> {
        self.prompts.values(&self.prompts.find(filter, doc! {"number": 1}, None).await?).await
    }
}

#[async_trait]
impl PromptStore for Mongo {
    /// An override that is the latest in its scope already is not added again.
    async fn add(&self, entry: &PromptOverride) -> Result<()> {
        let (prompt_id, session_id) = (&entry.prompt_id, &entry.scope.session_id);
        loop {
            let last = self
                .prompts
                .find(doc! {"prompt_id": prompt_id}, doc! {"number": -1}, Some(1))
                .await?;
            let number = last
                .first()
                .map_or(Ok(0), |last| last.get_i64("number"))
                .map_err(malformed)?
                .saturating_add(1);
            let similar =
                self.overrides(doc! {"prompt_id": prompt_id, "session_id": session_id}).await?;
            let is_there = similar.iter().rfind(|known| known.scope == entry.scope) == Some(entry);
            // It is refused if another writer has taken the number.
            if is_there
                || self
                    .prompts
                    .add(
                        doc! {"prompt_id": prompt_id, "number": number, "session_id": session_id},
                        entry,
                    )
                    .await?
            {
                return Ok(());
            }
        }
    }

    async fn history(&self, prompt_id: &str) -> Result<Vec<PromptOverride>> {
        self.overrides(doc! {"prompt_id": prompt_id}).await
    }

    async fn delete_for_session(&self, session_id: &str) -> Result<()> {
        self.prompts.delete(doc! {"session_id": session_id}).await
    }

    async fn resolve(
        &self,
        prompt_id: &str,
        scope: &PromptScope,
    ) -> Result<Option<PromptOverride>> {
        let candidates = self
            .overrides(
                doc! {"prompt_id": prompt_id, "session_id": {"$in": [null, &scope.session_id]}},
            )
            .await?;
        Ok(scope.choose(&candidates).cloned())
    }
}
