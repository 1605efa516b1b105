//! Which connections the process keeps. Some places are never given to requests, and a new connection
//! takes the place of an idle one, so a health check gets through however many clients there are.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use axum::http::Method;
use cairnflow_runtime::open_files;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::{Budget, Share, Terms};

/// Whatever the limit on open files, since each connection has buffers.
const MAX_CONNECTIONS: usize = 8192;
/// How long a client may take over a request's headers, counted from its last request.
pub(crate) const MAX_SILENCE: Duration = Duration::from_secs(30);
/// How long a client may read nothing of what it is sent. A subscriber may well pause.
pub(crate) const MAX_STALL: Duration = Duration::from_secs(300);
/// The same while others need its place or its memory.
pub(crate) const MAX_STALL_UNDER_LOAD: Duration = Duration::from_secs(3);
/// A new connection has this long to send its request before another can take its place.
const MIN_IDLE: Duration = Duration::from_millis(100);
/// How often a connection that waits is looked at.
pub(crate) const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const EVICTION_RETRY: Duration = Duration::from_millis(20);

static OF_PROCESS: LazyLock<Arc<Connections>> =
    LazyLock::new(|| Connections::new(open_files::max_incoming().min(MAX_CONNECTIONS)));

pub(crate) struct Connections {
    places: Budget,
    open: Mutex<HashMap<u64, Connection>>,
    next_id: AtomicU64,
    /// Those with a request under way.
    busy: AtomicUsize,
    max_busy: usize,
    /// Less, since streams last for good, and often wait for just the answer that needs a place.
    max_busy_for_reads: usize,
}

impl Connections {
    pub fn of_process() -> Arc<Self> {
        OF_PROCESS.clone()
    }

    pub fn new(max: usize) -> Arc<Self> {
        Arc::new(Self {
            places: Budget::new(max as u32),
            open: Mutex::default(),
            next_id: AtomicU64::new(0),
            busy: AtomicUsize::new(0),
            max_busy: max - max.div_ceil(8),
            max_busy_for_reads: max - max.div_ceil(4),
        })
    }

    /// Finds a place for a connection that has been accepted.
    pub async fn admit(self: &Arc<Self>, peer: SocketAddr, terms: Terms) -> Place {
        let share = loop {
            if let Some(share) = self.places.try_take(1) {
                break share;
            }
            self.close_longest_idle();
            if let Ok(share) = timeout(EVICTION_RETRY, self.places.take(1)).await {
                break share;
            }
        };
        let activity =
            Activity { requests: 0, was_used: false, idle_since: Instant::now(), stall: None };
        let connection = Connection(Arc::new(Shared {
            all: self.clone(),
            peer,
            terms,
            activity: Mutex::new(activity),
            is_evicted: AtomicBool::new(false),
            task: AtomicWaker::new(),
        }));
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        self.open.lock().insert(id, connection.clone());
        Place { id, connection, _share: share }
    }

    fn close_longest_idle(&self) {
        let open = self.open.lock();
        let evictable = open.values().filter_map(|it| Some((it.evictable_since()?, it)));
        if let Some((_, connection)) = evictable.min_by_key(|(since, _)| *since) {
            connection.0.is_evicted.store(true, Ordering::Release);
            connection.0.task.wake();
        }
    }

    fn is_crowded(&self) -> bool {
        self.busy.load(Ordering::Relaxed) >= self.max_busy_for_reads
    }
}

/// A connection's place among those of the process, until it is dropped.
pub(crate) struct Place {
    id: u64,
    pub connection: Connection,
    _share: Share,
}

impl Drop for Place {
    fn drop(&mut self) {
        self.connection.0.all.open.lock().remove(&self.id);
    }
}

/// The connection on which a request came. It is among the request's extensions.
#[derive(Clone)]
pub struct Connection(Arc<Shared>);

struct Shared {
    all: Arc<Connections>,
    peer: SocketAddr,
    terms: Terms,
    activity: Mutex<Activity>,
    is_evicted: AtomicBool,
    task: AtomicWaker,
}

struct Activity {
    requests: usize,
    was_used: bool,
    idle_since: Instant,
    stall: Option<Stall>,
}

/// A time in which the client has taken none of the bytes that wait for it.
struct Stall {
    length: Duration,
    last_try: Instant,
}

impl Connection {
    /// The client's address.
    pub fn peer(&self) -> SocketAddr {
        self.0.peer
    }

    /// Counts a request as under way, unless too many connections have one. A health check always counts.
    pub(crate) fn begin_request(&self, method: &Method, path: &str) -> Option<ActiveRequest> {
        let Shared { all, terms, .. } = &*self.0;
        let mut activity = self.0.activity.lock();
        if activity.requests == 0 {
            let is_read = method == Method::GET || path.ends_with("/events");
            let max_busy = if is_read { all.max_busy_for_reads } else { all.max_busy };
            let others = all.busy.fetch_add(1, Ordering::Relaxed);
            if others >= max_busy && terms.health_path != Some(path) {
                all.busy.fetch_sub(1, Ordering::Relaxed);
                return None;
            }
        }
        activity.requests += 1;
        activity.was_used = true;
        Some(ActiveRequest(self.clone()))
    }

    pub(crate) fn note_write(&self, is_stalled: bool) {
        let mut activity = self.0.activity.lock();
        if is_stalled {
            let now = Instant::now();
            let stall =
                activity.stall.get_or_insert(Stall { length: Duration::ZERO, last_try: now });
            // Time in which this process was too busy to try is not held against the client.
            stall.length += (now - stall.last_try).min(CHECK_INTERVAL);
            stall.last_try = now;
        } else {
            activity.stall = None;
        }
    }

    /// Why it must close now, if it must. An eviction wakes `task`.
    pub(crate) fn reason_to_close(&self, task: &std::task::Waker) -> Option<&'static str> {
        let Shared { all, terms, .. } = &*self.0;
        self.0.task.register(task);
        let activity = self.0.activity.lock();
        // A request may have begun since it was picked, and is not cut off.
        if self.0.is_evicted.swap(false, Ordering::AcqRel) && activity.requests == 0 {
            return Some("another connection needs its place");
        }
        if let Some(stall) = &activity.stall {
            let is_loaded = all.is_crowded() || terms.unsent.as_ref().is_some_and(Budget::is_short);
            let limit = if is_loaded { MAX_STALL_UNDER_LOAD } else { MAX_STALL };
            return (stall.length >= limit).then_some("the client does not read");
        }
        let may_idle = activity.requests > 0 || (activity.was_used && terms.keeps_idle);
        (!may_idle && activity.idle_since.elapsed() >= MAX_SILENCE)
            .then_some("the client is silent")
    }

    fn evictable_since(&self) -> Option<Instant> {
        let activity = self.0.activity.lock();
        // The end of its last response may still be on its way.
        let is_sending = activity.stall.as_ref().is_some_and(|it| it.length < MAX_STALL_UNDER_LOAD);
        let is_idle = activity.requests == 0 && activity.idle_since.elapsed() >= MIN_IDLE;
        (is_idle && !is_sending).then_some(activity.idle_since)
    }
}

/// Keeps its connection from counting as idle, until it is dropped.
pub(crate) struct ActiveRequest(Connection);

impl Drop for ActiveRequest {
    fn drop(&mut self) {
        let shared = &self.0.0;
        let mut activity = shared.activity.lock();
        activity.requests -= 1;
        if activity.requests == 0 {
            activity.idle_since = Instant::now();
            shared.all.busy.fetch_sub(1, Ordering::Relaxed);
        }
    }
}
