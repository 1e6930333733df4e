//! Other paths under which an app may serve the same page as the path that was sent.
//!
//! Unlike the interpretations in [`super::path`], an alias holds for some apps only, and others have a
//! page for each path. Every path here is folded.

use std::collections::HashSet;
use std::iter::successors;

use super::path::{self, ends_a_segment};
use super::route::Route;

/// A script of these kinds may be the front controller of an app, whatever its name.
const SCRIPT_SUFFIXES: [&str; 3] = [".php", ".cgi", ".fcgi"];

/// No server takes a file with one of these for the index of its folder.
const ASSET_SUFFIXES: [&str; 10] =
    [".js", ".mjs", ".css", ".map", ".png", ".jpg", ".svg", ".ico", ".woff2", ".wasm"];

pub struct Alias {
    pub path: String,
    /// Set if only the dot in its last segment suggests a file. That may be an id, such as `jane.doe`.
    pub may_be_an_id: bool,
}

impl From<String> for Alias {
    fn from(path: String) -> Self {
        Self { path, may_be_an_id: false }
    }
}

/// The aliases where files are served or run, made one at a time.
pub fn of_files(path: &str) -> impl Iterator<Item = Alias> {
    // Most paths have no file before their last segment, and then no search is needed.
    let (folder, _) = path.rsplit_once('/').unwrap_or_default();
    let searched = if folder.contains('.') || folder.contains("cgi") { path } else { "" };
    let mut is_among_scripts = false;
    let mut end = 0;
    let files = path::segments(searched).skip(1).filter_map(move |segment| {
        end += 1 + segment.len();
        let is_a_script = is_among_scripts;
        let is_a_file = is_a_script || has_a_suffix(segment);
        is_among_scripts |= is_a_cgi_folder(segment);
        let (file, rest) = (path.get(..end)?, path.get(end..)?);
        (is_a_file && !rest.is_empty()).then_some((file, rest, is_a_script))
    });
    let below_files = files.flat_map(|(file, rest, is_a_script)| {
        let (folder, name) = file.rsplit_once('/').unwrap_or_default();
        let is_a_front_controller =
            is_an_index(name) || SCRIPT_SUFFIXES.iter().any(|suffix| name.ends_with(suffix));
        // The server gives the file what follows it as PATH_INFO, which a front controller routes on.
        let routed = is_a_front_controller.then(|| format!("{folder}{rest}"));
        let itself =
            Alias { path: file.into(), may_be_an_id: !is_a_script && !is_a_front_controller };
        let others = folder_of_an_index(file).into_iter().chain(routed);
        std::iter::once(itself).chain(others.map(Alias::from))
    });
    folder_of_an_index(path).map(Alias::from).into_iter().chain(below_files)
}

/// A version such as `v1.2` has none, and neither has a dot segment.
fn has_a_suffix(name: &str) -> bool {
    let is_of_a_version = |byte: u8| byte.is_ascii_digit() || byte == b'.';
    name.contains('.') && !name.strip_prefix('v').unwrap_or(name).bytes().all(is_of_a_version)
}

/// Everything in `/cgi-bin` is a script, whatever its name.
fn is_a_cgi_folder(name: &str) -> bool {
    name.split(['-', '_']).any(|word| word.ends_with("cgi"))
}

fn is_an_index(name: &str) -> bool {
    (name.starts_with("index.") || name.starts_with("default."))
        && !ASSET_SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
}

fn folder_of_an_index(file: &str) -> Option<String> {
    let (folder, name) = file.rsplit_once('/')?;
    is_an_index(name).then(|| format!("{folder}/"))
}

/// The prefixes that routes strip. An app is told its prefix so that its links work, and some apps
/// then strip it again from a path that starts with it, as FastAPI does with its `root_path`.
pub struct RootPaths {
    prefixes: HashSet<String>,
    /// The length of the longest prefix.
    longest: usize,
}

impl RootPaths {
    pub fn new(routes: &[Route]) -> Self {
        let stripped = routes.iter().map(|route| &route.mount.stripped);
        let prefixes: HashSet<String> =
            stripped.filter(|it| !it.is_empty()).map(|it| path::fold(it).into()).collect();
        Self { longest: prefixes.iter().map(String::len).max().unwrap_or(0), prefixes }
    }

    /// The paths that a caller would send on `route` for what the app may make of `path`.
    /// `outer_prefixes` are those that a trusted proxy has stripped already.
    pub fn aliases<'a>(
        &'a self,
        path: &'a str,
        route: &Route,
        outer_prefixes: &[String],
    ) -> impl Iterator<Item = String> + use<'a> {
        let rest = route.mount.rest(path);
        let own_prefix = &path[..path.len() - rest.len()];
        let mut roots = Vec::new();
        // After a base, the app's path does not start with what the caller wrote.
        if route.mount.base.is_empty() {
            let ends = (1..=self.longest.min(rest.len())).filter(|&end| ends_a_segment(rest, end));
            roots.extend(ends.map(|end| &rest[..end]).filter(|it| self.prefixes.contains(*it)));
            for outer in outer_prefixes {
                let forms = [outer.clone(), format!("{outer}{own_prefix}")];
                let found = forms.iter().filter(|root| without_root(rest, root).is_some());
                roots.extend(found.map(|root| &rest[..root.len()]));
            }
        }
        roots.into_iter().flat_map(move |root| {
            let stripped = successors(without_root(rest, root), move |it| without_root(it, root));
            stripped.map(move |rest| match (own_prefix, rest) {
                ("", "") => "/".into(),
                _ => format!("{own_prefix}{rest}"),
            })
        })
    }
}

fn without_root<'p>(path: &'p str, root: &str) -> Option<&'p str> {
    path.strip_prefix(root).filter(|_| !root.is_empty() && ends_a_segment(path, root.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[apply(timed_test)]
    fn a_file_is_also_served_under_the_paths_below_it() {
        for (path, expected) in [
            ("", &[][..]),
            ("/users/42/orders", &[]),
            ("/static/app.js", &[]),
            ("/a/../b/./c", &[]),
            ("/reports/index.shtml", &["/reports/"]),
            ("/report.csv/x", &["/report.csv"]),
            ("/.env/x/y", &["/.env"]),
            ("/v1.2/é.csv/x", &["/v1.2/é.csv"]),
            ("/index.3f2a.js", &[]),
            ("/cgi-bin/admin/run/x", &["/cgi-bin/admin", "/cgi-bin/admin/run"]),
            ("/cgill/posts/1", &[]),
            ("/app.php/admin", &["/app.php", "/admin"]),
            ("/a/index.pl/admin", &["/a/index.pl", "/a/", "/a/admin"]),
        ] {
            assert_eq!(of_files(path).map(|it| it.path).collect::<Vec<_>>(), expected, "{path}");
        }
    }
}
