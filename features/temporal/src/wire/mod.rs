//! How Cairnflow's values look in Temporal's messages.

pub(crate) mod failure;
pub(crate) mod labels;
pub(crate) mod payload;
pub(crate) mod protocol;
pub(crate) mod retry;
pub(crate) mod version;

use std::time::Duration;

use cairnflow_engine::history::{Placement, Uid};
use cairnflow_engine::{Limits, Result, Timestamp};
use sha2::{Digest, Sha256};
pub(crate) use temporalio_common::protos::coresdk;
pub(crate) use temporalio_common::protos::temporal::api;

/// Temporal takes 2 MiB in one event and 1,000 bytes in an id. The rest is for what goes around.
pub(crate) fn limits() -> Limits {
    Limits::new().payload_bytes(1900 << 10).id_bytes(900)
}

/// Temporal counts time in nanoseconds, in 64 bits.
pub(crate) const FOR_EVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Never zero, which Temporal takes for no limit.
pub(crate) fn duration(duration: Duration) -> prost_wkt_types::Duration {
    let duration = duration.clamp(Duration::from_millis(1), FOR_EVER);
    prost_wkt_types::Duration {
        seconds: duration.as_secs() as i64,
        nanos: duration.subsec_nanos() as i32,
    }
}

pub(crate) fn nanos(time: Option<prost_wkt_types::Timestamp>) -> u64 {
    let time = time.unwrap_or_default();
    time.seconds.saturating_mul(1_000_000_000).saturating_add(time.nanos.into()).max(0) as u64
}

pub(crate) fn timestamp(time: Option<prost_wkt_types::Timestamp>) -> Timestamp {
    Timestamp::from_millis(nanos(time) / 1_000_000)
}

pub(crate) fn uid(uuid: &str) -> Uid {
    uuid.replace('-', "").parse().unwrap_or_else(|_| u128::from(hash(&[uuid])).into())
}

pub(crate) fn uuid(uid: impl Into<Uid>) -> String {
    ::uuid::Uuid::from_u128(uid.into().into()).to_string()
}

pub(crate) fn random_uuid() -> Result<String> {
    Uid::random().map(uuid)
}

/// The same in every process and release.
pub(crate) fn hash(parts: &[impl AsRef<[u8]>]) -> u64 {
    let add = |hasher: Sha256, part: &[u8]| {
        hasher.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
    };
    let digest = parts.iter().map(AsRef::as_ref).fold(Sha256::new(), add).finalize();
    digest.iter().take(8).fold(0, |hash, byte| hash << 8 | u64::from(*byte))
}

/// Temporal has five levels, of which 1 goes first. It limits no key's share, but is fair to each.
pub(crate) fn priority(placement: &Placement) -> Option<api::common::v1::Priority> {
    (placement.priority != 0 || placement.concurrency_key.is_some()).then(|| {
        api::common::v1::Priority {
            priority_key: 3 - placement.priority.clamp(-2, 2),
            fairness_key: placement
                .concurrency_key
                .iter()
                .map(|key| format!("{:016x}", hash(&[key.as_str()])))
                .collect(),
            ..Default::default()
        }
    })
}

pub(crate) fn idempotency_key(execution_id: &str, activity_id: &str) -> String {
    format!("{execution_id}-{activity_id}")
}
