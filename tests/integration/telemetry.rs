//! Metrics, logs and traces.

use std::io::{BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

#[apply(timed_test)]
async fn metrics_count_what_happened_and_stay_off_the_public_listener() {
    let (gate, issuer) = simple("", "routes: [{name: orders, path_prefix: /orders}]").await;
    let token = issuer.good();
    for _ in 0..3 {
        gate.allows(get("/orders").bearer(&token)).await;
    }
    gate.refuses(
        get("/metrics").bearer(&issuer.token(json!({"iss": "caller-chosen"}))),
        401,
        "unknown_issuer",
    )
    .await;
    for (name, labels, value) in [
        (
            "requests_total",
            r#"{decision="allow",provider="idp",reason="none",route="orders"}"#,
            3.0,
        ),
        (
            "requests_total",
            r#"{decision="reject",provider="none",reason="unknown_issuer",route="default"}"#,
            1.0,
        ),
        ("upstream_responses_total", r#"{code="200",route="orders"}"#, 3.0),
        ("token_cache_total", "hit", 2.0),
        ("token_cache_total", "miss", 2.0),
        ("key_fetches_total", r#"{provider="idp",result="success"}"#, 1.0),
        ("provider_keys", "idp", 1.0),
        ("request_duration_seconds_count", "", 4.0),
        ("auth_duration_seconds_count", "", 4.0),
        ("build_info", "version", 1.0),
    ] {
        assert_eq!(gate.metric(name, &[labels]).await, value, "{name}{labels}");
    }
    assert!(gate.metric("provider_key_age_seconds", &["idp"]).await > 0.0);
    let text = get("/metrics").send(gate.admin).await.body;
    assert!(
        !text.contains("caller-chosen")
            && (text.contains("process_open_fds") || !cfg!(target_os = "linux"))
    );
}

#[apply(timed_test)]
async fn the_log_says_why_and_holds_no_secret() {
    for rejected_tokens in [false, true] {
        let (gate, issuer) =
            simple("", &format!("log: {{access: all, rejected_tokens: {rejected_tokens}}}")).await;
        let token = issuer.token(json!({"aud": "other\n\"x", "note": "in-payload"}));
        let line = gate
            .refuses(
                get("/p?hush=1").header("cookie", "hush=1").bearer(&token),
                401,
                "wrong_audience",
            )
            .await;
        assert_eq!(
            [&line["provider"], &line["expected"], &line["found"], &line["path"]],
            ["idp", "`aud` with one of: api", "other\n\"x", "/p"]
        );
        assert_eq!(line.to_string().contains("in-payload"), rejected_tokens);
        gate.refuses(get("/").bearer("hush.hush.hush"), 401, "malformed_token").await;
        gate.allows(get("/allowed?hush=1").bearer(&issuer.good())).await;
        assert_eq!(gate.logged("/allowed").await["principal"], "idp:ann");
        assert!(
            !gate.whole_log().contains("hush")
                && !token.split('.').any(|part| gate.whole_log().contains(part))
        );
    }
}

#[apply(timed_test)]
async fn access_log_settings_choose_the_lines_and_a_flood_is_capped() {
    for (log, lines) in [
        ("{access: off}", 0..=0),
        ("{max_per_second: 0}", 0..=0),
        ("{max_per_second: 1}", 1..=30),
        ("{}", 60..=60),
    ] {
        let (mut gate, issuer) = simple("", &format!("log: {log}")).await;
        gate.allows(get("/").bearer(&issuer.good())).await;
        for _ in 0..60 {
            assert_eq!(gate.send(get("/")).await.status, 401);
        }
        let dropped = gate.metric("log_lines_dropped_total", &["rate_limit"]).await as usize;
        gate.signal(Signal::TERM);
        gate.exit_code().await;
        gate.logged("stopped").await;
        let written = gate.whole_log().matches("request_id").count();
        assert!(
            lines.contains(&written) && (log.contains("off") || written + dropped == 60),
            "{log}: {written} + {dropped}"
        );
    }
}

#[apply(timed_test)]
async fn a_log_that_nobody_reads_blocks_no_request_and_no_exit() {
    let config = "listen: 127.0.0.1:0\nadmin: {listen: '127.0.0.1:0'}\nupstream: http://127.0.0.1:1\nlog: {max_per_second: 1000000}
providers: {p: {issuer: p, audiences: a, secret: 0123456789abcdef0123456789abcdef}}";
    let folder = Folder::new().with("config.yaml", config);
    // As under journald, both outputs go to one socket.
    let (journal, output) = UnixStream::pair().unwrap();
    let mut child = folder
        .command(&["serve", "--config", "config.yaml"])
        .stdout(OwnedFd::from(output.try_clone().unwrap()))
        .stderr(OwnedFd::from(output))
        .spawn()
        .unwrap();
    let mut log = BufReader::new(journal).lines();
    let line: Value = serde_json::from_str(
        &log.by_ref().map(Result::unwrap).find(|line| line.contains("listening")).unwrap(),
    )
    .unwrap();
    let [address, admin] =
        ["listen", "admin"].map(|field| line[field].as_str().unwrap().parse().unwrap());
    let flood = tokio::spawn(async move {
        for _ in 0..50 {
            let requests =
                "GET / HTTP/1.1\r\nHost: a\r\n\r\n".repeat(99) + "GET / HTTP/1.0\r\n\r\n";
            let mut replies = String::new();
            let mut socket = raw(address, requests).await;
            tokio::time::timeout(
                PATIENCE,
                tokio::io::AsyncReadExt::read_to_string(&mut socket, &mut replies),
            )
            .await
            .unwrap()
            .unwrap();
            assert_eq!(replies.matches(" 401 Unauthorized").count(), 100);
        }
        get("/metrics").send(admin).await.body
    });
    let metrics = flood.await;
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    let deadline = Instant::now() + PATIENCE;
    while child.try_wait().unwrap().is_none() && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    assert_eq!(child.kill().and_then(|()| child.wait()).unwrap().code(), Some(0));
    assert!(
        metrics.unwrap().lines().any(|line| line.contains("queue_full") && !line.ends_with(" 0"))
    );
}

#[apply(timed_test)]
async fn traceparent_passes_through_and_spans_are_exported_on_request() {
    let (trace, parent) = ("0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331");
    let (plain, issuer) = simple("", "").await;
    let call = get("/traced?hush=1")
        .header("traceparent", format!("00-{trace}-{parent}-01"))
        .bearer(&issuer.good());
    assert_eq!(
        plain.allows(call.clone()).await.header("traceparent"),
        format!("00-{trace}-{parent}-01")
    );

    let collector = Api::start().await;
    let variables = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector.server.url),
        ("OTEL_EXPORTER_OTLP_HEADERS", "x-key=1"),
        ("OTEL_SERVICE_NAME", "front-door"),
    ];
    let mut gate = Gate::launch(Folder::new(), &issuer.config("", ""), &variables).await;
    let sent = gate.allows(call).await.header("traceparent");
    assert!(
        sent.starts_with(&format!("00-{trace}-"))
            && sent.ends_with("-01")
            && !sent.contains(parent),
        "{sent}"
    );
    gate.signal(Signal::TERM);
    assert_eq!(gate.exit_code().await, Some(0));
    let export = collector.last();
    assert_eq!(
        [&export.target, &export.header("content-type"), &export.header("x-key")],
        ["/v1/traces", "application/x-protobuf", "1"]
    );
    let (text, hex) = (
        String::from_utf8_lossy(&export.body),
        export.body.iter().map(|byte| format!("{byte:02x}")).collect::<String>(),
    );
    assert!(hex.contains(trace) && hex.contains(parent) && hex.contains(&sent[36..52]));
    assert!(
        text.contains("front-door")
            && text.contains("claimgate.decision")
            && text.contains("/traced")
            && !text.contains("hush")
    );
}
