//! Bodies, passed on frame by frame.

use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use tokio::time::Instant;

use super::upstream::Lease;
use super::watchdog::Busy;

/// Removes what a caller must not send from a request's trailers.
pub trait TrailerFilter: Send + Sync {
    fn filter(&self, trailers: &mut HeaderMap);
}

#[derive(Default)]
pub struct Body {
    source: Source,
    busy: Option<Busy>,
}

#[derive(Default)]
enum Source {
    #[default]
    Empty,
    Fixed(Bytes),
    Upload(Box<Upload>),
    Download {
        body: Incoming,
        _lease: Option<Lease>,
    },
}

struct Upload {
    body: Incoming,
    filter: Option<Arc<dyn TrailerFilter>>,
    progress: Progress,
}

/// When an upload last moved, or `None` while it waits for the caller.
#[derive(Clone)]
pub(super) struct Progress(Arc<Mutex<Option<Instant>>>);

impl Progress {
    pub fn last(&self) -> Option<Instant> {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn set(&self, last: Option<Instant>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = last;
    }
}

impl Body {
    pub(super) fn upload(body: Incoming, filter: Option<Arc<dyn TrailerFilter>>) -> Self {
        let progress = Progress(Arc::new(Some(Instant::now()).into()));
        Self { source: Source::Upload(Box::new(Upload { body, filter, progress })), busy: None }
    }

    pub(super) fn download(body: Incoming, lease: Option<Lease>) -> Self {
        Self { source: Source::Download { body, _lease: lease }, busy: None }
    }

    pub(super) fn keeping(mut self, busy: Busy) -> Self {
        self.busy = Some(busy);
        self
    }

    pub(super) fn progress(&self) -> Option<Progress> {
        match &self.source {
            Source::Upload(upload) => Some(upload.progress.clone()),
            _ => None,
        }
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self {
            source: if bytes.is_empty() { Source::Empty } else { Source::Fixed(bytes) },
            busy: None,
        }
    }
}

impl HttpBody for Body {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        match &mut self.source {
            Source::Empty => Poll::Ready(None),
            Source::Fixed(bytes) => {
                let frame = Frame::data(std::mem::take(bytes));
                self.source = Source::Empty;
                Poll::Ready(Some(Ok(frame)))
            }
            Source::Download { body, .. } => Pin::new(body).poll_frame(cx),
            Source::Upload(upload) => {
                let polled = Pin::new(&mut upload.body).poll_frame(cx);
                upload.progress.set(polled.is_ready().then(Instant::now));
                let mut frame = ready!(polled);
                if let Some((Ok(frame), filter)) = frame.as_mut().zip(upload.filter.as_ref()) {
                    frame.trailers_mut().into_iter().for_each(|trailers| filter.filter(trailers));
                }
                Poll::Ready(frame)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Empty => true,
            Source::Fixed(_) => false,
            Source::Upload(upload) => upload.body.is_end_stream(),
            Source::Download { body, .. } => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Empty => SizeHint::with_exact(0),
            Source::Fixed(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Source::Upload(upload) => upload.body.size_hint(),
            Source::Download { body, .. } => body.size_hint(),
        }
    }
}
