//! Reads the revocations file. An entry that is not understood is a fault, since it would stop nobody.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use indexmap::IndexSet;

use super::provider_config::ProviderConfig;
use super::user_table::UserTable;
use crate::clock::{self, Time};
use crate::config::read::yaml::Node;
use crate::config::read::{de, large};
use crate::config::report::Report;
use crate::config::text;
use crate::digest::sha256;
use crate::message::clip;

const SECTIONS: [&str; 3] = ["tokens", "sessions", "principals"];

/// The file's entries, each as the SHA-256 of its text.
#[derive(Debug, Default)]
pub struct RevocationList {
    pub tokens: HashSet<[u8; 32]>,
    pub sessions: HashSet<[u8; 32]>,
    /// Principals and user names, each with the time before which nothing counts.
    pub principals: HashMap<[u8; 32], Time>,
}

/// The file as it is written. A section or a principal may come twice, as when lines are appended.
#[derive(Default)]
pub struct WrittenRevocations {
    pub tokens: Vec<String>,
    pub sessions: Vec<String>,
    pub principals: Vec<(String, Time)>,
    /// Each with its place.
    pub faults: Vec<(String, String)>,
}

/// What the entries may name.
pub struct Known<'a> {
    /// Of every provider, the disabled ones too.
    pub names: HashSet<&'a str>,
    pub providers: &'a [ProviderConfig],
    pub users: &'a UserTable,
}

pub fn load(path: &Path, known: &Known<'_>, report: &mut Report) -> Option<RevocationList> {
    let written = report.load("revocations.file", path, WrittenRevocations::parse)?;
    report.about(path, |report| {
        for (place, fault) in &written.faults {
            report.fault(place, fault);
        }
        warn_of_strangers(&written, known, report);
    });

    let mut principals = HashMap::new();
    for (name, time) in &written.principals {
        // One of our own tokens stands for the user or principal in its `sub`.
        let name = name.strip_prefix("self:").unwrap_or(name);
        let latest = principals.entry(sha256(name)).or_insert(*time);
        *latest = time.max(*latest);
    }
    Some(RevocationList {
        tokens: under_every_name(&written.tokens, known.providers),
        sessions: under_every_name(&written.sessions, known.providers),
        principals,
    })
}

/// Providers that share an issuer see the same tokens.
fn under_every_name(entries: &[String], providers: &[ProviderConfig]) -> HashSet<[u8; 32]> {
    let twins_of = |name: &str| -> Vec<&str> {
        let Some(named) = providers.iter().find(|it| *it.name == *name) else { return Vec::new() };
        let twins = providers.iter().filter(|it| it.issuers.shared_with(&named.issuers).is_some());
        twins.map(|it| &*it.name).filter(|twin| *twin != name).collect()
    };
    let mut twins = HashMap::new();
    let mut digests = HashSet::with_capacity(entries.len());
    for entry in entries {
        let (provider, id) = entry.split_once(':').unwrap_or_default();
        digests.insert(sha256(entry));
        for twin in twins.entry(provider).or_insert_with(|| twins_of(provider)) {
            digests.insert(sha256([twin, ":", id].concat()));
        }
    }
    digests
}

/// No fault, or taking a provider or a user out would keep the whole list from loading.
fn warn_of_strangers(written: &WrittenRevocations, known: &Known<'_>, report: &mut Report) {
    let principals = written.principals.iter().map(|(name, _)| name);
    let mut strangers = IndexSet::new();
    for entry in written.tokens.iter().chain(&written.sessions).chain(principals) {
        let stranger = match entry.split_once(':') {
            _ if known.users.contains(entry) => continue,
            Some((provider, _)) if provider == "self" || known.names.contains(provider) => continue,
            Some((provider, _)) => (provider, "is not a provider, so its entries stop nobody"),
            None => {
                (&**entry, "is neither provider:id nor in the users file, so it may stop nobody")
            }
        };
        strangers.insert(stranger);
    }
    for (name, message) in strangers {
        report.warn("", format!("`{}` {message}", clip(name.escape_debug(), 60)));
    }
}

