//! The world outside the process, which no kill touches: the bank, the provider's state, and what
//! the checks know.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::testing::SimDisk;
use cairnflow_runtime::model::Request;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Defect;
use super::provider::Provider;
use crate::{Dice, Report};

/// A point at which a trouble can strike.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Moment {
    Request,
    Summary,
    BeforePayment,
    AfterPayment,
}

pub struct Outside {
    pub dice: Dice,
    pub defect: Option<Defect>,
    pub provider: Provider,
    pub report: Report,
    /// The first broken promise that the model or a tool has seen.
    pub violation: Option<String>,
    pub kills_at: BTreeSet<Moment>,
    pub outages_at: BTreeMap<Moment, Duration>,
    /// The start and the end of the latest outage.
    pub outage: (Instant, Instant),
    pub last_request: Option<Arc<Request>>,
    /// The requests of this turn, if it is one whose records are compared with them.
    pub sampled: Option<Vec<Arc<Request>>>,
    /// The answered turns since the latest deleted one, which the model should know of.
    pub past: BTreeSet<u64>,
    /// The turns that no request may mention any more, and why.
    pub banned: BTreeMap<u64, &'static str>,
    pub approved_calls: BTreeSet<String>,
    pub begun_calls: BTreeSet<String>,
    /// The turn of each payment that has been made, by its idempotency key.
    pub payments: BTreeMap<String, u64>,
}

impl Outside {
    pub fn new(seed: u64, defect: Option<Defect>) -> Self {
        Self {
            dice: Dice::new(&[seed, 1]),
            defect,
            provider: Provider::of(seed),
            report: Report::default(),
            violation: None,
            kills_at: BTreeSet::new(),
            outages_at: BTreeMap::new(),
            outage: (Instant::now(), Instant::now()),
            last_request: None,
            sampled: None,
            past: BTreeSet::new(),
            banned: BTreeMap::new(),
            approved_calls: BTreeSet::new(),
            begun_calls: BTreeSet::new(),
            payments: BTreeMap::new(),
        }
    }

    pub fn count(&mut self, what: impl Into<String>) {
        self.report.note(what, 1u8);
    }

    pub fn violate(&mut self, fault: String) {
        self.violation.get_or_insert(fault);
    }

    pub fn has(&self, defect: Defect) -> bool {
        self.defect == Some(defect)
    }

    /// What someone who looks at the bank's books says of a call.
    pub fn has_paid(&self, idempotency_key: &str) -> bool {
        match self.defect {
            Some(Defect::DeniedEffect) => false,
            Some(Defect::ImaginedEffect) => true,
            _ => self.payments.contains_key(idempotency_key),
        }
    }
}

/// How one life of the process reaches the outside.
#[derive(Clone)]
pub struct Link {
    pub outside: Arc<Mutex<Outside>>,
    pub disk: SimDisk,
    pub death: Arc<Notify>,
}

impl Link {
    /// It never returns once the process is dead, since its tasks may not have been dropped yet.
    pub async fn outside(&self) -> MutexGuard<'_, Outside> {
        if !self.disk.has_power() {
            std::future::pending::<()>().await;
        }
        self.outside.lock()
    }

    /// Sets off the troubles that wait for this moment.
    pub async fn reach(&self, moment: Moment) {
        let is_killed = {
            let mut outside = self.outside().await;
            if let Some(length) = outside.outages_at.remove(&moment) {
                outside.outage = (Instant::now(), Instant::now() + length);
                let kind = if length.as_secs() > 600 { "long" } else { "short" };
                outside.count(format!("outages, {kind}"));
            }
            let is_killed = outside.kills_at.remove(&moment);
            if is_killed {
                outside.count(format!("kills at {moment:?}"));
            }
            is_killed
        };
        if is_killed {
            self.death.notify_one();
            std::future::pending::<()>().await;
        }
    }
}
