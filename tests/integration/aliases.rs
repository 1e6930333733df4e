//! Paths under which an app serves a page that another route guards.

use crate::support::*;

#[apply(timed_test)]
async fn a_path_below_a_guarded_file_is_refused() {
    let routes = r"routes:
  - {path: /report.csv/preview, auth: none}
  - {path: /report.csv}
  - {path: /.env, auth: deny}
  - {path: /cgi-bin/admin}
  - {path: /reports/}
  - {path: /users}
  - {path_regex: '/dumps/[^/]+[.]sql'}
  - {path: /search.cgi, auth: none, rate_limit: {requests: 9, per: 1m}}
  - {auth: none}";
    let (gate, _issuer) = simple("", routes).await;
    for path in [
        "/report.csv/x",
        "/report.csv/x/y.js",
        "/REPORT.csv/x",
        "/report%2Ecsv%2Fx",
        "/.env/x",
        "/cgi-bin/admin/x",
        "/reports/index.cgi",
        "/reports/index.html/x",
        "/dumps/a.sql/x",
        "/search.cgi/x",
        "/index.pl/users",
    ] {
        gate.refuses(get(path), 400, "ambiguous_path").await;
    }
    for path in [
        "/report.csv/preview",
        "/report.csv.txt/x",
        "/other.csv/x",
        "/cgi-bin/other/x",
        "/dumps/a.txt/x",
        "/users/42",
        "/v1.2/users",
    ] {
        gate.allows(get(path)).await;
    }
}

#[apply(timed_test)]
async fn a_prefix_that_the_app_may_strip_again_does_not_lead_past_a_stricter_route() {
    let routes = "routes:
  - {path_prefix: /api/admin, auth: deny}
  - {path: /api/report.csv, auth: deny}
  - {path_prefix: /api, strip_prefix: true, auth: none}
  - {path_prefix: /v1/admin, auth: deny}
  - {path: /v1/report.csv, auth: deny}
  - {path_prefix: /v1, strip_prefix: true, auth: none}
  - {auth: deny}";
    let (gate, _issuer) = simple("", routes).await;
    for path in [
        "/api/api/admin",
        "/api/api/admin/users",
        "/api/%61pi/admin",
        "/api/API/admin",
        "/api/api/api/admin",
        "/api/api/report.csv/x",
        "/v1/api/admin",
    ] {
        gate.refuses(get(path), 400, "ambiguous_path").await;
    }
    for path in ["/api/api", "/api/api/orders", "/api/apix/admin", "/api/x/api/admin"] {
        gate.allows(get(path)).await;
    }
}

#[apply(timed_test)]
async fn so_does_no_prefix_that_a_trusted_proxy_has_stripped() {
    let routes = "routes: [{path_prefix: /admin, auth: deny}, {auth: none}]";
    let under_shop = |path| get(path).header("x-forwarded-prefix", "/shop/");
    let (gate, _issuer) = simple("", &format!("trusted_proxies: 127.0.0.1\n{routes}")).await;
    gate.refuses(under_shop("/shop/admin"), 400, "ambiguous_path").await;
    gate.allows(under_shop("/shop/orders")).await;
    gate.allows(get("/shop/admin")).await;

    let routes = "trusted_proxies: 127.0.0.1\nroutes: [{path_prefix: /api/admin, auth: deny}, \
                  {path_prefix: /api, strip_prefix: true, auth: none}, {auth: deny}]";
    let (gate, _issuer) = simple("", routes).await;
    gate.refuses(under_shop("/api/shop/api/admin"), 400, "ambiguous_path").await;
    gate.allows(under_shop("/api/shop/api/orders")).await;
}

#[apply(timed_test)]
async fn a_stripped_prefix_that_leads_past_a_limit_or_end_streams_draws_a_warning() {
    const LIMIT: &str = "rate_limit: {requests: 5, per: 1m}";
    let folder = Folder::new();
    for (of_search, of_v1, warning) in [
        (LIMIT, "", "`v1` has no `rate_limit` as strict and leads there too, from /v1/search"),
        (LIMIT, "rate_limit: {requests: 6, per: 1h}", "has no `rate_limit` as strict"),
        (LIMIT, "rate_limit: {requests: 5, per: 1s}", "has no `rate_limit` as strict"),
        (LIMIT, LIMIT, ""),
        (LIMIT, "rate_limit: {requests: 1, per: 12s}", ""),
        ("end_streams: true", "", "`v1` has no `end_streams`"),
        ("end_streams: true", "end_streams: true", ""),
    ] {
        let config = format!(
            "upstream: http://a\nproviders: {{p: {{issuer: 'https://p.test', audiences: a}}}}\n\
             routes: [{{path: /search, {of_search}}}, \
             {{name: v1, path_prefix: /v1, strip_prefix: true, {of_v1}}}, {{auth: deny}}]"
        );
        let output = folder.check(&config).await;
        let is_right =
            output.stderr.contains(warning) && output.stderr.is_empty() == warning.is_empty();
        assert!(output.code == 0 && is_right, "{config}\n{output:?}");
    }
}
