//! TLS on the listener, and client certificates.

use crate::support::*;

const DAY: i64 = 86400;

fn files(ca: &Ca) -> Folder {
    let leaf = ca.localhost();
    Folder::new()
        .with("tls.crt", leaf.certificate.pem())
        .with("tls.key", leaf.key.serialize_pem())
        .with("ca.pem", ca.pem())
}

#[tokio::test]
async fn tls_serves_both_protocols_and_follows_a_rotated_certificate() {
    let (old, new, issuer) = (Ca::new(), Ca::new(), Issuer::start().await);
    let gate = Gate::start_in(
        files(&old),
        &issuer.config("", "tls: {cert_file: tls.crt, key_file: tls.key}"),
    )
    .await;
    let call = |ca: &Ca| get("/").bearer(&issuer.good()).tls(ca.client(None));
    for call in [call(&old), call(&old).http2()] {
        assert_eq!(gate.allows(call).await.header("x-forwarded-proto"), "https");
    }
    let leaf = new.localhost();
    gate.reloads("failure", || gate.folder.write("tls.crt", leaf.certificate.pem())).await;
    gate.allows(call(&old)).await;
    gate.reloads("success", || gate.folder.write("tls.key", leaf.key.serialize_pem())).await;
    gate.allows(call(&new)).await;
    assert!(call(&old).try_send(gate.address).await.is_err());
    assert!(
        gate.metric("certificate_expiry_timestamp_seconds", &["tls.cert_file"]).await
            > (now() + 89 * DAY) as f64
    );
}

#[tokio::test]
async fn a_client_certificate_is_a_way_in_with_the_same_users_and_routes() {
    let (mesh, partners, issuer) = (Ca::new(), Ca::new(), Issuer::start().await);
    let folder = files(&mesh)
        .with("partners.pem", partners.pem())
        .with("users.yaml", "users: {billing: {identities: 'partners:Billing', groups: payers}}");
    let rest = "  mesh: {client_ca_file: ca.pem, unknown_users: allow}
  partners: {client_ca_file: partners.pem, certificate_id: common_name}
tls: {cert_file: tls.crt, key_file: tls.key}
users: {file: users.yaml}
routes: [{path: /pay, providers: partners, require: {groups: payers}}]";
    let gate = Gate::start_in(folder, &issuer.config("unknown_users: allow", rest)).await;
    let with = |path, ca: &Ca, name, names: &[&str]| {
        get(path).tls(mesh.client(Some(&ca.issue(name, names, DAY))))
    };
    for (call, user) in [
        (with("/", &mesh, "cn", &["web.test", "spiffe://prod/web"]), "mesh:spiffe://prod/web"),
        (with("/", &mesh, "cn", &["web.test"]).http2(), "mesh:web.test"),
        (with("/", &mesh, "Billing", &[]), "mesh:Billing"),
        (with("/pay", &partners, "Billing", &["web.test"]), "billing"),
        (with("/", &mesh, "cn", &[]).bearer(&issuer.good()), "idp:ann"),
    ] {
        assert_eq!(gate.allows(call).await.user(), user);
    }
    gate.refuses(with("/pay", &mesh, "Billing", &[]), 401, "missing_token").await;
    gate.refuses(with("/", &partners, "Stranger", &[]), 403, "unknown_user").await;
    gate.refuses(with("/", &mesh, "cn", &[]).bearer("bad"), 401, "malformed_token").await;
    gate.refuses(get("/").tls(mesh.client(None)), 401, "missing_token").await;
    for call in [
        with("/", &Ca::new(), "cn", &[]),
        get("/").tls(mesh.client(Some(&mesh.issue("cn", &[], -DAY)))),
    ] {
        assert!(call.try_send(gate.address).await.is_err());
    }
}

#[tokio::test]
async fn a_bound_token_passes_only_with_its_certificate_even_when_cached() {
    let (ca, issuer) = (Ca::new(), Issuer::start().await);
    let gate = Gate::start_in(
        files(&ca),
        &issuer.config("", "tls: {cert_file: tls.crt, key_file: tls.key, client_ca_file: ca.pem}\npublic_url: https://app.test\ntoken_service: {grants: jwt_bearer, audiences: a}"),
    )
    .await;
    let (own, other) = (ca.issue("a", &[], DAY), ca.issue("a", &[], DAY));
    let thumbprint = claimgate::jose::thumbprints(own.certificate.der()).1;
    let (bound, doubly) = (
        issuer.token(json!({"cnf": {"x5t#S256": thumbprint}})),
        issuer.token(json!({"cnf": {"x5t#S256": thumbprint, "jkt": "x"}})),
    );
    let with = |leaf| get("/").tls(ca.client(leaf));
    gate.allows(with(Some(&own)).bearer(&bound)).await;
    gate.refuses(with(Some(&other)).bearer(&bound), 401, "bad_signature").await;
    gate.refuses(with(None).bearer(&bound), 401, "bad_signature").await;
    gate.refuses(with(Some(&own)).bearer(&doubly), 401, "malformed_token").await;
    let traded = gate
        .send(form("/oauth2/token", &[]).tls(ca.client(Some(&own))).bearer(&bound))
        .await
        .json();
    gate.allows(with(Some(&own)).bearer(traded["access_token"].as_str().unwrap())).await;
    gate.refuses(with(None).bearer(traded["access_token"].as_str().unwrap()), 401, "bad_signature")
        .await;
    gate.refuses(with(Some(&own)), 401, "missing_token").await;
}
