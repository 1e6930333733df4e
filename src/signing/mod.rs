//! What claimgate signs itself: its keys, its access tokens and the assertion.

mod assertion;
mod schedule;
mod signer;

pub use self::assertion::Asserter;
pub use self::signer::{ACCESS_TOKEN, ANCESTRY, HOLDER, Signer};
