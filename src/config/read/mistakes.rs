//! Values that load, and do not mean what they look like: lists written as one item, references
//! in another tool's syntax, and months that look like minutes.

use std::sync::LazyLock;

use regex::Regex;

use super::de;
use super::yaml::{Node, Scalar};
use crate::config::report::Report;
use crate::config::schema::is_a_duration;
use crate::config::values::Span;
use crate::message::is_invisible;

pub const UNEXPANDED: &str = "is a placeholder that nothing expands";
pub const HOW_TO_REFER: &str = "write ${env:NAME} or ${file:PATH}";

/// The settings that fill in `${host}` and the like, and report any other `${…}` themselves.
const TEMPLATES: [&str; 4] = ["issuer", "host", "tenant", "root_url"];
/// Lists whose items are compared exactly, so that a stray character makes one match nothing.
const EXACT_LISTS: [&str; 10] = [
    "audiences",
    "issuer",
    "groups",
    "scopes",
    "identities",
    "id_claims",
    "groups_claims",
    "scope_claims",
    "signer",
    "token_types",
];

/// The references of shells, Compose, Kubernetes and Helm, and ours when they are mistyped.
static PLACEHOLDER: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let forms = [
        r"\$\{ *[A-Za-z_][A-Za-z0-9_.]*([-:?+][^}]*)? *\}",
        r"\$\([A-Za-z_][A-Za-z0-9_]*\)",
        r"\{\{[-. $]*[A-Za-z_][^}]*\}\}",
        r"^\$([A-Z_][A-Z0-9_]*|[a-z]+(_[a-z0-9]+)+)$",
        r"^([$#]\{[^{}]*\}#?|\$\([^()]*\)|\{[$A-Za-z0-9_.]+\}|<[^<>]*>)$",
        r"^(__[A-Z0-9_]+__|%\([A-Za-z0-9_]+\)s)$",
        r"^%[A-Z_][A-Z0-9_]*%$",
        r"^\$?\{?(env|file):[^}]*\}?$",
    ];
    Regex::new(&forms.join("|")).ok()
});

/// The text less its placeholders, if it has any.
fn without_placeholders(text: &str) -> Option<String> {
    if !text.contains(['$', '{', '%', '<'])
        && !["env:", "file:", "__"].iter().any(|start| text.starts_with(start))
    {
        return None;
    }
    let pattern = PLACEHOLDER.as_ref().filter(|pattern| pattern.is_match(text))?;
    Some(pattern.replace_all(text, "").into())
}

/// Whether a secret is really the name of one. A long random one may hold `${x}` by chance.
pub fn is_only_a_placeholder(secret: &str) -> bool {
    let is_a_path = ["/run/secrets/", "/var/run/secrets/", "/etc/"]
        .iter()
        .any(|folder| secret.starts_with(folder));
    is_a_path || without_placeholders(secret).is_some_and(|rest| rest.len() < 24)
}

/// Whether it looks like where a secret is kept, or a public key. Someone may have chosen it all the same.
fn may_be_a_reference(secret: &str) -> bool {
    let is_a_name = secret.contains('_')
        && secret.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
    let starts = ["./", "../", "vault:", "arn:", "{\""];
    is_a_name || secret.contains("://") || starts.iter().any(|start| secret.starts_with(start))
}

/// Looks at every value of a file, after its references have been expanded.
pub fn check(tree: &Node, report: &mut Report) {
    walk(tree, "", &mut Vec::new(), report);
}

/// `keys` lead to the node. `place` has the positions in lists too.
fn walk<'t>(node: &'t Node, place: &str, keys: &mut Vec<&'t str>, report: &mut Report) {
    match node {
        Node::Scalar(scalar) if scalar.null => {}
        Node::Scalar(scalar) => {
            check_text(scalar, place, keys, report);
            check_lone_item(scalar, place, keys, report);
        }
        Node::List(items) => {
            for (at, item) in items.iter().enumerate() {
                let place = format!("{place}[{at}]");
                match item {
                    Node::Scalar(scalar) => {
                        check_text(scalar, &place, keys, report);
                        check_joined_items(scalar, &place, report);
                    }
                    _ => walk(item, &place, keys, report),
                }
            }
        }
        Node::Map(entries) => {
            for (key, value) in entries {
                keys.push(key);
                walk(value, &de::join(place, key), keys, report);
                keys.pop();
            }
        }
        Node::Dropped => {}
    }
}

