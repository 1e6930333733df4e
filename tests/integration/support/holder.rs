//! A client with a DPoP key.

use std::collections::BTreeMap;
use std::sync::Arc;

use claimgate::jose::{random_text, sha256};

use super::{Algorithm, Call, SITE, SigningKey, Value, base64url, get, json, key, merge, now};

pub struct Holder(pub Arc<SigningKey>);

impl Holder {
    pub fn new() -> Self {
        Self(key(Algorithm::ES256))
    }

    /// The claim that binds a token to this key.
    pub fn binding(&self) -> Value {
        let jwk = self.0.jwk();
        let members = ["crv", "e", "kty", "n", "x", "y"].map(|name| Some((name, jwk.get(name)?)));
        let members: BTreeMap<_, _> = members.into_iter().flatten().collect();
        json!({"cnf": {"jkt": base64url(sha256(json!(members).to_string()))}})
    }

    /// For `GET /`, unless it is changed.
    pub fn proof(&self, token: &str, header: Value, claims: Value) -> String {
        let usual = json!({
            "jti": random_text(), "htm": "GET", "htu": format!("{SITE}/"), "iat": now(),
            "ath": base64url(sha256(token)),
        });
        let header = merge(json!({"typ": "dpop+jwt", "jwk": self.0.jwk()}), header);
        self.0.sign(&header, &merge(usual, claims)).unwrap()
    }

    pub fn get(&self, token: &str) -> Call {
        get("/").dpop(token, &self.proof(token, json!({}), json!({})))
    }
}
