//! Reads the revocations file. An entry that would stop nobody is reported, and the others apply.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use indexmap::IndexSet;

use super::provider_config::ProviderConfig;
use super::revocation_entries::{Known, Section, check_form};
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
    /// How many of the file's entries are not of the form provider:id.
    malformed: usize,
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

/// The file, with its entries apart from what is wrong with its structure.
#[derive(Default)]
struct Parsed {
    /// Its `faults` keep the file from loading.
    written: WrittenRevocations,
    /// The place of each of `written.tokens`, then the same for `sessions`.
    positions: [Vec<usize>; 2],
    malformed: Vec<Malformed>,
}

/// An entry that is not of the form provider:id.
struct Malformed {
    section: Section,
    place: String,
    text: String,
    problem: &'static str,
}

impl RevocationList {
    /// Whether it has a new malformed entry and lacks one of `old`, which that entry may have been.
    pub fn may_have_damaged_one_of(&self, old: &Self) -> bool {
        let keeps_all = self.tokens.is_superset(&old.tokens)
            && self.sessions.is_superset(&old.sessions)
            && old.principals.keys().all(|name| self.principals.contains_key(name));
        self.malformed > old.malformed && !keeps_all
    }

    /// Whether a file that was rejected has any entry that could apply all the same.
    pub fn can_take_from(rejected: &[u8]) -> bool {
        Parsed::of(rejected).is_ok_and(|Parsed { written, .. }| {
            written.tokens.len() + written.sessions.len() + written.principals.len() > 0
        })
    }

    fn add(&mut self, parsed: &Parsed, known: &Known<'_>) {
        let Parsed { written, malformed, .. } = parsed;
        for (section, entries, digests) in [
            (Section::Tokens, &written.tokens, &mut self.tokens),
            (Section::Sessions, &written.sessions, &mut self.sessions),
        ] {
            let malformed = malformed.iter().filter(|it| it.section == section).map(|it| &it.text);
            let joined = entries.iter().chain(malformed).flat_map(|it| known.joined_entries(it));
            digests.reserve(entries.len());
            let all = entries.iter().map(String::as_str).chain(joined);
            add_under_every_name(all, known.providers, digests);
        }
        for (name, time) in &written.principals {
            // One of our own tokens stands for the user or principal in its `sub`.
            let name = name.strip_prefix("self:").unwrap_or(name);
            let latest = self.principals.entry(sha256(name)).or_insert(*time);
            *latest = time.max(*latest);
        }
    }
}

pub fn load(path: &Path, known: &Known<'_>, report: &mut Report) -> Option<RevocationList> {
    let parsed = report.load("revocations.file", path, Parsed::of)?;
    report.about(path, |report| {
        for (place, fault) in &parsed.written.faults {
            report.fault(place, fault);
        }
        for Malformed { place, problem, .. } in &parsed.malformed {
            report.warn(place, problem);
        }
        warn_of_doubtful_entries(&parsed, known, report);
        warn_of_unknown_names(&parsed.written, known, report);
    });
    let mut list = RevocationList { malformed: parsed.malformed.len(), ..Default::default() };
    list.add(&parsed, known);
    for rejected in report.contents.rejected_edits_of(&report.resolve(path)) {
        if let Ok(parsed) = Parsed::of(rejected) {
            list.add(&parsed, known);
        }
    }
    Some(list)
}

/// Providers that share an issuer see the same tokens.
fn add_under_every_name<'e>(
    entries: impl Iterator<Item = &'e str>,
    providers: &[ProviderConfig],
    digests: &mut HashSet<[u8; 32]>,
) {
    let twins_of = |name: &str| -> Vec<&str> {
        let Some(named) = providers.iter().find(|it| *it.name == *name) else { return Vec::new() };
        let twins = providers.iter().filter(|it| it.issuers.shared_with(&named.issuers).is_some());
        twins.map(|it| &*it.name).filter(|twin| *twin != name).collect()
    };
    let mut twins = HashMap::new();
    for entry in entries {
        let (provider, id) = entry.split_once(':').unwrap_or_default();
        digests.insert(sha256(entry));
        for twin in twins.entry(provider).or_insert_with(|| twins_of(provider)) {
            digests.insert(sha256([twin, ":", id].concat()));
        }
    }
}

