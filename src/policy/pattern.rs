//! A route's `path_regex`, and whether it means the whole path.

use regex::{Regex, RegexBuilder};
use regex_syntax::hir::literal::Extractor;
use regex_syntax::hir::{Hir, HirKind, Look, LookSet};

use super::path;

/// The pattern as written and without case. Unless `is_a_search`, it must match the whole path.
pub fn compile(source: &str, is_a_search: bool) -> Result<[Regex; 2], String> {
    let build = |source: &str, ignore_case| {
        let mut builder = RegexBuilder::new(source);
        builder.case_insensitive(ignore_case).dot_matches_new_line(true).build().map_err(|error| {
            let error = error.to_string();
            format!("is not a regular expression: {}", error.lines().last().unwrap_or_default())
        })
    };
    // Alone first: `a)|(b` would be valid inside the brackets.
    build(source, false)?;
    let whole = if is_a_search { source.into() } else { format!("^(?:{source})$") };
    Ok([build(&whole, false)?, build(&whole, true)?])
}

/// Whether it has an anchor as its very first or last character.
pub fn looks_anchored(source: &str) -> bool {
    source.starts_with('^') || source.ends_with('$')
}

/// Whether it has an anchor anywhere, as `(?i)^/admin` does and `/price\$` does not.
pub fn is_anchored(source: &str) -> bool {
    regex_syntax::parse(source).is_ok_and(|tree| tree.properties().look_set().contains_anchor())
}

/// Whether it matches only whole paths, even as a search.
pub fn spans_the_path(source: &str) -> bool {
    let Ok(tree) = regex_syntax::parse(source) else { return false };
    let takes_the_rest =
        source.ends_with(".*") && !source.ends_with(r"\.*") && !source.contains('|');
    tree.properties().look_set_prefix().contains(Look::Start)
        && (tree.properties().look_set_suffix().contains(Look::End) || takes_the_rest)
}

/// Folded texts, with one of which every match starts. `None` if it may start anyhow.
pub fn starts(regex: &Regex) -> Option<Vec<String>> {
    let tree = regex_syntax::parse(regex.as_str()).ok()?;
    if !tree.properties().look_set_prefix().contains(Look::Start) {
        return None;
    }
    let prefixes = Extractor::new().extract(&tree);
    let as_text = |bytes: &[u8]| {
        let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        path::fold(valid).into_owned()
    };
    Some(prefixes.literals()?.iter().map(|literal| as_text(literal.as_bytes())).collect())
}

/// Whole segments, folded, with which every match starts.
pub fn index_key(regex: &Regex) -> Option<String> {
    let HirKind::Concat(parts) = regex_syntax::parse(regex.as_str()).ok()?.into_kind() else {
        return None;
    };
    let (HirKind::Look(Look::Start), HirKind::Literal(literal)) =
        (parts.first()?.kind(), parts.get(1)?.kind())
    else {
        return None;
    };
    let text = str::from_utf8(&literal.0).ok().filter(|text| text.is_ascii())?;
    let (segments, _) = text.rsplit_once('/')?;
    Some(segments.trim_end_matches('/').to_ascii_lowercase())
}

/// As in `^/a|/b`, where `/b` is looked for all along the path.
pub fn anchors_only_some_choices(source: &str) -> bool {
    let Ok(tree) = regex_syntax::parse(source) else { return false };
    let HirKind::Alternation(choices) = tree.kind() else { return false };
    let looks: Vec<LookSet> = choices.iter().map(|choice| choice.properties().look_set()).collect();
    let is_only_the_ends = match looks[..] {
        [first, .., last] => !first.contains(Look::End) && !last.contains(Look::Start),
        _ => false,
    };
    let is_a_path = |choice: &Hir| {
        let prefixes = Extractor::new().extract(choice);
        prefixes
            .literals()
            .is_some_and(|all| all.iter().all(|one| one.as_bytes().starts_with(b"/")))
    };
    looks.iter().any(|one| one.contains_anchor())
        && (looks.iter().any(|one| !one.contains_anchor())
            || (is_only_the_ends && choices.iter().all(is_a_path)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[apply(timed_test)]
    fn anchors_count_wherever_they_stand() {
        for (source, expected) in [
            ("^/a", true),
            ("(?i)^/a", true),
            ("(^/a|^/b)", true),
            (r"\A/a", true),
            ("/a(/|$)", true),
            ("/a/[^/]+", false),
            (r"/price\$", false),
            (r"/a\b.*", false),
        ] {
            assert_eq!(is_anchored(source), expected, "{source}");
        }
    }
}
