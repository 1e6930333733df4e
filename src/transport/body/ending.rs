//! Closes an answer that is still streaming, in the way of its protocol, when its handler says so.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode};
use hyper::body::Frame;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::boundary::{Boundary, Framing};
use super::upload::Upload;
use crate::reason::Refusal;
use crate::transport::grpc;

/// How long a message that has begun may take to finish.
pub(super) const GRACE: Duration = Duration::from_millis(400);

/// Ends when the stream must, with the refusal that its request would get then.
pub type Ending = Pin<Box<dyn Future<Output = Refusal> + Send>>;

/// Tells one answer's body when to close.
pub(super) struct Closer {
    kind: Kind,
    /// It gives the status, and is dropped after [`GRACE`].
    signal: mpsc::Receiver<StatusCode>,
    status: Option<StatusCode>,
    /// A task, since a body is not polled while its caller does not read, and the upload must stop.
    _task: AbortOnDropHandle<()>,
}

/// What an answer is, as far as closing it goes.
enum Kind {
    /// It may end anywhere: a client drops an event that is unfinished.
    Events,
    Grpc(Boundary),
    /// It must break off, or a part would be taken for the whole.
    Other,
}

/// What a body gives last.
pub(super) type Last = Option<Result<Frame<Bytes>, &'static str>>;

impl Closer {
    /// `None` for an answer of a known length, which is a download and no stream.
    pub fn start(
        mut ending: Ending,
        answer: &HeaderMap,
        is_grpc: bool,
        is_sized: bool,
        upload: Option<Upload>,
    ) -> Option<Self> {
        let has_type = |wanted: &str| {
            let start = answer.get(CONTENT_TYPE).and_then(|it| it.as_bytes().get(..wanted.len()));
            start.is_some_and(|start| start.eq_ignore_ascii_case(wanted.as_bytes()))
        };
        let kind = if is_grpc && has_type("application/grpc") {
            Kind::Grpc(Boundary::new(Framing::Grpc))
        } else if has_type("text/event-stream") {
            Kind::Events
        } else if is_sized {
            return None;
        } else {
            Kind::Other
        };
        let (sender, signal) = mpsc::channel(1);
        // The answer may have been long in coming.
        let status = ending.as_mut().now_or_never().map(|refusal| refusal.reason.status());
        let task = tokio::spawn(async move {
            if status.is_none() {
                let _ = sender.send(ending.await.reason.status()).await;
            }
            tokio::time::sleep(GRACE).await;
            drop(sender);
            if let Some(upload) = upload {
                upload.close(None);
            }
        });
        Some(Self { kind, signal, status, _task: AbortOnDropHandle::new(task) })
    }

    /// Ready once the body must close.
    pub fn poll_last(&mut self, cx: &mut Context<'_>) -> Poll<Last> {
        let mut is_overdue = false;
        while !is_overdue && let Poll::Ready(signal) = self.signal.poll_recv(cx) {
            is_overdue = signal.is_none();
            self.status = self.status.or(signal);
        }
        let Some(status) = self.status else { return Poll::Pending };
        match &self.kind {
            Kind::Events => Poll::Ready(None),
            Kind::Grpc(boundary) if boundary.is_reached() || is_overdue => {
                Poll::Ready(Some(Ok(Frame::trailers(grpc::trailers(status)))))
            }
            Kind::Grpc(_) => Poll::Pending,
            Kind::Other => Poll::Ready(Some(Err("its caller is no longer allowed"))),
        }
    }

    /// Cuts off what would begin another message, once the body is closing.
    pub fn pass(&mut self, frame: &mut Frame<Bytes>) {
        if let (Kind::Grpc(boundary), Some(data)) = (&mut self.kind, frame.data_mut()) {
            data.truncate(boundary.pass(data, self.status.is_some()));
        }
    }
}
