//! An identity header as it is written.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::config::values::{ClaimRef, Secret};

section! {
    /// One header: set one of `claim`, `field`, `expr` and `value`.
    HeaderSettings {
        /// A claim's name, or a JSON Pointer to it.
        claim: Option<ClaimRef>,
        /// Something that is known of every caller.
        field: Option<Field>,
        /// A CEL expression over `claims` and `principal`.
        expr: Option<String>,
        /// Fixed text, such as the app's own key. It is treated as a secret.
        value: Option<Secret>,
        /// Send HTTP Basic with this password, and the rest as the user name.
        basic_password: Option<Secret>,
        /// How the value is written.
        format: Format = Format::Text,
        /// Text put before the value, such as "Bearer ".
        prefix: String,
    }
}

/// What is known of every caller, whatever their claims.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Field {
    User,
    Principal,
    Provider,
    Subject,
    Name,
    Email,
    Groups,
    Scopes,
    Token,
    /// A short-lived JWT of the identity, signed by claimgate.
    Assertion,
    /// The ID token of a session.
    IdToken,
}

/// How a value is written into a header.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Text,
    Json,
    /// As `text`, but characters beyond ASCII stay UTF-8.
    Utf8,
}