impl WrittenRevocations {
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = text::large_document(bytes)?;
        let tree = large::parse(&text, None).map_err(|error| format!("is not YAML: {error}"))?;
        let Node::Map(sections) = tree else {
            return Err("is not a map of `tokens`, `sessions` and `principals`".into());
        };
        // A file is empty for a moment while it is written, and for good once the disk is full.
        let has_braces = |line: &str| line.split('#').next().is_some_and(|it| it.contains('{'));
        if sections.is_empty() && !text.lines().any(has_braces) {
            return Err("is empty; for no revocations, write `tokens: []`".into());
        }
        let mut written = Self::default();
        for (name, section) in sections {
            written.add_section(&name, section);
        }
        Ok(written)
    }

    fn add_section(&mut self, name: &str, section: Node) {
        let fault = match (name, section) {
            ("principals", Node::Map(entries)) => return self.add_principals(entries),
            ("principals", _) => "expected lines of `provider:id: TIME`, or {} for none".into(),
            ("tokens" | "sessions", Node::List(items)) => return self.add_ids(name, items),
            ("tokens" | "sessions", Node::Scalar(one)) if !one.null => {
                return self.add_ids(name, vec![Node::Scalar(one)]);
            }
            ("tokens" | "sessions", _) => "expected a list of provider:id, or [] for none".into(),
            _ => format!("is not a section; {}", de::suggest(name, SECTIONS)),
        };
        self.faults.push((clip(name.escape_debug(), 40), fault));
    }

    fn add_ids(&mut self, section: &str, items: Vec<Node>) {
        let list = if section == "tokens" { &mut self.tokens } else { &mut self.sessions };
        for (position, item) in items.into_iter().enumerate() {
            let entry = text_of(item);
            match check_entry(&entry) {
                Ok(()) => list.push(entry),
                Err(fault) => self.faults.push((format!("{section}[{position}]"), fault.into())),
            }
        }
    }

    fn add_principals(&mut self, entries: Vec<(String, Node)>) {
        for (name, time) in entries {
            let checked = if name.contains(':') { check_entry(&name) } else { check_id(&name) };
            match checked.map_err(String::from).and_then(|()| clock::parse(&text_of(time))) {
                Ok(time) => self.principals.push((name, time)),
                Err(fault) => {
                    let place = format!("principals.{}", clip(name.escape_debug(), 60));
                    self.faults.push((place, fault));
                }
            }
        }
    }
}

fn text_of(node: Node) -> String {
    match node {
        Node::Scalar(scalar) => scalar.text,
        _ => String::new(),
    }
}

/// A fault never shows the entry, which may be a token that was pasted whole.
fn check_entry(entry: &str) -> Result<(), &'static str> {
    match entry.split_once(':') {
        Some((provider, id)) if !provider.is_empty() && provider.trim() == provider => check_id(id),
        _ => Err("expected provider:id, with no space after the colon"),
    }
}

fn check_id(id: &str) -> Result<(), &'static str> {
    if id.is_empty() || id.trim() != id {
        Err("has an id that is empty, or has a space at one end")
    } else if id == "*" {
        Err(
            "is compared exactly, with no wildcard; to stop all of a provider's callers, disable it",
        )
    } else if id.starts_with("eyJ") && id.split('.').count() == 3 {
        Err("is a whole token; write its `jti`, its `sid` or its caller's id")
    } else if id.split([',', ';']).skip(1).any(|rest| rest.starts_with(' ') && rest.contains(':')) {
        Err("is read as one entry; write several as a list")
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[apply(timed_test)]
    fn what_would_stop_nobody_is_a_fault() {
        for (text, entries) in [
            ("{}", Some(0)),
            ("tokens: []\nsessions: []\nprincipals: {}", Some(0)),
            ("tokens: p:1\nsessions:\n- p:a:b\ntokens: [p:007]", Some(3)),
            (
                "principals:\n  p:u: 2026-01-01\n  p:u: 2026-01-02T00:00:00Z\n  ann: 2026-01-01",
                Some(3),
            ),
            ("", None),
            ("# {nothing}\n---\n", None),
            ("tokens:", None),
            ("principals:", None),
            ("- p:1", None),
            ("token: [p:1]", None),
            ("tokens: [abc]", None),
            ("tokens: ['p:']", None),
            ("tokens: [':a']", None),
            ("tokens: [p: a]", None),
            ("tokens: ['p:a ']", None),
            ("tokens: ['p:*']", None),
            ("tokens: p:a, p:b", None),
            ("tokens: [p:eyJhbGci.eyJzdWI.c2ln]", None),
            ("tokens:\n-", None),
            ("tokens: [\"p:a", None),
            ("principals: [p:u]", None),
            ("principals: {p:u: }", None),
            ("principals: {p:u: yesterday}", None),
            ("principals: {p:u: 2026-01-01T10:00:00}", None),
        ] {
            let written = WrittenRevocations::parse(text.as_bytes()).ok();
            let sound = written.filter(|written| written.faults.is_empty());
            let count = sound.map(|it| it.tokens.len() + it.sessions.len() + it.principals.len());
            assert_eq!(count, entries, "{text}");
        }
    }
}
