//! What is in the places of `token_from`: finds it, and tells which kind of credential it is.

use std::borrow::Cow;

use http::HeaderMap;

use super::places::{self, Positions};
use super::proof::{Proof, Via};
use super::shown::{Context, Credential, Kind, Whereabouts};
use super::{jwt, opaque, own_token};
use crate::jose::Token;
use crate::provider::{ProviderSet, Providers};
use crate::reason::{Refusal, Trace};

/// The one token in the places where the `accepted` providers take one.
pub fn find<'a>(
    accepted: &'a ProviderSet,
    headers: &'a HeaderMap,
    query: Option<&'a str>,
) -> Result<Option<Credential<'a>>, Refusal> {
    let Some(found) = places::find(&accepted.places, headers, query)? else { return Ok(None) };
    let mut credential = in_hand(found.token, accepted);
    let positions = found.positions;
    credential.kind = Kind::Token(Some(Whereabouts { searched: &accepted.places, positions }));
    credential.context.positions = positions;
    Ok(Some(credential))
}

/// A token that is handed over to be traded, and so is in no place.
pub fn in_hand<'a>(token: Cow<'a, [u8]>, accepted: &ProviderSet) -> Credential<'a> {
    Credential {
        kind: Kind::Token(None),
        bytes: token,
        context: Context {
            via: Via::Token,
            providers: Some(accepted.name),
            positions: Positions::NONE,
        },
        absent_if: &[],
        // A program cannot fill in a form, so its first request asks for access, with no note.
        access_request: Some(""),
    }
}

pub async fn prove<'a>(
    token: &'a [u8],
    whereabouts: Option<Whereabouts<'_>>,
    providers: &'a Providers,
    accepted: &ProviderSet,
    trace: &mut Trace,
) -> Result<Proof<'a>, Refusal> {
    providers.check_size(token)?;
    // A JWT, even a broken one, may be another provider's, and so is never shown to this one.
    if let (Some(id), Some(found)) = (accepted.introspects, whereabouts)
        && found.is_read_by(&providers[id].config)
        && !Token::looks_like_one(token)
    {
        let proof = opaque::prove(token, &providers[id], trace).await;
        return proof.map_err(|refusal| refusal.at_provider(&providers[id].config.name));
    }
    let token = providers.read(token, &accepted.ids, trace).await?;
    let proof = if token.provider.config.is_own() {
        own_token::prove(&token, whereabouts, trace).await
    } else {
        jwt::prove(&token, whereabouts, trace).await
    };
    proof.map_err(|refusal| refusal.at_provider(&token.provider.config.name))
}
