//! Open connections to an upstream. `B` is the type of a request's body.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use hyper::client::conn::{http1, http2};
use thread_local::ThreadLocal;
use tokio::time::Instant;

use super::usage::Claim;

/// Sends requests over one connection.
pub(super) enum Sender<B> {
    Http1(http1::SendRequest<B>),
    Http2 { sender: http2::SendRequest<B>, _claim: Claim },
}

/// The HTTP/1 connections that are not in use.
pub struct IdleConnections<B: Send> {
    /// A connection stays with the worker that opened it, and watches its socket.
    by_worker: ThreadLocal<Arc<Shelf<B>>>,
    /// How long one is kept.
    timeout: Duration,
}

/// One worker's connections, each with when it was last used, the latest last. Each of that worker's
/// leases holds a clone.
struct Shelf<B>(Mutex<Vec<(http1::SendRequest<B>, Instant)>>);

/// A connection that is in use.
pub struct Lease<B> {
    pub(super) sender: Sender<B>,
    shelf: Arc<Shelf<B>>,
    /// Set if it is another worker's.
    lender: Option<Arc<Shelf<B>>>,
}

/// Keeps a lease until its response's body is done with, and then puts the connection back.
pub struct Return<B> {
    lease: Option<Lease<B>>,
    is_reusable: bool,
}

impl<B: Send> IdleConnections<B> {
    pub fn new(timeout: Duration) -> Arc<Self> {
        Arc::new(Self { by_worker: ThreadLocal::new(), timeout })
    }

    pub fn take(&self) -> Option<Lease<B>> {
        let own = self.own();
        if let Some(sender) = own.take(self.timeout) {
            return Some(self.lease(Sender::Http1(sender)));
        }
        // Requests that come one at a time share one connection, whichever worker has them.
        let is_busy = Arc::strong_count(own) > 1;
        if is_busy {
            return None;
        }
        self.by_worker.iter().find_map(|other| {
            let mut lease = self.lease(Sender::Http1(other.take(self.timeout)?));
            lease.lender = Some(other.clone());
            Some(lease)
        })
    }

    pub(super) fn lease(&self, sender: Sender<B>) -> Lease<B> {
        Lease { sender, shelf: self.own().clone(), lender: None }
    }

    pub fn put(&self, sender: http1::SendRequest<B>) {
        self.own().put(sender);
    }

    pub fn close_unused(&self) {
        for shelf in &self.by_worker {
            shelf.lock().retain(|(it, since)| !it.is_closed() && since.elapsed() < self.timeout);
        }
    }

    fn own(&self) -> &Arc<Shelf<B>> {
        self.by_worker.get_or(|| Arc::new(Shelf(Mutex::default())))
    }
}

impl<B> Shelf<B> {
    fn take(&self, timeout: Duration) -> Option<http1::SendRequest<B>> {
        let mut connections = self.lock();
        // One that is not ready is closed, or still finishing its last exchange.
        let at = connections.iter().rposition(|(sender, _)| sender.is_ready())?;
        let (sender, since) = connections.remove(at);
        (since.elapsed() < timeout).then_some(sender)
    }

    fn put(&self, sender: http1::SendRequest<B>) {
        self.lock().push((sender, Instant::now()));
    }

    fn lock(&self) -> MutexGuard<'_, Vec<(http1::SendRequest<B>, Instant)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<B> Return<B> {
    pub(super) fn new(lease: Lease<B>, is_reusable: bool) -> Self {
        Self { lease: Some(lease), is_reusable }
    }
}

impl<B> Drop for Return<B> {
    fn drop(&mut self) {
        if let Some(Lease { sender: Sender::Http1(sender), shelf, lender }) = self.lease.take()
            && self.is_reusable
            && !sender.is_closed()
        {
            lender.unwrap_or(shelf).put(sender);
        }
    }
}
