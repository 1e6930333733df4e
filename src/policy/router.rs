//! Finds a request's route, and refuses a request that servers could place on different ones.

use std::collections::HashMap;

use super::matcher::{Path, Reading};
use super::{Request, Route, path};
use crate::reason::{Reason, Refusal};

pub struct Router {
    /// The last one matches everything.
    pub routes: Vec<Route>,
    by_host: HashMap<String, Table>,
    any_host: Table,
    reads_path: bool,
    reads_host: bool,
    reads_method: bool,
}

/// Narrows the routes to try, so that their number does not set the cost of a request.
#[derive(Default)]
struct Table {
    /// By each route's index key.
    by_path: HashMap<String, Vec<usize>>,
    longest: usize,
    others: Vec<usize>,
}

impl Router {
    pub(super) fn new(routes: Vec<Route>) -> Self {
        let (mut by_host, mut any_host) = (HashMap::<String, Table>::new(), Table::default());
        for route in &routes {
            let hosts = &route.matcher.hosts;
            if hosts.is_empty() || hosts.iter().any(|host| host.starts_with('.')) {
                any_host.add(route);
            } else {
                hosts.iter().for_each(|host| by_host.entry(host.clone()).or_default().add(route));
            }
        }
        Self {
            reads_path: routes.iter().any(|route| !matches!(route.matcher.path, Path::Any)),
            reads_host: routes.iter().any(|route| !route.matcher.hosts.is_empty()),
            reads_method: routes.iter().any(|route| !route.matcher.methods.is_empty()),
            routes,
            by_host,
            any_host,
        }
    }

    pub fn no_match(&self) -> &Route {
        &self.routes[self.routes.len() - 1]
    }

    pub fn route(&self, request: Request<'_>) -> Result<&Route, Refusal> {
        // With no host the upstream is sent its own name, which may be one that a route guards.
        let name = |host| {
            path::host_name(host)
                .filter(|name| !(self.reads_host && name.is_empty()))
                .ok_or_else(|| ambiguous("a host name", host))
        };
        let host = name(request.host)?;
        let route = self.route_by_path(&host, request.method.as_str(), request.path)?;

        let mut hosts = vec![];
        if self.reads_host {
            hosts =
                request.other_hosts.iter().map(|other| name(other)).collect::<Result<_, _>>()?;
        }
        let mut methods = vec![];
        if self.reads_method {
            methods = request.method_overrides().collect();
        }
        if hosts.len() + methods.len() > 4 {
            return Err(ambiguous(
                "one host and one method",
                "many, in forwarding or override headers",
            ));
        }
        for other_host in hosts.iter().chain([&host]) {
            for &method in methods
                .iter()
                .chain([&request.method.as_str()])
                .filter(|method| (other_host, **method) != (&host, request.method.as_str()))
            {
                let other = self.route_by_path(other_host, method, request.path)?;
                if other.position != route.position {
                    return Err(ambiguous(
                        format_args!("the route {}", route.name),
                        format_args!(
                            "{}, for {method} {other_host} as other headers have it",
                            other.name
                        ),
                    ));
                }
            }
        }
        Ok(route)
    }

    fn route_by_path(&self, host: &str, method: &str, sent: &str) -> Result<&Route, Refusal> {
        let reading = Reading { host, method, path: sent, ignore_case: false, ignore_slash: false };
        if !self.reads_path {
            return Ok(&self.routes[self.first_match(reading, "")]);
        }
        let mut selected = None;
        let mut read = |path: &str| {
            let folded = path::fold(path);
            // The loosest reading matches whatever a stricter one does, so these two bound the rest.
            let strict = self.first_match(Reading { path, ..reading }, &folded);
            let loose = self.first_match(
                Reading { path: &folded, ignore_case: true, ignore_slash: true, ..reading },
                &folded,
            );
            let first = *selected.get_or_insert(strict);
            match [strict, loose].into_iter().find(|&other| other != first) {
                None => Ok(()),
                Some(other) => Err(ambiguous(
                    "one route, however the path is read",
                    format_args!(
                        "{} and {}, for {sent}",
                        self.routes[first].name, self.routes[other].name
                    ),
                )),
            }
        };
        if path::is_plain(sent) {
            read(sent)?;
        } else {
            path::readings(sent)
                .ok_or_else(|| ambiguous("a path with few readings", sent))?
                .iter()
                .try_for_each(|path| read(path))?;
        }
        Ok(selected.map_or(self.no_match(), |position| &self.routes[position]))
    }

    fn first_match(&self, reading: Reading<'_>, folded: &str) -> usize {
        let mut best = self.routes.len() - 1;
        for table in self.by_host.get(reading.host).into_iter().chain([&self.any_host]) {
            let ends = folded
                .match_indices('/')
                .map(|(at, _)| at)
                .chain([folded.len()])
                .take_while(|&end| end <= table.longest);
            for candidates in
                ends.filter_map(|end| table.by_path.get(&folded[..end])).chain([&table.others])
            {
                let mut earlier =
                    candidates.iter().copied().take_while(|&position| position < best);
                best = earlier
                    .find(|&position| self.routes[position].matcher.matches(reading))
                    .unwrap_or(best);
            }
        }
        best
    }
}

impl Table {
    fn add(&mut self, route: &Route) {
        match route.matcher.index_key() {
            Some(key) => {
                self.longest = self.longest.max(key.len());
                self.by_path.entry(key).or_default().push(route.position);
            }
            None => self.others.push(route.position),
        }
    }
}

fn ambiguous(expected: impl std::fmt::Display, found: impl std::fmt::Display) -> Refusal {
    Refusal::new(Reason::AmbiguousPath, "route", expected, found)
}
