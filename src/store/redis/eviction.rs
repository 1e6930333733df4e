//! Whether Redis may delete records to make room. It evicts a spent `jti` as readily as a cache entry.

use redis::{RedisResult, cmd};

use super::servers::Connection;

/// What a server does when its memory is full. Each is worse than the one before.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Eviction {
    Never,
    /// The server does not let us ask.
    Unknown,
    /// With this `maxmemory-policy`. It counts with no `maxmemory` too, since a managed service may
    /// apply a limit that it does not show.
    Possible(String),
}

impl Eviction {
    pub(super) async fn of(mut server: Connection) -> RedisResult<Self> {
        let info: String = match server.run(cmd("INFO").arg("memory")).await {
            Ok(info) => info,
            Err(error) if matches!(error.code(), Some("NOPERM" | "ERR")) => {
                return Ok(Self::Unknown);
            }
            Err(error) => return Err(error),
        };
        Ok(match info.lines().find_map(|line| line.strip_prefix("maxmemory_policy:")) {
            Some("noeviction") => Self::Never,
            Some(policy) => Self::Possible(policy.into()),
            None => Self::Unknown,
        })
    }

    pub fn warning(&self) -> Option<String> {
        match self {
            Self::Never => None,
            Self::Unknown => Some(
                "Redis does not say whether it evicts keys; allow the user `+info`, \
                 and see that `maxmemory-policy` is `noeviction`"
                    .into(),
            ),
            Self::Possible(policy) => Some(format!(
                "Redis can evict keys, with `maxmemory-policy {}`, and a used `jti` or DPoP proof \
                 or a disabled user may then pass again; set `maxmemory-policy noeviction`",
                policy.escape_debug()
            )),
        }
    }
}
