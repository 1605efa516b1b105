//! Versioned prompts, and overrides of them for a session, a facility or an organisation.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::context::RunContext;
use crate::error::{Error, Result};
use crate::names::check_id;
use crate::store::PromptStore;
use crate::template::Template;

/// The run label that names a run's facility.
pub const FACILITY_LABEL: &str = "facility";
/// The run label that names a run's organisation.
pub const ORG_LABEL: &str = "org";

/// A baseline prompt: a minijinja template that is fixed once the runtime is built.
#[derive(Debug, Clone)]
#[must_use = "a prompt does nothing until it is registered"]
pub struct Prompt {
    id: String,
    template: String,
    version: Option<String>,
}

impl Prompt {
    /// A prompt whose version is `sha256:` and the hash of its template.
    pub fn new(id: impl Into<String>, template: impl Into<String>) -> Self {
        Self { id: id.into(), template: template.into(), version: None }
    }

    /// Gives it a version of your own.
    pub fn version(self, version: impl Into<String>) -> Self {
        Self { version: Some(version.into()), ..self }
    }

    /// Makes it an override of the baseline with the same id, within `scope`.
    pub(crate) fn into_override(self, scope: PromptScope) -> Result<(PromptOverride, Template)> {
        check_id("prompt id", &self.id)?;
        let hash = || {
            Sha256::digest(&self.template)
                .iter()
                .fold("sha256:".to_owned(), |text, byte| format!("{text}{byte:02x}"))
        };
        let version = self.version.clone().unwrap_or_else(hash);
        check_id("prompt version", &version)?;
        let entry = PromptOverride { prompt_id: self.id, scope, template: self.template, version };
        let template = entry.compile()?;
        Ok((entry, template))
    }
}

/// Which prompt, in which version, went into something.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PromptRef {
    /// The prompt.
    pub prompt_id: String,
    /// The version that was rendered.
    pub version: String,
}

/// A rendered prompt.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RenderedPrompt {
    /// The text.
    pub text: String,
    /// Where it came from.
    pub reference: PromptRef,
    /// The scope of the override that was used, if one was.
    pub scope: Option<PromptScope>,
}

/// The runs that an override applies to: those that match all the parts that are set.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PromptScope {
    /// The run's session.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session_id: Option<String>,
    /// The run's [`FACILITY_LABEL`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub facility: Option<String>,
    /// The run's [`ORG_LABEL`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub org: Option<String>,
}

impl PromptScope {
    /// All runs.
    pub fn global() -> Self {
        Self::default()
    }

    /// Narrows it to a session.
    #[must_use]
    pub fn session(self, session_id: impl Into<String>) -> Self {
        Self { session_id: Some(session_id.into()), ..self }
    }

    /// Narrows it to a facility.
    #[must_use]
    pub fn facility(self, facility: impl Into<String>) -> Self {
        Self { facility: Some(facility.into()), ..self }
    }

    /// Narrows it to an organisation.
    #[must_use]
    pub fn org(self, org: impl Into<String>) -> Self {
        Self { org: Some(org.into()), ..self }
    }

    fn parts(&self) -> [&Option<String>; 3] {
        [&self.session_id, &self.facility, &self.org]
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.parts().into_iter().flatten().try_for_each(|part| check_id("prompt scope", part))
    }

    /// Of overrides given oldest first, the one for a run in this scope: a session's beats a
    /// facility's, then an organisation's, then a global one. Among equals the newest wins.
    pub fn choose<'a>(
        &self,
        overrides: impl IntoIterator<Item = &'a PromptOverride>,
    ) -> Option<&'a PromptOverride> {
        let applies = |entry: &&PromptOverride| {
            entry
                .scope
                .parts()
                .into_iter()
                .zip(self.parts())
                .all(|(wanted, ours)| wanted.is_none() || wanted == ours)
        };
        overrides
            .into_iter()
            .filter(applies)
            .max_by_key(|entry| entry.scope.parts().map(Option::is_some))
    }
}

/// A template that stands in for a baseline within a scope.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PromptOverride {
    /// The baseline.
    pub prompt_id: String,
    /// Where it applies.
    pub scope: PromptScope,
    /// The template.
    pub template: String,
    /// Its version.
    pub version: String,
}

impl PromptOverride {
    /// For a store that keeps the fields apart.
    pub fn new(
        prompt_id: impl Into<String>,
        scope: PromptScope,
        template: impl Into<String>,
        version: impl Into<String>,
    ) -> Self {
        Self {
            prompt_id: prompt_id.into(),
            scope,
            template: template.into(),
            version: version.into(),
        }
    }

    fn compile(&self) -> Result<Template> {
        Template::new(format!("prompt {:?}", self.prompt_id), &self.template)
    }
}

#[derive(Default)]
pub(crate) struct Baselines(BTreeMap<String, (String, Template)>);

impl Baselines {
    pub fn new(prompts: Vec<Prompt>) -> Result<Self> {
        let mut baselines = BTreeMap::new();
        for prompt in prompts {
            let (PromptOverride { prompt_id, version, .. }, template) =
                prompt.into_override(PromptScope::global())?;
            if baselines.insert(prompt_id.clone(), (version, template)).is_some() {
                return Err(Error::invalid(
                    format!("prompt {prompt_id:?}"),
                    "it is registered twice",
                ));
            }
        }
        Ok(Self(baselines))
    }

    pub fn require(&self, id: &str) -> Result<&(String, Template)> {
        self.0.get(id).ok_or_else(|| Error::PromptNotFound(id.to_owned()))
    }

    pub async fn render(
        &self,
        store: &dyn PromptStore,
        run: &RunContext,
        id: &str,
        data: &serde_json::Value,
    ) -> Result<RenderedPrompt> {
        let (version, template) = self.require(id)?;
        let label = |name| run.labels.get(name).cloned();
        let scope = PromptScope {
            session_id: Some(run.session_id.clone()),
            facility: label(FACILITY_LABEL),
            org: label(ORG_LABEL),
        };
        let (text, version, scope) = match store.resolve(id, &scope).await? {
            Some(entry) => (entry.compile()?.render(data)?, entry.version, Some(entry.scope)),
            None => (template.render(data)?, version.clone(), None),
        };
        Ok(RenderedPrompt {
            text,
            reference: PromptRef { prompt_id: id.to_owned(), version },
            scope,
        })
    }
}
