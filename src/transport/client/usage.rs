//! How an HTTP/2 connection to an upstream is being used, and whether it still answers.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

/// Shared by the connection's socket, its streams and the pool.
#[derive(Clone)]
pub(super) struct Usage(Arc<Mutex<State>>);

/// One stream's place on a connection.
pub(super) struct Claim(Usage);

struct State {
    streams: usize,
    /// When a stream last ended.
    last_used: Instant,
    /// When the first request was sent since anything was last heard.
    unanswered_since: Option<Instant>,
}

impl Usage {
    pub fn new() -> Self {
        let state = State { streams: 0, last_used: Instant::now(), unanswered_since: None };
        Self(Arc::new(state.into()))
    }

    /// `None` if `max_streams` are open.
    pub fn claim(&self, max_streams: usize) -> Option<Claim> {
        let mut state = self.lock();
        if state.streams >= max_streams {
            return None;
        }
        state.streams += 1;
        state.unanswered_since.get_or_insert_with(Instant::now);
        Some(Claim(self.clone()))
    }

    pub fn heard(&self) {
        self.lock().unanswered_since = None;
    }

    pub fn is_silent_for(&self, limit: Duration) -> bool {
        self.lock().unanswered_since.is_some_and(|since| since.elapsed() >= limit)
    }

    pub fn is_unused_for(&self, limit: Duration) -> bool {
        let state = self.lock();
        state.streams == 0 && state.last_used.elapsed() >= limit
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.streams -= 1;
        state.last_used = Instant::now();
    }
}
