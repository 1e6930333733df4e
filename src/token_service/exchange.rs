//! Trades a trusted provider's JWT for our token (RFC 7523 §2.1, RFC 8693).

use std::sync::Arc;

use super::{Error, TokenService, required};
use crate::config::{Grant, TokenPlace};
use crate::endpoint::{Call, Parameters};
use crate::gate::credential;
use crate::identity::Principal;
use crate::reason::Refusal;

pub const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";
const ID_TOKEN: &str = "urn:ietf:params:oauth:token-type:id_token";

impl TokenService {
    pub(super) async fn trade(
        &self,
        grant: Grant,
        call: &Call<'_>,
        form: &Parameters,
    ) -> Result<Arc<Principal>, Error> {
        let parameter = if grant == Grant::JwtBearer { "assertion" } else { "subject_token" };
        if grant == Grant::TokenExchange {
            self.check_exchange(form)?;
        }
        let token = match (
            form.get(parameter),
            credential::find(&[TokenPlace::bearer()], call.request.target.headers, None),
        ) {
            (Some(token), Ok(None)) => token.as_bytes().into(),
            (None, Ok(Some(in_header))) => in_header.token,
            (None, Ok(None)) => return Err(Error::missing(parameter)),
            _ => return Err(Error::new("invalid_request", "send one token, in one place")),
        };
        self.gate
            .accept_for_trade(&token, &self.sources, &call.request)
            .await
            .map_err(|refusal| refused(grant, refusal))
    }

    fn check_exchange(&self, form: &Parameters) -> Result<(), Error> {
        let other_input = form.contains_key("subject_token")
            && ![JWT, ACCESS_TOKEN, ID_TOKEN].contains(&required(form, "subject_token_type")?);
        let other_output = form
            .get("requested_token_type")
            .is_some_and(|kind| ![JWT, ACCESS_TOKEN].contains(&kind.as_str()));
        if other_input || other_output || form.contains_key("actor_token") {
            return Err(Error::new(
                "invalid_request",
                "only a JWT can be traded, for an access token, with no actor",
            ));
        }
        if ["audience", "resource"]
            .into_iter()
            .filter_map(|name| form.get(name))
            .flat_map(|targets| targets.split(' '))
            .any(|target| !self.settings.audiences.iter().any(|known| known == target))
        {
            return Err(Error::new("invalid_target", "no token is issued for this target"));
        }
        Ok(())
    }
}

pub fn refused(grant: Grant, refusal: Refusal) -> Error {
    let mut error = Error::from(refusal);
    // RFC 8693 §2.2.2.
    if grant == Grant::TokenExchange && error.code == "invalid_grant" {
        error.code = "invalid_request";
    }
    error
}
