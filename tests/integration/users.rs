//! The users file.

use crate::support::*;

const USERS: &str = "users:
  jdoe: {identities: ['idp:User1', 'other:1e5'], name: Jane, email: jdoe@corp.test, groups: [admins, no]}
  007: {identities: idp:bond}
  gone: {identities: ['idp:gone', 'other:gone'], enabled: false}
";

#[apply(timed_test)]
async fn principals_map_to_local_users_by_exact_match() {
    let (issuer, other) = (Issuer::start().await, Issuer::start().await);
    let rest = format!(
        "  other: {{{}, unknown_users: allow}}\nusers: {{file: users.yaml}}\nheaders: {{X-Name: {{field: name}}}}\nroutes: [{{path: /admin, require: {{groups: admins}}}}]",
        other.settings()
    );
    let gate =
        Gate::start_in(Folder::new().with("users.yaml", USERS), &issuer.config("", &rest)).await;
    let call =
        |issuer: &Issuer, subject: &str| get("/").bearer(&issuer.token(json!({"sub": subject})));

    let seen =
        gate.allows(get("/admin").bearer(
            &issuer.token(json!({"sub": "User1", "groups": "staff", "email": "x@y.test"})),
        ))
        .await;
    let headers =
        ["x-forwarded-user", "x-name", "x-auth-subject", "x-forwarded-email", "x-forwarded-groups"]
            .map(|name| seen.header(name));
    assert_eq!(headers, ["jdoe", "Jane", "User1", "jdoe@corp.test", "staff,admins,no"]);
    assert_eq!(gate.allows(call(&other, "1e5")).await.user(), "jdoe");
    assert_eq!(gate.allows(call(&issuer, "bond")).await.user(), "007");
    assert_eq!(gate.allows(call(&other, "jdoe")).await.user(), "other:jdoe");
    for subject in ["user1", "User1 ", "jdoe", "1e5"] {
        gate.refuses(call(&issuer, subject), 403, "unknown_user").await;
    }
    for issuer in [&issuer, &other] {
        gate.refuses(call(issuer, "gone"), 403, "user_disabled").await;
    }
}

#[apply(timed_test)]
async fn a_faulty_users_file_names_itself_and_each_place() {
    let users = "users:\n  a: {identities: ['p:1', '2'], enabled: no}\n  b: {identities: 'p:1', group: x}\n  b: {}\n  'p:3': {}\n";
    let output = Folder::new().with("users.yaml", users).check("upstream: http://127.0.0.1:1\nusers: {file: users.yaml}\nproviders: {p: {issuer: 'https://p.test', audiences: a}}").await;
    assert_eq!(output.code, 2);
    for expected in [
        "users.yaml: users.a.enabled: expected true or false, found `no`",
        "users.yaml: users.a.identities: expected provider:id",
        "users.yaml: users.b.identities: `p:1` also belongs to `a`",
        "users.yaml: users.b.group: is not a setting; did you mean `groups`?",
        "users.yaml: users.b: is written twice",
        "users.yaml: users.p:3: is empty, or could be mistaken",
    ] {
        assert!(output.stderr.contains(expected), "{expected}\n{}", output.stderr);
    }
}

#[apply(timed_test)]
async fn a_long_file_is_checked_as_one_and_its_faults_are_capped() {
    let file = |count: usize, entry: &str| -> String {
        let lines =
            (0..count).map(|n| format!("  u{n}: {{{}}}\n", entry.replace('N', &n.to_string())));
        ["users:\n".into()].into_iter().chain(lines).collect()
    };
    let issuer = Issuer::start().await;
    let config = issuer.config("", "users: {file: users.yaml}\nupstream: http://localhost");
    let sound = file(2500, "identities: idp:N");
    for (users, lines, words) in [
        (sound.clone(), 0, ""),
        (format!("{sound}  u7: {{}}\n"), 1, "users.u7: is written twice"),
        (format!("{sound}  x: {{identities: idp:7}}\n"), 1, "also belongs to `u7`"),
        (format!("{sound}users: {{}}\n"), 1, "users: is written twice"),
        (sound.replace("u3: {", "u3: {enabled: maybe, "), 1, "users.u3.enabled"),
        (sound.replace("u3: {", "u3: {groups: [!a, b], "), 1, "starts with `!`, after line 5"),
        (sound.replace("u3: {", "u3: {name: \u{1b}, "), 1, "not allowed at line 5"),
        (file(30_000, "identities: N"), 21, "more than the 20"),
        (file(30_000, "identity: idp:N"), 21, "did you mean `identities`"),
        (file(30_000, "enabled: "), 21, "is blank"),
    ] {
        let output = Folder::new().with("users.yaml", users).check(&config).await;
        assert_eq!(output.stderr.lines().count(), lines, "{}", output.stderr);
        assert!(output.stderr.contains(words), "{}", output.stderr);
    }
    let config = issuer.config("", "users: {file: users.yaml}");
    let gate = Gate::start_in(Folder::new().with("users.yaml", &sound), &config).await;
    for number in ["0", "999", "1000", "2499"] {
        let seen = gate.allows(get("/").bearer(&issuer.token(json!({"sub": number})))).await;
        assert_eq!(seen.user(), format!("u{number}"));
    }
    let blank = sound.replace("u3: {", "u3: {enabled: , ");
    gate.reloads("failure", || gate.folder.write("users.yaml", blank)).await;
}
