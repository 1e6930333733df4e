//! Changing the configuration of a running proxy.

use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::future::join_all;
use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn a_reload_ends_cached_decisions_and_keeps_fetched_keys() {
    let (gate, issuer) = simple("", "").await;
    let token = issuer.good();
    gate.allows(get("/").bearer(&token)).await;
    issuer.set(Mode::Status(500));
    gate.reloads("success", || {
        gate.write_config(&issuer.config("", "").replace("audiences: api", "audiences: new"))
    })
    .await;
    gate.refuses(get("/").bearer(&token), 401, "wrong_audience").await;
    assert_eq!(issuer.key_fetches(), 1);
    gate.reloads("success", || gate.write_config(&issuer.config("key_refresh: {every: 1m}", "")))
        .await;
    gate.allows(get("/").bearer(&token)).await;
}

#[tokio::test]
async fn a_bad_edit_is_logged_and_counted_and_the_old_config_serves() {
    let (gate, issuer) = simple("", "").await;
    gate.reloads("failure", || gate.write_config(&issuer.config("", "users: {file: users.yaml}")))
        .await;
    gate.logged("users.yaml cannot be read").await;
    assert_eq!(
        (
            gate.allows(get("/").bearer(&issuer.good())).await.user(),
            gate.metric("config_last_reload_successful", &[]).await
        ),
        ("idp:ann".into(), 0.0)
    );
    gate.reloads("success", || {
        gate.folder.write("users.yaml", "users: {jdoe: {identities: 'idp:ann'}}")
    })
    .await;
    assert_eq!(
        (
            gate.allows(get("/").bearer(&issuer.good())).await.user(),
            gate.metric("config_last_reload_successful", &[]).await
        ),
        ("jdoe".into(), 1.0)
    );
}

#[tokio::test]
async fn a_configmaps_symlink_swap_is_noticed() {
    let users = |enabled| format!("users: {{jdoe: {{identities: 'idp:ann', enabled: {enabled}}}}}");
    let folder = Folder::new()
        .with("..v1/users.yaml", users("true "))
        .with("..v2/users.yaml", users("false"));
    for (target, link) in
        [("..v1", "..data"), ("..v2", "..data_tmp"), ("..data/users.yaml", "users.yaml")]
    {
        symlink(target, folder.path(link)).unwrap();
    }
    let issuer = Issuer::start().await;
    let (gate, token) = (
        Gate::start_in(folder, &issuer.config("", "users: {file: users.yaml}")).await,
        issuer.good(),
    );
    gate.allows(get("/").bearer(&token)).await;
    gate.reloads("success", || {
        std::fs::rename(gate.folder.path("..data_tmp"), gate.folder.path("..data")).unwrap()
    })
    .await;
    gate.refuses(get("/").bearer(&token), 403, "user_disabled").await;
}

#[tokio::test]
async fn a_setting_that_needs_a_restart_says_so() {
    let (gate, issuer) = simple("", "").await;
    gate.reloads("success", || {
        gate.write_config(&issuer.config("", "listen: 127.0.0.2:0\nroutes: [{auth: none}]"))
    })
    .await;
    assert_eq!(gate.logged("need a restart").await["settings"], "listen");
    gate.allows(get("/")).await;
}

#[tokio::test]
async fn reloads_under_load_lose_no_request() {
    let (gate, issuer) = simple("", "").await;
    let held = tokio::spawn(get("/hold").bearer(&issuer.good()).send(gate.address));
    let done = AtomicBool::new(false);
    let caller = async |number: usize| {
        let (token, mut sent) = (issuer.token(json!({"sub": number})), 0);
        let mut socket = raw(gate.address, "").await;
        while !done.load(SeqCst) && sent < 100_000 {
            tokio::io::AsyncWriteExt::write_all(
                &mut socket,
                format!("GET / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\n\r\n")
                    .as_bytes(),
            )
            .await
            .unwrap();
            assert!(
                read_until(&mut socket, &format!("\r\n\r\nidp:{number}"))
                    .await
                    .starts_with("HTTP/1.1 200")
            );
            sent += 1;
        }
        sent
    };
    let editor = async {
        for round in 0..20 {
            gate.write_config(&issuer.config(&format!("clock_skew: {round}s"), ""));
            gate.reloads("success", || gate.signal(Signal::HUP)).await;
        }
        done.store(true, SeqCst);
    };
    let (sent, ()) = tokio::join!(join_all((0..8).map(caller)), editor);
    gate.api.release();
    assert_eq!(held.await.unwrap().status, 200);
    assert!(sent.iter().all(|&count| count > 0));
    assert_eq!(gate.api.count(), sent.iter().sum::<usize>() + 1);
}
