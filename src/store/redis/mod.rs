//! The back end that replicas share: one Redis server, one that Sentinel names, or a cluster.

mod backend;
mod cluster;
mod eviction;
mod link;
mod sentinel;
mod servers;

pub use self::backend::Redis;
pub use self::eviction::Eviction;
pub use self::servers::Servers;
