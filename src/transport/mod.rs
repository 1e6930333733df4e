//! Moving HTTP between sockets: listeners, pooled upstream connections and streamed bodies.
//! It knows nothing of identity.

mod addresses;
mod allowance;
mod app_socket;
mod body;
mod boundary;
mod collect;
mod connection;
mod dial;
mod ending;
mod failure;
mod frames;
pub mod grpc;
mod handler;
mod hop;
mod http2;
mod leftover;
mod multiplex;
mod paced;
mod peer;
mod pool;
mod rest;
mod retry;
mod server;
mod socket;
mod stream;
mod target;
mod trouble;
mod tunnel;
mod upload;
mod upstream;
mod usage;
mod watchdog;
mod workers;

pub use self::body::{Body, Witness};
pub use self::ending::Ending;
pub use self::failure::Failure;
pub use self::handler::{Handler, Options};
pub use self::hop::{Outgoing, has_word, is_grpc};
pub use self::peer::{Drain, Peer};
pub use self::server::Listener;
pub use self::target::normalise;
pub use self::trouble::TroubleLog;
pub use self::upload::TrailerFilter;
pub use self::upstream::Upstream;
pub use self::workers::Workers;
