//! A socket to an upstream, which bears with the ways in which apps hang up.

use std::future::Future;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep};

use super::usage::Usage;
use crate::transport::socket::Socket;

/// Lets the request's own time-out come first, which says more.
const MARGIN: Duration = Duration::from_secs(1);
const ALL_READS: usize = 4 << 20;
const SHORTEST_READ: usize = 16 << 10;

/// Wraps the socket outside its TLS.
pub(super) struct AppSocket {
    socket: Box<dyn Socket>,
    /// Set for HTTP/2.
    usage: Option<Usage>,
    /// Set for HTTP/1.
    crowd: Option<Crowd>,
    /// Whether all that the app sent has been read.
    has_ended: bool,
    /// `upstream.timeout`.
    timeout: Duration,
    /// Runs while the app takes nothing of what we write.
    blocked: Option<Pin<Box<Sleep>>>,
}

/// Each HTTP/1 connection to one upstream holds a clone.
#[derive(Clone, Default)]
pub(super) struct Crowd(Arc<()>);

impl Crowd {
    /// hyper's buffer grows with what it reads, and a few such buffers wait for each slow caller.
    /// So the more connections there are, the less each reads at a time.
    fn longest_read(&self) -> usize {
        let share = (ALL_READS / Arc::strong_count(&self.0)).max(SHORTEST_READ);
        // A read that fills the buffer would double it.
        share.next_power_of_two() - 1
    }
}

impl AppSocket {
    pub fn for_http1(socket: Box<dyn Socket>, crowd: Crowd, timeout: Duration) -> Self {
        Self { socket, usage: None, crowd: Some(crowd), has_ended: false, timeout, blocked: None }
    }

    pub fn for_http2(socket: Box<dyn Socket>, usage: Usage, timeout: Duration) -> Self {
        Self { socket, usage: Some(usage), crowd: None, has_ended: false, timeout, blocked: None }
    }

    /// hyper notices nothing else while it waits to write, so it would keep the socket for ever.
    fn limit<T>(
        &mut self,
        cx: &mut Context<'_>,
        written: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if written.is_ready() {
            self.blocked = None;
            return written;
        }
        let alarm = self.blocked.get_or_insert_with(|| Box::pin(sleep(self.timeout + MARGIN)));
        ready!(alarm.as_mut().poll(cx));
        Poll::Ready(Err(io::Error::new(ErrorKind::TimedOut, "it has stopped reading")))
    }

    /// An app may answer and close while we are still writing: a 413, or a GOAWAY. hyper would
    /// give up at the failed write, so until the answer has been read, the write counts as done.
    fn excuse<T>(&self, written: Poll<io::Result<T>>, done: T) -> Poll<io::Result<T>> {
        let has_hung_up = |error: &io::Error| {
            matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
        };
        match written {
            Poll::Ready(Err(error)) if has_hung_up(&error) && !self.has_ended => {
                Poll::Ready(Ok(done))
            }
            other => other,
        }
    }
}

impl AsyncRead for AppSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let longest = self.crowd.as_ref().map_or(usize::MAX, Crowd::longest_read);
        let read =
            ready!(Pin::new(&mut (&mut self.socket).take(longest as u64)).poll_read(cx, buffer));
        self.has_ended = buffer.filled().len() == before;
        if let Some(usage) = &self.usage {
            usage.heard();
        }
        // Many TLS servers close with no close_notify. hyper still notices a body that is shorter
        // than its length or its chunks said (RFC 9112 §9.8).
        match read {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Poll::Ready(Ok(())),
            read => Poll::Ready(read),
        }
    }
}

impl AsyncWrite for AppSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write(cx, bytes);
        let written = self.limit(cx, written);
        self.excuse(written, bytes.len())
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(cx, slices);
        let written = self.limit(cx, written);
        self.excuse(written, slices.iter().map(|slice| slice.len()).sum())
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.socket).poll_flush(cx);
        let flushed = self.limit(cx, flushed);
        self.excuse(flushed, ())
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let closed = Pin::new(&mut self.socket).poll_shutdown(cx);
        self.limit(cx, closed)
    }
}