fn warn_of_doubtful_entries(parsed: &Parsed, known: &Known<'_>, report: &mut Report) {
    let Parsed { written, positions: [of_tokens, of_sessions], .. } = parsed;
    for (section, name, entries, positions) in [
        (Section::Tokens, "tokens", &written.tokens, of_tokens),
        (Section::Sessions, "sessions", &written.sessions, of_sessions),
    ] {
        for (entry, position) in entries.iter().zip(positions) {
            if let Some(doubt) = known.doubt(entry, section) {
                report.warn(&format!("{name}[{position}]"), doubt);
            }
        }
    }
    for (name, _) in &written.principals {
        if let Some(doubt) = known.doubt(name, Section::Principals) {
            report.warn(&place_of_principal(name), doubt);
        }
    }
}

/// These are no errors, or taking a provider or a user out would keep the whole list from loading.
fn warn_of_unknown_names(written: &WrittenRevocations, known: &Known<'_>, report: &mut Report) {
    let principals = written.principals.iter().map(|(name, _)| name);
    let principals = principals.filter(|name| !known.users.contains(name));
    let mut unknown = IndexSet::new();
    for entry in written.tokens.iter().chain(&written.sessions).chain(principals) {
        unknown.insert(match entry.split_once(':') {
            Some((provider, _)) if known.has_provider(provider) => continue,
            Some((provider, _)) => (provider, "is not a provider, so its entries stop nobody"),
            None => {
                (&**entry, "is neither provider:id nor in the users file, so it may stop nobody")
            }
        });
    }
    for (name, message) in unknown {
        report.warn("", format!("`{}` {message}", clip(name.escape_debug(), 60)));
    }
}

impl WrittenRevocations {
    /// A malformed entry is among its `faults`.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let Parsed { mut written, malformed, .. } = Parsed::of(bytes)?;
        written.faults.extend(malformed.into_iter().map(|it| (it.place, it.problem.into())));
        Ok(written)
    }
}

impl Parsed {
    fn of(bytes: &[u8]) -> Result<Self, String> {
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
        let mut parsed = Self::default();
        for (name, section) in sections {
            parsed.add_section(&name, section);
        }
        Ok(parsed)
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
        self.written.faults.push((clip(name.escape_debug(), 40), fault));
    }

    fn add_ids(&mut self, name: &str, items: Vec<Node>) {
        let [of_tokens, of_sessions] = &mut self.positions;
        let (section, list, positions) = match name {
            "tokens" => (Section::Tokens, &mut self.written.tokens, of_tokens),
            _ => (Section::Sessions, &mut self.written.sessions, of_sessions),
        };
        for (position, item) in items.into_iter().enumerate() {
            let (checked, text) = match item {
                // `- p: a` is a map. The final space makes `p:a` a part of the text, so that it applies.
                Node::Map(mut entries) if entries.len() == 1 => {
                    let (provider, id) = entries.remove(0);
                    (check_form("", section), format!("{provider}:{} ", text_of(id)))
                }
                other => {
                    let text = text_of(other);
                    (check_form(&text, section), text)
                }
            };
            match checked {
                Ok(()) => {
                    list.push(text);
                    positions.push(position);
                }
                Err(problem) => {
                    let place = format!("{name}[{position}]");
                    self.malformed.push(Malformed { section, place, text, problem });
                }
            }
        }
    }

    fn add_principals(&mut self, entries: Vec<(String, Node)>) {
        let section = Section::Principals;
        for (text, time) in entries {
            match (check_form(&text, section), clock::parse(&text_of(time))) {
                (Ok(()), Ok(time)) => self.written.principals.push((text, time)),
                // The entry names someone, who must not pass for want of a time.
                (Ok(()), Err(error)) => {
                    self.written.faults.push((place_of_principal(&text), error))
                }
                (Err(problem), _) => {
                    let place = place_of_principal(&text);
                    self.malformed.push(Malformed { section, place, text, problem });
                }
            }
        }
    }
}

fn place_of_principal(name: &str) -> String {
    format!("principals.{}", clip(name.escape_debug(), 60))
}

fn text_of(node: Node) -> String {
    match node {
        Node::Scalar(scalar) => scalar.text,
        _ => String::new(),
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
