//! Whether a `path_regex` must match the whole path.

use super::matcher::Path;
use super::pattern;
use super::route::Route;
use super::strictness::Shortfall;
use crate::config::Report;
use crate::id::Id;

/// A pattern's anchors count wherever they stand. But configs were written when only its first and
/// last character did, and the first of `routes` keeps that meaning where the other would open a path.
pub fn settle(routes: &mut [Route], source: &str, report: &mut Report) {
    let is_anchored = pattern::is_anchored(source);
    let Some((route, later)) = routes.split_first_mut() else { return };
    if is_anchored == pattern::looks_anchored(source) || pattern::spans_the_path(source) {
        return;
    }
    let Ok(path) = pattern::compile(source, is_anchored).map(Path::Regex) else { return };
    let widest = if is_anchored { &path } else { &route.matcher.path };
    for other in later.iter().filter(|other| route.matcher.may_overlap(widest, &other.matcher)) {
        // As a search it takes paths from the later routes, and as the whole path it leaves some to them.
        let (gains, loses) = if is_anchored { (&*route, other) } else { (other, &*route) };
        let place = format!("routes[{}].path_regex", route.id.position());
        let shortfall = gains.shortfall(loses);
        if shortfall == Some(Shortfall::Access) {
            let meaning = if is_anchored {
                "must match the whole path"
            } else {
                "is looked for anywhere in the path"
            };
            let message = format!(
                "{meaning}, since otherwise `{}` would take requests from `{}` and might admit more; \
                 start it with `^` to say what you mean, as in `^(?i)/admin` or `^(…)$`",
                gains.name, loses.name
            );
            return report.warn(&place, message);
        }
        // The other meaning could open a path, which would be worse.
        if let Some(shortfall) = shortfall {
            let message = format!(
                "has an anchor inside it, by which `{}` takes requests from `{}` and {}; \
                 start it with `^` to say that this is meant",
                gains.name,
                loses.name,
                shortfall.describe()
            );
            report.warn(&place, message);
        }
        if other.matcher.covers(&route.matcher) && matches!(other.matcher.path, Path::Any) {
            break;
        }
    }
    route.matcher.path = path;
}
