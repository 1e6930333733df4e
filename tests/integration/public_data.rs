//! Real key sets and the RFC examples. `make public-data` runs these, with `PUBLIC_DATA` naming their folder.

use std::path::PathBuf;

use claimgate::jose::{Key, jwks};

use crate::support::*;

fn files(folder: &str) -> Vec<(String, Vec<u8>)> {
    let folder =
        PathBuf::from(std::env::var("PUBLIC_DATA").expect("PUBLIC_DATA is not set")).join(folder);
    let paths = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "json"));
    let mut files: Vec<_> = paths
        .map(|path| {
            (path.file_stem().unwrap().to_str().unwrap().to_owned(), std::fs::read(path).unwrap())
        })
        .collect();
    files.sort();
    files
}

#[apply(timed_test)]
#[ignore = "needs public test data; run by `make public-data`"]
fn the_signatures_of_rfc_7520_and_rfc_8037_verify() {
    let examples = files("jose-cookbook");
    assert_eq!(examples.len(), 5);
    for (name, bytes) in examples {
        let example: Value = serde_json::from_slice(&bytes).unwrap();
        let (jwk, algorithm) =
            (&example["input"]["key"], example["input"]["alg"].as_str().unwrap().parse().unwrap());
        let key = match jwk["k"].as_str() {
            Some(secret) => Key::secret(&jwks::lenient_base64(secret).unwrap()).unwrap(),
            None => jwks::parse(jwk.to_string().as_bytes(), 1).unwrap().keys.remove(0),
        };
        let (signed, signature) =
            example["output"]["compact"].as_str().unwrap().rsplit_once('.').unwrap();
        let signature = jwks::lenient_base64(signature).unwrap();
        assert!(key.verifies(algorithm, signed.as_bytes(), &signature), "{name}");
        assert!(!key.verifies(algorithm, format!("{signed}A").as_bytes(), &signature), "{name}");
    }
}

#[apply(timed_test)]
#[ignore = "needs public test data; run by `make public-data`"]
async fn real_key_sets_load_with_the_expected_number_of_usable_keys() {
    let expected = [
        ("apple", 6),
        ("auth0", 2),
        ("battlenet-oauth", 2),
        ("cloudflareaccess-auth", 2),
        ("evernote", 3),
        ("github", 4),
        ("gitlab", 3),
        ("google", 4),
        ("google-iap", 5),
        ("intuit", 1),
        ("letterboxd", 1),
        ("matrix-account", 3),
        ("microsoft", 9),
        ("okta-login", 1),
        ("paypal", 20),
        ("salesforce", 3),
        ("shopify-web", 3),
        ("slack", 1),
        ("smartadserver", 2),
        ("zoho", 2),
    ];
    let (folder, mut config) = (Folder::new(), String::from("providers:\n"));
    let sets = files("key-sets");
    for (name, bytes) in &sets {
        folder.write(name, bytes);
        config += &format!("  {name}: {{issuer: {name}, audiences: api, jwks_file: {name}}}\n");
    }
    let gate = Gate::start_in(folder, &config).await;
    let mut found = Vec::new();
    for (name, _) in &sets {
        found.push((
            name.as_str(),
            gate.metric("provider_keys", &[&format!("\"{name}\"")]).await as usize,
        ));
    }
    assert_eq!(found, expected);
}