/// The value is never shown: it may be a secret.
fn check_text(scalar: &Scalar, place: &str, keys: &[&str], report: &mut Report) {
    let text = scalar.text.as_str();
    match keys {
        ["store", "encryption_key"] if is_only_a_placeholder(text) && !scalar.hidden => {
            let message = format!(
                "{UNEXPANDED}, so anyone who reads it can open the store; {HOW_TO_REFER}. \
                 A store that was written already opens only with this very text as the value"
            );
            report.fault(place, message);
        }
        // It is a fault, where the provider is resolved.
        ["defaults", "secret" | "secret_base64"] | ["providers", _, "secret" | "secret_base64"]
            if is_only_a_placeholder(text) => {}
        ["defaults", "secret"] | ["providers", _, "secret"] | ["store", "encryption_key"]
            if may_be_a_reference(text) =>
        {
            report.warn(
                place,
                format!(
                    "looks like a name or an address, but the text itself is the key; \
                     {HOW_TO_REFER}"
                ),
            );
        }
        ["routes", "path" | "path_prefix" | "path_regex"]
            if text.trim() != text || text.contains(is_invisible) =>
        {
            report.warn(
                place,
                "has a space or line end at one end, or an invisible character; take that out",
            );
        }
        ["defaults", setting] | ["providers", _, setting]
            if (TEMPLATES.contains(setting) || setting.ends_with("_url"))
                && text.contains("${") => {}
        _ if without_placeholders(text).is_none() => {}
        ["users", _, _] => report.warn(place, format!("{UNEXPANDED}; write the value itself")),
        _ => report.warn(place, format!("{UNEXPANDED}; {HOW_TO_REFER}")),
    }
    // An audience or a group may be called `3M`.
    if Span::has_a_capital_m(text) && is_a_duration(keys) {
        report.warn(place, Span::CAPITAL_M);
    }
    let has_stray_ends = text.trim() != text || text.starts_with(['“', '‘', '"', '\'']);
    if is_exact_list(keys) && (has_stray_ends || text.contains(is_invisible)) {
        report.warn(
            place,
            "has a space or quote at one end, or an invisible character, and is compared exactly, \
             so it may match nothing; take that out",
        );
    }
}

/// YAML takes an item that is indented too far for the rest of the one above it.
fn check_joined_items(item: &Scalar, place: &str, report: &mut Report) {
    if item.is_folded && item.text.contains(" -") {
        report.warn(
            place,
            "is read as one item, but runs over several lines; indent each `-` of the list alike",
        );
    }
}

/// A list of one may be written as its item, so `a, b` is one item.
fn check_lone_item(scalar: &Scalar, place: &str, keys: &[&str], report: &mut Report) {
    let text = scalar.text.trim();
    // An LDAP name has commas of its own.
    let has_commas = text.contains(',') && !text.contains('=');
    let has_spaces = text.contains(' ')
        && matches!(keys.last(), Some(&("audiences" | "id_claims" | "token_types")));
    if is_exact_list(keys) && (has_commas || has_spaces || scalar.is_folded) {
        report.warn(
            place,
            "is read as one item; write several as a list, [a, b], or one as [\"a, b\"]",
        );
    }
}

fn is_exact_list(keys: &[&str]) -> bool {
    match keys {
        [.., "require", "claims", _] | [.., "access_token_claims", _] => true,
        ["token_service", "claims", _] | [.., "params", _] => false,
        [.., setting] => EXACT_LISTS.contains(setting),
        [] => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[apply(timed_test)]
    fn the_name_of_a_secret_is_told_from_a_secret() {
        for (text, expected) in [
            ("${PARTNER_JWT_SHARED_SIGNING_SECRET}", true),
            ("${PARTNER_JWT_SHARED_SIGNING_SECRET:-change-me}", true),
            ("${ENV:PARTNER_JWT_SHARED_SIGNING_SECRET}", true),
            ("${env:PARTNER_JWT_SHARED_SIGNING_SECRET", true),
            ("prod-${PARTNER_JWT_SHARED_SIGNING_SECRET}", true),
            ("$PARTNER_JWT_SHARED_SIGNING_SECRET", true),
            ("$(PARTNER_JWT_SHARED_SIGNING_SECRET)", true),
            ("{{ .Values.partner.sharedSigningSecret }}", true),
            ("{$PARTNER_JWT_SHARED_SIGNING_SECRET}", true),
            ("$(cat /run/secrets/partner-signing-secret)", true),
            ("<your shared secret of 32 bytes or more>", true),
            ("__PARTNER_JWT_SHARED_SIGNING_SECRET__", true),
            ("env:PARTNER_JWT_SHARED_SIGNING_SECRET", true),
            ("/run/secrets/partner_jwt_signing_secret", true),
            ("/kq3Zx0bF+v1sT8wYh2LmN5pR7uCe9aGdJ4iO6XyB0=", false),
            ("kq3Zx0bF${v}1sT8wYh2LmN5pR7uCe9aGdJ4i", false),
            ("$kq3Zx0bF${v1sT8wYh2LmN5pR7uCe9aGdJ4i", false),
        ] {
            assert_eq!(is_only_a_placeholder(text), expected, "{text}");
        }
    }
}
