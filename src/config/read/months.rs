//! Warns of a duration that is written with `M`, which stands for months and looks like minutes.

use super::de;
use super::yaml::Node;
use crate::config::report::Report;
use crate::config::schema::is_a_duration;
use crate::config::values::Span;

pub fn check(tree: &Node, report: &mut Report) {
    walk(tree, "", &mut Vec::new(), report);
}

fn walk<'t>(node: &'t Node, place: &str, keys: &mut Vec<&'t str>, report: &mut Report) {
    match node {
        Node::Scalar(scalar) => {
            // An audience or a group may be called `3M`.
            if Span::has_a_capital_m(&scalar.text) && is_a_duration(keys) {
                report.warn(place, Span::CAPITAL_M);
            }
        }
        Node::List(items) => {
            for (position, item) in items.iter().enumerate() {
                walk(item, &format!("{place}[{position}]"), keys, report);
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
