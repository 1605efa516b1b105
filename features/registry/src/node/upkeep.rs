//! What every node does all the time: take its turn at pinging, and guard the catalog.

use std::sync::Arc;
use std::time::Duration;

use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::Node;
use crate::RegistryError;
use crate::wire::pb::registry_server::SERVICE_NAME;
use crate::wire::{Request, random_id};

/// How soon a node notices that Redis has gone, come back or lost its data.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Keeper {
    node: Arc<Node>,
    /// The catalog's epoch and count of changes, when it was last looked at.
    version: Option<(String, Option<u64>)>,
}

pub(super) async fn report(health: &HealthReporter, is_serving: bool) {
    let status = if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing };
    for service in ["", SERVICE_NAME] {
        health.set_service_status(service, status).await;
    }
}

impl Node {
    pub(super) async fn keep_pinging(self: Arc<Self>, health: HealthReporter) {
        let mut was_well = None;
        loop {
            let pinged = self.ping_if_due().await;
            if was_well.replace(pinged.is_ok()) != Some(pinged.is_ok()) {
                if let Err(error) = &pinged {
                    tracing::warn!(%error, "the node cannot serve");
                }
                report(&health, pinged.is_ok() && !self.gateway.is_closed()).await;
            }
            tokio::time::sleep(pinged.unwrap_or(self.settings.ping_interval).min(LONGEST_PAUSE))
                .await;
        }
    }

    /// Every node asks for the turn as soon as it is free, and one gets it. So no node's end delays a
    /// ping. Returns the time until the next.
    async fn ping_if_due(&self) -> Result<Duration, RegistryError> {
        let (node, began) = (self, tokio::time::Instant::now());
        let (left, is_ours) = node.cluster.take_turn(&node.id, node.settings.ping_interval).await?;
        if is_ours {
            let ping = Request::Ping { ping_id: format!("{}/{}", node.id, random_id()?) };
            for toolset in node.cluster.names().await? {
                node.cluster.send(&toolset, &ping, "", node.settings.mapping_ttl).await?;
            }
        }
        Ok(left.saturating_sub(began.elapsed()).max(Duration::from_millis(1)))
    }
}

impl Keeper {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, version: None }
    }

    pub async fn run(mut self) {
        let mut was_well = true;
        loop {
            tokio::time::sleep(self.node.settings.ping_interval.min(LONGEST_PAUSE)).await;
            let kept = self.keep_catalog().await;
            if let (true, Err(error)) = (std::mem::replace(&mut was_well, kept.is_ok()), kept) {
                tracing::warn!(%error, "the catalog cannot be restored or copied");
            }
        }
    }

    /// Restores the catalog from the store if Redis has lost it, and else keeps the store up with it.
    pub async fn keep_catalog(&mut self) -> Result<(), RegistryError> {
        let node = &self.node;
        let version = node.cluster.version(&random_id()?).await?;
        if self.version.as_ref() == Some(&version) {
            return Ok(());
        }
        let _changing = node.changing.lock().await;
        node.gateway.validators.lock().clear();
        if self.version.as_ref().is_none_or(|(epoch, _)| *epoch != version.0) {
            for toolset in node.store.all().await? {
                node.cluster.put(&toolset, true).await?;
            }
        }
        if !node.store.is_shared() {
            let current = node.cluster.all().await?;
            // What Redis gave may be the nothing that is left after a loss.
            if node.cluster.version(&random_id()?).await?.0 != version.0 {
                return Ok(());
            }
            for gone in node
                .store
                .all()
                .await?
                .iter()
                .filter(|kept| current.iter().all(|it| it.summary.name != kept.summary.name))
            {
                node.store.delete(&gone.summary.name).await?;
            }
            for toolset in &current {
                node.store.put(toolset).await?;
            }
        }
        self.version = Some(version);
        Ok(())
    }
}
