//! Moving HTTP between sockets: listeners, pooled upstream connections and streamed bodies.
//! It knows nothing of identity.

mod body;
mod dial;
mod hop;
mod server;
mod stream;
mod target;
mod upstream;
mod watchdog;

use tokio::io::{AsyncRead, AsyncWrite};

pub use self::body::{Body, TrailerFilter};
pub use self::hop::{Outgoing, is_grpc};
pub use self::server::{Drain, Handler, Listener, Options, Peer};
pub use self::target::normalise;
pub use self::upstream::{Failure, Upstream};

/// How much of one HTTP/2 stream may be waiting in memory.
const STREAM_WINDOW: u32 = 256 << 10;

trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}
