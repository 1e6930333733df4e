//! The keys and CAs that an operator registers for a provider.

use std::path::{Path, PathBuf};

use crate::config::{KeySource, Limits, MIN_SECRET_BYTES, ProviderConfig, Report};
use crate::jose::key_file::{self, Bundle};
use crate::jose::{Key, MAX_TRIES, jwks, public_text};
use crate::tls::{self, ClientCas};

/// The keys of each source that is not fetched. The secrets count as one.
pub fn keys(config: &ProviderConfig, limits: &Limits, report: &mut Report) -> Vec<Vec<Key>> {
    let mut sets = Vec::new();
    let mut secrets = Vec::new();
    for source in &config.key_sources {
        match source {
            KeySource::Secret(text) => {
                secrets.extend(report.check(&config.place("secret"), secret(text.as_bytes())));
            }
            KeySource::SecretBase64(text) => {
                secrets.extend(report.check(&config.place("secret_base64"), binary_secret(text)));
            }
            KeySource::JwksFile(path) => sets.extend(jwks_file(config, path, limits, report)),
            KeySource::Files { paths, roots } => {
                sets.extend(key_files(config, paths, roots.as_deref(), report));
            }
            _ => {}
        }
    }
    if secrets.len() > MAX_TRIES {
        report.fault(
            &config.place("secret"),
            format!("at most {MAX_TRIES} secrets are tried; remove the old ones"),
        );
    }
    if !secrets.is_empty() {
        sets.push(secrets);
    }
    sets
}

fn secret(bytes: &[u8]) -> Result<Key, String> {
    check_is_not_public(bytes)?;
    Key::secret(bytes)
}

fn binary_secret(text: &str) -> Result<Key, String> {
    check_is_not_public(text.as_bytes())?;
    let bytes = jwks::lenient_base64(text).ok_or("is not base64")?;
    if bytes.len() < MIN_SECRET_BYTES {
        let length = bytes.len();
        return Err(format!(
            "has {length} bytes once decoded, and needs {MIN_SECRET_BYTES} or more"
        ));
    }
    secret(&bytes)
}

fn check_is_not_public(bytes: &[u8]) -> Result<(), &'static str> {
    if public_text::is_a_public_key(bytes) {
        return Err("is a public key, so anyone could sign tokens with it; \
            put it in `key_files` or `jwks_file`");
    }
    Ok(())
}

fn jwks_file(
    config: &ProviderConfig,
    path: &Path,
    limits: &Limits,
    report: &mut Report,
) -> Option<Vec<Key>> {
    let place = config.place("jwks_file");
    let set = report.load(&place, path, |bytes| jwks::parse(bytes, limits.provider_keys))?;
    for why in &set.skipped {
        report.warn(&place, format!("skipped: {why}"));
    }
    Some(set.keys)
}

fn key_files(
    config: &ProviderConfig,
    paths: &[PathBuf],
    roots: Option<&Path>,
    report: &mut Report,
) -> Option<Vec<Key>> {
    let place = config.place("key_files");
    let mut bundle = Bundle::default();
    for path in paths {
        if public_text::is_a_public_key(path.as_os_str().as_encoded_bytes())
            && !report.resolve(path).exists()
        {
            report.fault(&place, "takes the names of files; save this key in one, as it is");
        } else if let Some(file) = report.load(&place, path, Bundle::parse) {
            bundle.merge(file);
        }
    }
    let roots = match roots {
        Some(path) => {
            Some(report.load(&config.place("key_roots_file"), path, Bundle::certificates)?)
        }
        None => None,
    };
    let keys = report.check(&place, bundle.into_keys(roots.as_deref()))?;
    if keys.len() > MAX_TRIES {
        report.warn(
            &place,
            format!(
                "a token with no `x5t` is tried against the first {MAX_TRIES} keys only; \
                 remove the unused ones"
            ),
        );
    }
    for (subject, validity) in keys.iter().filter_map(|key| key.certificate.as_ref()) {
        tls::warn_of_expiry(&place, subject, validity.end, report);
    }
    Some(keys)
}

pub fn client_cas(config: &ProviderConfig, report: &mut Report) -> Option<ClientCas> {
    let place = config.place("client_ca_file");
    let cas = ClientCas::new(tls::certificates(&place, config.client_ca_file.as_ref()?, report)?);
    for (subject, why) in cas.unfit_to_issue() {
        report.warn(
            &place,
            format!("{subject} can issue no client certificate ({why}); put the CA here"),
        );
    }
    for certificate in cas.certificates() {
        warn_of_certificate(&place, certificate, report);
    }
    Some(cas)
}

pub fn warn_of_certificate(place: &str, der: &[u8], report: &mut Report) {
    if let Some((subject, expiry)) = key_file::subject_and_expiry(der) {
        tls::warn_of_expiry(place, &subject, expiry, report);
    }
}
