//! The store as it is written.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::values::{Name, Secret};

section! {
    /// Where sessions and other records are kept. It is opened only by features that need it.
    /// Set at most one of `path`, `redis`, `sentinel` and `cluster`.
    StoreSettings {
        /// A SQLite file.
        path: Option<PathBuf> => PathBuf::from("claimgate.db"),
        /// The redis:// or rediss:// URL of one server, for several replicas.
        redis: Option<Secret>,
        /// A Redis primary that sentinels watch.
        sentinel: Option<SentinelSettings>,
        /// The URLs of some nodes of a Redis cluster.
        cluster: Option<Vec<Secret>>,
        /// Goes before every key in Redis, with a colon, so that several apps can share one.
        prefix: Option<Name> => Name("claimgate".into()),
        /// The CA of rediss:// servers.
        ca_file: Option<PathBuf>,
        /// 32 random bytes or more. Required with Redis; for SQLite one is generated.
        encryption_key: Option<Secret>,
    }
}

/// A Redis primary that sentinels watch.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SentinelSettings {
    /// The name under which they watch it.
    pub master: String,
    /// Their URLs. The user, password, database and TLS hold for the primary too.
    pub nodes: Vec<Secret>,
    /// The primary's password, where it is not the one in `nodes`.
    pub master_password: Option<Secret>,
}

impl StoreSettings {
    pub(crate) fn uses_redis(&self) -> bool {
        self.redis.is_some() || self.sentinel.is_some() || self.cluster.is_some()
    }
}
