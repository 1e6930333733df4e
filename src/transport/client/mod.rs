//! The upstreams' side: dialling, the connection pool, and sending a request again.

mod addresses;
mod app_socket;
mod dial;
mod http2;
mod multiplex;
pub mod pool;
mod retry;
pub mod upstream;
mod usage;
