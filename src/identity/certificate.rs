//! A TLS client certificate, as a way in and as what a token may be bound to (RFC 8705).

use rustls::pki_types::{CertificateDer, UnixTime};
use serde_json::{Value, json};
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use crate::config::CertificateName;
use crate::jose::{self, Claims, Time, key_file};
use crate::provider::Provider;
use crate::reason::{Reason, Refusal};

/// A chain whose key the caller proved to hold in the handshake.
pub struct ClientCertificate {
    leaf: CertificateDer<'static>,
    intermediates: Vec<CertificateDer<'static>>,
    /// The leaf's `x5t#S256`.
    pub thumbprint: String,
}

impl ClientCertificate {
    pub fn new(chain: &[CertificateDer<'static>]) -> Option<Self> {
        let (leaf, intermediates) = chain.split_first()?;
        Some(Self {
            thumbprint: jose::thumbprints(leaf).1,
            leaf: leaf.clone(),
            intermediates: intermediates.to_vec(),
        })
    }

    pub(super) fn is_trusted_by(&self, provider: &Provider) -> bool {
        provider.client_cas.as_ref().is_some_and(|(_, verifier)| {
            verifier.verify_client_cert(&self.leaf, &self.intermediates, UnixTime::now()).is_ok()
        })
    }

    pub(super) fn expiry(&self) -> Time {
        let chain = self.intermediates.iter().chain([&self.leaf]);
        chain
            .map(|der| key_file::subject_and_expiry(der).map_or(0.0, |(_, expiry)| expiry))
            .fold(Time::MAX, Time::min)
    }

    /// The caller's id, and the certificate's names as claims for rules and headers.
    pub(super) fn identify(&self, order: &[CertificateName]) -> Result<(String, Claims), Refusal> {
        let no_identity = |found: &dyn std::fmt::Display| {
            Refusal::new(
                Reason::NoIdentity,
                "identity",
                format_args!("a certificate with one of: {order:?}"),
                found,
            )
            .hint("list a name that the certificate has in `certificate_id`")
        };
        let (_, certificate) =
            X509Certificate::from_der(&self.leaf).map_err(|error| no_identity(&error))?;
        let (mut uris, mut hosts) = (Vec::new(), Vec::new());
        for name in certificate
            .subject_alternative_name()
            .ok()
            .flatten()
            .iter()
            .flat_map(|names| &names.value.general_names)
        {
            match name {
                GeneralName::URI(uri) => uris.push(*uri),
                GeneralName::DNSName(host) => hosts.push(*host),
                _ => {}
            }
        }
        let common_name =
            certificate.subject().iter_common_name().find_map(|name| name.as_str().ok());
        let names = order.iter().filter_map(|kind| match kind {
            CertificateName::Uri => uris.first().copied(),
            CertificateName::Dns => hosts.first().copied(),
            CertificateName::CommonName => common_name,
        });
        let id = names
            .into_iter()
            .find(|id| !id.trim().is_empty())
            .ok_or_else(|| no_identity(certificate.subject()))?;
        let claims = [
            ("sub", json!(id)),
            ("uri", json!(uris)),
            ("dns", json!(hosts)),
            ("common_name", json!(common_name)),
        ];
        Ok((
            id.into(),
            Claims(claims.into_iter().map(|(name, value)| (name.into(), value)).collect()),
        ))
    }

    /// A token with `cnf` is good only from whoever holds the key that it names (RFC 7800).
    pub fn check_binding(presented: Option<&Self>, claims: &Claims) -> Result<(), Refusal> {
        let Some(confirmation) = claims.get("cnf") else { return Ok(()) };
        let only_method = confirmation.as_object().filter(|methods| methods.len() == 1);
        let Some(Value::String(bound)) = only_method.and_then(|methods| methods.get("x5t#S256"))
        else {
            return Err(Refusal::new(
                Reason::MalformedToken,
                "binding",
                "no `cnf`, or one with only `x5t#S256`",
                confirmation,
            )
            .hint(
                "the token is bound to a key in a way that claimgate cannot check, such as DPoP",
            ));
        };
        match presented.map(|certificate| &certificate.thumbprint) {
            Some(thumbprint) if thumbprint == bound => Ok(()),
            other => Err(Refusal::new(
                Reason::BadSignature,
                "binding",
                format_args!("the client certificate {bound}"),
                other.map_or("none", String::as_str),
            )
            .hint("send this token over TLS with the certificate that it was issued for")),
        }
    }
}
