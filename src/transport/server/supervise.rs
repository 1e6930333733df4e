//! Runs hyper on a caller's connection, under the watchdog's clock.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;

use futures_util::FutureExt;

use super::peer::Peer;
use super::trouble::Trouble;
use super::watchdog::{Overdue, Watchdog};

const REFUSED_STREAM: &str =
    "over HTTP/2, it is malformed, over `limits.header_size`, or one stream too many";

/// Why hyper is no longer run.
pub(crate) enum Outcome {
    Ended,
    Rests,
}

/// Runs a connection to its end, or until it should rest. It is asked to finish when idle
/// or draining, and dropped when it stalls or ignores the request.
pub(super) async fn supervise<C: Future<Output = hyper::Result<()>>>(
    mut connection: Pin<&mut C>,
    finish: fn(Pin<&mut C>),
    peer: &Peer,
    watchdog: &mut Watchdog,
) -> Outcome {
    let mut draining = pin!(peer.drain.started.cancelled().fuse());
    let mut is_finishing = false;
    let mut outcome = Outcome::Ended;
    let trouble = poll_fn(|cx| {
        loop {
            if let Poll::Ready(ended) = connection.as_mut().poll(cx) {
                return Poll::Ready(ended.err().and_then(|error| Trouble::of(&error)));
            }
            // Streams that come after our GOAWAY are left for the caller to send again.
            if !is_finishing {
                for _ in 0..peer.activity.take_refused_streams() {
                    peer.report(Trouble::Malformed(REFUSED_STREAM.into()));
                }
            }
            match watchdog.poll(cx) {
                Poll::Pending if draining.as_mut().poll(cx).is_ready() => watchdog.drain(),
                Poll::Pending => return Poll::Pending,
                Poll::Ready(Overdue::Awake) => {
                    outcome = Outcome::Rests;
                    return Poll::Ready(None);
                }
                Poll::Ready(Overdue::Idle) if !is_finishing => watchdog.extend(),
                Poll::Ready(Overdue::Idle) => return Poll::Ready(None),
                Poll::Ready(Overdue::Head) => return Poll::Ready(Some(Trouble::SlowHead)),
                Poll::Ready(Overdue::Reading) => {
                    return Poll::Ready(Some(Trouble::Stalled("the caller read nothing")));
                }
            }
            is_finishing = true;
            watchdog.awake = None;
            finish(connection.as_mut());
        }
    });
    if let Some(trouble) = trouble.await {
        peer.report(trouble);
    }
    outcome
}
