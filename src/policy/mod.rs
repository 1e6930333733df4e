//! Which route a request is on, and what that route asks of the caller.

mod aliases;
mod anchors;
mod credential_lint;
mod exchange_lint;
mod expr_request;
mod guard;
mod lint;
mod matcher;
mod mount;
mod mount_lint;
mod own_tokens;
pub mod path;
mod pattern;
mod pattern_lint;
mod pattern_shape;
mod policy;
mod provider_lint;
mod rate_limit;
mod request;
mod require;
mod resources;
mod route;
mod router;
mod strictness;
#[cfg(test)]
mod tests;

pub use self::lint::shared_issuers;
pub use self::mount::Mount;
pub use self::policy::Policy;
pub use self::rate_limit::{Budgets, Payer};
pub use self::request::{Request, forwarded, moves_host_or_path};
pub use self::require::Requirement;
pub use self::resources::{METADATA_PATH, Resource};
pub use self::route::Route;
