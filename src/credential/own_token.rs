//! A bearer token that claimgate issued. It passes the checks of any other, and names a user or
//! a principal instead of an id at a provider.

use serde::Deserialize;

use super::jwt;
use super::proof::{CallerId, Proof};
use super::shown::Whereabouts;
use crate::directory::Ancestry;
use crate::provider::Unverified;
use crate::reason::{Refusal, Trace};
use crate::signing::{ACCESS_TOKEN, ANCESTRY, HOLDER};

pub(super) async fn prove<'a>(
    token: &Unverified<'a>,
    whereabouts: Option<Whereabouts<'_>>,
    trace: &mut Trace,
) -> Result<Proof<'a>, Refusal> {
    jwt::check_place(&token.provider.config, whereabouts)?;
    // The same keys sign assertions.
    if !token.token.has_type(ACCESS_TOKEN) {
        return Err(token
            .wrong_type("an access token")
            .hint("an assertion is for the upstream alone"));
    }
    let mut facts = jwt::check(token, trace).await?;
    if let CallerId::AtProvider(sub) = facts.caller {
        let header = &token.token.header;
        // One that was issued while there was no revocations file has only its own `iat`.
        let ancestry = match header.get(ANCESTRY) {
            Some(written) => Ancestry::deserialize(written).unwrap_or_default(),
            None => Ancestry::since(facts.issued),
        };
        facts.issued = ancestry.issued;
        let holder = header.text(HOLDER).map(Into::into);
        facts.caller = CallerId::Issued { sub, holder, ancestry: ancestry.into() };
    }
    Ok(Proof(facts))
}
